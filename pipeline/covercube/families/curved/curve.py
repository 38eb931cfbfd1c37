"""Tabulates the whole curve, at points so close that no maximum of any likelihood can hide between two of them.

The table starts from a grid with values of every magnitude, whose intervals are bisected until they are short and
nearly straight. A point's *distance* from the sample is √(2 [max l - l(θ)]), which is |r|, and is measured in standard
errors.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from covercube.errors import InputError
from covercube.families.curved import layout
from covercube.families.curved.geometry import evaluate_geometries
from covercube.families.curved.layout import CUMULANT, INFORMATION, NORMAL, NORMAL_ACCELERATION, ModelFunctions, Scratch
from covercube.families.curved.spacing import MAX_DISTANCE, measure
from covercube.numerics.arrays import Array

_MAX_POINTS = 3000
_MAX_BISECTIONS = 80
# An interval is not halved below this share of θ, nor, around 0, below this share of the parameter's unit.
_RELATIVE_RESOLUTION = 1e-13
_ABSOLUTE_RESOLUTION = 1e-30
# An interval that cannot be halved, and is still this many standard errors long, holds a pole.
_POLE_LENGTH = 0.01
# A peak of the information exceeds its neighbours by this share, which rounding cannot.
_LEAST_PEAK = 1e-9
# The curve counts as straight where its curvature is below this.
STRAIGHT = 1e-12
# The initial grid has these offsets, from 1e-12 to 1e12, since the parameter's unit is not known.
_GEOMETRIC_GRID = 4.0 ** np.arange(-20, 21)
_BOTH_WAYS = np.concatenate([-_GEOMETRIC_GRID, _GEOMETRIC_GRID])
# Around the guess, the offsets are at least this share of it.
_LEAST_STEP = 1e-7
# At an edge of the domain, the offsets are scaled by this multiple of the edge, so the least is 1e-9 of it.
_EDGE_SCALE = 1e3
# A bounded branch also gets this many evenly spaced points, its ends included.
_EVEN_POINTS = 18
# A parameter or a standard error further than this many powers of ten from 1 gets a grid on its own scale.
_ORDINARY_DECADES = 8
# A rough estimate is the best of these values, 1e-90 to 1e90, whose cubes are still doubles. It is refined on even
# grids, each 32 times as fine as the last.
_POWERS_OF_TWO = 2.0 ** np.arange(-300, 301)
_REFINEMENTS = 9
_REFINEMENT_POINTS = 65
# Peaks of the information are sought out to ±8e4, in steps of 0.002 near 0 and of 0.2% far from it.
_PEAK_SEARCH_GRID = np.sinh(np.linspace(-12, 12, 12_000))
_MAX_PEAKS = 16
# The final table keeps at most about this many points for each interval of the longest length allowed.
_KEPT_PER_INTERVAL = 3
# A piece's orientation is read at the values nearest to this one that keep this far from its ends.
# Stored ancillaries owe their signs to all three numbers.
_ORDINARY_VALUE = 0.7
_REFERENCE_MARGIN = 0.01
_REFERENCE_COUNT = 8


class CurvePoints(NamedTuple):
    """Holds points of the curve in increasing order of θ, with a row of `geometry` for each.

    `joined` says whether the curve runs on unbroken to the next point.
    """

    theta: Array
    geometry: Array
    joined: Array


@dataclass(frozen=True)
class Curve:
    """Holds the tabulated curve, and for each unbroken piece of it the two ends and the sign that orients v."""

    functions: ModelFunctions
    points: CurvePoints
    lower_ends: Array
    upper_ends: Array
    orientations: Array

    def piece(self, theta: Array) -> Array:
        """Return the index of the piece that holds each θ."""
        return np.maximum(np.searchsorted(self.lower_ends, theta) - 1, 0)

    def orientation(self, theta: Array) -> Array:
        """Return the sign that turns x into the ancillary at each θ."""
        return self.orientations[self.piece(theta)]


def new_scratch(functions: ModelFunctions) -> Scratch:
    """Allocate a kernel's scratch space. A model with one statistic is padded to two."""
    statistics = max(functions.dimension, 2)
    point_size = layout.NATURAL + layout.STRIDE * statistics
    return Scratch(
        theta=np.zeros(1),
        statistic=np.zeros(statistics),
        point=np.zeros(point_size),
        other_point=np.zeros(point_size),
        derivatives=np.zeros(2),
        embedding=np.zeros(layout.UNRESTRICTED + statistics + 1),
    )


def geometry_at(functions: ModelFunctions, theta: Array | list[float]) -> Array:
    """Evaluate the curve at each θ. Each row has the entries that layout.py names."""
    scratch = new_scratch(functions)
    out = np.empty((len(theta), len(scratch.point)))
    evaluate_geometries(functions, np.ascontiguousarray(theta, float), scratch, out)
    return out


