"""Damped Newton ascent from one start.

A bounded parameter is stretched over the whole line, so a maximum on an edge and one at infinity look
alike: the likelihood settles while the information keeps shrinking. At a regular maximum both settle.
"""

import math

from covercube.families.regression.likelihood import differentiate, evaluate, gauss_newton
from covercube.families.regression.workspace import (
    CHANGE,
    FACTOR,
    GAUSS,
    GRADIENT,
    INFORMATION,
    LAST_STEP,
    OTHER,
    PIVOTS,
    POSITION,
    PRECISION,
    RESPONSE,
    SLOPES,
    STEP,
    TRIAL,
    Model,
    Work,
)
from covercube.methods.base import Status
from covercube.numerics.arrays import EPSILON, Array
from covercube.numerics.compiling import helper, inlined
from covercube.numerics.linear import copy, eliminate, factorise, solve

OK, BOUNDARY, FAILED = int(Status.OK), int(Status.BOUNDARY), int(Status.FAILED)
# Thresholds on g'j⁻¹g, twice the gain that a step promises. After a step below _CONVERGED the error is as
# small, in standard errors. Below _TRUSTED a Newton step is taken even if rounding hides its gain.
_TRUSTED, _CONVERGED, _EXHAUSTED = 1e-5, 1e-9, 1e-13
_MOST_STEPS = 200
# A scale has shrunk to the rounding error of its response, as on the way to l = +inf, past this resolution.
COLLAPSED = 2e-3
# The largest move of a stretched parameter in one step.
_STRIDE = 2.0


@inlined
def stretch(theta: float, lower: float, upper: float) -> float:
    if math.isinf(lower) and math.isinf(upper):
        return theta
    return math.log((theta - lower if math.isfinite(lower) else 1.0) / (upper - theta if math.isfinite(upper) else 1.0))


@inlined
def _unstretch(w: float, lower: float, upper: float) -> float:
    if math.isinf(upper):
        return w if math.isinf(lower) else lower + math.exp(w)
    return upper - math.exp(-w) if math.isinf(lower) else lower + (upper - lower) / (1 + math.exp(-w))


@inlined
def _rates(theta: float, lower: float, upper: float) -> tuple[float, float]:
    """dθ/dw, and d²θ/dw² divided by it."""
    if math.isinf(upper):
        return (1.0, 0.0) if math.isinf(lower) else (theta - lower, 1.0)
    if math.isinf(lower):
        return upper - theta, -1.0
    return (theta - lower) * (upper - theta) / (upper - lower), (upper + lower - 2 * theta) / (upper - lower)


@inlined
def _rescale(matrix: Array, free: Array, a: int, rate: float) -> None:
    for b in free:
        matrix[a, b] *= rate
        matrix[b, a] *= rate


@helper
def _factor_safely(model: Model, work: Work, theta: Array, free: Array) -> None:
    """Factor an indefinite information with each bad pivot made positive, on the scale of Σ ∂z ∂z'."""
    information, factor, other = work.matrices[INFORMATION], work.matrices[FACTOR], work.matrices[OTHER]
    gauss = work.matrices[GAUSS]
    gauss_newton(gauss, work.white[SLOPES:], free)
    for a in free:
        _rescale(gauss, free, a, _rates(theta[a], model.bounds[a, 0], model.bounds[a, 1])[0])
    for row in range(len(free)):
        other[row, row] = max(eliminate(gauss, free, row, other), 1e-12 * gauss[free[row], free[row]], 1e-290)
        pivot = eliminate(information, free, row, factor)
        factor[row, row] = max(abs(pivot), other[row, row] * (0.02 if pivot > 0.0 else 0.2))


@inlined
def _newton_step(model: Model, work: Work, theta: Array, free: Array) -> tuple[float, bool]:
    """The step in stretched coordinates. Returns g'j⁻¹g, and whether j was positive definite."""
    gradient, information = work.vectors[GRADIENT], work.matrices[INFORMATION]
    differentiate(model, work, theta)
    for a in free:
        rate, bend = _rates(theta[a], model.bounds[a, 0], model.bounds[a, 1])
        if rate != 1.0 or bend != 0.0:
            gradient[a] *= rate
            _rescale(information, free, a, rate)
            information[a, a] -= gradient[a] * bend
    concave = factorise(information, free, work.matrices[FACTOR])
    if not concave:
        _factor_safely(model, work, theta, free)
    return solve(work.matrices[FACTOR], free, gradient, work.vectors[STEP]), concave


