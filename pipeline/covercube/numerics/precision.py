"""What rounding does to p-values, where a mean is large beside its noise or terms nearly cancel."""

import numpy as np

from covercube.numerics.arrays import Array

_WIDEST_WINDOW = 0.5
# The error that rounding may leave in r* at the window's edge.
_EDGE_ERROR = 1e-3
# Past this relative error, the fourth digit of a p-value is in doubt.
_DOUBTFUL = 1e-5


def window(noise: Array | float, least: float) -> Array:
    """Within this many standard errors of the estimate, the corrections to r are interpolated.

    `noise` is the rounding error of the log likelihood, which reaches r* divided by r³.
    """
    return np.asarray(np.fmin(np.fmax(np.cbrt(noise / _EDGE_ERROR), least), _WIDEST_WINDOW))


def lost_digits(error: float, cause: str, remedy: str) -> list[str]:
    """A warning if a rounding error of this size shows in the results; else none."""
    if not error > _DOUBTFUL:
        return []
    count = max(int(-np.log10(error)), 0)
    digits = "1 digit" if count == 1 else f"{count} digits"
    return [f"{cause} that double precision leaves the p-values only about {digits}. {remedy}"]
