"""Are the errors too skewed or too heavy-tailed for the normal law?"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from covercube.families.diagnostics.residuals import Residuals
from covercube.families.diagnostics.variances import PERMUTATIONS
from covercube.fitting.least_squares import LeastSquares
from covercube.numerics.arrays import Array

# Beyond this many rows the χ² law serves in place of a simulation.
_MOST_SIMULATED = 3000


@dataclass(frozen=True)
class Tails:
    p_value: float
    skewness: float
    # Less the normal law's 3.
    kurtosis: float

    @property
    def is_skewed(self) -> bool:
        """Whether a gamma law with this skewness has most of the kurtosis."""
        return 1.5 * self.skewness**2 > self.kurtosis / 2

    @property
    def law(self) -> str:
        """A gamma law with this skewness, or else a Student law with this kurtosis."""
        if self.is_skewed:
            return f"gamma({4 / self.skewness**2:.3g}, 1)"
        return f"student({4 + 6 / self.kurtosis:.3g})"


def _shape(errors: Array) -> tuple[Array, Array]:
    centred = errors - errors.mean(axis=-1, keepdims=True)
    squares = centred**2 / centred.var(axis=-1, keepdims=True)
    return (squares * np.sqrt(squares) * np.sign(centred)).mean(axis=-1), (squares**2).mean(axis=-1) - 3


def _statistic(errors: Array) -> Array:
    """Jarque and Bera's (1987), without the light tails that do no harm."""
    skewness, kurtosis = _shape(errors)
    return np.asarray(errors.shape[-1] * (skewness**2 / 6 + np.maximum(kurtosis, 0) ** 2 / 24))


def tails(residuals: Residuals) -> Tails:
    design = residuals.regressors
    observed = _statistic(residuals.errors)
    if design.n > _MOST_SIMULATED:
        p_value = chdtrc(2, observed)
    else:
        normal = np.random.default_rng(0).standard_normal((PERMUTATIONS, design.n))
        p_value = (1 + np.sum(_statistic(LeastSquares(design, normal).residuals) >= observed)) / (PERMUTATIONS + 1)
    return Tails(float(p_value), *map(float, _shape(residuals.errors)))
