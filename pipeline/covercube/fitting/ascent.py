"""Damped Newton ascent from one start.

A bounded parameter is stretched over the whole line, so a maximum on an edge and one at infinity look
alike: the likelihood settles while the information keeps shrinking. At a regular maximum both settle.
"""

import math
from typing import NamedTuple

import numpy as np

from covercube.fitting.bounds import rates, stretch, unstretch
from covercube.fitting.objective import Objective, differentiate, evaluate, is_degenerate, metric, rounding
from covercube.fitting.status import BOUNDARY, FAILED, OK
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper
from covercube.numerics.linear import copy, eliminate, factorise, solve
from covercube.numerics.records import record

# Thresholds on g'j⁻¹g, twice the gain that a step promises. After a step below _CONVERGED the error is as
# small, in standard errors. Below _TRUSTED a Newton step is taken even if rounding hides its gain.
_TRUSTED = 1e-5
_CONVERGED = 1e-9
_EXHAUSTED = 1e-13
# The information has settled if no pivot has changed by this share since the last step.
_STEADY = 0.02
_MOST_STEPS = 200
# The likelihood has settled if the last steps gained less than this.
_LAST_STEPS = 20
_SETTLED = 1e-4
# The largest move of a stretched parameter in one step.
_STRIDE = 2.0
# A step is halved, and after that cut to a tenth, until it gains. The first tries also return to a ridge.
_MOST_TRIES = 40
_HALVINGS = 8
_RIDGE_TRIES = 4


@record
class Ascent(NamedTuple):
    """Which parameters move and within what bounds, and the arrays in which an ascent works.

    `ridge` lists free parameters whose best values, given the others, one step in the metric finds.
    """

    bounds: Array
    free: Array
    ridge: Array
    # By parameter.
    gradient: Array
    information: Array
    metric: Array
    trial: Array
    # Each parameter's last move, in its stretched coordinate.
    move: Array
    # In the order of `free`, or of `ridge`.
    position: Array
    step: Array
    ridge_step: Array
    factor: Array
    metric_factor: Array
    last_pivots: Array


def new_ascent(bounds: Array, free: list[int], ridge: list[int]) -> Ascent:
    """Allocate the arrays for an ascent in the `free` parameters."""
    size = len(bounds)
    vectors = ("gradient", "trial", "move", "position", "step", "ridge_step", "last_pivots")
    matrices = ("information", "metric", "factor", "metric_factor")
    return Ascent(
        bounds=np.ascontiguousarray(bounds, float),
        free=np.array(free, np.int64),
        ridge=np.array(ridge, np.int64),
        **{name: np.zeros(size) for name in vectors},
        **{name: np.zeros((size, size)) for name in matrices},
    )


@helper
def _rescale(matrix: Array, free: Array, a: int, rate: float) -> None:
    """Multiply row and column a by dθ/dw, as a change of that parameter's coordinate does."""
    for b in free:
        matrix[a, b] *= rate
        matrix[b, a] *= rate


@helper
def _factor_safely(objective: Objective, ascent: Ascent, theta: Array) -> None:
    """Factor an indefinite information as L D L', with each pivot d replaced by max(|d|, a share of the metric's).

    The step then goes uphill, and no further than 50 of the metric's own steps; where d < 0, than 5. The shares affect
    only the speed. The metric's pivots are kept above 0, in case it is singular too.
    """
    free = ascent.free
    metric(objective, free, ascent.metric)
    for a in free:
        rate, _ = rates(theta[a], ascent.bounds[a, 0], ascent.bounds[a, 1])
        _rescale(ascent.metric, free, a, rate)
    for row, a in enumerate(free):
        natural = max(eliminate(ascent.metric, free, row, ascent.metric_factor), 1e-12 * ascent.metric[a, a], 1e-290)
        ascent.metric_factor[row, row] = natural
        pivot = eliminate(ascent.information, free, row, ascent.factor)
        least = 0.02 * natural if pivot > 0.0 else 0.2 * natural
        ascent.factor[row, row] = max(abs(pivot), least)


@helper
def _newton_step(objective: Objective, ascent: Ascent, theta: Array) -> tuple[float, bool]:
    """Find the step in stretched coordinates. Returns g'j⁻¹g, and whether j was positive definite."""
    differentiate(objective, theta, ascent.gradient, ascent.information)
    for a in ascent.free:
        rate, curvature = rates(theta[a], ascent.bounds[a, 0], ascent.bounds[a, 1])
        if rate != 1.0 or curvature != 0.0:
            ascent.gradient[a] *= rate
            _rescale(ascent.information, ascent.free, a, rate)
            ascent.information[a, a] -= ascent.gradient[a] * curvature
    concave = factorise(ascent.information, ascent.free, ascent.factor)
    if not concave:
        _factor_safely(objective, ascent, theta)
    return solve(ascent.factor, ascent.free, ascent.gradient, ascent.step), concave


