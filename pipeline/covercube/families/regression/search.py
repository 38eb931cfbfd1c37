"""The global maximum of one sample's likelihood, over all the parameters or with the interest one fixed.

Linear parameters start at least squares and the scale at the residuals' size. The other, awkward,
parameters start at each candidate that scores better than its neighbours. Student errors add starts
that fit a few points exactly, since each further mode treats other points as outliers.
"""

import math
from typing import NamedTuple

from covercube.families.regression.ascent import FAILED, ascend
from covercube.families.regression.error_laws import STUDENT, log_kernel
from covercube.families.regression.likelihood import gauss_newton, standardise
from covercube.families.regression.workspace import (
    CANDIDATE,
    CHANGE,
    CURVE,
    GAUSS,
    GRADIENT,
    LAST_STEP,
    OTHER,
    RESIDUAL,
    SCORE,
    SLOPES,
    SPARE,
    START,
    Model,
    Work,
)
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper, inlined
from covercube.numerics.linear import copy, dot, factorise, solve

# After the parameters, a result holds its log likelihood, its status and the interest parameter's last move.
LEVEL, STATUS, DRIFT = -3, -2, -1
# Between those and the parameters are the interest parameter's values at the first few high modes.
MODES = 6
_HIGH = 12.0
# A later start must beat the best by this much, so that rounding does not choose among equals.
_BETTER = 1e-11


class Plan(NamedTuple):
    """How to search over the parameters `free`."""

    free: Array
    linear: Array
    # The linear parameters again if the mean has awkward ones too, and otherwise none.
    ridge: Array
    multiplier: int
    is_power: bool
    candidates: Array
    neighbours: Array
    subsets: Array
    ascents: int
    # Room for each candidate's or subset's start, followed by its score.
    starts: Array


@helper
def _dot_over(rows: Array, left: Array, right: Array) -> float:
    total = 0.0
    for row in rows:
        total += left[row] * right[row]
    return total


@helper
def _fit_linear(work: Work, plan: Plan, bounds: Array, theta: Array, rows: Array) -> None:
    """Least squares on `rows`, or on all if it is empty, kept inside the bounds. The new z is series[SPARE]."""
    z, slopes, linear = work.white[RESIDUAL], work.white[SLOPES:], plan.linear
    right, change, residuals = work.vectors[GRADIENT], work.vectors[CHANGE], work.series[SPARE]
    gauss = work.matrices[GAUSS]
    if len(rows):
        for a in linear:
            right[a] = -_dot_over(rows, slopes[a], z)
            for b in linear:
                gauss[a, b] = _dot_over(rows, slopes[a], slopes[b])
    else:
        gauss_newton(gauss, slopes, linear)
        for a in linear:
            right[a] = -dot(slopes[a], z)
    copy(z, residuals)
    solved = factorise(gauss, linear, work.matrices[OTHER])
    solve(work.matrices[OTHER], linear, right, change)
    for index, a in enumerate(linear):
        value, lower, upper = theta[a] + (change[index] if solved else 0.0), bounds[a, 0], bounds[a, 1]
        if not lower < value < upper:
            margin = min(0.1 / math.sqrt(gauss[a, a]) * math.sqrt(dot(z, z) / len(z)), 0.01 * (upper - lower))
            value = lower + margin if value <= lower else upper - margin
        for i in range(len(z)):
            residuals[i] += slopes[a, i] * (value - theta[a])
        theta[a] = value


