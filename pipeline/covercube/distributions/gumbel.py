"""The Gumbel law of maxima: f(z) = exp(-z - exp(-z))."""

import math

import numpy as np

from covercube.distributions.base import ErrorLaw, Law, Moments
from covercube.numerics.arrays import Array


class GumbelErrors(ErrorLaw):
    def draw(self, generator: np.random.Generator, shape: tuple[int, int]) -> Array:
        return generator.gumbel(size=shape)

    @staticmethod
    def log_kernel(z: Array, arguments: Array, score: Array, curve: Array, n: int) -> float:
        total = 0.0
        for i in range(n):
            hazard = math.exp(-z[i])
            total -= z[i] + hazard
            score[i] = hazard - 1
            curve[i] = -hazard
        return total

    @property
    def log_constant(self) -> float:
        return 0.0

    @property
    def moments(self) -> Moments:
        euler = float(np.euler_gamma)
        variance = math.pi**2 / 6
        return Moments(location=1.0, mixed=euler - 1, scale=variance + (1 - euler) ** 2, mean=euler, variance=variance)


GUMBEL = Law("gumbel", errors=GumbelErrors)
