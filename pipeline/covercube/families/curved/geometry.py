"""Evaluates the curve at one point u, and the line t = τ(u) + x v(u) of the samples whose score vanishes there.

An argument called `point` is an output of the generated function `geometry`, with the entries that layout.py names.
"""

import math

from covercube.families.curved.layout import (
    CUMULANT,
    MEAN,
    NATURAL,
    NORMAL,
    OBSERVED_INFORMATION,
    SATURATED,
    SCORE,
    STRIDE,
    UNRESTRICTED,
    ModelFunctions,
    Scratch,
)
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import call, helper, inlined, kernel

# Below this |x|, signed_lr is lost to rounding and equals the affine ancillary to first order.
NEAR_CURVE = 1e-4
# Newton's method for x takes one last step once signed_lr is this near its target.
_ANCILLARY_TOLERANCE = 1e-8
_MAX_NEWTON_STEPS = 100


@inlined
def evaluate_geometry(functions: ModelFunctions, theta: float, scratch: Scratch, out: Array) -> None:
    """Write the point θ of the curve to `out`."""
    scratch.theta[0] = theta
    # All generated functions take a statistic and a count. This one reads neither.
    call(functions.geometry, scratch.theta, functions.constants, scratch.statistic, out, 0)


@inlined
def score_and_information(functions: ModelFunctions, theta: float, t: Array, scratch: Scratch) -> tuple[float, float]:
    """Return the score and the observed information of the statistic t at θ."""
    scratch.theta[0] = theta
    call(functions.derivatives, scratch.theta, functions.constants, t, scratch.derivatives, 0)
    return scratch.derivatives[SCORE], scratch.derivatives[OBSERVED_INFORMATION]


@inlined
def fit_unrestricted(functions: ModelFunctions, t: Array, scratch: Scratch) -> float:
    """Fit the full exponential family into scratch.embedding, and return its maximum of l.

    The maximum is NaN if t lies outside the sample space.
    """
    call(functions.embedding, scratch.theta, functions.constants, t, scratch.embedding, 0)
    return scratch.embedding[SATURATED]


@inlined
def loglik(point: Array, t: Array) -> float:
    """Return the log likelihood l = η·t - κ."""
    total = -point[CUMULANT]
    for index in range(len(t)):
        total += point[NATURAL + STRIDE * index] * t[index]
    return total


@inlined
def statistic_on_line(point: Array, x: float, out: Array) -> None:
    """Write t = τ + x v to `out`."""
    for index in range(len(out)):
        out[index] = point[MEAN + STRIDE * index] + x * point[NORMAL + STRIDE * index]


@inlined
def w_dot(point: Array, embedding: Array, entry: int) -> float:
    """Return the dot product of w = η̃(t) - η(u) with the point's NORMAL or TANGENT, for two statistics."""
    first_term = (embedding[UNRESTRICTED] - point[NATURAL]) * point[entry]
    return first_term + (embedding[UNRESTRICTED + 1] - point[NATURAL + STRIDE]) * point[entry + STRIDE]


@helper
def signed_lr(functions: ModelFunctions, point: Array, x: float, scratch: Scratch) -> float:
    """Return a = sign(x) √(2 [l(η̃) - l(u)]) for the sample at x. It is infinite outside the sample space.

    The sample is left in scratch.statistic, and its unrestricted fit in scratch.embedding.
    """
    statistic_on_line(point, x, scratch.statistic)
    log_ratio = fit_unrestricted(functions, scratch.statistic, scratch) - loglik(point, scratch.statistic)
    if abs(x) < NEAR_CURVE:
        return x
    return math.copysign(math.inf if math.isnan(log_ratio) else math.sqrt(2.0 * max(log_ratio, 0.0)), x)


@helper
def invert_ancillary(functions: ModelFunctions, point: Array, a: float, scratch: Scratch) -> tuple[float, float]:
    """Find the sample t(u, a), put it in scratch.statistic, and return its x and ∂x/∂a. Here a has the sign of x.

    For the affine ancillary x = a. For signed_lr, ∂x/∂a = a / (w·v), and x comes from a bracketed Newton's method.
    """
    x = a
    dx_da = 1.0
    if functions.signed and abs(a) >= NEAR_CURVE:
        near, far = 0.0, math.inf
        for _ in range(_MAX_NEWTON_STEPS):
            a_at_x = signed_lr(functions, point, x, scratch)
            dx_da = a_at_x / w_dot(point, scratch.embedding, NORMAL)
            step = (a - a_at_x) * dx_da
            if abs(a - a_at_x) < _ANCILLARY_TOLERANCE:
                x += step
                break
            near, far = (x, far) if abs(a_at_x) < abs(a) else (near, x)
            if abs(near) < (x + step) * math.copysign(1.0, a) < abs(far):
                x += step
            else:
                x = (near + far) / 2 if math.isfinite(far) else 2 * x
    statistic_on_line(point, x, scratch.statistic)
    return x, dx_da


@kernel
def evaluate_geometries(functions: ModelFunctions, thetas: Array, scratch: Scratch, out: Array) -> None:
    """Write the point of the curve at each θ to a row of `out`."""
    for index in range(len(thetas)):
        evaluate_geometry(functions, thetas[index], scratch, out[index])
