"""Worlds: ways in which the data may have come about, other than the model at its estimate.

A world says what is different, in numbers. It holds no study keys, which each family writes in its own terms.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from covercube.distributions.responses import RandomEffect
from covercube.numerics.arrays import Array
from covercube.numerics.grouping import Grouping


@dataclass(frozen=True, kw_only=True, eq=False)
class World(ABC):
    """A way in which the data may have come about."""

    # What to do if no method holds in this world.
    remedy: str = ""

    @property
    @abstractmethod
    def name(self) -> str:
        """The heading of the world's column in an audit, and the name of its folder."""

    @property
    @abstractmethod
    def description(self) -> str:
        """Words that can follow "the world has"."""


@dataclass(frozen=True, kw_only=True, eq=False)
class ErrorWorld(World):
    """The response is still mean + scale × error, with the same mean, but the errors are not the model's."""

    # A factor of each row's scale, with a mean square of 1. None if the model's own variances stand.
    row_scale: Array | None


@dataclass(frozen=True, kw_only=True, eq=False)
class UnequalVariances(ErrorWorld):
    """The errors are heteroskedastic."""

    row_scale: Array
    # The name of what the variances follow most.
    index: str

    @property
    def name(self) -> str:
        return "variances"

    @property
    def description(self) -> str:
        factor = self.row_scale.max() / self.row_scale.min()
        return f"standard deviations that change with {self.index}, by a factor of {factor:.1f}"


@dataclass(frozen=True, kw_only=True, eq=False)
class ClusteredErrors(ErrorWorld):
    """Each error is √(1 - ρ) e + √ρ × loading × u, where one u serves its whole cluster.

    Without a loading, u is a random intercept. With one, it is a random slope.
    """

    column: str
    groups: Grouping
    # ρ, the intraclass correlation.
    correlation: float
    loading: Array | None = None
    # Whether these are the clusters that the model names; and if not, whether it names others.
    is_declared: bool = False
    is_beside_declared: bool = False

    @property
    def name(self) -> str:
        name = "clusters" if self.loading is None else "slopes"
        return f"other_{name}" if self.is_beside_declared else name

    @property
    def description(self) -> str:
        if self.loading is None:
            return f'clusters by "{self.column}" that share {100 * self.correlation:.0f}% of the variance'
        return f'an effect that differs between the clusters of "{self.column}"'


@dataclass(frozen=True, kw_only=True, eq=False)
class SerialErrors(ErrorWorld):
    """The errors are an AR(1) series, whose innovations have the model's scale."""

    correlation: float
    # The rows' indices in order of time, which is their order in the file.
    time_order: Array

    @property
    def name(self) -> str:
        return "serial"

    @property
    def description(self) -> str:
        return f"neighbouring errors with the correlation {self.correlation:.2f}"


@dataclass(frozen=True, kw_only=True, eq=False)
class SkewedErrors(ErrorWorld):
    """The errors have a gamma law, centred and scaled to variance 1."""

    shape: float

    @property
    def name(self) -> str:
        return "tails"

    @property
    def description(self) -> str:
        return f"errors shaped like gamma({self.shape:.3g}, 1)"


@dataclass(frozen=True, kw_only=True, eq=False)
class HeavyTailedErrors(ErrorWorld):
    """The errors have Student's law, which is not rescaled."""

    df: float

    @property
    def name(self) -> str:
        return "tails"

    @property
    def description(self) -> str:
        return f"errors shaped like student({self.df:.3g})"


@dataclass(frozen=True, kw_only=True, eq=False)
class RandomMeanWorld(World):
    """The response has the model's law around a random mean, whose expectation is the fitted mean."""

    # How a normal random effect enters this law.
    mixture: RandomEffect
    # The standard deviation of that effect.
    spread: float


@dataclass(frozen=True, kw_only=True, eq=False)
class OverdispersedCounts(RandomMeanWorld):
    """Each row has a random effect of its own."""

    law_name: str
    # Pearson's χ² over its degrees of freedom.
    dispersion: float

    @property
    def name(self) -> str:
        return "overdispersion"

    @property
    def description(self) -> str:
        return f"{self.dispersion:.2g} times the variance that the {self.law_name} law allows"


@dataclass(frozen=True, kw_only=True, eq=False)
class ClusteredMeans(RandomMeanWorld):
    """The rows of a cluster share one random effect."""

    column: str
    groups: Grouping

    @property
    def name(self) -> str:
        return "clusters"

    @property
    def description(self) -> str:
        return f'clusters by "{self.column}"'
