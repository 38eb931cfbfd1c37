"""Linear interpolation at values in random order, where NumPy's binary search spends its time on wrong guesses."""

import math

import numpy as np

from covercube.numerics.arrays import Array
from covercube.numerics.compiling import kernel

_SLOTS = 2**14


@kernel
def _interpolate(knots: Array, heights: Array, guide: Array, values: Array, out: Array) -> None:
    first, last = knots[0], knots[-1]
    scale = _SLOTS / (last - first)
    for index in range(len(values)):
        value = values[index]
        if math.isnan(value):
            out[index] = value
            continue
        if not first <= value < last:
            out[index] = heights[0] if value < first else heights[-1]
            continue
        slot = np.uint32((value - first) * scale)
        low, high = guide[slot], guide[slot + 1] + 1
        while high - low > 1:
            middle = (low + high) >> 1
            low, high = (middle, high) if knots[middle] <= value else (low, middle)
        share = (value - knots[low]) / (knots[low + 1] - knots[low])
        out[index] = heights[low] + share * (heights[low + 1] - heights[low])


class Interpolant:
    """As numpy.interp. Evenly spaced slots say between which knots to search."""

    def __init__(self, knots: Array, heights: Array) -> None:
        slots = ((knots - knots[0]) * (_SLOTS / (knots[-1] - knots[0]))).astype(np.int64)
        guide = (np.searchsorted(slots, np.arange(_SLOTS + 2)) - 1).clip(0, len(knots) - 2)
        self._table = np.ascontiguousarray(knots), np.ascontiguousarray(heights), guide.astype(np.int32)

    def __call__(self, values: Array) -> Array:
        out = np.empty(len(values))
        _interpolate(*self._table, np.require(values, float, ["C", "W"]), out)
        return out
