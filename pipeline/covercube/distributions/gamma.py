"""The gamma law, by its shape and rate. The exponential law has shape 1."""

from collections.abc import Sequence

import numpy as np

from covercube.distributions.base import Law
from covercube.distributions.statistics import (
    ExponentialFamily,
    Expression,
    Free,
    SampleLaw,
    gamma_statistic,
    unit_mean,
)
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


def _draw(generator: np.random.Generator, size: tuple[int, int], shape: Array, rate: Array) -> Array:
    return generator.gamma(shape, 1 / rate, size)


def _draw_exponential(generator: np.random.Generator, size: tuple[int, int], rate: Array) -> Array:
    return generator.exponential(1 / rate, size)


GAMMA = Law("gamma", GammaSample.arguments, draw=_draw, sample=GammaSample)
EXPONENTIAL = Law("exponential", ("rate",), draw=_draw_exponential, sample=GammaSample, fixed={"shape": 1})
