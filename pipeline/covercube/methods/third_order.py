"""What r* and Lugannani-Rice share: a correction to r that is 0/0 at the estimate and undefined if Q/r ≤ 0."""

from collections.abc import Callable

import numpy as np

from covercube.methods.base import with_fallback
from covercube.methods.capabilities import ThirdOrderTest
from covercube.numerics.arrays import Array

# A family without a window has corrections that vanish with r.
_NO_ROOT = 1e-6


def correction(test: ThirdOrderTest, formula: Callable[[Array, Array], Array]) -> tuple[Array, Array]:
    """Compute the correction `formula(r, Q)`, and return it with the statuses.

    Close to the estimate it is 0/0, and is interpolated. Where it is undefined it is 0, so that r stands in.
    """
    values = formula(test.root, test.departure)
    small = np.flatnonzero(np.abs(test.root) < test.small_root)
    if len(small):
        window = np.broadcast_to(test.window, values.shape)[small]
        values[small[(window == 0) & (np.abs(test.root[small]) <= _NO_ROOT)]] = 0.0
        inside = np.abs(test.offset[small]) < window
        if inside.any():
            values[small[inside]] = _interpolate(test, small[inside], window[inside], formula)
    undefined = ~np.isfinite(values)
    values[undefined] = 0.0
    return values, with_fallback(test.status, undefined)


def _interpolate(test: ThirdOrderTest, near: Array, window: Array, formula: Callable[[Array, Array], Array]) -> Array:
    """Take the correction from a straight line between its values at the two ends of the window."""
    rows = near if isinstance(test.rows, slice) else test.rows[near]
    estimate = test.fit.estimate[rows]
    ends = test.moved(np.concatenate([estimate - window, estimate + window]), np.concatenate([rows, rows]))
    below, above = formula(ends.root, ends.departure).reshape(2, -1)
    return np.asarray(below + (above - below) * (0.5 - test.offset[near] / (2 * window)))
