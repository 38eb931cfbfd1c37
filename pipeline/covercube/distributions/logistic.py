"""The logistic law: f(z) = exp(-z) / (1 + exp(-z))²."""

import math

import numpy as np

from covercube.distributions.base import ErrorLaw, Law, Moments
from covercube.distributions.responses import (
    Expression,
    LocationScale,
    Predictors,
)
from covercube.numerics.arrays import Array


class LogisticErrors(ErrorLaw):
    def draw(self, generator: np.random.Generator, shape: tuple[int, int]) -> Array:
        return generator.logistic(size=shape)

    @staticmethod
    def log_kernel(z: Array, arguments: Array, score: Array, second_derivative: Array, n: int) -> float:
        total = 0.0
        for i in range(n):
            # The law is symmetric, and exp(-|z|) cannot overflow.
            small = math.exp(-abs(z[i]))
            total -= abs(z[i]) + 2 * math.log1p(small)
            score[i] = -math.copysign((1 - small) / (1 + small), z[i])
            second_derivative[i] = -2 * small / (1 + small) ** 2
        return total

    @property
    def log_constant(self) -> float:
        return 0.0

    @property
    def moments(self) -> Moments:
        return Moments(location=1 / 3, mixed=0.0, scale=(3 + math.pi**2) / 9, mean=0.0, variance=math.pi**2 / 3)


class LogisticResponse(LocationScale):
    def draw(self, generator: np.random.Generator, size: tuple[int, int], *arguments: Array) -> Array:
        location, scale = arguments
        return np.asarray(location + scale * generator.logistic(size=size))

    def standard_log_density(self, z: Expression, at: Predictors) -> Expression:
        from covercube.formulas.symbolic import log_expit

        return log_expit(z) + log_expit(-z)

    def standard_log_survival(self, z: Expression, at: Predictors) -> Expression:
        from covercube.formulas.symbolic import log_expit

        return log_expit(-z)

    def standard_information(self) -> tuple[float, float, float]:
        moments = LogisticErrors().moments
        return moments.location, moments.mixed, moments.scale


LOGISTIC = Law("logistic", errors=LogisticErrors, response=LogisticResponse())
