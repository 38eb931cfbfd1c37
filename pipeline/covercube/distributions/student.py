"""Student's law, f(z) ∝ (1 + z²/ν)^(-(ν + 1)/2), which is not rescaled to unit variance. Cauchy's has ν = 1."""

import math
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from covercube.distributions.base import ErrorLaw, Law, Moments
from covercube.distributions.responses import (
    POSITIVE,
    REAL,
    Expression,
    Information,
    LocationScale,
    Predictors,
    Values,
)
from covercube.numerics.arrays import Array

# A running product is moved into a sum of logarithms at this size, well before it can overflow.
_LARGEST_PRODUCT = 1e100


class StudentErrors(ErrorLaw):
    def __init__(self, freedom: float = 1.0) -> None:
        super().__init__(freedom)
        self.freedom = freedom

    def draw(self, generator: np.random.Generator, shape: tuple[int, int]) -> Array:
        return generator.standard_t(self.freedom, shape)

    @staticmethod
    def log_kernel(z: Array, arguments: Array, score: Array, second_derivative: Array, n: int) -> float:
        nu = arguments[0]
        # The product of the 1 + z²/ν, less 1: one logarithm serves many terms, and keeps its digits for large ν.
        excess = 0.0
        log_earlier_terms = 0.0
        for i in range(n):
            square = z[i] * z[i]
            weight = 1.0 / (nu + square)
            score[i] = -(nu + 1) * z[i] * weight
            second_derivative[i] = (nu + 1) * (square - nu) * weight * weight
            excess += square * (1.0 / nu) * (1.0 + excess)
            if excess > _LARGEST_PRODUCT:
                log_earlier_terms += math.log(excess)
                excess = 0.0
        return float(-(nu + 1) / 2 * (log_earlier_terms + math.log1p(excess)))

    @property
    def log_constant(self) -> float:
        nu = self.freedom
        return math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - math.log(nu * math.pi) / 2

    @property
    def moments(self) -> Moments:
        nu = self.freedom
        variance = nu / (nu - 2) if nu > 2 else math.inf
        return Moments(location=(nu + 1) / (nu + 3), mixed=0.0, scale=2 * nu / (nu + 3), mean=0.0, variance=variance)

    @property
    def tail_freedom(self) -> float:
        return self.freedom

    def is_unimodal(self, n: int) -> bool:
        """Say whether n ≤ ν + 1, in which case every stationary point is a maximum and the likelihood is unimodal.

        There the s = z² / (ν + z²) sum to n / (ν + 1) ≤ 1, so only one term of the likelihood can be convex, s > 1/2.
        In (β/σ, 1/σ) the score equations and the Cauchy-Schwarz inequality bound its curvature by that of the rest.
        """
        return n <= self.freedom + 1


class StudentResponse(LocationScale):
    """A Student response. The predictors are the location, the log of the scale, and log ν."""

    arguments: ClassVar[Mapping[str, Values]] = {"location": REAL, "scale": POSITIVE, "df": POSITIVE}
    has_heavy_tails = True

    def draw(self, generator: np.random.Generator, size: tuple[int, int], *arguments: Array) -> Array:
        """Draw by the polar method of Bailey (1994)."""
        location, scale, nu = arguments
        radius = np.sqrt(nu * np.expm1(2 * generator.standard_exponential(size) / nu))
        return np.asarray(location + scale * radius * np.cos(np.pi * generator.random(size)))

    def standard_log_density(self, z: Expression, at: Predictors) -> Expression:
        from sympy import exp

        from covercube.formulas.tails import log_student_tail

        return log_student_tail.log_density(exp(at.extra), z)

    def standard_log_survival(self, z: Expression, at: Predictors) -> Expression:
        from sympy import exp

        from covercube.formulas.tails import log_student_tail

        return log_student_tail(exp(at.extra), z, 0)

    def information(self, at: Predictors) -> Information:
        """Return the information for (location, log scale, ν), from Lange, Little and Taylor (1989), appendix B."""
        from sympy import exp

        from covercube.formulas.symbolic import psi

        nu = exp(at.extra)
        mixed = -2 / ((nu + 1) * (nu + 3))
        freedom = (psi(1, nu / 2) - psi(1, (nu + 1) / 2)) / 4 - (nu + 5) / (2 * nu * (nu + 1) * (nu + 3))
        matrix = [
            [(nu + 1) / (nu + 3) * exp(-2 * at.log_spread), 0, 0],
            [0, 2 * nu / (nu + 3), mixed],
            [0, mixed, freedom],
        ]
        return Information([at.location, at.log_spread, nu], matrix)


class CauchyResponse(StudentResponse):
    """A Student response with one degree of freedom."""

    arguments = LocationScale.arguments

    def draw(self, generator: np.random.Generator, size: tuple[int, int], *arguments: Array) -> Array:
        return super().draw(generator, size, *arguments, np.ones(1))


def _draw(generator: np.random.Generator, shape: tuple[int, int], freedom: Array) -> Array:
    return generator.standard_t(freedom, shape)


STUDENT = Law(
    "student",
    ("df",),
    draw=_draw,
    mean_and_variance=lambda df: (0.0, df / (df - 2) if df > 2 else math.inf),
    errors=StudentErrors,
    error_arguments=("df",),
    response=StudentResponse(),
)
CAUCHY = Law("cauchy", errors=StudentErrors, response=CauchyResponse())
