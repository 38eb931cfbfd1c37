"""The gamma law, by its shape and rate. The exponential law has shape 1."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
from scipy import special

from covercube.distributions.base import Law
from covercube.distributions.responses import (
    LOGARITHM,
    NOISY_MEAN,
    POSITIVE,
    REMAINING_SHAPE,
    Disturbed,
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
    unit_mean,
)
from covercube.distributions.weibull import WeibullResponse
from covercube.numerics.arrays import Array, Arrays


class GammaSample(SampleLaw):
    arguments = ("shape", "rate")

    @classmethod
    def needs_data(cls, free: Free) -> bool:
        return free.first

    @property
    def forms(self) -> list[str]:
        return self.free.choose("log {0}", "{0}")

    def draw(self, generator: np.random.Generator, count: int) -> list[Array]:
        return [generator.standard_gamma(self.size * self.first, count) / (self.size * self.second)]

    def draw_logs(self, generator: np.random.Generator, count: int) -> Array:
        """The logs of the data. With a small shape the data themselves would underflow to 0."""
        shape = (count, self.size)
        boosted = np.log(generator.standard_gamma(self.first + 1, shape) / self.second)
        return boosted - generator.standard_exponential(shape) / self.first

    def reduce(self, data: Array) -> list[Array]:
        return self.reduce_logs(np.log(data)) if self.free.first else [data.mean(axis=1)]

    def reduce_logs(self, logs: Array) -> list[Array]:
        return self.free.choose(logs.mean(axis=1), np.exp(logs).mean(axis=1))

    def noise(self, generator: np.random.Generator, count: int) -> Arrays:
        return {"logs": self.draw_logs(generator, count)}

    def expand(self, statistics: Array, noise: Arrays) -> Array:
        return np.asarray(statistics * unit_mean(np.exp(noise["logs"] - noise["logs"].max(1, keepdims=True))))

    @staticmethod
    def exponential_family(
        first: Expression, second: Expression, n: Expression, t: Sequence[Expression], free: Free
    ) -> ExponentialFamily:
        from sympy import log, loggamma

        from covercube.formulas.symbolic import gamma_shape, inverse_digamma, positive, psi

        shape = first
        rate = second
        if not free.first:
            return gamma_statistic(n * shape, n * rate, t[0], {rate: shape / positive(t[0])})
        cumulant = n * (loggamma(shape) - shape * log(rate))
        mean_log = psi(0, shape) - log(rate)
        if not free.second:
            estimates = {shape: inverse_digamma(t[0] + log(rate))}
            return ExponentialFamily([n * shape], cumulant, [mean_log], [[psi(1, shape) / n]], estimates, 0)
        fitted = gamma_shape(log(t[1]) - t[0])
        return ExponentialFamily(
            natural=[n * shape, -n * rate],
            cumulant=cumulant,
            mean=[mean_log, shape / rate],
            covariance=[[psi(1, shape) / n, 1 / (n * rate)], [1 / (n * rate), shape / (n * rate**2)]],
            estimates={shape: fitted, rate: fitted / t[1]},
            carrier=0,
        )


class GammaResponse(ResponseLaw):
    """The predictors are the logs of the mean and of the coefficient of variation."""

    arguments: ClassVar[Mapping[str, Values]] = {"shape": POSITIVE, "rate": POSITIVE}
    support = POSITIVE
    transform = LOGARITHM

    def draw(self, generator: np.random.Generator, size: tuple[int, int], *arguments: Array) -> Array:
        shape, rate = arguments
        # With a small shape the value itself would underflow, so a variable of the next shape is thinned.
        larger = special.gammaincinv(shape + 1, generator.random(size))
        return np.asarray(np.log(larger / rate) - generator.standard_exponential(size) / shape)

    def disturbed(self, known: Mapping[str, Array]) -> Disturbed:
        columns = {"mean": known["shape"] / known["rate"], "shape": known["shape"]}
        return Disturbed(f"gamma({REMAINING_SHAPE}, {REMAINING_SHAPE} / ({NOISY_MEAN}))", columns, columns["mean"], 0.0)

    def predictors(self, positives: frozenset[Expression], *arguments: Expression) -> Predictors:
        from covercube.formulas.links import log_of

        log_shape, log_rate = (log_of(argument, positives) for argument in arguments)
        return Predictors(log_shape - log_rate, -log_shape / 2)

    def log_density(self, t: Expression, at: Predictors) -> Expression:
        from sympy import exp

        from covercube.formulas.symbolic import LOG_ROOT_TWO_PI, expm1, stirling

        shape = exp(-2 * at.log_spread)
        gap = t - at.location
        return shape * (gap - expm1(gap)) - at.log_spread - stirling(0, shape) - LOG_ROOT_TWO_PI

    def log_survival(self, t: Expression, at: Predictors) -> Expression:
        from sympy import exp

        from covercube.formulas.tails import log_gamma_tail

        return log_gamma_tail(exp(-2 * at.log_spread), t - at.location - 2 * at.log_spread, 0)

    def information(self, at: Predictors) -> Information:
        from sympy import exp

        from covercube.formulas.symbolic import stirling

        shape = exp(-2 * at.log_spread)
        # The last entry is ψ'(shape) - 1 / shape.
        return Information([at.location, shape], [[shape, 0], [0, stirling(2, shape) + 1 / (2 * shape**2)]])

    def directions(self, t: Expression, at: Predictors) -> list[Expression]:
        return [1, *super().directions(t, at)[1:]]


class ExponentialResponse(WeibullResponse):
    arguments: ClassVar[Mapping[str, Values]] = {"rate": POSITIVE}

    def draw(self, generator: np.random.Generator, size: tuple[int, int], *arguments: Array) -> Array:
        (rate,) = arguments
        return super().draw(generator, size, np.ones(1), 1 / rate)

    def predictors(self, positives: frozenset[Expression], *arguments: Expression) -> Predictors:
        from covercube.formulas.links import log_of

        (rate,) = arguments
        return Predictors(-log_of(rate, positives))


def _draw(generator: np.random.Generator, size: tuple[int, int], shape: Array, rate: Array) -> Array:
    return generator.gamma(shape, 1 / rate, size)


def _draw_exponential(generator: np.random.Generator, size: tuple[int, int], rate: Array) -> Array:
    return generator.exponential(1 / rate, size)


GAMMA = Law(
    "gamma",
    GammaSample.arguments,
    draw=_draw,
    mean_and_variance=lambda shape, rate: (shape / rate, shape / rate**2),
    sample=GammaSample,
    response=GammaResponse(),
)
EXPONENTIAL = Law(
    "exponential",
    ("rate",),
    draw=_draw_exponential,
    mean_and_variance=lambda rate: (1 / rate, 1 / rate**2),
    sample=GammaSample,
    fixed={"shape": 1},
    response=ExponentialResponse(),
)
