"""Kernels that fit a batch of statistics and compute r and Q."""

import math
from typing import NamedTuple

import numpy as np

from covercube.families.curved.geometry import NEAR_CURVE, embed, height, locate, pull, slope
from covercube.families.curved.layout import (
    BEND,
    CUMULANT,
    DUAL,
    INFORMATION,
    MEAN,
    NATURAL,
    NORMAL,
    STRIDE,
    TANGENT,
    TWIST,
    Functions,
    Scratch,
)
from covercube.families.curved.search import Atlas, maximise, observed_information
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper, inlined, kernel
from covercube.numerics.records import record


@record
class Fits(NamedTuple):
    """An entry for each sample. The last two have a row for each statistic."""

    estimate: Array
    height: Array
    # The informations i and j.
    expected: Array
    observed: Array
    ancillary: Array
    # η at the estimate, and V / √j.
    natural: Array
    direction: Array


def new_fits(count: int, statistics: int) -> Fits:
    vectors = {name: np.empty((statistics, count)) for name in ("natural", "direction")}
    return Fits(**{name: np.empty(count) for name in Fits._fields if name not in vectors}, **vectors)


@inlined
def _ancillary(functions: Functions, t: Array, ratio: float, scratch: Scratch) -> tuple[float, float]:
    """The ancillary before orientation, and λ in V = (j/i) C + λ v. `ratio` is j/i."""
    point = scratch.here
    if functions.dimension > 2:
        bent = point[BEND] > 1e-12 * point[INFORMATION]
        return (1.0 - ratio) * point[INFORMATION] / point[BEND] if bent else 0.0, 0.0
    x = point[DUAL] * (t[0] - point[MEAN]) + point[DUAL + 1] * (t[1] - point[MEAN + STRIDE])
    if not functions.signed or abs(x) < NEAR_CURVE:
        return x, x * point[TWIST]
    root = math.sqrt(2.0 * (embed(functions, t, scratch) - height(point, t)))
    along = pull(point, scratch.result, point[TANGENT], point[TANGENT + STRIDE])
    return math.copysign(root, x), -ratio * along / pull(point, scratch.result, point[NORMAL], point[NORMAL + STRIDE])


@kernel
def fit_all(functions: Functions, atlas: Atlas, statistics: Array, search: bool, scratch: Scratch, out: Fits) -> None:
    """Fit each statistic. Without `search` the estimates are in `out` already. At an edge, j is NaN."""
    point = scratch.here
    for row in range(len(statistics)):
        t = statistics[row]
        at_edge = False
        if search:
            out.estimate[row], at_edge = maximise(functions, atlas, t, scratch)
        else:
            locate(functions, out.estimate[row], scratch.argument, point)
        observed = math.nan if at_edge else observed_information(point, t)
        ratio = observed / point[INFORMATION]
        scale = 1.0 / math.sqrt(observed)
        out.height[row] = height(point, t)
        out.expected[row] = point[INFORMATION]
        out.observed[row] = observed
        out.ancillary[row], twist = _ancillary(functions, t, ratio, scratch)
        for index in range(len(t)):
            across = twist * point[NORMAL + STRIDE * index]
            out.natural[index, row] = point[NATURAL + STRIDE * index]
            out.direction[index, row] = (ratio * point[TANGENT + STRIDE * index] + across) * scale


@helper
def _integrated_score(functions: Functions, t: Array, start: float, end: float, scratch: Scratch) -> float:
    middle = (start + end) / 2
    half = (end - start) / 2
    total = 0.0
    for node, weight in ((-math.sqrt(0.6), 5 / 9), (0.0, 8 / 9), (math.sqrt(0.6), 5 / 9)):
        total += weight * slope(functions, middle + node * half, t, scratch)[0]
    return total * half


@kernel
def compare_all(
    functions: Functions,
    statistics: Array,
    fit: Fits,
    rows: Array,
    values: Array,
    scratch: Scratch,
    roots: Array,
    departures: Array,
) -> None:
    """r and Q of the samples `rows`, at one value or at a value each."""
    point = scratch.here
    for index in range(len(rows)):
        row = rows[index]
        value = values[index if len(values) > 1 else 0]
        if index == 0 or len(values) > 1:
            locate(functions, value, scratch.argument, point)
        t = statistics[row]
        offset = fit.estimate[row] - value
        drop = fit.height[row] - height(point, t)
        # r* magnifies the rounding of this difference by 1/r³. Where that shows, the score is integrated.
        rounded = drop < 1e-5 * (abs(point[CUMULANT]) + abs(fit.height[row])) and drop < 0.01
        if rounded and offset**2 * max(fit.expected[row], point[INFORMATION]) < 0.02:
            drop = _integrated_score(functions, t, value, fit.estimate[row], scratch)
        roots[index] = math.copysign(math.sqrt(0.0 if drop < 0.0 else 2.0 * drop), offset)
        departure = 0.0
        for entry in range(len(t)):
            change = fit.natural[entry, row] - point[NATURAL + STRIDE * entry]
            departure += change * fit.direction[entry, row]
        departures[index] = departure
