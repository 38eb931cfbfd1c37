"""Defines the ancillary of a model with three or more statistics, which is a vector.

With Σ = LL', the samples whose score vanishes at u are t = τ(u) + L(u) F(u) a. The columns of the *frame* F are
orthonormal, and orthogonal to the unit tangent e = L'η'/√i. The frame is carried along the curve by parallel transport,
so it does not rotate about the curve: with v = LF, the matrix v'Σ⁻¹ dv/du is symmetric. (In this module a prime on a
matrix is its transpose.)

For one direction d = a/|a| these samples form the line τ + |a| v d, so the other modules treat them as with two
statistics.
"""

import math
from typing import NamedTuple

import numpy as np

from covercube.families.curved.curve import Curve, geometry_at, reference_values, vector
from covercube.families.curved.geometry import evaluate_geometry
from covercube.families.curved.layout import (
    ACCELERATION,
    COVARIANCE,
    INFORMATION,
    MEAN,
    NORMAL,
    NORMAL_ACCELERATION,
    STRIDE,
    TANGENT,
    VARIANCE,
    VELOCITY,
    VOLUME,
    ModelFunctions,
    Scratch,
)
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper, inlined
from covercube.numerics.records import record

# F is tabulated at this many steps between two points of the curve. It then turns by under 0.01 in a step.
_STEPS = 16
# The first frame passes over a direction if less than this share of its length is orthogonal to those before it.
_LEAST_ORTHOGONAL = 1e-3
# Rounding must not leave a conditional variance below this share of the variance.
_LEAST_VARIANCE = 1e-16
# A length is raised to this before it divides.
_TINY = 1e-300


@record
class Frames(NamedTuple):
    """Holds the frames along the curve."""

    # F at increasing values of θ, which are closer together than the curve's points.
    theta: Array
    table: Array
    # v = LF at the curve's points.
    normals: Array
    # The direction d of the ancillary at hand, which `set_direction` writes.
    direction: Array


def tabulate_frames(curve: Curve) -> Frames:
    """Tabulate F along each piece of the curve. The table is empty where the ancillary is a scalar."""
    size = curve.functions.dimension
    if size <= 2:
        return Frames(np.empty(0), np.empty((0, 2, 1)), np.empty((0, 2, 1)), np.ones(1))
    theta, geometry, joined = curve.points
    pieces = np.split(theta, np.flatnonzero(~joined)[:-1] + 1)
    parts = [
        _transport(curve.functions, points, reference_values(floor, ceiling)[0])
        for points, floor, ceiling in zip(pieces, curve.lower_ends, curve.upper_ends, strict=True)
    ]
    grid, table = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    normals = _cholesky_factors(geometry) @ table[np.searchsorted(grid, theta).clip(max=len(grid) - 1)]
    return Frames(grid, table, normals, np.eye(size - 1)[0].copy())


def _transport(functions: ModelFunctions, points: Array, start: float) -> tuple[Array, Array]:
    """Carry F along one unbroken piece, and return the values of θ with F at each.

    The frame is fixed at `start`, so that every cell joins the pieces alike.
    """
    theta = np.unique([*np.linspace(points[:-1], points[1:], _STEPS + 1).ravel(), np.clip(start, *points[[0, -1]])])
    geometry = geometry_at(functions, theta)
    usable = np.isfinite(geometry).all(axis=1) & (geometry[:, INFORMATION] > 0)
    theta = theta[usable]
    geometry = geometry[usable]
    factors = _cholesky_factors(geometry)
    tangents = np.vecmat(vector(geometry, VELOCITY), factors) / np.sqrt(geometry[:, INFORMATION, None])
    bases = np.linalg.qr(tangents[:, :, None], mode="complete").Q[:, :, 1:]
    # Each step is the rotation that makes the product of two neighbouring frames symmetric.
    between = _nearest_rotation(np.linalg.solve(factors[:-1], factors[1:]))
    steps = _nearest_rotation(bases[1:].mT @ between.mT @ bases[:-1])
    rotations = np.concatenate([np.eye(functions.dimension - 1)[None], steps])
    # The running product, by doubling.
    for lag in 2 ** np.arange(len(rotations).bit_length()):
        rotations[lag:] = rotations[lag:] @ rotations[:-lag]
    frames = bases @ rotations
    start_index = np.abs(theta - start).argmin()
    acceleration = vector(geometry[start_index], ACCELERATION) @ factors[start_index]
    return theta, frames @ (frames[start_index].T @ _first_frame(tangents[start_index], acceleration))


