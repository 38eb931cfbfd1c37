"""Sums of doubles that do not depend on their order: a mantissa is added, in two halves, to its exponent's counters."""

import numpy as np

from covercube.numerics.arrays import Array
from covercube.numerics.compiling import kernel

# Each half has this many bits, which leaves a counter room for 1e11 of them.
_HALF = 26
SHAPE = (2, 2048)


@kernel
def _add(groups: Array, patterns: Array, out: Array) -> None:
    for index in range(len(patterns)):
        pattern = patterns[index]
        mantissa = (pattern & (2**52 - 1) | 2**52) >> 1
        exponent = np.uint64(pattern >> 52 & 2047)
        sign = -1 if pattern < 0 else 1
        out[groups[index], 0, exponent] += sign * (mantissa >> _HALF)
        out[groups[index], 1, exponent] += sign * (mantissa & (2**_HALF - 1))


def add(groups: Array, values: Array, out: Array) -> None:
    """Add finite values to out[group]."""
    _add(np.require(groups, np.uint16, ["C", "W"]), np.array(values, float).view(np.int64), out)


def totals(counters: Array) -> Array:
    """The sums, from counters whose last two axes have SHAPE. Exponent 0 holds the zeros."""
    used = np.flatnonzero(counters.reshape(-1, SHAPE[1])[:, 1:].any(axis=0)) + 1
    mantissas = counters[..., 0, used] * 2.0**_HALF + counters[..., 1, used]
    return np.asarray(np.ldexp(mantissas, used - 1022 - 2 * _HALF).sum(axis=-1))
