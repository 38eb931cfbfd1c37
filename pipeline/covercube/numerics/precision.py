"""Says what rounding does to p-values, where a mean is large beside its noise or terms nearly cancel."""

import numpy as np

from covercube.numerics.arrays import Array

# In standard errors.
_WIDEST_WINDOW = 0.5
# The error that rounding may leave in r* at the window's edge.
_EDGE_ERROR = 1e-3
# Past this relative error, the fourth digit of a p-value is in doubt.
_DOUBTFUL = 1e-5


def window(noise: Array | float, least: float) -> Array:
    """Return the distance from the estimate, in standard errors, within which corrections to r are interpolated.

    `noise` is the rounding error of the log likelihood. It causes an error of about noise / r³ in r*, so the window
    ends at the r where that is acceptable, and no nearer than `least`.
    """
    return np.asarray(np.fmin(np.fmax(np.cbrt(noise / _EDGE_ERROR), least), _WIDEST_WINDOW))


def lost_digits(error: float, cause: str, remedy: str) -> list[str]:
    """Return a list with one warning if a relative rounding error of this size shows in p-values, else none."""
    if not error > _DOUBTFUL:
        return []
    count = max(int(-np.log10(error)), 0)
    digits = "1 digit" if count == 1 else f"{count} digits"
    return [f"{cause} that double precision leaves the p-values only about {digits}. {remedy}"]
