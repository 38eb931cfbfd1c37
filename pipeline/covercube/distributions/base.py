"""Defines `Law`, which lists the uses of a named distribution, and `ErrorLaw`, its use in a regression."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from covercube.distributions.responses import ResponseLaw
from covercube.distributions.statistics import SampleLaw
from covercube.errors import InputError
from covercube.numerics.arrays import Array


class Moments(NamedTuple):
    """Holds expectations under an error density f, with S = (log f)'.

    The first three are the entries of the expected information for the location and the log scale, at scale 1.
    """

    # E S²
    location: float
    # E S (S z + 1)
    mixed: float
    # E (S z + 1)²
    scale: float
    # E z and Var z. The variance is inf where there is none.
    mean: float
    variance: float


class ErrorLaw(ABC):
    """The law of a regression's errors z, in y = mean + scale × z. Its support is the whole line.

    `arguments` holds the known constants that `errors = "name(...)"` gives, in the order of `Law.error_arguments`.
    """

    def __init__(self, *arguments: float) -> None:
        self.arguments = arguments

    @abstractmethod
    def draw(self, generator: np.random.Generator, shape: tuple[int, int]) -> Array:
        """Draw independent errors. Stored studies depend on these draws, so they must never change."""

    @staticmethod
    @abstractmethod
    def log_kernel(z: Array, arguments: Array, score: Array, second_derivative: Array, n: int) -> float:
        """Return Σ log f(z) over the n errors, without its constant.

        It also writes (log f)' to `score` and (log f)'' to `second_derivative`, for each error.

        Numba compiles it, and the arrays are bare pointers: use loops over range(n) and the math module. It must be
        smooth, since the fit takes Newton steps, and finite for |z| up to 700; logistic.py avoids overflow altogether.
        """

    @property
    @abstractmethod
    def log_constant(self) -> float:
        """The constant that `log_kernel` leaves out of the log density of one error."""

    @property
    @abstractmethod
    def moments(self) -> Moments:
        """The law's information, mean and variance, in closed form or from quadrature."""

    @property
    def tail_freedom(self) -> float:
        """The degrees of freedom of a Student law with tails as heavy as this law's; inf if log f is concave.

        A finite value makes the search start from outliers too, as each can give the likelihood another mode.
        """
        return math.inf

    def is_unimodal(self, n: int) -> bool:
        """Say whether the likelihood of a linear mean and a free scale is known to be unimodal on n observations."""
        return math.isinf(self.tail_freedom)

    @staticmethod
    def check(name: str, value: float) -> None:
        """Refuse a value that an argument cannot have."""
        if not 0 < value < math.inf:
            raise InputError(f"has {name} = {value:g}. Make it positive and finite.")


@dataclass(frozen=True)
class Law:
    """Describes a distribution that a study file can name, with a field for each place where it can be used.

    `name` and `arguments` are as the file has them, as in "normal(mean=0, var=1)". A use that the law lacks is None.
    """

    name: str
    arguments: tuple[str, ...] = ()
    # For covariates: draw(generator, shape, *arguments).
    draw: Callable[..., Array] | None = None
    # For covariates: mean_and_variance(*arguments).
    mean_and_variance: Callable[..., tuple[Any, Any]] | None = None
    # For a regression's errors, whose location and scale the model supplies.
    errors: type[ErrorLaw] | None = None
    error_arguments: tuple[str, ...] = ()
    # For a sample of a curved family. `fixed` has any arguments of that class which this law leaves out.
    sample: type[SampleLaw] | None = None
    fixed: Mapping[str, float] = field(default_factory=dict)
    # For a sample of the likelihood family.
    response: ResponseLaw | None = None