def _cholesky_factors(geometry: Array) -> Array:
    """Return the Cholesky factor L of Σ at each point.

    L is bidiagonal, since a statistic is correlated at most with one neighbour, which is from the same sample.
    """
    variance = vector(geometry, VARIANCE)
    diagonal = np.arange(variance.shape[1])
    subdiagonal = vector(geometry, COVARIANCE) / np.sqrt(np.roll(variance, 1, axis=1))
    factors = np.zeros((*variance.shape, len(diagonal)))
    factors[:, diagonal, diagonal] = np.sqrt(np.maximum(variance - subdiagonal**2, _LEAST_VARIANCE * variance))
    factors[:, diagonal[1:], diagonal[:-1]] = subdiagonal[:, 1:]
    return factors


def _nearest_rotation(matrices: Array) -> Array:
    """Return the orthogonal factor in each matrix's polar decomposition."""
    left, _, right = np.linalg.svd(matrices)
    return np.asarray(left @ right)


def _first_frame(tangent: Array, acceleration: Array) -> Array:
    """Build a frame by Gram-Schmidt: toward the inside of the curve first, and then along the axes."""
    columns = [tangent]
    for candidate in (acceleration, *np.eye(len(tangent))):
        orthogonal_part = candidate - sum((candidate @ column) * column for column in columns)
        if np.linalg.norm(orthogonal_part) > _LEAST_ORTHOGONAL * np.linalg.norm(candidate):
            columns.append(orthogonal_part / np.linalg.norm(orthogonal_part))
    return np.column_stack(columns[1 : len(tangent)])


def vector_ancillaries(functions: ModelFunctions, frames: Frames, estimates: Array, statistics: Array) -> Array:
    """Return a = F'L⁻¹(t - τ), with a row for each sample. The estimates must be regular maxima."""
    geometry = geometry_at(functions, estimates)
    residuals = np.linalg.solve(_cholesky_factors(geometry), (statistics - vector(geometry, MEAN))[:, :, None])[:, :, 0]
    interval = np.clip(np.searchsorted(frames.theta, estimates, side="right") - 1, 0, len(frames.theta) - 2)
    share = np.clip((estimates - frames.theta[interval]) / np.diff(frames.theta)[interval], 0, 1)[:, None, None]
    a = np.vecmat(residuals, (1 - share) * frames.table[interval] + share * frames.table[interval + 1])
    # An interpolated frame is a little short.
    rescaling = np.linalg.norm(residuals, axis=1) / np.maximum(np.linalg.norm(a, axis=1), _TINY)
    return np.asarray(a * rescaling[:, None])


@inlined
def set_direction(frames: Frames, a: Array) -> float:
    """Store the direction of a in `frames`, and return its length. A scalar is returned as it is, with its sign."""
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
def evaluate_line(functions: ModelFunctions, frames: Frames, u: float, scratch: Scratch) -> None:
    """Put the point u of the curve in scratch.point, with the normal v for the current direction of a."""
    evaluate_geometry(functions, u, scratch, scratch.point)
    if functions.dimension > 2:
        _fill_normal(frames, u, scratch.point)


@helper
def _fill_normal(frames: Frames, u: float, point: Array) -> None:
    """Write the normal v d = L F d, its product with η'', and √(det Σ / i) into the point."""
    # Binary search for the two tabulated frames around u, between which F d is interpolated.
    low = 0
    span = len(frames.theta) - 1
    while span > 1:
        half = span // 2
        low += half if frames.theta[low + half] <= u else 0
        span -= half
    share = min(max((u - frames.theta[low]) / (frames.theta[low + 1] - frames.theta[low]), 0.0), 1.0)
    size = frames.table.shape[1]
    squared_length = velocity_product = last_entry = 0.0
    last_diagonal = determinant = 1.0
    for row in range(size):
        before = after = 0.0
        for column in range(size - 1):
            before += frames.table[low, row, column] * frames.direction[column]
            after += frames.table[low + 1, row, column] * frames.direction[column]
        entry = before + share * (after - before)
        start = STRIDE * row
        subdiagonal = point[COVARIANCE + start] / last_diagonal
        diagonal = math.sqrt(point[VARIANCE + start] - subdiagonal * subdiagonal)
        point[NORMAL + start] = diagonal * entry + subdiagonal * last_entry
        squared_length += entry * entry
        velocity_product += point[NORMAL + start] * point[VELOCITY + start]
        determinant *= diagonal
        last_entry = entry
        last_diagonal = diagonal
    # Interpolation leaves a small part along the curve, which is taken out.
    tangent_part = velocity_product / point[INFORMATION]
    scale = 1.0 / math.sqrt(squared_length - velocity_product * tangent_part)
    point[NORMAL_ACCELERATION] = 0.0
    for row in range(size):
        start = STRIDE * row
        point[NORMAL + start] = (point[NORMAL + start] - tangent_part * point[TANGENT + start]) * scale
        point[NORMAL_ACCELERATION] += point[NORMAL + start] * point[ACCELERATION + start]
    point[VOLUME] = determinant / math.sqrt(point[INFORMATION])
