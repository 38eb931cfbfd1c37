"""The roots of |A - λS| = 0 for a batch of small symmetric matrices."""

import math

import numpy as np

from covercube.numerics.arrays import Array
from covercube.numerics.compiling import kernel


@kernel
def _decompose_pairs(explained: Array, residual: Array, roots: Array, vectors: Array) -> None:
    """Decompose 2 × 2 matrices in closed form.

    A triangular change of basis makes S the identity, and A [[upper, cross], [cross, lower]]. A rotation by the
    unit vector (x, y) then makes that diagonal.
    """
    for row in range(len(explained)):
        a = explained[row]
        s = residual[row]
        slope = s[0, 1] / s[1, 1]
        first, second = 1 / math.sqrt(s[0, 0] - slope * s[0, 1]), 1 / math.sqrt(s[1, 1])
        cross = a[0, 1] - slope * a[1, 1]
        upper = (a[0, 0] - slope * (a[0, 1] + cross)) * first * first
        lower = a[1, 1] * second * second
        cross *= first * second
        half = (upper - lower) / 2
        radius = math.sqrt(half * half + cross * cross)
        roots[0, row] = (upper + lower) / 2 - radius
        roots[1, row] = (upper + lower) / 2 + radius
        x, y = (half + radius, cross) if half >= 0 else (cross, radius - half)
        scale = 1 / math.sqrt(x * x + y * y)
        x, y = x * scale, y * scale
        vectors[0, 0, row] = -y * first
        vectors[1, 0, row] = x * second + y * first * slope
        vectors[0, 1, row] = x * first
        vectors[1, 1, row] = y * second - x * first * slope


def decompose(explained: Array, residual: Array) -> tuple[Array, Array]:
    """Return the increasing roots λ[i, sample], and the vectors v[:, i, sample], scaled so that v'Sv = 1."""
    count, size, _ = explained.shape
    if size == 2:
        roots = np.empty((2, count))
        vectors = np.empty((2, 2, count))
        _decompose_pairs(np.ascontiguousarray(explained), np.ascontiguousarray(residual), roots, vectors)
        return roots, vectors
    whitening = np.linalg.inv(np.linalg.cholesky(residual))
    roots, rotations = np.linalg.eigh(whitening @ explained @ whitening.mT)
    return np.ascontiguousarray(roots.T), np.ascontiguousarray(np.moveaxis(whitening.mT @ rotations, 0, 2))
