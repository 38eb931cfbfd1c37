"""A table of points along the whole curve, close enough that no maximum of any likelihood hides between two."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from covercube.errors import InputError
from covercube.families.curved import layout
from covercube.families.curved.geometry import locate_all
from covercube.families.curved.layout import BEND, CUMULANT, INFORMATION, NORMAL, Functions, Scratch
from covercube.numerics.arrays import Array

# Neighbours differ in direction by at most this angle, in the information metric.
_TURN = 0.15
# They are this many standard errors apart near the sample, and further with distance from it.
_SPACING = 0.35
# The spacing grows by this share of the distance. The share itself grows with each standard error, up to 1.
_WIDENING = 0.1
_FURTHER_WIDENING = 0.004
# Beyond this many standard errors the curve is left out: its arithmetic has no digits left.
_HORIZON = 1e5
_MOST_POINTS = 3000
_MOST_HALVINGS = 80
# An interval is not halved below this share of θ, nor, around 0, below this share of the parameter's unit.
_LAST_DIGITS = 1e-13
_FINEST = 1e-30
# An interval that cannot be halved, and is still this many standard errors long, holds a pole.
_POLE_LENGTH = 0.01
# With less information than this, a point has no direction.
_LEAST_INFORMATION = 1e-200
# A peak of the information exceeds its neighbours by this share, which rounding cannot.
_LEAST_PEAK = 1e-9
# The curve is straight where its bend is below this share of the information.
_STRAIGHT = 1e-12
_LADDER = 4.0 ** np.arange(-20, 21)
# Around the guess, the ladder's steps are at least this share of it.
_LEAST_STEP = 1e-7
# A parameter or a standard error further than this many powers of ten from 1 gets a ladder of its own.
_ORDINARY_DECADES = 8
_EVERY_MAGNITUDE = 2.0 ** np.arange(-300, 301)
_ZOOMS = 9
_SWEEP = np.sinh(np.linspace(-12, 12, 12_000))
_MOST_FEATURES = 16
# Probes lie nearest to this value, and keep this far from the ends. Stored ancillaries owe their signs to both.
_ORDINARY_VALUE = 0.7
_PROBE_MARGIN = 0.01


class Points(NamedTuple):
    """Points in order. `joined` says whether the curve runs on to the next one."""

    theta: Array
    geometry: Array
    joined: Array


@dataclass(frozen=True)
class Curve:
    """The table, and for each unbroken piece of the curve its ends and the sign that orients v."""

    functions: Functions
    points: Points
    floors: Array
    ceilings: Array
    orientations: Array

    def piece(self, theta: Array) -> Array:
        return np.maximum(np.searchsorted(self.floors, theta) - 1, 0)

    def orientation(self, theta: Array) -> Array:
        return self.orientations[self.piece(theta)]


def new_scratch(functions: Functions) -> Scratch:
    size = max(functions.dimension, 2)
    width = layout.NATURAL + layout.STRIDE * size
    return Scratch(np.zeros(1), np.zeros(size + 3), np.zeros(width), np.zeros(width), np.zeros(size))


def geometry_at(functions: Functions, theta: Array | list[float]) -> Array:
    scratch = new_scratch(functions)
    out = np.empty((len(theta), len(scratch.here)))
    locate_all(functions, np.ascontiguousarray(theta, float), scratch, out)
    return out


def vector(geometry: Array, start: int) -> Array:
    """One of layout's vectors, for each point."""
    return geometry[..., start :: layout.STRIDE]


def heights(geometry: Array, t: Array) -> Array:
    """The log likelihood of each statistic (rows) at each point (columns)."""
    natural = vector(geometry, layout.NATURAL)
    return np.asarray(
        sum(t[..., index, None] * natural[:, index] for index in range(t.shape[-1])) - geometry[:, CUMULANT]
    )


