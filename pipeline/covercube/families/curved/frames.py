"""The ancillary of a curve among three or more statistics, which is a vector.

With Σ = LL', the samples whose score vanishes at u are t = τ(u) + L(u) F(u) a. The columns of F are orthonormal and at
right angles to e = L'η'/√i. They do not twist about the curve: with v = LF, the matrix v'Σ⁻¹ dv/du is symmetric.

For one direction d = a/|a| these samples form the line τ + |a| v d, so all that follows is as with two statistics.
"""

import math
from typing import NamedTuple

import numpy as np

from covercube.families.curved.curve import Curve, geometry_at, probes, vector
from covercube.families.curved.geometry import locate
from covercube.families.curved.layout import (
    ACCELERATION,
    BEND,
    COVARIANCE,
    INFORMATION,
    MEAN,
    NORMAL,
    STRIDE,
    TANGENT,
    VARIANCE,
    VELOCITY,
    VOLUME,
    Functions,
    Scratch,
)
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper, inlined
from covercube.numerics.records import record

# F is tabulated at this many steps between two points of the curve. It then turns by under 0.01 in a step.
_STEPS = 16
# A direction with less than this share of its length apart from those before it starts no frame.
_APART = 1e-3


@record
class Frames(NamedTuple):
    """F at increasing values of θ, v at the curve's points, and the direction d that is in use."""

    theta: Array
    table: Array
    lines: Array
    direction: Array


def tabulate_frames(curve: Curve) -> Frames:
    """The table is empty where the ancillary is a scalar."""
    size = curve.functions.dimension
    if size <= 2:
        return Frames(np.empty(0), np.empty((0, 2, 1)), np.empty((0, 2, 1)), np.ones(1))
    theta, geometry, joined = curve.points
    pieces = np.split(theta, np.flatnonzero(~joined)[:-1] + 1)
    parts = [
        _carried(curve.functions, points, probes(floor, ceiling)[0])
        for points, floor, ceiling in zip(pieces, curve.floors, curve.ceilings, strict=True)
    ]
    grid, table = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    lines = _roots(geometry) @ table[np.searchsorted(grid, theta).clip(max=len(grid) - 1)]
    return Frames(grid, table, lines, np.eye(size - 1)[0].copy())


def _carried(functions: Functions, points: Array, start: float) -> tuple[Array, Array]:
    """F along one unbroken piece. It begins at `start`, so that every cell joins the pieces alike."""
    theta = np.unique([*np.linspace(points[:-1], points[1:], _STEPS + 1).ravel(), np.clip(start, *points[[0, -1]])])
    geometry = geometry_at(functions, theta)
    usable = np.isfinite(geometry).all(axis=1) & (geometry[:, INFORMATION] > 0)
    theta = theta[usable]
    geometry = geometry[usable]
    roots = _roots(geometry)
    along = np.vecmat(vector(geometry, VELOCITY), roots) / np.sqrt(geometry[:, INFORMATION, None])
    bases = np.linalg.qr(along[:, :, None], mode="complete").Q[:, :, 1:]
    # Each step is the rotation that makes the product of two neighbouring frames symmetric.
    between = _nearest_rotation(np.linalg.solve(roots[:-1], roots[1:]))
    steps = _nearest_rotation(bases[1:].mT @ between.mT @ bases[:-1])
    turns = np.concatenate([np.eye(functions.dimension - 1)[None], steps])
    # The running product, by doubling.
    for reach in 2 ** np.arange(len(turns).bit_length()):
        turns[reach:] = turns[reach:] @ turns[:-reach]
    frames = bases @ turns
    place = np.abs(theta - start).argmin()
    bend = vector(geometry[place], ACCELERATION) @ roots[place]
    return theta, frames @ (frames[place].T @ _first_frame(along[place], bend))


def _roots(geometry: Array) -> Array:
    """L. A statistic is correlated with one neighbour at most, which is from the same sample."""
    variance = vector(geometry, VARIANCE)
    places = np.arange(variance.shape[1])
    below = vector(geometry, COVARIANCE) / np.sqrt(np.roll(variance, 1, axis=1))
    roots = np.zeros((*variance.shape, len(places)))
    roots[:, places, places] = np.sqrt(np.maximum(variance - below**2, 1e-16 * variance))
    roots[:, places[1:], places[:-1]] = below[:, 1:]
    return roots


