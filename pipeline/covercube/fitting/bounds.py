"""Stretch a parameter θ between two bounds to a coordinate w on the whole line."""

import math

from covercube.numerics.compiling import inlined


@inlined
def stretch(theta: float, lower: float, upper: float) -> float:
    """Return w = log((θ - lower) / (upper - θ)), without the part of an infinite bound."""
    if math.isinf(lower) and math.isinf(upper):
        return theta
    above_lower = theta - lower if math.isfinite(lower) else 1.0
    below_upper = upper - theta if math.isfinite(upper) else 1.0
    return math.log(above_lower / below_upper)


@inlined
def unstretch(w: float, lower: float, upper: float) -> float:
    """Return the θ whose stretched coordinate is w."""
    if math.isinf(lower) and math.isinf(upper):
        return w
    if math.isinf(upper):
        return lower + math.exp(w)
    if math.isinf(lower):
        return upper - math.exp(-w)
    return lower + (upper - lower) / (1 + math.exp(-w))


@inlined
def rates(theta: float, lower: float, upper: float) -> tuple[float, float]:
    """Return dθ/dw, and d²θ/dw² divided by it."""
    if math.isinf(lower) and math.isinf(upper):
        return 1.0, 0.0
    if math.isinf(upper):
        return theta - lower, 1.0
    if math.isinf(lower):
        return upper - theta, -1.0
    width = upper - lower
    return (theta - lower) * (upper - theta) / width, (upper + lower - 2 * theta) / width
