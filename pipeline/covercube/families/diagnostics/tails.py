"""Test whether the errors are too skewed, or too heavy-tailed, for the normal law."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from covercube.families.diagnostics.findings import (
    MOST_RESAMPLED_ROWS,
    RESAMPLES,
    SMALLEST_RESAMPLED_P,
    WARNING_LEVEL,
    Check,
    Finding,
    p_text,
)
from covercube.families.diagnostics.fitted_model import FittedModel
from covercube.families.diagnostics.residuals import Residuals
from covercube.families.diagnostics.worlds import HeavyTailedErrors, SkewedErrors
from covercube.fitting.least_squares import LeastSquares
from covercube.numerics.arrays import Array

_STUDENT_ERRORS = 'In a model file, errors = "student(5)" allows for heavy tails and estimates the same mean.'


@dataclass(frozen=True)
class NonNormality(Finding):
    """The residuals are not normal."""

    p_value: float
    skewness: float
    excess_kurtosis: float
    # The row with the largest residual, and its response.
    worst_row: int
    worst_response: float
    world: SkewedErrors | HeavyTailedErrors
    # A few large clusters look like tails, so beside clusters the world is not simulated.
    is_simulated: bool

    def warnings(self) -> list[str]:
        return [
            f"The residuals are not normal (skewness {self.skewness:.2g}, excess kurtosis {self.excess_kurtosis:.2g}, "
            f"{p_text(self.p_value, SMALLEST_RESAMPLED_P)}). Check row {self.worst_row}, whose response is "
            f"{self.worst_response:.4g}. {self.world.remedy}".strip()
        ]

    def worlds(self) -> list[SkewedErrors | HeavyTailedErrors]:
        return [self.world] if self.is_simulated else []


def _check(fit: FittedModel) -> NonNormality | None:
    residuals = fit.weighted_residuals
    p_value = _p_value(residuals)
    if not p_value < WARNING_LEVEL:
        return None
    skewness, excess_kurtosis = map(float, _skewness_and_excess_kurtosis(residuals.errors))
    worst = np.abs(residuals.errors).argmax()
    return NonNormality(
        p_value,
        skewness,
        excess_kurtosis,
        worst_row=int(fit.row_numbers[worst]),
        worst_response=float(fit.responses[worst]),
        world=_world(fit, skewness, excess_kurtosis),
        is_simulated=not fit.is_grouped,
    )


NORMALITY = Check(applies=lambda fit: fit.has_normal_errors, run=_check)


def _world(fit: FittedModel, skewness: float, excess_kurtosis: float) -> SkewedErrors | HeavyTailedErrors:
    """Choose the gamma law with this skewness if that has most of the kurtosis; else Student's with this kurtosis.

    A remedy must estimate the same mean. A transformed response does not, nor do Student errors under skewness.
    """
    excess_kurtosis_of_gamma = 1.5 * skewness**2
    if excess_kurtosis_of_gamma > excess_kurtosis / 2:
        remedy = fit.skewness_remedy if skewness > 0 else ""
        return SkewedErrors(shape=_three_digits(4 / skewness**2), row_scale=fit.row_scale, remedy=remedy)
    df = _three_digits(4 + 6 / excess_kurtosis)
    return HeavyTailedErrors(df=df, row_scale=fit.row_scale, remedy=_STUDENT_ERRORS)


def _three_digits(value: float) -> float:
    return float(f"{value:.3g}")


def _skewness_and_excess_kurtosis(errors: Array) -> tuple[Array, Array]:
    centred = errors - errors.mean(axis=-1, keepdims=True)
    squares = centred**2 / centred.var(axis=-1, keepdims=True)
    cubes = squares * np.sqrt(squares) * np.sign(centred)
    return cubes.mean(axis=-1), (squares**2).mean(axis=-1) - 3


def _jarque_bera(errors: Array) -> Array:
    """Compute Jarque and Bera's (1987) statistic, without counting light tails, which do no harm."""
    skewness, excess_kurtosis = _skewness_and_excess_kurtosis(errors)
    return np.asarray(errors.shape[-1] * (skewness**2 / 6 + np.maximum(excess_kurtosis, 0) ** 2 / 24))


def _p_value(residuals: Residuals) -> float:
    """Compare the statistic with those of normal errors on the same design."""
    design = residuals.regressors
    observed = _jarque_bera(residuals.errors)
    if design.n > MOST_RESAMPLED_ROWS:
        return float(chdtrc(2, observed))
    normal = np.random.default_rng(0).standard_normal((RESAMPLES, design.n))
    null = _jarque_bera(LeastSquares(design, normal).residuals)
    return float((1 + np.sum(null >= observed)) / (RESAMPLES + 1))
