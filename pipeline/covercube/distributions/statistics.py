"""A sample's sufficient statistics: drawn directly, taken from data, and turned back into data.

A statistic is a sample mean. Which ones a sample has depends on which of its two parameters vary with θ.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np

from covercube.distributions.responses import Expression
from covercube.numerics.arrays import Array, Arrays

Item = TypeVar("Item")


class Free(NamedTuple):
    """Which of a law's two parameters vary with θ."""

    first: bool
    second: bool

    def choose(self, for_first: Item, for_second: Item) -> list[Item]:
        """The items of the parameters that vary."""
        return [item for item, is_free in ((for_first, self.first), (for_second, self.second)) if is_free]

    @property
    def number(self) -> int:
        return 2 if self.first and self.second else 1


class ExponentialFamily(NamedTuple):
    """The density exp(η·t - κ) h(t) of the statistics t, in SymPy's symbols for the two parameters."""

    natural: list[Expression]
    cumulant: Expression
    # Of t.
    mean: list[Expression]
    covariance: list[list[Expression]]
    # Each free parameter's unrestricted estimate.
    estimates: dict[Expression, Expression]
    # log h(t), or 0 where it has no closed form.
    carrier: Expression


@dataclass(frozen=True)
class SampleLaw(ABC):
    """One sample's distribution at the true θ. `first` and `second` are the values of its `arguments`."""

    first: float
    second: float
    size: int
    free: Free

    arguments: ClassVar[tuple[str, str]]
    # Whether the first parameter is a location. Otherwise it is positive, as the data and the second one are.
    has_location: ClassVar[bool] = False

    @property
    def centre(self) -> float:
        """What is subtracted from the data, so that a large mean costs the variance no digits."""
        return self.first if self.has_location else 0.0

    @classmethod
    def needs_data(cls, free: Free) -> bool:
        """Whether the statistics have no closed-form law, and so are drawn by way of the data's logarithms."""
        return False

    @property
    @abstractmethod
    def forms(self) -> list[str]:
        """What each statistic is the mean of, with {0} for the sample's name."""

    def uncentred(self, statistics: Array) -> Array:
        """The statistics of the data themselves."""
        return statistics

    @abstractmethod
    def draw(self, generator: np.random.Generator, count: int) -> list[Array]:
        """Each statistic, for `count` samples."""

    @abstractmethod
    def reduce(self, data: Array) -> list[Array]:
        """Each statistic, for data with a row for each sample."""

    def draw_logs(self, generator: np.random.Generator, count: int) -> Array:
        """Where the law `needs_data`, their logarithms."""
        raise NotImplementedError

    def reduce_logs(self, logs: Array) -> list[Array]:
        """`reduce`, from those logarithms."""
        raise NotImplementedError

    @abstractmethod
    def noise(self, generator: np.random.Generator, count: int) -> Arrays:
        """The random numbers from which `expand` makes data."""

    @abstractmethod
    def expand(self, statistics: Array, noise: Arrays) -> Array:
        """Data drawn from their exact law given the statistics, which are columns."""

    @staticmethod
    @abstractmethod
    def exponential_family(
        first: Expression, second: Expression, n: Expression, t: Sequence[Expression], free: Free
    ) -> ExponentialFamily:
        """SymPy is slow to import and seldom needed, so this imports it."""

    def mean_square(self, generator: np.random.Generator, freedom: int, count: int) -> Array:
        """χ²(freedom) / n."""
        return generator.standard_gamma(freedom / 2, count) * (2 / self.size)


def unit_mean(values: Array) -> Array:
    return np.asarray(values / values.mean(axis=1, keepdims=True))


def gamma_statistic(shape: Expression, rate: Expression, t: Expression, estimates: dict) -> ExponentialFamily:
    """For a lone statistic that has a gamma law with a known shape."""
    from sympy import log, loggamma

    carrier = (shape - 1) * log(t) - loggamma(shape)
    return ExponentialFamily([-rate], -shape * log(rate), [shape / rate], [[shape / rate**2]], estimates, carrier)


def residual_carrier(n: Expression, residual: Expression) -> Expression:
    """The part of log h for a residual mean square that is a multiple of χ²(n - 1)."""
    from sympy import log, loggamma

    return (n - 1) / 2 * log(n / 2) - loggamma((n - 1) / 2) + (n - 3) / 2 * log(residual)