def vector(geometry: Array, start: int) -> Array:
    """Pick one vector, such as layout.MEAN, out of each point's geometry."""
    return geometry[..., start :: layout.STRIDE]


def logliks(geometry: Array, t: Array) -> Array:
    """Return the log likelihood of each statistic (rows) at each point (columns)."""
    natural = vector(geometry, layout.NATURAL)
    return np.asarray(
        sum(t[..., index, None] * natural[:, index] for index in range(t.shape[-1])) - geometry[:, CUMULANT]
    )


def tabulate(functions: ModelFunctions, branches: list[list[float]], sign: int, t: Array, guess: float) -> Curve:
    """Tabulate the curve for samples like `t`, whose estimate may be near `guess`.

    `branches` are the intervals of the domain of θ, and `sign` is the model's sign convention for the ancillary.
    """
    grids = [_initial_grid(lower, upper, guess) for lower, upper in branches]
    scales = _extreme_scales(functions, guess)
    theta = np.unique(
        np.concatenate([*grids, _information_peaks(functions, branches), _rescaled_grid(branches, guess, scales)])
    )
    geometry = geometry_at(functions, theta)
    uppers = np.array([upper for _, upper in branches])
    resolution = _ABSOLUTE_RESOLUTION * min([1.0, *scales])
    distance, coarseness, may_matter = measure(theta, geometry, t)
    for _ in range(_MAX_BISECTIONS):
        left = np.flatnonzero(~(coarseness <= 1) & may_matter)
        same_branch = uppers.searchsorted(theta[left]) == uppers.searchsorted(theta[left + 1])
        divisible = theta[left + 1] - theta[left] > _RELATIVE_RESOLUTION * np.abs(theta[left + 1]) + resolution
        left = left[same_branch & divisible]
        # A round spends at most a quarter of the points that are left, on the intervals nearest to the sample.
        if len(left) > (budget := max(_MAX_POINTS - len(theta), 0) // 4):
            left = left[np.argsort(np.fmin(distance[left], distance[left + 1]))[:budget]]
        if not len(left):
            break
        middles = (theta[left] + theta[left + 1]) / 2
        theta = np.concatenate([theta, middles])
        order = np.argsort(theta, kind="stable")
        theta = theta[order]
        geometry = np.concatenate([geometry, geometry_at(functions, middles)]).take(order, axis=0)
        distance, coarseness, may_matter = measure(theta, geometry, t)
    near = distance < MAX_DISTANCE
    indivisible = np.diff(theta) <= _RELATIVE_RESOLUTION * np.abs(theta[1:])
    pole = indivisible & (_lengths(theta, geometry) > _POLE_LENGTH) & (coarseness > 1)
    joined = (np.diff(np.searchsorted(uppers, theta)) == 0) & near[1:] & near[:-1] & ~pole
    if not joined.any():
        raise InputError(
            "the model has no range of valid parameter values. Check its formulas and its domain, and that the "
            "parameter is within 1e±30."
        )
    return _in_pieces(functions, branches, sign, CurvePoints(theta, geometry, np.append(joined, False)), coarseness)


def _initial_grid(lower: float, upper: float, guess: float = 0.0) -> Array:
    """Return values between the edges, at offsets of every magnitude from 0, from the guess and from each edge."""
    parts = [_BOTH_WAYS, guess * (1 + _BOTH_WAYS[np.abs(_BOTH_WAYS) > _LEAST_STEP])]
    parts += [edge + _BOTH_WAYS * (max(abs(edge) * _EDGE_SCALE, 1)) for edge in (lower, upper) if np.isfinite(edge)]
    if np.isfinite(upper - lower):
        parts.append(np.linspace(lower, upper, _EVEN_POINTS))
    values = np.concatenate(parts)
    return np.asarray(values[(values > lower) & (values < upper) & (values != 0)])


def _extreme_scales(functions: ModelFunctions, guess: float) -> list[float]:
    """Return the size of the guess and its standard error, each only if it is far from 1."""
    with np.errstate(all="ignore"):
        sizes = np.array([abs(guess), geometry_at(functions, [guess])[0, INFORMATION] ** -0.5])
        decades = np.abs(np.log10(sizes))
    return list(sizes[np.isfinite(decades) & (decades > _ORDINARY_DECADES)])


def _rescaled_grid(branches: list[list[float]], guess: float, scales: list[float]) -> Array:
    """Return the geometric grid on each extreme scale, around 0 and around the guess."""
    steps = np.outer(scales, _BOTH_WAYS).ravel()
    return _inside(branches, np.concatenate([steps, guess + steps]))


def _inside(branches: list[list[float]], values: Array) -> Array:
    """Keep the values that lie strictly inside a branch, other than 0."""
    return np.concatenate([values[(values > lower) & (values < upper) & (values != 0)] for lower, upper in branches])


def rough_estimate(functions: ModelFunctions, branches: list[list[float]], t: Array) -> float:
    """Find a peak of the likelihood near the likeliest power of two, of either sign. Return 0 if there is none."""
    theta = np.sort(_inside(branches, np.concatenate([-_POWERS_OF_TWO, _POWERS_OF_TWO])))
    best = 0.0
    for _ in range(_REFINEMENTS):
        geometry = geometry_at(functions, theta)
        loglik = np.where(np.isfinite(geometry).all(axis=1), logliks(geometry, t), np.nan)
        if not np.isfinite(loglik).any():
            break
        index = int(np.nanargmax(loglik))
        best = float(theta[index])
        before, after = theta[max(index - 1, 0)], theta[min(index + 1, len(theta) - 1)]
        theta = _inside(branches, np.linspace(before, after, _REFINEMENT_POINTS))
    return best


def _information_peaks(functions: ModelFunctions, branches: list[list[float]]) -> Array:
    """Return the θ at the highest peaks of the expected information.

    The initial grid can step over a peak that lies far from 0 between two flat stretches.
    """
    theta = np.concatenate(
        [_PEAK_SEARCH_GRID[(lower < _PEAK_SEARCH_GRID) & (upper > _PEAK_SEARCH_GRID)] for lower, upper in branches]
    )
    information = geometry_at(functions, theta)[:, INFORMATION]
    peaks = np.flatnonzero(information[1:-1] > (1 + _LEAST_PEAK) * np.fmax(information[:-2], information[2:])) + 1
    return np.asarray(theta[peaks[np.argsort(-information[peaks])[:_MAX_PEAKS]]])


def _lengths(theta: Array, geometry: Array) -> Array:
    """Return each interval's length in standard errors, by the larger information at its ends."""
    speed = np.sqrt(geometry[:, INFORMATION])
    return np.asarray(np.diff(theta) * np.maximum(speed[1:], speed[:-1]))


def _in_pieces(
    functions: ModelFunctions, branches: list[list[float]], sign: int, points: CurvePoints, coarseness: Array
) -> Curve:
    """Find the ends and the orientation of each unbroken piece of the curve, and drop the points not needed."""
    theta, geometry, joined = points
    first = np.flatnonzero(joined & ~np.roll(joined, 1))
    last = np.flatnonzero(~joined & np.roll(joined, 1))
    lowers, uppers = np.array(branches).T[:, np.searchsorted(np.array(branches)[:, 1], theta[first])]
    # A piece runs to the edge of its branch unless another piece, or an invalid distribution, is in the way.
    invalid = np.append(np.isnan(geometry[:, CUMULANT]), False)
    lower_ends = np.where((np.roll(uppers, 1) != uppers) | (first == first[0]), lowers, theta[first])
    upper_ends = np.where((np.roll(uppers, -1) != uppers) | (last == last[-1]), uppers, theta[last])
    lower_ends = np.where(invalid[first - 1] & (theta[first - 1] > lowers), theta[first - 1], lower_ends)
    beyond = theta[np.minimum(last + 1, len(theta) - 1)]
    upper_ends = np.where(invalid[last + 1] & (beyond < uppers), beyond, upper_ends)
    # The initial grid crowds its points around 0; those that add nothing are dropped.
    progress = np.floor(_KEPT_PER_INTERVAL * np.cumsum(np.where(joined[:-1], np.minimum(coarseness, 1), 1)))
    keep = joined & np.concatenate([[True], np.diff(progress) > 0, [True]])
    keep[first] = keep[last] = True
    orientations = np.array(
        [sign * _orientation(functions, *ends) for ends in zip(lower_ends, upper_ends, strict=True)]
    )
    return Curve(
        functions, CurvePoints(theta[keep], geometry[keep], joined[keep]), lower_ends, upper_ends, orientations
    )


def _orientation(functions: ModelFunctions, lower: float, upper: float) -> float:
    """Return the sign that makes v·η'' positive, read at fixed values of θ so that every cell agrees on it.

    Where the curve is straight, it is the sign that makes v's first non-zero entry positive.
    """
    geometry = geometry_at(functions, reference_values(lower, upper))
    accelerations = geometry[:, NORMAL_ACCELERATION]
    where_curved = accelerations[np.abs(accelerations) > STRAIGHT * geometry[:, INFORMATION]]
    entries = np.nan_to_num(vector(geometry, NORMAL)).ravel()
    in_order_of_preference = [*where_curved, *entries[entries != 0], 1.0]
    return float(np.sign(in_order_of_preference[0]))


@lru_cache(maxsize=64)
def reference_values(lower: float, upper: float) -> Array:
    """Return a few ordinary values of θ in a piece of the curve. They depend on its ends alone."""
    values = _initial_grid(lower, upper)
    inside = np.minimum(values - lower, upper - values) > min(_REFERENCE_MARGIN, (upper - lower) / 20)
    return np.asarray(values[np.lexsort((np.abs(values - _ORDINARY_VALUE), ~inside))][:_REFERENCE_COUNT])
