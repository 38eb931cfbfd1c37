"""Compute the tail of the one-sample Kolmogorov-Smirnov distance, as Simard and L'Ecuyer (2011) combine its forms.

SciPy's kstwo takes milliseconds a value, and a summary has over a hundred in each cell.
"""

import math
from typing import NamedTuple

import numpy as np

from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper, kernel

_LARGEST_N_FOR_DURBIN = 140
_LARGEST_N_FOR_SMIRNOV = 5000
# Beyond this n d², twice the one-sided tail is the two-sided one.
_FAR_TAIL = 2.2
# Short of the far tail, Durbin's matrix has at most 2 √(2.2 × 140) + 1 rows.
_WORKSPACE_LENGTH = 64
# An entry this far below the matrix's diagonal is 1 / 19!, and those further out are negligible.
_BANDWIDTH = 18


class _DurbinWorkspace(NamedTuple):
    """Scratch arrays for `_durbin`. `edge` is the first column of the matrix, and in reverse its last row."""

    inverse_factorials: Array
    edge: Array
    vector: Array
    product: Array


@helper
def _one_sided(n: int, d: float) -> float:
    """Return P(D⁺ ≥ d) by Smirnov's exact sum, or for large n by its expansion to order 1/n."""
    if n > _LARGEST_N_FOR_SMIRNOV:
        z2 = n * d * d
        return math.exp(-2 * z2 - 2 * d / 3 + 4 * z2 * (1 - z2) / (9 * n))
    total = 0.0
    log_choose = 0.0
    for j in range(n):
        if 1 - d - j / n <= 0:
            break
        total += math.exp(log_choose + (n - j) * math.log(1 - d - j / n) + (j - 1) * math.log(d + j / n))
        log_choose += math.log((n - j) / (j + 1))
    return d * total


@helper
def _durbin(n: int, d: float, workspace: _DurbinWorkspace) -> float:
    """Return P(D < d) exactly, by applying Durbin's matrix to one vector n times."""
    k = int(n * d) + 1
    size = 2 * k - 1
    h = k - n * d
    inverse_factorials, edge, vector, product = workspace
    inverse_factorials[0] = 1.0
    for i in range(size):
        inverse_factorials[i + 1] = inverse_factorials[i] / (i + 1)
        edge[i] = (1 - h ** (i + 1)) * inverse_factorials[i + 1]
        vector[i] = 1.0 if i == k - 1 else 0.0
    corner = (1 - 2 * h**size + max(2 * h - 1, 0.0) ** size) * inverse_factorials[size]
    for step in range(1, n + 1):
        for i in range(size):
            total = (edge[i] if i < size - 1 else corner) * vector[0]
            for j in range(max(1, i - _BANDWIDTH), min(i + 2, size)):
                total += (inverse_factorials[i - j + 1] if i < size - 1 else edge[size - 1 - j]) * vector[j]
            product[i] = total * step / n
        for i in range(size):
            vector[i] = product[i]
    return vector[k - 1]


@helper
def _pelz_good(n: int, d: float) -> float:
    """Return P(D < d) by Pelz and Good's (1976) expansion in powers of 1/√n."""
    z = d * math.sqrt(n)
    root = math.sqrt(n)
    total = 0.0
    z2 = z * z
    for k in range(1, 8):
        odd, even = (math.pi * (k - 0.5)) ** 2, (math.pi * k) ** 2
        second = 6 * z2**3 + 2 * z2**2 + odd * (2 * z2**2 - 5 * z2) + odd**2 * (1 - 2 * z2)
        third = odd**3 * (5 - 30 * z2) + odd**2 * (212 * z2**2 - 60 * z2) + odd * (135 * z2**2 - 96 * z2**3)
        third -= 30 * z2**3 + 90 * z2**4
        series = 1 / z + (odd - z2) / (6 * z2**2 * root) + second / (72 * z**7 * n) + third / (6480 * z2**5 * n * root)
        extra = -even / (36 * z**3 * n) + (3 * even * z2 - even**2) / (216 * z2**3 * n * root)
        total += series * math.exp(-odd / (2 * z2)) + extra * math.exp(-even / (2 * z2))
    return math.sqrt(2 * math.pi) * total


@kernel
def _tails(sizes: Array, distances: Array, workspace: _DurbinWorkspace, out: Array) -> None:
    """Write P(D ≥ d) for each size and distance to `out`, by the form that suits them."""
    for index in range(len(sizes)):
        n = sizes[index]
        d = distances[index]
        if not (n > 0 and d >= 0):
            tail = math.nan
        elif n * d <= 0.5:
            tail = 1.0
        elif d >= 0.5 or n * d * d > _FAR_TAIL:
            tail = 2 * _one_sided(n, d)
        else:
            tail = 1 - (_durbin(n, d, workspace) if n <= _LARGEST_N_FOR_DURBIN else _pelz_good(n, d))
        out[index] = tail if math.isnan(tail) else min(max(tail, 0.0), 1.0)


def ks_tail(distances: Array, sizes: Array) -> Array:
    """Return P(D ≥ distance) for samples of these sizes from the hypothesised law."""
    out = np.empty(distances.shape)
    workspace = _DurbinWorkspace(*np.empty((4, _WORKSPACE_LENGTH)))
    _tails(sizes.astype(np.int64).ravel(), distances.astype(float).ravel(), workspace, out.reshape(-1))
    return out
