"""Interpolates linearly at many unsorted values, faster than NumPy, whose binary search mispredicts its branches."""

import math

import numpy as np

from covercube.numerics.arrays import Array
from covercube.numerics.compiling import kernel

_BUCKETS = 2**14


@kernel
def _interpolate(knots: Array, ordinates: Array, guide: Array, values: Array, out: Array) -> None:
    """Write the interpolated values to `out`. Beyond the knots, the nearest ordinate is used."""
    first, last = knots[0], knots[-1]
    scale = _BUCKETS / (last - first)
    for index in range(len(values)):
        value = values[index]
        if math.isnan(value):
            out[index] = value
            continue
        if not first <= value < last:
            out[index] = ordinates[0] if value < first else ordinates[-1]
            continue
        bucket = np.uint32((value - first) * scale)
        low, high = guide[bucket], guide[bucket + 1] + 1
        while high - low > 1:
            middle = (low + high) >> 1
            low, high = (middle, high) if knots[middle] <= value else (low, middle)
        fraction = (value - knots[low]) / (knots[low + 1] - knots[low])
        out[index] = ordinates[low] + fraction * (ordinates[low + 1] - ordinates[low])


class Interpolant:
    """Interpolates as numpy.interp does, with a guide table to shorten the search.

    The range of the knots is cut into equal buckets, and `guide` has the last knot before each bucket.
    """

    def __init__(self, knots: Array, ordinates: Array) -> None:
        buckets = ((knots - knots[0]) * (_BUCKETS / (knots[-1] - knots[0]))).astype(np.int64)
        guide = (np.searchsorted(buckets, np.arange(_BUCKETS + 2)) - 1).clip(0, len(knots) - 2)
        self._table = np.ascontiguousarray(knots), np.ascontiguousarray(ordinates), guide.astype(np.int32)

    def __call__(self, values: Array) -> Array:
        out = np.empty(len(values))
        _interpolate(*self._table, np.require(values, float, ["C", "W"]), out)
        return out
