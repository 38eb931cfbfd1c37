"""Measures whether the points of a tabulated curve lie close enough together. curve.py says what a distance is."""

import math

import numpy as np

from covercube.families.curved import layout
from covercube.families.curved.layout import CUMULANT, INFORMATION, NORMAL_ACCELERATION
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper, kernel

# Neighbours differ in direction by at most this angle, in the information metric.
_MAX_ANGLE = 0.15
# They are this many standard errors apart near the sample, and further with distance from it.
_SPACING = 0.35
# The spacing grows by this share of the distance. The share itself grows with each standard error, up to 1.
_WIDENING = 0.1
_FURTHER_WIDENING = 0.004
# Beyond this many standard errors the curve is left out: its arithmetic has no digits left.
MAX_DISTANCE = 1e5
# With less information than this, a point has no direction.
_LEAST_INFORMATION = 1e-200


def measure(theta: Array, geometry: Array, t: Array) -> tuple[Array, Array, Array]:
    """Return each point's distance from the sample t; and for each interval its coarseness, and whether it may matter.

    The distance is NaN at an invalid point. The coarseness is the factor by which an interval is too long, or by which
    the curve turns too much in it.
    """
    distance = np.empty(len(theta))
    coarseness = np.empty(len(theta) - 1)
    may_matter = np.empty(len(theta) - 1, bool)
    _measure(theta, geometry, np.array(t, float), distance, coarseness, may_matter)
    return distance, coarseness, may_matter


@kernel
def _measure(theta: Array, geometry: Array, t: Array, distance: Array, coarseness: Array, may_matter: Array) -> None:
    highest = -math.inf
    for point in range(len(theta)):
        loglik = distance[point] = _loglik(geometry[point], t)
        if loglik > highest:
            highest = loglik
    for point in range(len(theta)):
        distance[point] = math.sqrt(2 * (highest - distance[point]))
    for left in range(len(coarseness)):
        right = left + 1
        nearest = np.minimum(distance[left], distance[right])
        coarseness[left] = _coarseness(geometry[left], geometry[right], theta[right] - theta[left], nearest)
        may_matter[left] = _is_near(distance, left) or _is_near(distance, right)


@helper
def _loglik(point: Array, t: Array) -> float:
    """Return η·t - κ at a point of the curve, or NaN if the point is invalid."""
    for entry in point:
        if not math.isfinite(entry):
            return math.nan
    if point[INFORMATION] <= _LEAST_INFORMATION:
        return math.nan
    total = 0.0
    for statistic in range(len(t)):
        total += t[statistic] * point[layout.NATURAL + statistic * layout.STRIDE]
    return total - point[CUMULANT]


@helper
def _coarseness(left: Array, right: Array, width: float, distance: float) -> float:
    """Return the coarseness of the interval between two points, which is so far from the sample."""
    left_speed = math.sqrt(left[INFORMATION])
    right_speed = math.sqrt(right[INFORMATION])
    length = width * np.maximum(left_speed, right_speed)
    allowed_length = _SPACING + distance * np.minimum(_WIDENING + _FURTHER_WIDENING * distance, 1.0)
    angle_rate = np.maximum(abs(left[NORMAL_ACCELERATION]) / left_speed, abs(right[NORMAL_ACCELERATION]) / right_speed)
    # A sharp bend between two straight stretches shows only in their directions.
    forward = backward = 0.0
    for offset in range(0, len(left) - layout.NATURAL, layout.STRIDE):
        forward += right[layout.VELOCITY + offset] / right_speed * (left[layout.TANGENT + offset] / left_speed)
        backward += left[layout.VELOCITY + offset] / left_speed * (right[layout.TANGENT + offset] / right_speed)
    angle_between_ends = math.sqrt(abs(1 - abs(forward) * backward)) / 2
    angle = np.maximum(width * angle_rate, angle_between_ends)
    return np.maximum(length / allowed_length, angle / _MAX_ANGLE)


@helper
def _is_near(distance: Array, point: int) -> bool:
    """Say whether a point is within MAX_DISTANCE of the sample, or at a local minimum of the distance."""
    own = distance[point]
    is_below_left = point == 0 or not distance[point - 1] <= own
    is_below_right = point == len(distance) - 1 or not distance[point + 1] <= own
    return own < MAX_DISTANCE or (own < math.inf and is_below_left and is_below_right)
