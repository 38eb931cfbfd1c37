"""The inverse Gaussian law, by its mean and shape."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
from scipy import special

from covercube.distributions.base import Law
from covercube.distributions.responses import (
    LOGARITHM,
    POSITIVE,
    Expression,
    Information,
    Predictors,
    ResponseLaw,
    Values,
)
from covercube.distributions.statistics import (
    ExponentialFamily,
    Free,
    SampleLaw,
    gamma_statistic,
    residual_carrier,
    unit_mean,
)
from covercube.numerics.arrays import Array, Arrays


class InverseGaussianSample(SampleLaw):
    """An inverse Gaussian sample. With both parameters free, its statistics are the means of y and of 1/y.

    The mean of y is inverse Gaussian with the shape n × shape. Independently, n × shape × (mean of 1/y - 1 / mean of y)
    is χ²(n - 1).
    """

    arguments = ("mean", "shape")

    @property
    def forms(self) -> list[str]:
        return self.free.choose("{0}", "1/{0}") if self.free.first else ["({0}/μ - 1)²/{0}"]

    def draw(self, generator: np.random.Generator, count: int) -> list[Array]:
        if not self.free.first:
            return [self.mean_square(generator, self.size, count) / self.second]
        mean = generator.wald(self.first, self.size * self.second, count)
        if not self.free.second:
            return [mean]
        return [mean, 1 / mean + self.mean_square(generator, self.size - 1, count) / self.second]

    def reduce(self, data: Array) -> list[Array]:
        if not self.free.first:
            return [np.mean((data / self.first - 1) ** 2 / data, axis=1)]
        return self.free.choose(data.mean(axis=1), np.mean(1 / data, axis=1))

    def noise(self, generator: np.random.Generator, count: int) -> Arrays:
        shape = (count, self.size - 1 if self.free.first else self.size)
        return {"squares": generator.standard_normal(shape) ** 2, "choices": generator.random(shape)}

    def expand(self, statistics: Array, noise: Arrays) -> Array:
        """Make data with the given statistics, by splitting the residual sum into χ²(1) parts.

        Each part fixes one value up to a choice between the two roots of a quadratic (Michael et al. 1976).
        """
        squares, choices = noise["squares"], noise["choices"]
        if not self.free.first:
            half = self.first * statistics * unit_mean(squares) / 2
            larger_root = 1 + half + np.sqrt(half * (half + 2))
            return np.asarray(self.first * np.where(choices * (1 + larger_root) < 1, larger_root, 1 / larger_root))
        parts = squares / self.second
        if self.free.second:
            residual = self.size * (statistics[:, 1:] - 1 / statistics[:, :1])
            parts = residual * squares / squares.sum(axis=1, keepdims=True)
        data = np.empty((len(statistics), self.size))
        total = self.size * statistics[:, 0]
        for column, remaining in enumerate(range(self.size, 1, -1)):
            # The fraction f of the total that goes to the next value solves (1 - remaining f)² = c f (1 - f).
            c = parts[:, column] * total
            high = (2 * remaining + c + np.sqrt(c * (c + 4 * remaining - 4))) / (2 * (remaining**2 + c))
            low = 1 / ((remaining**2 + c) * high)
            odds = (1 + (remaining - 2) * high) / (1 + (remaining - 2) * low)
            data[:, column] = total * np.where(choices[:, column] * (1 + odds) < 1, high, low)
            total = total - data[:, column]
        data[:, -1] = total
        return data

    @staticmethod
    def exponential_family(
        first: Expression, second: Expression, n: Expression, t: Sequence[Expression], free: Free
    ) -> ExponentialFamily:
        from sympy import log, pi

        from covercube.formulas.symbolic import positive

        mean = first
        shape = second
        if not free.first:
            return gamma_statistic(n / 2, n * shape / 2, t[0], {shape: 1 / positive(t[0])})
        natural = -n * shape / (2 * mean**2)
        cumulant = -n * shape / mean
        variance = mean**3 / (n * shape)
        carrier = log(n / (2 * pi * t[0] ** 3)) / 2
        if not free.second:
            carrier += log(shape) / 2 - n * shape / (2 * t[0])
            return ExponentialFamily([natural], cumulant, [mean], [[variance]], {mean: positive(t[0])}, carrier)
        residual = positive(t[1] - 1 / t[0])
        off_diagonal = -mean / (n * shape)
        return ExponentialFamily(
            natural=[natural, -n * shape / 2],
            cumulant=cumulant - n * log(shape) / 2,
            mean=[mean, 1 / mean + 1 / shape],
            covariance=[[variance, off_diagonal], [off_diagonal, (1 / (mean * shape) + 2 / shape**2) / n]],
            estimates={mean: positive(t[0]), shape: 1 / residual},
            carrier=carrier + residual_carrier(n, residual),
        )


class InverseGaussianResponse(ResponseLaw):
    """An inverse Gaussian response, for t = log y.

    The predictors are the logs of the mean and of the coefficient of variation, √(mean / shape).
    """

    arguments: ClassVar[Mapping[str, Values]] = {"mean": POSITIVE, "shape": POSITIVE}
    support = POSITIVE
    transform = LOGARITHM

    def draw(self, generator: np.random.Generator, size: tuple[int, int], *arguments: Array) -> Array:
        """Draw log y. A normal variable fixes |log(y / mean)|, and a uniform one its sign (Michael et al. 1976)."""
        mean, shape = arguments
        log_ratio = 2 * np.arcsinh(np.abs(generator.standard_normal(size)) * np.sqrt(mean / shape) / 2)
        return np.asarray(
            np.log(mean) + np.where(generator.random(size) < special.expit(-log_ratio), log_ratio, -log_ratio)
        )

    def predictors(self, positives: frozenset[Expression], *arguments: Expression) -> Predictors:
        from covercube.formulas.links import log_of

        log_mean, log_shape = (log_of(argument, positives) for argument in arguments)
        return Predictors(log_mean, (log_mean - log_shape) / 2)

    def log_density(self, t: Expression, at: Predictors) -> Expression:
        from sympy import exp, sinh

        from covercube.formulas.symbolic import LOG_ROOT_TWO_PI

        half = (t - at.location) / 2
        return -2 * (sinh(half) * exp(-at.log_spread)) ** 2 - half - at.log_spread - LOG_ROOT_TWO_PI

    def log_survival(self, t: Expression, at: Predictors) -> Expression:
        from sympy import cosh, exp, sinh

        from covercube.formulas.symbolic import log_complement, log_pnorm

        half = (t - at.location) / 2
        precision = exp(-at.log_spread)
        first = log_pnorm(-2 * precision * sinh(half))
        second = 2 * precision**2 + log_pnorm(-2 * precision * cosh(half))
        return first + log_complement(second - first)

    def saturated(self, t: Expression, at: Predictors) -> Expression:
        """Return the log density with the mean at y and the shape as fitted, so that the spread moves with the mean."""
        return self.log_density(t, Predictors(t, at.log_spread + (t - at.location) / 2))

    def information(self, at: Predictors) -> Information:
        from sympy import exp

        log_shape = at.location - 2 * at.log_spread
        return Information([at.location, log_shape], [[exp(-2 * at.log_spread), 0], [0, 0.5]])

    def directions(self, t: Expression, at: Predictors) -> list[Expression]:
        _, *for_others = super().directions(t, at)
        # At a fixed coefficient of variation, the log of the mean only shifts t.
        return [1, *for_others]


INVERSE_GAUSSIAN = Law(
    "inverse_gaussian",
    InverseGaussianSample.arguments,
    sample=InverseGaussianSample,
    response=InverseGaussianResponse(),
)