def _nearest_rotation(matrices: Array) -> Array:
    left, _, right = np.linalg.svd(matrices)
    return np.asarray(left @ right)


def _first_frame(along: Array, bend: Array) -> Array:
    """Toward the inside of the curve first, and then along the axes, by Gram and Schmidt's method."""
    columns = [along]
    for candidate in (bend, *np.eye(len(along))):
        rest = candidate - sum((candidate @ column) * column for column in columns)
        if np.linalg.norm(rest) > _APART * np.linalg.norm(candidate):
            columns.append(rest / np.linalg.norm(rest))
    return np.column_stack(columns[1 : len(along)])


def vector_ancillaries(functions: Functions, frames: Frames, estimates: Array, statistics: Array) -> Array:
    """a = F'L⁻¹(t - τ), with a row for each sample. The estimates must be regular maxima."""
    geometry = geometry_at(functions, estimates)
    residuals = np.linalg.solve(_roots(geometry), (statistics - vector(geometry, MEAN))[:, :, None])[:, :, 0]
    place = np.clip(np.searchsorted(frames.theta, estimates, side="right") - 1, 0, len(frames.theta) - 2)
    share = np.clip((estimates - frames.theta[place]) / np.diff(frames.theta)[place], 0, 1)[:, None, None]
    a = np.vecmat(residuals, (1 - share) * frames.table[place] + share * frames.table[place + 1])
    # An interpolated frame is a little short.
    stretch = np.linalg.norm(residuals, axis=1) / np.maximum(np.linalg.norm(a, axis=1), 1e-300)
    return np.asarray(a * stretch[:, None])


@inlined
def aim(frames: Frames, a: Array) -> float:
    """Take up the direction of a, and return its length. A scalar keeps its sign instead."""
    if len(a) == 1:
        return a[0]
    square = 0.0
    for entry in a:
        square += entry * entry
    length = math.sqrt(square)
    if length > 0.0:
        for index in range(len(a)):
            frames.direction[index] = a[index] / length
    return length


@inlined
def locate_line(functions: Functions, frames: Frames, u: float, scratch: Scratch) -> None:
    """Put the point u of the curve in scratch.here, with the line of samples whose score vanishes there."""
    locate(functions, u, scratch.argument, scratch.here)
    if functions.dimension > 2:
        _add_line(frames, u, scratch.here)


@helper
def _add_line(frames: Frames, u: float, point: Array) -> None:
    """Fill in v d = L F d, its product with η'', and √(det Σ / i)."""
    low = 0
    span = len(frames.theta) - 1
    while span > 1:
        half = span // 2
        low += half if frames.theta[low + half] <= u else 0
        span -= half
    share = min(max((u - frames.theta[low]) / (frames.theta[low + 1] - frames.theta[low]), 0.0), 1.0)
    size = frames.table.shape[1]
    square = slant = last_entry = 0.0
    last_root = determinant = 1.0
    for row in range(size):
        before = after = 0.0
        for column in range(size - 1):
            before += frames.table[low, row, column] * frames.direction[column]
            after += frames.table[low + 1, row, column] * frames.direction[column]
        entry = before + share * (after - before)
        start = STRIDE * row
        below = point[COVARIANCE + start] / last_root
        root = math.sqrt(point[VARIANCE + start] - below * below)
        point[NORMAL + start] = root * entry + below * last_entry
        square += entry * entry
        slant += point[NORMAL + start] * point[VELOCITY + start]
        determinant *= root
        last_entry = entry
        last_root = root
    # Interpolation leaves a small part along the curve, which is taken out.
    along = slant / point[INFORMATION]
    scale = 1.0 / math.sqrt(square - slant * along)
    point[BEND] = 0.0
    for row in range(size):
        start = STRIDE * row
        point[NORMAL + start] = (point[NORMAL + start] - along * point[TANGENT + start]) * scale
        point[BEND] += point[NORMAL + start] * point[ACCELERATION + start]
    point[VOLUME] = determinant / math.sqrt(point[INFORMATION])