def tabulate(functions: Functions, branches: list[list[float]], sign: int, t: Array, guess: float) -> Curve:
    """Tabulate the curve for samples like `t`, whose estimate may be near `guess`."""
    theta = np.unique(np.concatenate([_ladder(lower, upper, guess) for lower, upper in branches]))
    theta = np.unique(np.concatenate([theta, _features(functions, branches), _own_ladder(functions, branches, guess)]))
    geometry = geometry_at(functions, theta)
    uppers = np.array([upper for _, upper in branches])
    finest = _FINEST * min([1.0, *_extreme_units(functions, guess)])
    for _ in range(_MOST_HALVINGS):
        distance, roughness = _survey(theta, geometry, t)
        same_branch = np.diff(np.searchsorted(uppers, theta)) == 0
        nearest = np.fmin(distance[1:], distance[:-1])
        divisible = np.diff(theta) > _LAST_DIGITS * np.abs(theta[1:]) + finest
        wanted = np.flatnonzero(same_branch & divisible & ~(roughness <= 1) & _within_reach(distance))
        wanted = np.sort(wanted[np.argsort(nearest[wanted])][: max(_MOST_POINTS - len(theta), 0) // 4])
        if not len(wanted):
            break
        middles = (theta[wanted] + theta[wanted + 1]) / 2
        theta = np.insert(theta, wanted + 1, middles)
        geometry = np.insert(geometry, wanted + 1, geometry_at(functions, middles), axis=0)
    distance, roughness = _survey(theta, geometry, t)
    near = distance < _HORIZON
    indivisible = np.diff(theta) <= _LAST_DIGITS * np.abs(theta[1:])
    pole = indivisible & (_lengths(theta, geometry) > _POLE_LENGTH) & (roughness > 1)
    joined = (np.diff(np.searchsorted(uppers, theta)) == 0) & near[1:] & near[:-1] & ~pole
    if not joined.any():
        raise InputError(
            "the model has no range of valid parameter values. Check its formulas and its domain, and that the "
            "parameter is within 1e±30."
        )
    return _in_pieces(functions, branches, sign, Points(theta, geometry, np.append(joined, False)), roughness)


def _ladder(lower: float, upper: float, guess: float = 0.0) -> Array:
    """Values of every magnitude, in from each edge and out from 0 and from the guess."""
    both_ways = np.concatenate([-_LADDER, _LADDER])
    parts = [both_ways, guess * (1 + both_ways[np.abs(both_ways) > _LEAST_STEP])]
    parts += [edge + both_ways * (max(abs(edge) * 1e3, 1)) for edge in (lower, upper) if np.isfinite(edge)]
    if np.isfinite(upper - lower):
        parts.append(np.linspace(lower, upper, 18))
    values = np.concatenate(parts)
    return np.asarray(values[(values > lower) & (values < upper) & (values != 0)])


def _extreme_units(functions: Functions, guess: float) -> list[float]:
    """The size of the guess and its standard error, where the ordinary ladder does not suit them."""
    with np.errstate(all="ignore"):
        sizes = np.array([abs(guess), geometry_at(functions, [guess])[0, INFORMATION] ** -0.5])
        decades = np.abs(np.log10(sizes))
    return list(sizes[np.isfinite(decades) & (decades > _ORDINARY_DECADES)])


def _own_ladder(functions: Functions, branches: list[list[float]], guess: float) -> Array:
    steps = np.outer(_extreme_units(functions, guess), [*-_LADDER, *_LADDER]).ravel()
    return _inside(branches, np.concatenate([steps, guess + steps]))


def _inside(branches: list[list[float]], values: Array) -> Array:
    return np.concatenate([values[(values > lower) & (values < upper) & (values != 0)] for lower, upper in branches])


def rough_estimate(functions: Functions, branches: list[list[float]], t: Array) -> float:
    """A peak of the likelihood near the likeliest power of two, of either sign; 0 if there is none."""
    theta = np.sort(_inside(branches, np.concatenate([-_EVERY_MAGNITUDE, _EVERY_MAGNITUDE])))
    best = 0.0
    for _ in range(_ZOOMS):
        geometry = geometry_at(functions, theta)
        level = np.where(np.isfinite(geometry).all(axis=1), heights(geometry, t), np.nan)
        if not np.isfinite(level).any():
            break
        index = int(np.nanargmax(level))
        best = float(theta[index])
        theta = _inside(branches, np.linspace(theta[max(index - 1, 0)], theta[min(index + 1, len(theta) - 1)], 65))
    return best


def _features(functions: Functions, branches: list[list[float]]) -> Array:
    """Peaks of the information. The ladder can step over one that lies far from 0 between two flat stretches."""
    theta = np.concatenate([_SWEEP[(lower < _SWEEP) & (upper > _SWEEP)] for lower, upper in branches])
    information = geometry_at(functions, theta)[:, INFORMATION]
    peaks = np.flatnonzero(information[1:-1] > (1 + _LEAST_PEAK) * np.fmax(information[:-2], information[2:])) + 1
    return np.asarray(theta[peaks[np.argsort(-information[peaks])[:_MOST_FEATURES]]])


def _lengths(theta: Array, geometry: Array) -> Array:
    speed = np.sqrt(geometry[:, INFORMATION])
    return np.asarray(np.diff(theta) * np.maximum(speed[1:], speed[:-1]))


def _within_reach(distance: Array) -> Array:
    """Intervals with an end inside the horizon, or beside a point that is nearer than both its neighbours."""
    padded = np.concatenate([[np.inf], np.nan_to_num(distance, nan=np.inf), [np.inf]])
    near = (distance < _HORIZON) | ((distance < padded[:-2]) & (distance < padded[2:]))
    return np.asarray(near[1:] | near[:-1])


def _survey(theta: Array, geometry: Array, t: Array) -> tuple[Array, Array]:
    """Each point's distance from the sample, NaN if invalid, and by what factor each interval is too coarse."""
    information = geometry[:, INFORMATION]
    valid = np.isfinite(geometry).all(axis=1) & (information > _LEAST_INFORMATION)
    level = np.where(valid, heights(geometry, t), np.nan)
    distance = np.sqrt(2 * (np.fmax.reduce(level) - level))
    nearest = np.minimum(distance[1:], distance[:-1])
    allowed = _SPACING + nearest * np.minimum(_WIDENING + _FURTHER_WIDENING * nearest, 1)
    turning = np.abs(geometry[:, BEND]) / np.sqrt(information)
    # A sharp bend between two straight stretches shows only in their directions.
    velocity, tangent = (
        vector(geometry, start) / np.sqrt(information)[:, None] for start in (layout.VELOCITY, layout.TANGENT)
    )
    forward = (velocity[1:] * tangent[:-1]).sum(axis=1)
    backward = (velocity[:-1] * tangent[1:]).sum(axis=1)
    swing = np.sqrt(np.abs(1 - np.abs(forward) * backward)) / 2
    turn = np.maximum(np.diff(theta) * np.maximum(turning[1:], turning[:-1]), swing)
    return distance, np.maximum(_lengths(theta, geometry) / allowed, turn / _TURN)


def _in_pieces(functions: Functions, branches: list[list[float]], sign: int, points: Points, roughness: Array) -> Curve:
    theta, geometry, joined = points
    first = np.flatnonzero(joined & ~np.roll(joined, 1))
    last = np.flatnonzero(~joined & np.roll(joined, 1))
    lowers, uppers = np.array(branches).T[:, np.searchsorted(np.array(branches)[:, 1], theta[first])]
    # A piece runs to the edge of its branch unless another piece, or an invalid distribution, is in the way.
    invalid = np.append(np.isnan(geometry[:, CUMULANT]), False)
    floors = np.where((np.roll(uppers, 1) != uppers) | (first == first[0]), lowers, theta[first])
    ceilings = np.where((np.roll(uppers, -1) != uppers) | (last == last[-1]), uppers, theta[last])
    floors = np.where(invalid[first - 1] & (theta[first - 1] > lowers), theta[first - 1], floors)
    beyond = theta[np.minimum(last + 1, len(theta) - 1)]
    ceilings = np.where(invalid[last + 1] & (beyond < uppers), beyond, ceilings)
    # The ladder crowds its points around 0; those that add nothing are dropped.
    progress = np.floor(3 * np.cumsum(np.where(joined[:-1], np.minimum(roughness, 1), 1)))
    keep = joined & np.concatenate([[True], np.diff(progress) > 0, [True]])
    keep[first] = keep[last] = True
    orientations = np.array([sign * _orientation(functions, *ends) for ends in zip(floors, ceilings, strict=True)])
    return Curve(functions, Points(theta[keep], geometry[keep], joined[keep]), floors, ceilings, orientations)


def _orientation(functions: Functions, lower: float, upper: float) -> float:
    """The sign that makes v·η'' positive, read at fixed values so that every cell agrees on it.

    Where the curve is straight, it is the sign that makes v's first non-zero entry positive.
    """
    geometry = geometry_at(functions, probes(lower, upper))
    bent = geometry[np.abs(geometry[:, BEND]) > _STRAIGHT * geometry[:, INFORMATION], BEND]
    entries = np.nan_to_num(vector(geometry, NORMAL)).ravel()
    return float(np.sign([*bent, *entries[entries != 0], 1.0][0]))


def probes(lower: float, upper: float) -> Array:
    """A few ordinary values in a piece of the curve, which depend on its ends alone."""
    values = _ladder(lower, upper)
    inside = np.minimum(values - lower, upper - values) > min(_PROBE_MARGIN, (upper - lower) / 20)
    return np.asarray(values[np.lexsort((np.abs(values - _ORDINARY_VALUE), ~inside))][:8])
