"""Sum doubles in integer arithmetic, so that the result does not depend on their order.

Each binary exponent has two counters, to which the upper and the lower half of a mantissa are added.
"""

import numpy as np

from covercube.numerics.arrays import Array
from covercube.numerics.compiling import kernel

# Each half has this many bits, so a counter can take 1e11 of them without overflow.
_HALF = 26
SHAPE = (2, 2048)


@kernel
def _add(groups: Array, patterns: Array, out: Array) -> None:
    """Add the doubles with these bit patterns to out[group, half, exponent]."""
    for index in range(len(patterns)):
        pattern = patterns[index]
        # The 52 stored bits and the implicit leading 1, less the last bit.
        mantissa = ((pattern & (2**52 - 1)) | 2**52) >> 1
        exponent = np.uint64((pattern >> 52) & 2047)
        sign = -1 if pattern < 0 else 1
        out[groups[index], 0, exponent] += sign * (mantissa >> _HALF)
        out[groups[index], 1, exponent] += sign * (mantissa & (2**_HALF - 1))


def add(groups: Array, values: Array, out: Array) -> None:
    """Add finite values to out[group]."""
    _add(np.require(groups, np.uint16, ["C", "W"]), np.array(values, float).view(np.int64), out)


def totals(counters: Array) -> Array:
    """Return the sums that these counters hold. Their last two axes have SHAPE, and exponent 0 holds the zeros."""
    used = np.flatnonzero(counters.reshape(-1, SHAPE[1])[:, 1:].any(axis=0)) + 1
    mantissas = counters[..., 0, used] * 2.0**_HALF + counters[..., 1, used]
    return sum_in_order(np.ldexp(mantissas, used - 1022 - 2 * _HALF))


def sum_in_order(terms: Array) -> Array:
    """Add along the last axis from left to right. Unlike NumPy's pairwise sum, no term of 0 changes the rounding."""
    return np.cumsum(terms, axis=-1)[..., -1] if terms.shape[-1] else np.zeros(terms.shape[:-1])
