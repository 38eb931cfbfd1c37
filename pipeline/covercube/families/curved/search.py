"""The global maximum of the likelihood.

The score at each tabulated point is linear in the statistic, so every maximum shows as a change of its
sign. An atlas lists, for each box of statistics, the few intervals where that can happen.
"""

import math
from typing import NamedTuple

import numpy as np

from covercube.families.curved import layout
from covercube.families.curved.curve import Curve, vector
from covercube.families.curved.geometry import height, locate, slope
from covercube.families.curved.layout import INFORMATION, Functions, Scratch
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper, inlined, kernel
from covercube.numerics.records import record

# Newton's method stops after a step this small, in squared standard errors. Its error is then as small.
_CONVERGED = 1e-11
# With less observed information than this share of the expected, two maxima may share an interval.
_FLAT = 0.05
_FINE_STEPS = 48
_BOXES = 1600
_ATLAS_RADIUS = 5.0


@record
class Atlas(NamedTuple):
    """Score lines, and the candidate intervals of each box. The last box is everything outside.

    Each piece of the curve begins with a line that is always positive and ends with one that is always
    negative, so a maximum at its edge shows as a change of sign in an interval of no width.
    """

    theta: Array
    lines: Array
    origin: Array
    boxes_per_unit: Array
    side: int
    starts: Array
    candidates: Array


@kernel
def _list_candidates(lines: Array, centres: Array, radius: Array, starts: Array, candidates: Array) -> None:
    count = 0
    dimension = centres.shape[1]
    for box in range(len(centres)):
        starts[box] = count
        may_rise = False
        for node in range(len(lines)):
            score = lines[node, 0]
            for index in range(dimension):
                score += lines[node, index + 1] * centres[box, index]
            if may_rise and score - radius[node] <= 0.0:
                candidates[count] = node - 1
                count += 1
            may_rise = score + radius[node] > 0.0
    starts[len(centres)] = count


def chart(curve: Curve, centre: Array | None) -> Atlas:
    """The atlas around the point `centre` of the curve. Without one, every sample scans every interval."""
    theta, geometry, joined = curve.points
    velocity = vector(geometry, layout.VELOCITY)
    lines = np.column_stack([-(velocity * vector(geometry, layout.MEAN)).sum(axis=1), velocity])
    last = np.flatnonzero(~joined)
    first = np.append(0, last[:-1] + 1)
    places = np.column_stack([first, last + 1]).ravel()
    guards = np.zeros((len(places), lines.shape[1]))
    guards[:, 0] = np.tile([1.0, -1.0], len(first))
    theta = np.insert(theta, places, theta[np.column_stack([first, last]).ravel()])
    lines = np.ascontiguousarray(np.insert(lines, places, guards, axis=0))

    dimension = curve.functions.dimension
    size = velocity.shape[1]
    side = 0 if centre is None else min(int(_BOXES ** (1 / dimension)), 40)
    origin = np.zeros(size)
    width = np.ones(size)
    if centre is not None:
        spread = _ATLAS_RADIUS * np.sqrt(vector(centre, layout.VARIANCE))
        origin = vector(centre, layout.MEAN) - spread
        width = 2 * spread / side
    corners = np.indices((side,) * dimension).reshape(dimension, -1).T
    centres = np.ascontiguousarray(origin[:dimension] + (corners + 0.5) * width[:dimension])
    starts = np.empty(len(centres) + 2, np.uint32)
    candidates = np.empty((len(centres) + 1) * len(lines), np.uint32)
    _list_candidates(lines, centres, (np.abs(lines[:, 1:]) * width).sum(axis=1) * 0.50001, starts, candidates)
    starts[-1] = starts[-2] + len(lines) - 1
    candidates[starts[-2] : starts[-1]] = np.arange(len(lines) - 1)
    return Atlas(theta, lines, origin, 1 / width[:dimension], side, starts, candidates[: starts[-1]].copy())


@inlined
def _score(lines: Array, node: int, t: Array) -> float:
    score = lines[node, 0] + lines[node, 1] * t[0] + lines[node, 2] * t[1]
    for index in range(2, len(t)):
        score += lines[node, index + 1] * t[index]
    return score


