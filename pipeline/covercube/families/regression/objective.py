"""A regression's likelihood as an objective for `fitting`.

Linear parameters start at least squares and the scale at the residuals' size. Heavy-tailed errors add starts
that fit a few points exactly, since each further mode treats other points as outliers.
"""

import math
from typing import NamedTuple

import numpy as np

from covercube.families.regression.likelihood import (
    Likelihood,
    add_log_kernel,
    derivatives,
    gauss_newton,
    log_likelihood,
    resolution,
    standardise,
)
from covercube.families.regression.workspace import CORNER_WIDTH, Errors
from covercube.fitting.outliers import REWEIGHTINGS, REWEIGHTINGS_FROM_SUBSET, SHRINKAGE_FROM_SUBSET, robust_variance
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper
from covercube.numerics.linear import copy, dot, factorise, quick_dot, solve
from covercube.numerics.records import record

# Past this resolution a scale has shrunk to the rounding error of its response, as on the way to l = +inf.
_COLLAPSED = 2e-3
NO_MULTIPLIER = -1


@record
class LeastSquares(NamedTuple):
    """The free parameters in which the mean is linear, with the arrays for fitting them."""

    linear: Array
    bounds: Array
    gram: Array
    factor: Array
    right: Array
    change: Array
    # z after the fit.
    residuals: Array


def new_least_squares(linear: list[int], bounds: Array, n: int) -> LeastSquares:
    size = len(bounds)
    return LeastSquares(
        linear=np.array(linear, np.int64),
        bounds=bounds,
        gram=np.zeros((size, size)),
        factor=np.zeros((size, size)),
        right=np.zeros(size),
        change=np.zeros(size),
        residuals=np.zeros(n),
    )


@record
class RegressionObjective(NamedTuple):
    likelihood: Likelihood
    least_squares: LeastSquares
    # A free parameter that only multiplies the scale: as a power of itself, or as its exponential.
    multiplier: int
    is_power: bool
    plain_multiplier: float
    tail_freedom: float
    # Each row lists observations that a further start fits exactly.
    subsets: Array
    # The size of what stands inside the mean's min, max or abs; 0 if it has no kink.
    kink_scale: float

    def evaluate(self, theta: Array) -> float:
        return log_likelihood(self.likelihood, theta)

    def differentiate(self, theta: Array, gradient: Array, information: Array) -> None:
        derivatives(self.likelihood, theta, gradient, information)

    def metric(self, free: Array, out: Array) -> None:
        gauss_newton(self.likelihood.errors.slopes, free, out)

    def refine(self, theta: Array) -> float:
        log_jacobian = standardise(self.likelihood, theta)
        _fit_all(self.least_squares, self.likelihood.errors, theta)
        return _fit_scale(self, theta, log_jacobian, 1.0, REWEIGHTINGS)

    def restart(self, best: Array, starts: Array, scores: Array) -> int:
        if not (len(self.subsets) and _may_hide_modes(self.likelihood.errors.z, self.tail_freedom)):
            return 0
        log_jacobian = standardise(self.likelihood, best)
        for index, rows in enumerate(self.subsets):
            copy(best, starts[index])
            _fit_subset(self.least_squares, self.likelihood.errors, starts[index], rows)
            scores[index] = _fit_scale(
                self, starts[index], log_jacobian, SHRINKAGE_FROM_SUBSET, REWEIGHTINGS_FROM_SUBSET
            )
        return len(self.subsets)

    def smooth(self, share: float) -> bool:
        self.likelihood.constants[CORNER_WIDTH] = share * self.kink_scale
        return self.kink_scale > 0

    def rounding(self) -> float:
        return resolution(self.likelihood) * math.sqrt(len(self.likelihood.errors.z))

    def is_degenerate(self) -> bool:
        return resolution(self.likelihood) > _COLLAPSED


@helper
def _may_hide_modes(z: Array, freedom: float) -> bool:
    """An outlier adds ν + 1 to a sum that a free scale holds at n, so a very small sample can have none."""
    worst = 0.0
    for one in z:
        worst = max(worst, one * one)
    return len(z) > freedom + 1 or worst > 0.6 * freedom


@helper
def _dot_over(rows: Array, left: Array, right: Array) -> float:
    total = 0.0
    for row in rows:
        total += left[row] * right[row]
    return total


@helper
def _fit_all(fit: LeastSquares, errors: Errors, theta: Array) -> None:
    gauss_newton(errors.slopes, fit.linear, fit.gram)
    for a in fit.linear:
        fit.right[a] = -quick_dot(errors.slopes[a], errors.z)
    _solve_within_bounds(fit, errors.z, errors.slopes, theta)


@helper
def _fit_subset(fit: LeastSquares, errors: Errors, theta: Array, rows: Array) -> None:
    for a in fit.linear:
        fit.right[a] = -_dot_over(rows, errors.slopes[a], errors.z)
        for b in fit.linear:
            fit.gram[a, b] = _dot_over(rows, errors.slopes[a], errors.slopes[b])
    _solve_within_bounds(fit, errors.z, errors.slopes, theta)


@helper
def _solve_within_bounds(fit: LeastSquares, z: Array, slopes: Array, theta: Array) -> None:
    """Solve the normal equations, move θ, and leave the new z in `fit.residuals`."""
    copy(z, fit.residuals)
    solved = factorise(fit.gram, fit.linear, fit.factor)
    solve(fit.factor, fit.linear, fit.right, fit.change)
    for index, a in enumerate(fit.linear):
        value = theta[a] + fit.change[index] if solved else theta[a]
        lower, upper = fit.bounds[a, 0], fit.bounds[a, 1]
        if not lower < value < upper:
            # A tenth of a standard error inside.
            margin = min(0.1 / math.sqrt(fit.gram[a, a]) * math.sqrt(dot(z, z) / len(z)), 0.01 * (upper - lower))
            value = lower + margin if value <= lower else upper - margin
        for i in range(len(z)):
            fit.residuals[i] += slopes[a, i] * (value - theta[a])
        theta[a] = value


@helper
def _fit_scale(
    objective: RegressionObjective, theta: Array, log_jacobian: float, shrinkage: float, reweightings: np.int64
) -> float:
    """After the linear fit: move the multiplier to the residuals' size, and return the log likelihood there."""
    residuals = objective.least_squares.residuals
    a = objective.multiplier
    if a != NO_MULTIPLIER:
        variance = robust_variance(residuals, objective.tail_freedom, shrinkage, reweightings)
        log_growth = 0.5 * math.log(variance)
        slope = objective.likelihood.terms.log_scale_slopes[a, 0]
        if objective.is_power:
            theta[a] *= math.exp(log_growth / (slope * theta[a]))
        else:
            theta[a] += log_growth / slope
        if objective.least_squares.bounds[a, 0] < theta[a] < objective.least_squares.bounds[a, 1]:
            log_jacobian -= len(residuals) * log_growth
            precision = 1 / math.sqrt(variance)
            for i in range(len(residuals)):
                residuals[i] *= precision
        else:
            theta[a] = objective.plain_multiplier
    return add_log_kernel(objective.likelihood, log_jacobian, residuals)
