"""Test whether neighbouring rows have correlated errors."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from covercube.families.diagnostics.findings import WARNING_LEVEL, Check, Finding, p_text
from covercube.families.diagnostics.fitted_model import FittedModel
from covercube.families.diagnostics.sorting import is_sorted_by
from covercube.families.diagnostics.worlds import SerialErrors

_MOST_CORRELATION = 0.95


@dataclass(frozen=True)
class SerialCorrelation(Finding):
    """The residuals are correlated at lag 1, in the order of the file."""

    p_value: float
    correlation: float
    # What to do if the rows are in order of time, as a clause.
    remedy: str
    # None if the model cannot simulate such errors.
    world: SerialErrors | None = None

    def warnings(self) -> list[str]:
        return [
            f"Neighbouring rows have correlated residuals ({self.correlation:.2f}, {p_text(self.p_value)}). If the "
            f"rows are in order of time, {self.remedy}. If they are sorted by a covariate, the mean has the wrong "
            "shape."
        ]

    def worlds(self) -> list[SerialErrors]:
        return [self.world] if self.world else []

    def unsimulated(self) -> str:
        return "" if self.world else "a correlation between neighbouring rows"


def _check(fit: FittedModel) -> SerialCorrelation | None:
    """Test the lag-1 correlation, less its mean under independence, on one side."""
    time_order = np.argsort(fit.row_numbers)
    # Rows that were sorted by the response, or by the proportion of successes, have like neighbours anyway.
    sort_keys = [fit.responses, fit.responses / fit.law.largest] if fit.law else [fit.responses]
    if any(is_sorted_by(key, fit.columns, time_order) for key in sort_keys):
        return None

    design = fit.weighted_residuals.regressors
    errors = fit.weighted_residuals.errors[time_order]
    basis = design.basis[0][time_order]
    mean_if_independent = -np.sum(basis[1:] * basis[:-1]) / design.freedom
    excess = float(errors[1:] @ errors[:-1] / (errors @ errors) - mean_if_independent)
    p_value = float(ndtr(-excess * math.sqrt(design.freedom + 2)))
    if not p_value < WARNING_LEVEL:
        return None

    correlation = min(excess, _MOST_CORRELATION)
    if not fit.allows_serial_errors:
        remedy = "cluster them by stretches of time" if fit.has_robust_methods else "no interval here allows for that"
        return SerialCorrelation(p_value, correlation, remedy)
    remedy = 'add correlation = "ar1(rho)" to a model file'
    world = SerialErrors(
        correlation=correlation, time_order=time_order, row_scale=fit.row_scale, remedy=f"Mend the mean, or {remedy}."
    )
    return SerialCorrelation(p_value, correlation, remedy, world)


SERIAL_CORRELATION = Check(applies=lambda fit: not fit.is_grouped, run=_check)
