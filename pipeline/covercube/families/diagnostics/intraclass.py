"""Estimate and test the part of their errors that the rows of a group have in common.

The model is √(1 - ρ) e + √ρ × loading × u, with one u for each group. A loading of 1 makes u a random intercept, and
one that varies within the groups makes it a random slope.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from covercube.families.diagnostics.residuals import LEAST_FREEDOM, Residuals
from covercube.numerics.arrays import Array
from covercube.numerics.grouping import Grouping

_MOST_CORRELATION = 0.95
# Below this share of its usual size, a trace or a column is rounding error.
_NEGLIGIBLE = 1e-8
# A random slope can matter if this share of the squared weights of the estimate lies within the groups.
_LEAST_WITHIN = 0.05
# A group's residuals show its effect if the fit leaves this share of it. Of two treated clusters, each keeps half.
_LEAST_VISIBLE = 0.25


@dataclass(frozen=True)
class IntraclassCorrelation:
    """ρ, the share of the variance that a group has in common."""

    # Of the hypothesis that it is 0.
    p_value: float
    estimate: float
    # About two standard errors above the estimate. It is 0 if the model's own terms absorb what the groups share.
    upper: float


def intraclass_correlation(
    residuals: Residuals, groups: Grouping, loading: Array | None = None, means_removed: int = 0
) -> IntraclassCorrelation:
    """Estimate ρ by the method of moments, from S = Σ_g (Σ loading × e)².

    Let W have a column of loadings for each group, M make residuals, and B = W'MW. With ν degrees of freedom,
    E S = σ² [(1 - ρ) tr B + ρ tr B²] and E e'e = σ² [(1 - ρ) ν + ρ tr B].
    `means_removed` counts the means that were taken from the residuals beforehand.
    """
    design = residuals.regressors
    errors = residuals.errors
    loading = np.ones(len(errors)) if loading is None else loading
    trace, trace_of_square = (float(one[0]) for one in design.traces(loading[None], groups))
    freedom = design.freedom - means_removed
    # The sum of squares of B's eigenvalues around their mean. Without it, S says nothing that e'e does not.
    eigenvalue_spread = trace_of_square - trace**2 / freedom
    if not (trace > _NEGLIGIBLE * len(errors) and eigenvalue_spread > _NEGLIGIBLE * trace_of_square):
        return IntraclassCorrelation(p_value=1.0, estimate=0.0, upper=0.0)

    ratio = float(np.sum(groups.sums(loading * errors) ** 2) / (errors @ errors))
    solution = (freedom * ratio - trace) / (trace_of_square - trace + ratio * (freedom - trace))
    rho = float(np.clip(solution, -1, _MOST_CORRELATION))

    # If ρ is 0, S / e'e has the mean and the variance of a rescaled χ² with these degrees of freedom.
    df = trace**2 / eigenvalue_spread * (freedom + 2) / freedom
    p_value = float(chdtrc(df, df * ratio * freedom / trace))

    # S itself has about (tr B)² / tr B² degrees of freedom. Raise its mean by two standard errors, and keep the rows'
    # own variance, 1 - ρ.
    raised_mean = ((1 - rho) * trace + rho * trace_of_square) * (1 + 2 * math.sqrt(2 * trace_of_square) / trace)
    group_variance = max(raised_mean - (1 - rho) * trace, 0) / trace_of_square
    upper = min(group_variance / (group_variance + 1 - rho), _MOST_CORRELATION)
    return IntraclassCorrelation(p_value, max(rho, 0.0), upper)


def slope_loading(residuals: Residuals, groups: Grouping) -> Array | None:
    """Return the loading of the random slope that would harm the estimate most; None if none could do much.

    It is the part of the estimate's weights that varies within the groups, scaled to a mean square of 1.
    """
    weights = residuals.weights
    if weights is None:
        return None
    within = weights - groups.means(weights)
    if not within @ within > _LEAST_WITHIN * weights @ weights:
        return None
    return np.asarray(within / np.sqrt(np.mean(within**2)))


def capped_loading(residuals: Residuals, groups: Grouping, loading: Array) -> Array:
    """Shrink the loading, so that it is no larger in any group than in those whose residuals show their own effect.

    The fit passes through the effect of a lone treated cluster. All that is known of its spread is that of the others.
    """
    squared_lengths = groups.sums(loading**2)
    projections = groups.sums(residuals.regressors.basis[0] * loading[:, None], axis=0)
    is_visible = np.vecdot(projections, projections) < (1 - _LEAST_VISIBLE) * squared_lengths
    if not is_visible.any():
        return loading
    root_mean_squares = np.sqrt(squared_lengths / groups.sizes)
    cap = root_mean_squares[is_visible].max()
    capped = loading * (cap / np.maximum(root_mean_squares, cap))[groups.codes]
    return np.asarray(capped / np.sqrt(np.mean(capped**2)))


def within_groups_p_value(residuals: Residuals, groups: Grouping, loading: Array) -> float:
    """Test for a random slope after removing each group's mean, since large random intercepts would hide it."""
    values = residuals.values - groups.means(residuals.values)
    jacobian = residuals.jacobian - groups.means(residuals.jacobian.T).T
    varies = np.linalg.norm(jacobian, axis=0) > _NEGLIGIBLE * np.linalg.norm(residuals.jacobian, axis=0)
    within = Residuals.of(values, jacobian[:, varies], None, _NEGLIGIBLE)
    if within.regressors.freedom - groups.count < LEAST_FREEDOM:
        return 1.0
    return intraclass_correlation(within, groups, loading, means_removed=groups.count).p_value
