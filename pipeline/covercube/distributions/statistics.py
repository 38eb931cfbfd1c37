"""Defines `SampleLaw`: an independent sample from an exponential family, as the curved family uses it.

A sample is represented by its sufficient statistics, each of which is a sample mean. They can be drawn directly,
computed from data, and turned back into data. Which ones a sample has depends on which of its law's two parameters vary
with θ.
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
    """Says which of a law's two parameters vary with θ."""

    first: bool
    second: bool

    def choose(self, for_first: Item, for_second: Item) -> list[Item]:
        """Keep the items that belong to parameters that vary."""
        return [item for item, is_free in ((for_first, self.first), (for_second, self.second)) if is_free]

    @property
    def number(self) -> int:
        """The number of sufficient statistics."""
        return 2 if self.first and self.second else 1


class ExponentialFamily(NamedTuple):
    """Describes the density exp(η·t - κ) h(t) of the statistics t, by SymPy expressions in the two parameters."""

    # η and κ.
    natural: list[Expression]
    cumulant: Expression
    # The mean and the covariance matrix of t.
    mean: list[Expression]
    covariance: list[list[Expression]]
    # Each free parameter's unrestricted estimate.
    estimates: dict[Expression, Expression]
    # log h(t), or 0 where it has no closed form.
    carrier: Expression


@dataclass(frozen=True)
class SampleLaw(ABC):
    """Describes one sample's distribution at the true θ. `first` and `second` are the values of its `arguments`."""

    first: float
    second: float
    size: int
    free: Free

    arguments: ClassVar[tuple[str, str]]
    # Whether the first parameter is a location. Otherwise it is positive, as the data and the second one are.
    has_location: ClassVar[bool] = False

    @property
    def centre(self) -> float:
        """The value that is subtracted from the data, so that a large mean costs the variance no digits."""
        return self.first if self.has_location else 0.0

    @classmethod
    def needs_data(cls, free: Free) -> bool:
        """Say whether the statistics lack a closed-form law, so that whole samples must be drawn to get them."""
        return False

    @property
    @abstractmethod
    def forms(self) -> list[str]:
        """The function of the data that each statistic is the mean of, as text with {0} for the sample's name."""

    def uncentred(self, statistics: Array) -> Array:
        """Convert statistics of the centred data to those of the data themselves."""
        return statistics

    @abstractmethod
    def draw(self, generator: np.random.Generator, count: int) -> list[Array]:
        """Draw the sufficient statistics of `count` samples, as an array for each statistic."""

    @abstractmethod
    def reduce(self, data: Array) -> list[Array]:
        """Compute the sufficient statistics of data that have a row for each sample."""

    def draw_logs(self, generator: np.random.Generator, count: int) -> Array:
        """Draw the logarithms of `count` whole samples. Only a law that `needs_data` has this."""
        raise NotImplementedError

    def reduce_logs(self, logs: Array) -> list[Array]:
        """Compute the sufficient statistics from the logarithms of the data."""
        raise NotImplementedError

    @abstractmethod
    def noise(self, generator: np.random.Generator, count: int) -> Arrays:
        """Draw the random numbers from which `expand` makes `count` samples."""

    @abstractmethod
    def expand(self, statistics: Array, noise: Arrays) -> Array:
        """Make data from their exact conditional law given the statistics, which have a row for each sample."""

    @staticmethod
    @abstractmethod
    def exponential_family(
        first: Expression, second: Expression, n: Expression, t: Sequence[Expression], free: Free
    ) -> ExponentialFamily:
        """Return the law of the statistics t of a sample of size n, in exponential-family form.

        SymPy is slow to import and seldom needed, so each implementation imports it when it is called.
        """

    def mean_square(self, generator: np.random.Generator, freedom: int, count: int) -> Array:
        """Draw `count` values of χ²(freedom) / n."""
        return generator.standard_gamma(freedom / 2, count) * (2 / self.size)


def unit_mean(values: Array) -> Array:
    """Scale each row to have the mean 1."""
    return np.asarray(values / values.mean(axis=1, keepdims=True))


def gamma_statistic(shape: Expression, rate: Expression, t: Expression, estimates: dict) -> ExponentialFamily:
    """Return the exponential family of a single statistic t that has a gamma law with a known shape."""
    from sympy import log, loggamma

    carrier = (shape - 1) * log(t) - loggamma(shape)
    return ExponentialFamily([-rate], -shape * log(rate), [shape / rate], [[shape / rate**2]], estimates, carrier)


def residual_carrier(n: Expression, residual: Expression) -> Expression:
    """Return the term of log h(t) for a residual mean square that is a multiple of χ²(n - 1)."""
    from sympy import log, loggamma

    return (n - 1) / 2 * log(n / 2) - loggamma((n - 1) / 2) + (n - 3) / 2 * log(residual)