@inlined
def _box(atlas: Atlas, t: Array) -> int:
    box = 0
    for index in range(len(atlas.boxes_per_unit)):
        position = (t[index] - atlas.origin[index]) * atlas.boxes_per_unit[index]
        if not 0.0 <= position < atlas.side:
            return len(atlas.starts) - 2
        box = box * atlas.side + int(position)
    return box


@inlined
def _polish(functions: Functions, t: Array, low: float, high: float, share: float, scratch: Scratch) -> float:
    """Newton's method, kept between a rising and a falling point."""
    theta = low + share * (high - low)
    if not high > low:
        return theta
    for _ in range(200):
        score, information = slope(functions, theta, t, scratch)
        low, high = (theta, high) if score > 0.0 else (low, theta)
        step = score / information
        if information > 0.0 and low <= theta + step <= high:
            theta += step
            if score * step < _CONVERGED:
                break
        else:
            theta = (low + high) / 2
            if theta in (low, high):
                break
    return theta


@helper
def _search_finely(functions: Functions, t: Array, low: float, high: float, best: float, scratch: Scratch) -> float:
    top = height(scratch.here, t)
    width = (high - low) / _FINE_STEPS
    right = slope(functions, low, t, scratch)[0]
    for step in range(_FINE_STEPS):
        start = low + step * width
        left, right = right, slope(functions, start + width, t, scratch)[0]
        if left > 0.0 >= right:
            theta = _polish(functions, t, start, start + width, 0.5, scratch)
            locate(functions, theta, scratch.argument, scratch.there)
            if height(scratch.there, t) > top:
                best = theta
                top = height(scratch.there, t)
    # Where the likelihood is flat, Newton's error is not the square of its last step.
    score, information = slope(functions, best, t, scratch)
    return best + score / information if abs(score) < width * information else best


@inlined
def maximise(functions: Functions, atlas: Atlas, t: Array, scratch: Scratch) -> tuple[float, bool]:
    """The global maximum, with its geometry in scratch.here, and whether it is at an edge."""
    best = math.nan
    top = -math.inf
    found = 0
    box = _box(atlas, t)
    current = False
    for slot in range(atlas.starts[box], atlas.starts[box + 1]):
        node = atlas.candidates[np.uint32(slot)]
        left, right = _score(atlas.lines, node, t), _score(atlas.lines, node + np.uint32(1), t)
        if (left > 0.0) & (right <= 0.0):
            theta = _polish(functions, t, atlas.theta[node], atlas.theta[node + 1], left / (left - right), scratch)
            locate(functions, theta, scratch.argument, scratch.here)
            level = height(scratch.here, t)
            current = level > top
            if current:
                best = theta
                top = level
                found = node
    if not current:
        locate(functions, best, scratch.argument, scratch.here)
    at_edge = atlas.theta[found] == atlas.theta[found + 1]
    if not at_edge and observed_information(scratch.here, t) < _FLAT * scratch.here[INFORMATION]:
        best = _search_finely(functions, t, atlas.theta[found - 1], atlas.theta[found + 2], best, scratch)
        locate(functions, best, scratch.argument, scratch.here)
    return best, at_edge


@inlined
def observed_information(point: Array, t: Array) -> float:
    """j = i - (t - τ)·η''."""
    information = point[INFORMATION]
    for index in range(len(t)):
        start = layout.STRIDE * index
        information -= (t[index] - point[layout.MEAN + start]) * point[layout.ACCELERATION + start]
    return information


@kernel
def list_maxima(functions: Functions, atlas: Atlas, statistics: Array, scratch: Scratch, out: Array) -> None:
    """Each sample's interior maxima, as many as `out` has columns."""
    for row in range(len(statistics)):
        t = statistics[row]
        count = 0
        for node in range(len(atlas.theta) - 1):
            low, high = atlas.theta[node], atlas.theta[node + 1]
            if _score(atlas.lines, node, t) > 0.0 >= _score(atlas.lines, node + 1, t) and high > low:
                out[row, count] = _polish(functions, t, low, high, 0.5, scratch)
                count += 1
                if count == out.shape[1]:
                    break
