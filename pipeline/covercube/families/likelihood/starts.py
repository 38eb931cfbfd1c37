"""Starting values for any law: least squares of the predictors on goals that the data give directly.

The location's goal is the law's crude estimate in each row, and the spread's is the size of what that leaves.
"""

import math
from typing import NamedTuple

import numpy as np

from covercube.families.likelihood.likelihood import chain_matrix, chain_vector, predict
from covercube.families.likelihood.workspace import CRUDE_ROW, EXTRA, LOCATION, LOG_SPREAD, PREDICTORS, RowLikelihood
from covercube.families.profile.normal_equations import NormalEquations, solve_normal_equations, try_step
from covercube.fitting.outliers import robust_variance
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper
from covercube.numerics.linear import copy
from covercube.numerics.records import record

_MOST_STEPS = 30
_MOST_TRIES = 30
# It stops when a step would gain less than this, in squared standard errors.
_CLOSE = 0.05
# The goals of a count's spread and of the degrees of freedom: a size of 4, and 5 degrees.
_COUNT_LOG_SPREAD = math.log(0.5)
_LOG_FREEDOM = math.log(5.0)
# The log spread's goal lies at most this far below it, which matters where the fit is exact.
_LARGEST_FALL = 30.0


@record
class WorkingProblem(NamedTuple):
    """The weighted least-squares problem from which a search starts."""

    # By observation: its extra weight, and its standardised residual.
    emphasis: Array
    residuals: Array
    # By predictor and observation: the goal, and the weight times the gap to it. The weights are a diagonal matrix.
    goals: Array
    weighted_gaps: Array
    weights: Array
    # The θ that a step is tried at.
    trial: Array


def new_working_problem(size: int, n: int) -> WorkingProblem:
    return WorkingProblem(
        emphasis=np.ones(n),
        residuals=np.zeros(n),
        goals=np.zeros((PREDICTORS, n)),
        weighted_gaps=np.zeros((PREDICTORS, n)),
        weights=np.zeros((PREDICTORS, PREDICTORS, n)),
        trial=np.zeros(size),
    )


@helper
def _set_goals(likelihood: RowLikelihood, work: WorkingProblem, shrinkage: float, reweightings: np.int64) -> None:
    """Set each observation's goals and weights, from the current predictors."""
    at = likelihood.predictors
    crude = likelihood.rows[CRUDE_ROW]
    for part in likelihood.parts:
        for i in range(part.start, part.stop):
            inverse_scale = 1.0 if part.is_discrete else math.exp(-at[LOG_SPREAD, i])
            work.residuals[i] = (crude[i] - at[LOCATION, i]) * inverse_scale
            work.weights[LOCATION, LOCATION, i] = work.emphasis[i] * inverse_scale**2
        variance = 1.0
        if part.has_free_spread and not part.is_discrete:
            residuals = work.residuals[part.start : part.stop]
            freedom = math.exp(at[EXTRA, part.start]) if part.has_heavy_tails else math.inf
            variance = robust_variance(residuals, freedom, shrinkage if part.has_heavy_tails else 1.0, reweightings)
            variance = variance if variance > math.exp(-2 * _LARGEST_FALL) else math.exp(-2 * _LARGEST_FALL)
        growth = math.log(variance) / 2
        for i in range(part.start, part.stop):
            work.goals[LOCATION, i] = crude[i]
            work.goals[LOG_SPREAD, i] = _COUNT_LOG_SPREAD if part.is_discrete else at[LOG_SPREAD, i] + growth
            work.goals[EXTRA, i] = _LOG_FREEDOM if part.has_heavy_tails else at[EXTRA, i]
            work.weights[LOCATION, LOCATION, i] /= variance
            work.weights[LOG_SPREAD, LOG_SPREAD, i] = 2.0
            work.weights[EXTRA, EXTRA, i] = 1.0
            # A count with no exposure has an infinite location, whatever the parameters.
            if part.is_discrete and math.isinf(at[LOCATION, i]):
                work.weights[LOCATION, LOCATION, i] = 0.0


@helper
def _misfit(likelihood: RowLikelihood, work: WorkingProblem) -> float:
    """Return the weighted sum of squares, and fill in `weighted_gaps`."""
    total = 0.0
    for k in range(PREDICTORS):
        for i in range(len(work.residuals)):
            gap = work.goals[k, i] - likelihood.predictors[k, i] if work.weights[k, k, i] else 0.0
            work.weighted_gaps[k, i] = work.weights[k, k, i] * gap
            total += work.weighted_gaps[k, i] * gap
    return total


@helper
def fit_goals(
    likelihood: RowLikelihood,
    work: WorkingProblem,
    equations: NormalEquations,
    theta: Array,
    shrinkage: float,
    reweightings: np.int64,
) -> None:
    """Move the linear parameters of θ by Gauss-Newton steps. The last two arguments are as for `robust_variance`."""
    predict(likelihood, theta)
    for _ in range(_MOST_STEPS):
        _set_goals(likelihood, work, shrinkage, reweightings)
        misfit = _misfit(likelihood, work)
        chain_vector(likelihood, work.weighted_gaps, likelihood.slopes, equations.right)
        chain_matrix(likelihood, work.weights, likelihood.slopes, True, equations.gram)
        if not _CLOSE < solve_normal_equations(equations) < math.inf:
            return
        # The step is cut to a quarter until it lowers the misfit.
        share = 1.0
        for attempt in range(_MOST_TRIES + 1):
            if attempt == _MOST_TRIES:
                return
            if try_step(equations, theta, share, work.trial):
                predict(likelihood, work.trial)
                if _misfit(likelihood, work) < misfit:
                    break
            share /= 4
        copy(work.trial, theta)
