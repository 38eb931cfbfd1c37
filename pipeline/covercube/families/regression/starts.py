"""A regression's starting values: the linear parameters at least squares, and the scale at the residuals' size.

z is linear in those parameters, so one step is exact, and the model need not be evaluated again after it.
"""

import math
from typing import NamedTuple

import numpy as np

from covercube.families.profile.normal_equations import NormalEquations, solve_normal_equations
from covercube.families.regression.likelihood import WhitenedLikelihood, add_log_kernel, gauss_newton, standardise
from covercube.families.regression.workspace import NO_MULTIPLIER, Errors
from covercube.fitting.outliers import REWEIGHTINGS, REWEIGHTINGS_FROM_SUBSET, SHRINKAGE_FROM_SUBSET, robust_variance
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper
from covercube.numerics.linear import copy, dot, unordered_dot
from covercube.numerics.records import record

# A start that least squares puts beyond a bound goes this far inside: in standard errors, and as a share of the range.
_ERRORS_INSIDE = 0.1
_SHARE_INSIDE = 0.01
# In a very small sample, a further mode needs a z² above this share of the degrees of freedom.
_LEAST_OUTLIER = 0.6


@record
class Starts(NamedTuple):
    """What a start needs to know of the scale, and its scratch space."""

    # A parameter that only multiplies the scale: as a power of itself, or as its exponential. And a plain value.
    multiplier: int
    is_power: bool
    plain_multiplier: float
    # The degrees of freedom of the Student law whose tails are as heavy as the errors'.
    tail_freedom: float
    # z after the least-squares step.
    residuals: Array


@helper
def start_from_all_rows(
    likelihood: WhitenedLikelihood, work: Starts, equations: NormalEquations, theta: Array
) -> float:
    """Move θ to the least-squares fit, and return the log likelihood there."""
    log_jacobian = standardise(likelihood, theta)
    errors = likelihood.errors
    gauss_newton(errors.slopes, equations.moved, equations.gram)
    for a in equations.moved:
        equations.right[a] = -unordered_dot(errors.slopes[a], errors.z)
    _step_within_bounds(equations, errors, theta, work.residuals)
    return _fit_scale(likelihood, work, equations, theta, log_jacobian, 1.0, REWEIGHTINGS)


@helper
def starts_from_subsets(
    likelihood: WhitenedLikelihood,
    work: Starts,
    equations: NormalEquations,
    best: Array,
    subsets: Array,
    starts: Array,
    logliks: Array,
) -> int:
    """Make a start that fits each subset of rows exactly, as `hooks.fit_subsets` asks."""
    errors = likelihood.errors
    if not _may_hide_modes(errors.z, work.tail_freedom):
        return 0
    log_jacobian = standardise(likelihood, best)
    for index, rows in enumerate(subsets):
        for a in equations.moved:
            equations.right[a] = -_dot_over(rows, errors.slopes[a], errors.z)
            for b in equations.moved:
                equations.gram[a, b] = _dot_over(rows, errors.slopes[a], errors.slopes[b])
        start = starts[index]
        copy(best, start)
        _step_within_bounds(equations, errors, start, work.residuals)
        logliks[index] = _fit_scale(
            likelihood, work, equations, start, log_jacobian, SHRINKAGE_FROM_SUBSET, REWEIGHTINGS_FROM_SUBSET
        )
    return len(subsets)


@helper
def _may_hide_modes(z: Array, freedom: float) -> bool:
    """Tell whether a sample with these errors can have a mode that takes some for outliers.

    An outlier adds ν + 1 to a sum that a free scale holds at n, so a very small sample can have none.
    """
    worst = 0.0
    for one in z:
        worst = max(worst, one * one)
    return len(z) > freedom + 1 or worst > _LEAST_OUTLIER * freedom


@helper
def _dot_over(rows: Array, left: Array, right: Array) -> float:
    total = 0.0
    for row in rows:
        total += left[row] * right[row]
    return total


@helper
def _step_within_bounds(equations: NormalEquations, errors: Errors, theta: Array, residuals: Array) -> None:
    """Solve the normal equations and move θ. The new z goes to `residuals`."""
    z = errors.z
    copy(z, residuals)
    solve_normal_equations(equations)
    for a in equations.moved:
        value = theta[a] + equations.change[a]
        lower, upper = equations.constraint.bounds[a, 0], equations.constraint.bounds[a, 1]
        if equations.change[a] and not lower < value < upper:
            error = math.sqrt(dot(z, z) / len(z) / equations.gram[a, a])
            margin = min(_ERRORS_INSIDE * error, _SHARE_INSIDE * (upper - lower))
            value = lower + margin if value <= lower else upper - margin
        for i in range(len(z)):
            residuals[i] += errors.slopes[a, i] * (value - theta[a])
        theta[a] = value


@helper
def _fit_scale(
    likelihood: WhitenedLikelihood,
    work: Starts,
    equations: NormalEquations,
    theta: Array,
    log_jacobian: float,
    shrinkage: float,
    reweightings: np.int64,
) -> float:
    """After the linear step, move the multiplier to the residuals' size, and return the log likelihood there.

    The last two arguments are as for `robust_variance`.
    """
    residuals = work.residuals
    a = work.multiplier
    if a != NO_MULTIPLIER and equations.is_free[a]:
        variance = robust_variance(residuals, work.tail_freedom, shrinkage, reweightings)
        log_growth = 0.5 * math.log(variance)
        slope = likelihood.terms.log_scale_slopes[a, 0]
        if work.is_power:
            theta[a] *= math.exp(log_growth / (slope * theta[a]))
        else:
            theta[a] += log_growth / slope
        if equations.constraint.bounds[a, 0] < theta[a] < equations.constraint.bounds[a, 1]:
            log_jacobian -= len(residuals) * log_growth
            inverse_scale = 1 / math.sqrt(variance)
            for i in range(len(residuals)):
                residuals[i] *= inverse_scale
        else:
            theta[a] = work.plain_multiplier
    return add_log_kernel(likelihood, log_jacobian, residuals)
