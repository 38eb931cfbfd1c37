"""Kernels for one point u of the curve and the line t = τ(u) + x v(u) of samples whose score vanishes there."""

import math

from covercube.families.curved.layout import (
    CUMULANT,
    MEAN,
    NATURAL,
    NORMAL,
    SATURATED,
    STRIDE,
    UNRESTRICTED,
    Functions,
    Scratch,
)
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import call, helper, inlined, kernel

# Below this, signed_lr is lost to rounding and equals the affine ancillary to first order.
NEAR_CURVE = 1e-4


@inlined
def locate(functions: Functions, theta: float, argument: Array, out: Array) -> None:
    argument[0] = theta
    call(functions.geometry, argument, functions.constants, argument, out, 0)


@inlined
def slope(functions: Functions, theta: float, t: Array, scratch: Scratch) -> tuple[float, float]:
    """The score and the observed information."""
    scratch.argument[0] = theta
    call(functions.slope, scratch.argument, functions.constants, t, scratch.result, 0)
    return scratch.result[0], scratch.result[1]


@inlined
def embed(functions: Functions, t: Array, scratch: Scratch) -> float:
    """Fit the embedding family into scratch.result. Its maximum is NaN outside the sample space."""
    call(functions.embedding, scratch.argument, functions.constants, t, scratch.result, 0)
    return scratch.result[SATURATED]


@inlined
def height(point: Array, t: Array) -> float:
    """l = η·t - κ."""
    total = -point[CUMULANT]
    for index in range(len(t)):
        total += point[NATURAL + STRIDE * index] * t[index]
    return total


@inlined
def step_off(point: Array, x: float, t: Array) -> None:
    for index in range(len(t)):
        t[index] = point[MEAN + STRIDE * index] + x * point[NORMAL + STRIDE * index]


@inlined
def pull(point: Array, fitted: Array, first: float, second: float) -> float:
    """w·(first, second), where w = η̃(t) - η(u)."""
    along_first = (fitted[UNRESTRICTED] - point[NATURAL]) * first
    return along_first + (fitted[UNRESTRICTED + 1] - point[NATURAL + STRIDE]) * second


@helper
def signed_root(functions: Functions, point: Array, x: float, scratch: Scratch) -> float:
    """The signed_lr ancillary of the sample at x; infinite outside the sample space."""
    step_off(point, x, scratch.statistic)
    gain = embed(functions, scratch.statistic, scratch) - height(point, scratch.statistic)
    if abs(x) < NEAR_CURVE:
        return x
    return math.copysign(math.inf if math.isnan(gain) else math.sqrt(2.0 * max(gain, 0.0)), x)


@helper
def place(functions: Functions, point: Array, a: float, scratch: Scratch) -> tuple[float, float]:
    """Put t(u, a) in scratch.statistic, and return x and ∂x/∂a. Here a has the sign of x."""
    x = a
    stretch = 1.0
    if functions.signed and abs(a) >= NEAR_CURVE:
        near, far = 0.0, math.inf
        for _ in range(100):
            root = signed_root(functions, point, x, scratch)
            stretch = root / pull(point, scratch.result, point[NORMAL], point[NORMAL + STRIDE])
            step = (a - root) * stretch
            if abs(a - root) < 1e-8:
                x += step
                break
            near, far = (x, far) if abs(root) < abs(a) else (near, x)
            if abs(near) < (x + step) * math.copysign(1.0, a) < abs(far):
                x += step
            else:
                x = (near + far) / 2 if math.isfinite(far) else 2 * x
    step_off(point, x, scratch.statistic)
    return x, stretch


@kernel
def locate_all(functions: Functions, thetas: Array, scratch: Scratch, out: Array) -> None:
    for index in range(len(thetas)):
        locate(functions, thetas[index], scratch.argument, out[index])
