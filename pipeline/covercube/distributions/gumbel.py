"""The Gumbel law of maxima: f(z) = exp(-z - exp(-z))."""

import math

import numpy as np

from covercube.distributions.base import ErrorLaw, Law, Moments
from covercube.distributions.responses import (
    Expression,
    LocationScale,
    Predictors,
)
from covercube.numerics.arrays import Array


class GumbelErrors(ErrorLaw):
    def draw(self, generator: np.random.Generator, shape: tuple[int, int]) -> Array:
        return generator.gumbel(size=shape)

    @staticmethod
    def log_kernel(z: Array, arguments: Array, score: Array, second_derivative: Array, n: int) -> float:
        total = 0.0
        for i in range(n):
            exp_minus_z = math.exp(-z[i])
            total -= z[i] + exp_minus_z
            score[i] = exp_minus_z - 1
            second_derivative[i] = -exp_minus_z
        return total

    @property
    def log_constant(self) -> float:
        return 0.0

    @property
    def moments(self) -> Moments:
        euler = float(np.euler_gamma)
        variance = math.pi**2 / 6
        return Moments(location=1.0, mixed=euler - 1, scale=variance + (1 - euler) ** 2, mean=euler, variance=variance)


class GumbelResponse(LocationScale):
    def draw(self, generator: np.random.Generator, size: tuple[int, int], *arguments: Array) -> Array:
        location, scale = arguments
        return np.asarray(location + scale * generator.gumbel(size=size))

    def standard_log_density(self, z: Expression, at: Predictors) -> Expression:
        from sympy import exp

        return -z - exp(-z)

    def standard_log_survival(self, z: Expression, at: Predictors) -> Expression:
        from sympy import exp

        from covercube.formulas.symbolic import log_complement

        return log_complement(-exp(-z))

    def standard_information(self) -> tuple[float, float, float]:
        moments = GumbelErrors().moments
        return moments.location, moments.mixed, moments.scale


GUMBEL = Law("gumbel", errors=GumbelErrors, response=GumbelResponse())
