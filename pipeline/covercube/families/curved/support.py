"""Finds the support of the estimate given a scalar ancillary.

The samples with a stationary point at u form the line t = τ(u) + x v(u). On it, a competing value w of θ has

    l(w) - l(u) = x (η(w) - η(u))·v - KL(u, w),

where KL is the Kullback-Leibler divergence. So w overtakes u at one *crossing* x, and u is the global maximum on the
stretch of the line between the nearest crossings. The *bound* is how far that stretch goes on one side, in units of the
ancillary: u is in the support if |a| is below it. The code works with 1/x, which stays finite where w never overtakes.

An argument `side` is the sign of x.
"""

import math

import numpy as np

from covercube.families.curved.curve import Curve, CurvePoints, geometry_at, new_scratch
from covercube.families.curved.frames import Frames, evaluate_line
from covercube.families.curved.geometry import evaluate_geometry, fit_unrestricted, signed_lr, statistic_on_line
from covercube.families.curved.layout import (
    CUMULANT,
    INFORMATION,
    MEAN,
    NATURAL,
    NORMAL,
    NORMAL_ACCELERATION,
    STRIDE,
    ModelFunctions,
    Scratch,
)
from covercube.families.curved.terms import POSITIVE_X, Competitors, DensitySpec, competitors_at
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper, inlined, kernel

GOLDEN_SECTION = (3 - math.sqrt(5)) / 2
# With two statistics, bounds go into a table that serves every sample. With more they serve one, and may be rougher.
_STEPS_FOR_A_TABLE = 30
_STEPS_FOR_A_SAMPLE = 12
# The inverse crossing at the nearest tabulated point is taken to be at least this share of a peak between points.
REFINE_ABOVE = 0.7
# A divergence below this share of κ is rounding noise.
DIVERGENCE_NOISE = 1e-8
# The edge of the sample space is sought between these values of |x|, by bisecting log |x|. Beyond, there is no bound.
_NEAR = 1e-6
_FAR = 1e12
_BISECTIONS = 48
# An edge is found once |a| is within this share of the bound there, or its bracket is down to rounding error.
_MARGIN_FOR_A_TABLE = 1e-10
_MARGIN_FOR_A_SAMPLE = 1e-7
_NARROWEST = 1e-15
_MAX_ILLINOIS_STEPS = 60
# A local minimum of the bound counts if a neighbour exceeds it by this share, and an ancillary could get so far.
_LEAST_DIP = 1e-5
_LARGEST_ANCILLARY = 50
# It is located on even grids of this many points, each four times as fine as the last.
_GRID_POINTS = 9
_REFINEMENTS = 6


@inlined
def _inverse_crossing(point: Array, competitor: Array, side: float) -> float:
    """Return side / x for the x at which the competitor overtakes; 0 if it is so near that this is rounding noise."""
    divergence = competitor[CUMULANT] - point[CUMULANT]
    slope = 0.0
    for start in range(0, len(point) - NATURAL, STRIDE):
        change = competitor[NATURAL + start] - point[NATURAL + start]
        divergence -= change * point[MEAN + start]
        slope += change * point[NORMAL + start]
    if not divergence > DIVERGENCE_NOISE * (1.0 + abs(point[CUMULANT])):
        return 0.0
    return side * slope / divergence


@helper
def _refine_peak(
    functions: ModelFunctions, low: float, best: float, high: float, side: float, scratch: Scratch
) -> float:
    """Return the largest inverse crossing of any competitor from `low` to `high`, by golden-section search."""
    evaluate_geometry(functions, best, scratch, scratch.other_point)
    largest = _inverse_crossing(scratch.point, scratch.other_point, side)
    for _ in range(_STEPS_FOR_A_TABLE if functions.dimension == 2 else _STEPS_FOR_A_SAMPLE):
        trial = best + GOLDEN_SECTION * (high - best if high - best > best - low else low - best)
        evaluate_geometry(functions, trial, scratch, scratch.other_point)
        value = _inverse_crossing(scratch.point, scratch.other_point, side)
        if value > largest:
            low, high = (best, high) if trial > best else (low, best)
            best = trial
            largest = value
        else:
            low, high = (low, trial) if trial > best else (trial, high)
    return largest


