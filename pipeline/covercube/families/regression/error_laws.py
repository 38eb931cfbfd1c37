"""The laws of the errors: how to draw them, their log densities, and the moments behind the information."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper

SIGNATURES = {"normal": (), "student": ("df",), "logistic": (), "gumbel": (), "cauchy": ()}
NORMAL, STUDENT, LOGISTIC, GUMBEL = range(4)
_CODES = {"normal": NORMAL, "student": STUDENT, "cauchy": STUDENT, "logistic": LOGISTIC, "gumbel": GUMBEL}


class Moments(NamedTuple):
    """With S = (log f)': E S², E S (S z + 1) and E (S z + 1)², then the mean and variance of z."""

    location: float
    mixed: float
    scale: float
    mean: float
    variance: float


@dataclass(frozen=True)
class ErrorLaw:
    """Student errors are not rescaled to unit variance. Cauchy errors are Student with one degree of freedom."""

    name: str
    freedom: float = 1.0

    @property
    def code(self) -> int:
        return _CODES[self.name]

    def draw(self, generator: np.random.Generator, shape: tuple[int, int]) -> Array:
        if self.code == STUDENT:
            return generator.standard_t(self.freedom, shape)
        draws = {NORMAL: generator.normal, LOGISTIC: generator.logistic, GUMBEL: generator.gumbel}
        return draws[self.code](size=shape)

    @property
    def moments(self) -> Moments:
        nu, euler = self.freedom, float(np.euler_gamma)
        return {
            NORMAL: Moments(1.0, 0.0, 2.0, 0.0, 1.0),
            STUDENT: Moments((nu + 1) / (nu + 3), 0.0, 2 * nu / (nu + 3), 0.0, nu / (nu - 2) if nu > 2 else math.inf),
            LOGISTIC: Moments(1 / 3, 0.0, (3 + math.pi**2) / 9, 0.0, math.pi**2 / 3),
            GUMBEL: Moments(1.0, euler - 1, math.pi**2 / 6 + (1 - euler) ** 2, euler, math.pi**2 / 6),
        }[self.code]

    @property
    def log_constant(self) -> float:
        """What `log_kernel` leaves out of the log density of one error."""
        if self.code == STUDENT:
            nu = self.freedom
            return math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - math.log(nu * math.pi) / 2
        return -math.log(2 * math.pi) / 2 if self.code == NORMAL else 0.0


@helper
def log_kernel(errors: int, nu: float, z: Array, score: Array, curve: Array) -> float:
    """Σ log f(z) without its constant. Fills in S = (log f)' and S'."""
    total = 0.0
    if errors == NORMAL:
        for i in range(len(z)):
            total -= 0.5 * z[i] * z[i]
            score[i], curve[i] = -z[i], -1.0
    elif errors == STUDENT:
        # The product of the 1 + z²/ν, less 1: one logarithm serves many terms, and keeps its digits for large ν.
        excess = 0.0
        for i in range(len(z)):
            square = z[i] * z[i]
            weight = 1.0 / (nu + square)
            score[i], curve[i] = -(nu + 1) * z[i] * weight, (nu + 1) * (square - nu) * weight * weight
            excess += square * (1.0 / nu) * (1.0 + excess)
            if excess > 1e100:
                total, excess = total + math.log(excess), 0.0
        total = -(nu + 1) / 2 * (total + math.log1p(excess))
    elif errors == LOGISTIC:
        for i in range(len(z)):
            small = math.exp(-abs(z[i]))
            total -= abs(z[i]) + 2 * math.log1p(small)
            score[i], curve[i] = (
                -math.copysign((1 - small) / (1 + small), z[i]),
                -2 * small / (1 + small) ** 2,
            )
    else:
        for i in range(len(z)):
            hazard = math.exp(-z[i])
            total -= z[i] + hazard
            score[i], curve[i] = hazard - 1, -hazard
    return total