@helper
def _refit_linear(model: Model, work: Work, theta: Array, linear: Array, level: float) -> float:
    """One least-squares step in the linear parameters, which follows a curved ridge where Newton leaves it."""
    gauss, factor = work.matrices[GAUSS], work.matrices[OTHER]
    gauss_newton(gauss, work.white[SLOPES:], linear)
    if not factorise(gauss, linear, factor):
        return level
    gradient, change = work.vectors[GRADIENT], work.vectors[CHANGE]
    differentiate(model, work, theta)
    solve(factor, linear, gradient, change)
    for index, a in enumerate(linear):
        if not model.bounds[a, 0] < theta[a] + change[index] < model.bounds[a, 1]:
            return level
    for index, a in enumerate(linear):
        theta[a] += change[index]
    return evaluate(model, work, theta)


@inlined
def _line_search(model: Model, work: Work, theta: Array, free: Array, linear: Array, floor: float) -> float:
    """Halve the step until the likelihood is above `floor`, and move there. Returns it, or -inf."""
    step, position, trial, bounds = (
        work.vectors[STEP],
        work.vectors[POSITION],
        work.vectors[TRIAL],
        model.bounds,
    )
    share = 1.0
    for index, a in enumerate(free):
        position[index] = stretch(theta[a], bounds[a, 0], bounds[a, 1])
        if math.isfinite(bounds[a, 0]) or math.isfinite(bounds[a, 1]):
            share = min(share, _STRIDE / abs(step[index]))
    copy(theta, trial)
    for attempt in range(40):
        inside = True
        for index, a in enumerate(free):
            trial[a] = _unstretch(position[index] + share * step[index], bounds[a, 0], bounds[a, 1])
            inside &= bounds[a, 0] < trial[a] < bounds[a, 1]
        level = evaluate(model, work, trial) if inside else -math.inf
        if -math.inf < level <= floor and len(linear) and attempt < 4:
            level = _refit_linear(model, work, trial, linear, level)
        if level > floor:
            for index, a in enumerate(free):
                work.vectors[LAST_STEP, a] = share * step[index] / max(abs(position[index]), 1e-300)
            copy(trial, theta)
            return level
        share *= 0.5 if attempt < 8 else 0.1
    return -math.inf


@helper
def resolution(work: Work) -> float:
    """After `evaluate`: the rounding error of a response, in units of its scale, at its largest."""
    worst = 0.0
    for i in range(work.data.shape[1]):
        worst = max(worst, work.terms[PRECISION, i] * max(abs(work.data[RESPONSE, i]), 1e-100))
    return EPSILON * worst


@helper
def ascend(model: Model, work: Work, theta: Array, free: Array, linear: Array) -> tuple[float, int]:
    """Climb in the free parameters, moving `theta`. Returns the log likelihood and a status."""
    level, promised, earlier = evaluate(model, work, theta), math.inf, -math.inf
    pivots, factor = work.vectors[PIVOTS], work.matrices[FACTOR]
    if level == -math.inf:
        return level, FAILED
    for a in free:
        work.vectors[LAST_STEP, a] = 0.0
    status = FAILED
    for count in range(_MOST_STEPS):
        before = promised
        promised, concave = _newton_step(model, work, theta, free)
        steady = concave
        for index in range(len(free)):
            steady &= abs(factor[index, index] - pivots[index]) < 0.02 * factor[index, index]
            pivots[index] = factor[index, index]
        # Where the mean is large beside the scale, rounding moves the likelihood by about this much.
        noise = resolution(work) * math.sqrt(work.data.shape[1])
        converged, trusted = max(_CONVERGED, 4 * noise**2), max(_TRUSTED, 8 * noise)
        if steady and before < converged:
            status = OK
            break
        if max(before, promised) < _EXHAUSTED:
            status = BOUNDARY
            break
        slack = 0.0
        if concave and promised < trusted:
            slack = trusted
        elif promised < _CONVERGED:
            slack = 1e-14 * (1 + abs(level))
        higher = _line_search(model, work, theta, free, linear, level - slack)
        if count == _MOST_STEPS - 20:
            earlier = level
        if higher == -math.inf or count == _MOST_STEPS - 1:
            # The arithmetic or the patience has run out. That is an edge only if the likelihood had settled.
            settled = level - earlier < 1e-4 or promised < _TRUSTED or (math.isnan(promised) and before < _TRUSTED)
            level, status = evaluate(model, work, theta), BOUNDARY if settled else FAILED
            break
        level = higher
    return level, FAILED if resolution(work) > COLLAPSED else status