@helper
def _fill_inverse_crossings(point: Array, competitors: Competitors, side: float) -> None:
    """Compute `_inverse_crossing` for all the tabulated competitors, in loops that the compiler can vectorise."""
    divergences = competitors.divergences
    slopes = competitors.slopes
    inverse_crossings = competitors.inverse_crossings
    cumulant = point[CUMULANT]
    for node in range(len(slopes)):
        divergences[node] = competitors.cumulants[node] - cumulant
        slopes[node] = 0.0
    for index in range(len(competitors.naturals)):
        naturals = competitors.naturals[index]
        natural = point[NATURAL + STRIDE * index]
        mean = point[MEAN + STRIDE * index]
        normal = point[NORMAL + STRIDE * index]
        for node in range(len(slopes)):
            divergences[node] -= (naturals[node] - natural) * mean
            slopes[node] += (naturals[node] - natural) * normal
    noise = DIVERGENCE_NOISE * (1.0 + abs(cumulant))
    for node in range(len(slopes)):
        value = side * slopes[node] / divergences[node]
        inverse_crossings[node] = value if divergences[node] > noise else 0.0


@helper
def inverse_bound(density: DensitySpec, side: float, threshold: float, scratch: Scratch) -> float:
    """Return 1/|x| at the nearest crossing, for the u in scratch.point.

    With `threshold` = 0 the result is accurate. Otherwise it is only sure to lie on the right side of the threshold.
    """
    point = scratch.point
    theta, _, joined = density.points
    _fill_inverse_crossings(point, density.competitors, side)
    values = density.competitors.inverse_crossings
    # As w nears u, the inverse crossing tends to the curvature: there j = 0.
    # On a straight curve that is ±0, and the bound must not become 1/-0.
    largest = abs(max(side * point[NORMAL_ACCELERATION] / point[INFORMATION], 0.0))
    for node in range(len(theta)):
        value = values[node]
        if value > REFINE_ABOVE * max(largest, REFINE_ABOVE * threshold):
            before = node - 1 if joined[node - 1] else node
            after = node + 1 if joined[node] else node
            if (value > values[before] or before == node) and value >= values[after]:
                rise = value - min(values[before], values[after])
                if threshold == 0.0 or value < threshold < value + rise:
                    value = _refine_peak(density.functions, theta[before], theta[node], theta[after], side, scratch)
                largest = max(largest, value)
    return largest


@inlined
def in_sample_space(functions: ModelFunctions, x: float, scratch: Scratch) -> bool:
    """Say whether some sample has the statistic τ + x v, on the line of scratch.point."""
    statistic_on_line(scratch.point, x, scratch.statistic)
    return math.isfinite(fit_unrestricted(functions, scratch.statistic, scratch))


@helper
def bound_at(density: DensitySpec, u: float, side: float, scratch: Scratch) -> float:
    """Return the bound on |a| at u. Unless u must be the global maximum, only the sample space limits it, as in p*."""
    functions = density.functions
    evaluate_line(functions, density.frames, u, scratch)
    outside = _FAR
    if density.is_global:
        outside = min(1.0 / inverse_bound(density, side, 0.0, scratch), _FAR)
    if in_sample_space(functions, side * outside, scratch):
        if outside == _FAR:
            return math.inf
        return abs(signed_lr(functions, scratch.point, side * outside, scratch)) if functions.signed else outside
    # The line leaves the sample space first. signed_lr is infinite there.
    if functions.signed:
        return math.inf
    inside = _NEAR
    for _ in range(_BISECTIONS):
        middle = math.sqrt(inside * outside)
        inside, outside = (middle, outside) if in_sample_space(functions, side * middle, scratch) else (inside, middle)
    return inside