@helper
def _return_to_ridge(objective: Objective, ascent: Ascent, theta: Array, loglik: float) -> float:
    """Take one step in the ridge's parameters. That follows a curved ridge where Newton's step leaves it."""
    ridge = ascent.ridge
    metric(objective, ridge, ascent.metric)
    if not factorise(ascent.metric, ridge, ascent.metric_factor):
        return loglik
    differentiate(objective, theta, ascent.gradient, ascent.information)
    solve(ascent.metric_factor, ridge, ascent.gradient, ascent.ridge_step)
    for index, a in enumerate(ridge):
        if not ascent.bounds[a, 0] < theta[a] + ascent.ridge_step[index] < ascent.bounds[a, 1]:
            return loglik
    for index, a in enumerate(ridge):
        theta[a] += ascent.ridge_step[index]
    return evaluate(objective, theta)


@helper
def _line_search(objective: Objective, ascent: Ascent, theta: Array, floor: float, is_recorded: bool) -> float:
    """Shorten the step until the likelihood is above `floor`, and move there. Returns it, or -inf."""
    bounds = ascent.bounds
    share = 1.0
    for index, a in enumerate(ascent.free):
        ascent.position[index] = stretch(theta[a], bounds[a, 0], bounds[a, 1])
        if math.isfinite(bounds[a, 0]) or math.isfinite(bounds[a, 1]):
            share = min(share, _STRIDE / abs(ascent.step[index]))
    copy(theta, ascent.trial)
    for attempt in range(_MOST_TRIES):
        inside = True
        for index, a in enumerate(ascent.free):
            ascent.trial[a] = unstretch(ascent.position[index] + share * ascent.step[index], bounds[a, 0], bounds[a, 1])
            inside &= bounds[a, 0] < ascent.trial[a] < bounds[a, 1]
        loglik = evaluate(objective, ascent.trial) if inside else -math.inf
        if -math.inf < loglik <= floor and len(ascent.ridge) and attempt < _RIDGE_TRIES:
            loglik = _return_to_ridge(objective, ascent, ascent.trial, loglik)
        if loglik > floor:
            if is_recorded:
                for index, a in enumerate(ascent.free):
                    ascent.move[a] = share * ascent.step[index]
            copy(ascent.trial, theta)
            return loglik
        share *= 0.5 if attempt < _HALVINGS else 0.1
    return -math.inf


@helper
def _information_is_steady(ascent: Ascent) -> bool:
    """Tell whether the pivots of the information have settled since the last call."""
    steady = True
    for index in range(len(ascent.free)):
        pivot = ascent.factor[index, index]
        steady &= abs(pivot - ascent.last_pivots[index]) < _STEADY * pivot
        ascent.last_pivots[index] = pivot
    return steady


@helper
def _allowed_loss(loglik: float, promised: float, concave: bool, noise: float) -> float:
    """Return how far the log likelihood may fall in a step that is still taken.

    Near the maximum, rounding can make a good step look like a loss of a few times `noise`.
    """
    trusted = max(_TRUSTED, 8 * noise)
    if concave and promised < trusted:
        return trusted
    return 1e-14 * (1 + abs(loglik)) if promised < _CONVERGED else 0.0


@helper
def ascend(objective: Objective, ascent: Ascent, theta: Array) -> tuple[float, int]:
    """Maximise over the free parameters, moving `theta`. Returns the log likelihood and a status."""
    loglik = evaluate(objective, theta)
    if loglik == -math.inf:
        return loglik, FAILED
    for a in ascent.free:
        ascent.move[a] = 0.0
    promised = math.inf
    earlier_loglik = -math.inf
    status = FAILED
    was_concave = False
    for count in range(_MOST_STEPS):
        promised_before = promised
        promised, concave = _newton_step(objective, ascent, theta)
        steady = _information_is_steady(ascent)
        noise = rounding(objective)
        # Rounding moves the maximum by about `noise` standard errors, and g'j⁻¹g is in their square.
        if concave and steady and promised_before < max(_CONVERGED, 4 * noise**2):
            status = OK
            break
        if max(promised_before, promised) < _EXHAUSTED:
            status = BOUNDARY
            break
        # On the way to infinity, rounding at last makes the information singular. Steps then no longer show the way.
        has_lost_rank = was_concave and not concave and promised < _CONVERGED
        was_concave = concave or has_lost_rank
        floor = loglik - _allowed_loss(loglik, promised, concave, noise)
        higher = _line_search(objective, ascent, theta, floor, not has_lost_rank)
        if count == _MOST_STEPS - _LAST_STEPS:
            earlier_loglik = loglik
        if higher == -math.inf or count == _MOST_STEPS - 1:
            # The precision or the number of steps has run out. That is an edge only if the likelihood had settled.
            last_promise = promised_before if math.isnan(promised) else promised
            status = BOUNDARY if loglik - earlier_loglik < _SETTLED or last_promise < _TRUSTED else FAILED
            loglik = evaluate(objective, theta)
            break
        loglik = higher
    return loglik, FAILED if is_degenerate(objective) else status
