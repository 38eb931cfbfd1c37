"""Hold ψ(θ) at a value by moving one parameter, the pivot, with the others.

On that surface the pivot has the slopes t = -ψ_λ / ψ_pivot. With the multiplier μ = l_pivot / ψ_pivot, the information
of the others is that of the Lagrangian, j + μ ψ_θθ, on the basis (I, t).
"""

import math
from typing import NamedTuple

from covercube.fitting.bounds import rates, stretch, unstretch
from covercube.numerics.arrays import EPSILON, Array
from covercube.numerics.compiling import call, helper
from covercube.numerics.records import record

# The address of a ψ that is the pivot itself.
PLAIN = 0
_MOST_STEPS = 200
_MOST_HALVINGS = 60
# A step that would leave the domain goes this share of the way to its edge.
_SHARE_OF_ROOM = 0.99
# Where Newton's method stalls, it has succeeded if it is within this many rounding errors.
_NEAR_ENOUGH = 1e3
# Over that many, ψ counts as straight if it follows its slope to this share.
_STRAIGHT = 0.1


@record
class Constraint(NamedTuple):
    address: int
    constants: Array
    pivot: int
    bounds: Array
    # The value at which ψ is held, as an array of one. It is NaN while ψ is free.
    target: Array
    # The derivatives of ψ at the point where it was evaluated last.
    gradient: Array
    hessian: Array


@helper
def interest_at(constraint: Constraint, theta: Array) -> float:
    if constraint.address == PLAIN:
        return theta[constraint.pivot]
    return call(constraint.address, theta, constraint.constants, constraint.gradient, constraint.hessian, 0)


@helper
def is_curved(constraint: Constraint) -> bool:
    """Whether a formula is being held."""
    return constraint.address != PLAIN and not math.isnan(constraint.target[0])


@helper
def _rounding(constraint: Constraint, theta: Array) -> float:
    size = abs(constraint.target[0])
    for a in range(len(theta)):
        size += abs(constraint.gradient[a] * theta[a])
    return 2 * EPSILON * size if math.isfinite(size) else 0.0


@helper
def _has_met(constraint: Constraint, theta: Array) -> bool:
    """Whether Newton's method has stalled on rounding error alone.

    Where terms cancel, as in a difference of two risks at 0, that is far above the size of ψ. It shows in this way:
    a step that is many times too long still changes ψ as the slope says, which it would not at a fold or an asymptote.
    """
    pivot = constraint.pivot
    gap = constraint.target[0] - interest_at(constraint, theta)
    if abs(gap) <= _NEAR_ENOUGH * _rounding(constraint, theta):
        return True
    here = theta[pivot]
    theta[pivot] = here + _NEAR_ENOUGH * gap / constraint.gradient[pivot]
    overshoot = (interest_at(constraint, theta) - constraint.target[0]) / gap
    is_inside = constraint.bounds[pivot, 0] < theta[pivot] < constraint.bounds[pivot, 1]
    theta[pivot] = here
    interest_at(constraint, theta)
    return is_inside and abs(overshoot / _NEAR_ENOUGH - 1) < _STRAIGHT


@helper
def meet(constraint: Constraint, theta: Array) -> bool:
    """Move the pivot until ψ has its target, if it has one. Where that fails the pivot stays."""
    target = constraint.target[0]
    pivot = constraint.pivot
    if not is_curved(constraint):
        theta[pivot] = theta[pivot] if math.isnan(target) else target
        return True
    start = theta[pivot]
    lower, upper = constraint.bounds[pivot, 0], constraint.bounds[pivot, 1]
    for edge in (lower, upper):
        theta[pivot] = edge
        if math.isfinite(edge) and interest_at(constraint, theta) == target:
            return True
    theta[pivot] = start
    gap = target - interest_at(constraint, theta)
    for _ in range(_MOST_STEPS):
        if abs(gap) <= _rounding(constraint, theta):
            return True
        here = theta[pivot]
        step = min(
            max(gap / constraint.gradient[pivot], _SHARE_OF_ROOM * (lower - here)), _SHARE_OF_ROOM * (upper - here)
        )
        new_gap = math.nan
        for _ in range(_MOST_HALVINGS):
            theta[pivot] = here + step
            new_gap = target - interest_at(constraint, theta)
            if abs(new_gap) < abs(gap) or theta[pivot] == here:
                break
            step /= 2
        if not abs(new_gap) < abs(gap):
            break
        gap = new_gap
    if _has_met(constraint, theta):
        return True
    theta[pivot] = start
    return False


@helper
def approach(constraint: Constraint, theta: Array) -> bool:
    """Where the pivot alone cannot reach the target, move all of ψ's parameters toward it until it can."""
    bounds = constraint.bounds
    for _ in range(_MOST_STEPS):
        if meet(constraint, theta):
            return True
        gap = constraint.target[0] - interest_at(constraint, theta)
        if not math.isfinite(gap):
            return False
        steepness = 0.0
        for a in range(len(theta)):
            steepness += (constraint.gradient[a] * rates(theta[a], bounds[a, 0], bounds[a, 1])[0]) ** 2
        for a in range(len(theta)):
            slope = constraint.gradient[a] * rates(theta[a], bounds[a, 0], bounds[a, 1])[0]
            if slope:
                # Newton's shortest step in the stretched coordinates, but no longer than 1.
                step = slope * math.copysign(min(abs(gap) / steepness, 1 / math.sqrt(steepness)), gap)
                theta[a] = unstretch(stretch(theta[a], bounds[a, 0], bounds[a, 1]) + step, bounds[a, 0], bounds[a, 1])
    return False


@helper
def pivot_slope(constraint: Constraint, a: int) -> float:
    if a == constraint.pivot or constraint.gradient[a] == 0.0:
        return 0.0
    return -constraint.gradient[a] / constraint.gradient[constraint.pivot]


@helper
def restrict_columns(constraint: Constraint, matrix: Array) -> None:
    for b in range(len(matrix)):
        slope = pivot_slope(constraint, b)
        if slope:
            for a in range(len(matrix)):
                matrix[a, b] += slope * matrix[a, constraint.pivot]


@helper
def restrict(constraint: Constraint, gradient: Array, matrix: Array, is_information: bool) -> None:
    """Turn a gradient and a symmetric matrix into those of the other parameters on the surface."""
    pivot = constraint.pivot
    size = len(gradient)
    if is_information:
        multiplier = gradient[pivot] / constraint.gradient[pivot]
        for a in range(size):
            for b in range(size):
                if constraint.hessian[a, b]:
                    matrix[a, b] += multiplier * constraint.hessian[a, b]
    restrict_columns(constraint, matrix)
    for a in range(size):
        slope = pivot_slope(constraint, a)
        if slope:
            gradient[a] += slope * gradient[pivot]
            for b in range(size):
                matrix[a, b] += slope * matrix[pivot, b]
