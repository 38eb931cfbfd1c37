"""What the likelihood family needs of the law of a response.

A law is written for t, which is y, log y or logit y, and in three predictors that range over the whole line. Its
formulas are SymPy expressions, which are differentiated and compiled. SymPy is slow to import, so they import it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from covercube.numerics.arrays import Array

Expression = Any


class Values(NamedTuple):
    """What an argument or a response may be, and how to say so. `holds` is False for NaN."""

    lower: float
    upper: float
    words: str
    includes_ends: bool = False
    is_whole: bool = False

    def holds(self, values: Array) -> Array:
        if self.includes_ends:
            inside = np.isfinite(values) & (values >= self.lower) & (values <= self.upper)
        else:
            inside = (values > self.lower) & (values < self.upper)
        if self.is_whole:
            inside = inside & (values == np.round(values))
        return np.asarray(inside)


REAL = Values(-math.inf, math.inf, "finite")
POSITIVE = Values(0.0, math.inf, "positive")
NOT_NEGATIVE = Values(0.0, math.inf, "0 or more", includes_ends=True)
PROBABILITY = Values(0.0, 1.0, "from 0 to 1", includes_ends=True)
FRACTION = Values(0.0, 1.0, "strictly between 0 and 1")
COUNT = Values(0.0, math.inf, "a whole number from 0", includes_ends=True, is_whole=True)


class Transform(NamedTuple):
    """From y to t, and back; and log dt/dy, as a function of t."""

    forward: Callable[[Array], Array]
    back: Callable[[Array], Array]
    log_slope: Callable[[Array], Array]


IDENTITY = Transform(np.asarray, np.asarray, np.zeros_like)
LOGARITHM = Transform(np.log, np.exp, np.negative)
LOGIT = Transform(special.logit, special.expit, lambda t: -special.log_expit(t) - special.log_expit(-t))


class Predictors(NamedTuple):
    """`crude` lies near `location`, and exp(`log_spread`) is about how near."""

    location: Expression
    log_spread: Expression = 0
    # The log of a Student law's degrees of freedom, or the largest value of a count, which is -1 if it has none.
    extra: Expression = 0


class Information(NamedTuple):
    """One row's expected information, in coordinates that are functions of the predictors."""

    coordinates: list[Expression]
    matrix: list[list[Expression]]


def _lognormal_variance(spread: float) -> float:
    return math.expm1(spread**2)


class Disturbed(NamedTuple):
    """A response whose mean is random, with the same expectation.

    `law` is a formula in the {names} of `columns`, a standard normal {noise} and its {spread}. A spread s gives the
    mean the variance slope² × noise_variance(s), and adds `own_share` of that to the response's variance.
    """

    law: str
    columns: Mapping[str, Array]
    slope: Array
    own_share: Array | float
    # It is s² for a small s. The default is that of NOISY_MEAN.
    noise_variance: Callable[[float], Array | float] = _lognormal_variance


# The {mean} times a log-normal factor whose own mean is 1.
NOISY_MEAN = "{mean} * exp({spread} * {noise} - {spread}^2 / 2)"
# A gamma factor of this {shape} shrinks to make room for that one: their joint second moment stays 1 + 1/shape.
# Where no room is left, it keeps the least variance.
_LEAST_VARIANCE = "1e-4"
REMAINING_SHAPE = "(1 / max((1 + 1 / {shape}) * exp(-{spread}^2) - 1, " + _LEAST_VARIANCE + "))"


class ResponseLaw(ABC):
    arguments: ClassVar[Mapping[str, Values]]
    support: ClassVar[Values] = REAL
    transform: ClassVar[Transform] = IDENTITY
    # Whether outliers can give the likelihood further modes.
    has_heavy_tails: ClassVar[bool] = False

    @property
    def is_discrete(self) -> bool:
        return self.support.is_whole

    @abstractmethod
    def draw(self, generator: np.random.Generator, size: tuple[int, int], *arguments: Array) -> Array:
        """Values of t. Stored studies depend on these draws, so they must never change.

        They use the same random numbers whatever the arguments, which keeps a bootstrap's p-value function steady.
        """

    def crude(self, t: Array, known: Mapping[str, Array]) -> Array:
        """Each row's own finite estimate of its location. `known` has the arguments that hold no parameter."""
        return t

    def disturbed(self, known: Mapping[str, Array]) -> Disturbed | None:
        """So that an audit can simulate clusters and, where the mean fixes the variance, overdispersion."""
        return None

    def largest(self, known: Mapping[str, Array]) -> Array | float:
        """The response's upper limit, where an argument sets one."""
        return math.inf

    @abstractmethod
    def predictors(self, positives: frozenset[Expression], *arguments: Expression) -> Predictors:
        """`positives` are the symbols that cannot be negative."""

    @abstractmethod
    def log_density(self, t: Expression, at: Predictors) -> Expression:
        """Of t, with its constant."""

    def log_survival(self, t: Expression, at: Predictors) -> Expression:
        """log P(T > t), for a continuous law."""
        raise NotImplementedError

    def saturated(self, t: Expression, at: Predictors) -> Expression:
        """The log density with the location fitted to this row alone."""
        return self.log_density(t, at._replace(location=t))

    @abstractmethod
    def information(self, at: Predictors) -> Information:
        """As a textbook gives it."""

    def canonical(self, t: Expression, at: Predictors, fitted: Predictors) -> list[Expression]:
        """The row's term of φ, for each predictor. For a continuous law it is V ∂l/∂t (Fraser, Reid and Wu 1999)."""
        slope = self.log_density(t, at).diff(t)
        return [direction * slope for direction in self.directions(t, fitted)]

    def directions(self, t: Expression, at: Predictors) -> list[Expression]:
        """V = -(∂F/∂predictor) / f."""
        from sympy import exp

        log_survival = self.log_survival(t, at)
        return [log_survival.diff(one) * exp(log_survival - self.log_density(t, at)) for one in at]


class LocationScale(ResponseLaw):
    """t = location + exp(log_spread) z."""

    arguments: ClassVar[Mapping[str, Values]] = {"location": REAL, "scale": POSITIVE}

    @abstractmethod
    def standard_log_density(self, z: Expression, at: Predictors) -> Expression: ...

    @abstractmethod
    def standard_log_survival(self, z: Expression, at: Predictors) -> Expression: ...

    def standard_information(self) -> tuple[float, float, float]:
        """The first three of `Moments`, unless the law has its own `information`."""
        raise NotImplementedError

    def predictors(self, positives: frozenset[Expression], *arguments: Expression) -> Predictors:
        from covercube.formulas.links import log_of

        location, *others = arguments
        return Predictors(location, *(log_of(argument, positives) for argument in others))

    def log_density(self, t: Expression, at: Predictors) -> Expression:
        return self.standard_log_density(standardised(t, at), at) - at.log_spread

    def log_survival(self, t: Expression, at: Predictors) -> Expression:
        return self.standard_log_survival(standardised(t, at), at)

    def information(self, at: Predictors) -> Information:
        from sympy import exp

        location, mixed, scale = self.standard_information()
        precision = exp(-at.log_spread)
        matrix = [[location * precision**2, mixed * precision], [mixed * precision, scale]]
        return Information([at.location, at.log_spread], matrix)

    def directions(self, t: Expression, at: Predictors) -> list[Expression]:
        return [1, t - at.location, super().directions(t, at)[2]]


def standardised(t: Expression, at: Predictors) -> Expression:
    from sympy import exp

    return (t - at.location) * exp(-at.log_spread)