@helper
def _start(model: Model, work: Work, plan: Plan, theta: Array, level: float, rows: Array) -> float:
    """After `standardise` at θ: refit its linear parameters and its scale, and return the score there."""
    residuals, n = work.series[SPARE], work.data.shape[1]
    _fit_linear(work, plan, model.bounds, theta, rows)
    if plan.multiplier >= 0:
        variance = dot(residuals, residuals) / n * (0.01 if len(rows) else 1.0)
        for _ in range((8 if len(rows) else 2) if model.errors == STUDENT else 0):
            total = 0.0
            for z in residuals:
                total += z * z / (model.freedom * variance + z * z)
            variance *= (model.freedom + 1) * total / n
        growth, a = 0.5 * math.log(variance), plan.multiplier
        slope = work.terms[SLOPES + len(model.bounds) + a, 0]
        theta[a] = theta[a] * math.exp(growth / (slope * theta[a])) if plan.is_power else theta[a] + growth / slope
        if not model.bounds[a, 0] < theta[a] < model.bounds[a, 1]:
            theta[a], variance, growth = plan.candidates[0, a], 1.0, 0.0
        level -= n * growth
        for i in range(n):
            residuals[i] /= math.sqrt(variance)
    level += log_kernel(model.errors, model.freedom, residuals, work.series[SCORE], work.series[CURVE])
    return level if math.isfinite(level) else -math.inf


@helper
def climb(model: Model, work: Work, plan: Plan, start: Array, best: Array) -> None:
    """Ascend from the start, and keep the result if it is the best so far."""
    theta = work.vectors[CANDIDATE]
    copy(start[: len(model.bounds)], theta)
    level, status = ascend(model, work, theta, plan.free, plan.ridge)
    for slot in range(len(model.bounds), len(model.bounds) + MODES * (level > best[LEVEL] - _HIGH)):
        if not abs(best[slot] - theta[model.interest]) > 1e-5 * abs(best[slot]):
            best[slot] = theta[model.interest]
            break
    if level > best[LEVEL] + (1e-6 if status == FAILED else -1e-6 if best[STATUS] == FAILED else _BETTER):
        copy(theta[: len(model.bounds)], best)
        best[LEVEL], best[STATUS], best[DRIFT] = level, status, work.vectors[LAST_STEP, model.interest]


@inlined
def _climb_from_best(model: Model, work: Work, plan: Plan, starts: Array, best: Array) -> None:
    for _ in range(plan.ascents):
        top = 0
        for index in range(len(starts)):
            top = index if starts[index, -1] > starts[top, -1] else top
        if starts[top, -1] == -math.inf:
            break
        starts[top, -1] = -math.inf
        climb(model, work, plan, starts[top], best)


@helper
def _may_hide_modes(model: Model, work: Work, plan: Plan) -> bool:
    """An outlier adds ν + 1 to a sum that a free scale holds at n, so a very small sample can have none."""
    worst = 0.0
    for z in work.white[RESIDUAL]:
        worst = max(worst, z * z)
    return work.data.shape[1] > model.freedom + 1 or worst > 0.6 * model.freedom


@helper
def maximise(model: Model, work: Work, plan: Plan, value: float, best: Array) -> None:
    """Improve on `best`. Unless `value` is NaN, the interest parameter is held there."""
    size, theta, count = len(model.bounds), work.vectors[START], len(plan.candidates)
    starts, everything = plan.starts, plan.free[:0]
    for index in range(count):
        copy(plan.candidates[index], theta)
        if not math.isnan(value):
            theta[model.interest] = value
        starts[index, -2] = _start(model, work, plan, theta, standardise(model, work, theta), everything)
        copy(theta[:size], starts[index])
    for index in range(count):
        starts[index, -1] = starts[index, -2]
        for other in plan.neighbours[index]:
            if starts[other, -2] > starts[index, -2]:
                # It is no peak, so it is tried only after all those that are.
                starts[index, -1] = starts[index, -2] - 1e6
    _climb_from_best(model, work, plan, starts[:count], best)
    if len(plan.subsets) and best[LEVEL] > -math.inf and _may_hide_modes(model, work, plan):
        copy(best[:size], theta)
        level = standardise(model, work, theta)
        for index, rows in enumerate(plan.subsets):
            copy(best[:size], starts[index])
            starts[index, -1] = _start(model, work, plan, starts[index], level, rows)
        _climb_from_best(model, work, plan, starts[: len(plan.subsets)], best)
