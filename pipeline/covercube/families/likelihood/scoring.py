"""Starting values for any law: least squares of the predictors on goals that the data give directly.

The location's goal is the law's crude estimate in each row, and the spread's is the size of what that leaves.
"""

import math
from typing import NamedTuple

import numpy as np

from covercube.families.likelihood.constraint import Constraint, is_curved, meet, restrict
from covercube.families.likelihood.likelihood import chain_matrix, chain_vector, predict
from covercube.families.likelihood.workspace import CRUDE_ROW, EXTRA, LOCATION, LOG_SPREAD, PREDICTORS, Likelihood
from covercube.fitting.bounds import rates, stretch, unstretch
from covercube.fitting.outliers import robust_variance
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper
from covercube.numerics.linear import copy, factorise, solve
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
# This share of the diagonal is added, so that a parameter on which the goals are silent stays still.
_RIDGE = 1e-12


@record
class Scoring(NamedTuple):
    """The parameters that least squares moves, and the arrays in which it works."""

    easy: Array
    # By observation: its extra weight, and its standardised residual.
    emphasis: Array
    residuals: Array
    # By predictor and observation. The weights are a diagonal matrix, which the metric borrows.
    goals: Array
    pulls: Array
    weights: Array
    gram: Array
    factor: Array
    right: Array
    step: Array
    trial: Array


def new_scoring(easy: list[int], size: int, n: int) -> Scoring:
    return Scoring(
        easy=np.array(easy, np.int64),
        emphasis=np.ones(n),
        residuals=np.zeros(n),
        goals=np.zeros((PREDICTORS, n)),
        pulls=np.zeros((PREDICTORS, n)),
        weights=np.zeros((PREDICTORS, PREDICTORS, n)),
        **{name: np.zeros((size, size)) for name in ("gram", "factor")},
        **{name: np.zeros(size) for name in ("right", "step", "trial")},
    )


@helper
def _set_goals(likelihood: Likelihood, room: Scoring, shrinkage: float, reweightings: np.int64) -> None:
    at = likelihood.predictors
    crude = likelihood.rows[CRUDE_ROW]
    for part in likelihood.parts:
        for i in range(part.start, part.stop):
            precision = 1.0 if part.is_discrete else math.exp(-at[LOG_SPREAD, i])
            room.residuals[i] = (crude[i] - at[LOCATION, i]) * precision
            room.weights[LOCATION, LOCATION, i] = room.emphasis[i] * precision**2
        variance = 1.0
        if part.has_free_spread and not part.is_discrete:
            residuals = room.residuals[part.start : part.stop]
            freedom = math.exp(at[EXTRA, part.start]) if part.has_heavy_tails else math.inf
            variance = robust_variance(residuals, freedom, shrinkage if part.has_heavy_tails else 1.0, reweightings)
            variance = variance if variance > math.exp(-2 * _LARGEST_FALL) else math.exp(-2 * _LARGEST_FALL)
        growth = math.log(variance) / 2
        for i in range(part.start, part.stop):
            room.goals[LOCATION, i] = crude[i]
            room.goals[LOG_SPREAD, i] = _COUNT_LOG_SPREAD if part.is_discrete else at[LOG_SPREAD, i] + growth
            room.goals[EXTRA, i] = _LOG_FREEDOM if part.has_heavy_tails else at[EXTRA, i]
            room.weights[LOCATION, LOCATION, i] /= variance
            room.weights[LOG_SPREAD, LOG_SPREAD, i] = 2.0
            room.weights[EXTRA, EXTRA, i] = 1.0
            # A count with no exposure has an infinite location, whatever the parameters.
            if part.is_discrete and math.isinf(at[LOCATION, i]):
                room.weights[LOCATION, LOCATION, i] = 0.0


@helper
def _misfit(likelihood: Likelihood, room: Scoring) -> float:
    """The weighted sum of squares. It leaves each weight times its gap in `pulls`."""
    total = 0.0
    for k in range(PREDICTORS):
        for i in range(len(room.residuals)):
            gap = room.goals[k, i] - likelihood.predictors[k, i] if room.weights[k, k, i] else 0.0
            room.pulls[k, i] = room.weights[k, k, i] * gap
            total += room.pulls[k, i] * gap
    return total


@helper
def _gauss_newton(likelihood: Likelihood, constraint: Constraint, room: Scoring, theta: Array) -> float:
    """Find the step in stretched coordinates, and return what it promises."""
    chain_vector(likelihood, room.pulls, likelihood.slopes, room.right)
    chain_matrix(likelihood, room.weights, likelihood.slopes, True, room.gram)
    if is_curved(constraint):
        restrict(constraint, room.right, room.gram, False)
    for a in room.easy:
        rate, _ = rates(theta[a], constraint.bounds[a, 0], constraint.bounds[a, 1])
        room.right[a] *= rate
        for b in room.easy:
            room.gram[a, b] *= rate
            room.gram[b, a] *= rate
        room.gram[a, a] = room.gram[a, a] * (1 + _RIDGE) + 1e-290
    if not factorise(room.gram, room.easy, room.factor):
        return 0.0
    return solve(room.factor, room.easy, room.right, room.step)


@helper
def fit_goals(
    likelihood: Likelihood,
    constraint: Constraint,
    room: Scoring,
    theta: Array,
    shrinkage: float,
    reweightings: np.int64,
) -> None:
    """Move the easy parameters of a θ that meets the constraint. The last two are as for `robust_variance`."""
    bounds = constraint.bounds
    predict(likelihood, theta)
    for _ in range(_MOST_STEPS):
        _set_goals(likelihood, room, shrinkage, reweightings)
        misfit = _misfit(likelihood, room)
        if not _CLOSE < _gauss_newton(likelihood, constraint, room, theta) < math.inf:
            return
        share = 1.0
        for attempt in range(_MOST_TRIES + 1):
            if attempt == _MOST_TRIES:
                return
            copy(theta, room.trial)
            inside = True
            for index, a in enumerate(room.easy):
                position = stretch(theta[a], bounds[a, 0], bounds[a, 1])
                room.trial[a] = unstretch(position + share * room.step[index], bounds[a, 0], bounds[a, 1])
                inside &= bounds[a, 0] < room.trial[a] < bounds[a, 1]
            if inside and meet(constraint, room.trial):
                predict(likelihood, room.trial)
                if _misfit(likelihood, room) < misfit:
                    break
            share /= 4
        copy(room.trial, theta)