@helper
def find_edge(density: DensitySpec, inside: float, outside: float, a: float, scratch: Scratch) -> float:
    """Return the edge of the support between an estimate inside it and one outside.

    The edge is the zero of the margin 1 - |a| / bound, and is found by the Illinois variant of false position.
    """
    side = math.copysign(1.0, a)
    inside_margin = 1.0 - abs(a) / bound_at(density, inside, side, scratch)
    outside_margin = 1.0 - abs(a) / bound_at(density, outside, side, scratch)
    moved_inside = False
    tolerance = _MARGIN_FOR_A_TABLE if density.functions.dimension == 2 else _MARGIN_FOR_A_SAMPLE
    for step in range(_MAX_ILLINOIS_STEPS):
        share = inside_margin / (inside_margin - outside_margin)
        trial = inside + (share if 0.0 < share < 1.0 else 0.5) * (outside - inside)
        margin = 1.0 - abs(a) / bound_at(density, trial, side, scratch)
        # An end that stays twice in a row has its margin halved.
        if margin > 0.0:
            inside = trial
            inside_margin = margin
            outside_margin = outside_margin / 2 if moved_inside else outside_margin
        else:
            outside = trial
            outside_margin = margin
            inside_margin = inside_margin if moved_inside or step == 0 else inside_margin / 2
        moved_inside = margin > 0.0
        if 0.0 < margin < tolerance or abs(outside - inside) < _NARROWEST * abs(inside):
            break
    return inside


@kernel
def _bounds_at_each(density: DensitySpec, estimates: Array, scratch: Scratch, out: Array) -> None:
    for index in range(len(estimates)):
        for column in range(2):
            side = 1.0 if column == POSITIVE_X else -1.0
            out[index, column] = bound_at(density, estimates[index], side, scratch)


def tabulate_bounds(curve: Curve, frames: Frames, is_global: bool) -> tuple[CurvePoints, Array]:
    """Return the curve's points, and the bounds at each for x < 0 and for x > 0.

    A point is added at each local minimum of a bound, since that is where a gap first opens in the support.
    """
    functions = curve.functions
    theta, _, joined = curve.points
    density = DensitySpec(
        functions,
        frames,
        curve.points,
        competitors_at(curve.points),
        bounds=np.empty((0, 2)),
        orientations=np.empty(0),
        is_global=is_global,
        exact=False,
    )

    def bounds_at(estimates: Array) -> Array:
        out = np.full((len(estimates), 2), np.inf)
        if functions.dimension == 2:
            _bounds_at_each(density, estimates.ravel(), new_scratch(functions), out)
        return out

    bounds = bounds_at(theta)
    before, middle, after = bounds[:-2], bounds[1:-1], bounds[2:]
    is_minimum = (middle <= before) & (middle < after) & (middle * (1 + _LEAST_DIP) < np.maximum(before, after))
    is_unbroken = joined[:-2] & joined[1:-1]
    nodes, columns = np.nonzero(is_minimum & is_unbroken[:, None] & (middle < _LARGEST_ANCILLARY))
    low = theta[nodes]
    high = theta[nodes + 2]
    minima = np.arange(len(nodes))
    if len(nodes):
        for _ in range(_REFINEMENTS):
            grids = np.linspace(low, high, _GRID_POINTS, axis=1)
            on_grids = bounds_at(grids.ravel()).reshape(-1, _GRID_POINTS, 2)[minima, :, columns]
            least = on_grids.argmin(axis=1).clip(1, _GRID_POINTS - 2)
            low, high = grids[minima, least - 1], grids[minima, least + 1]
    added = np.setdiff1d((low + high) / 2, theta)
    places = np.searchsorted(theta, added)
    theta = np.insert(theta, places, added)
    points = CurvePoints(theta, geometry_at(functions, theta), np.insert(joined, places, True))
    return points, np.insert(bounds, places, bounds_at(added), axis=0)
