"""What rounding does to a regression whose mean is large beside its scale, or whose terms nearly cancel."""

import numpy as np

from covercube.families.regression.basis import Basis
from covercube.numerics.arrays import EPSILON, Array

_LEAST_WINDOW, _WIDEST_WINDOW = 0.01, 0.5
# The error that rounding may leave in r* at the window's edge.
_EDGE_ERROR = 1e-4
# Past this error in the log likelihood, or in a column, the fourth digit of a p-value is in doubt.
_DOUBTFUL = 1e-5


def window(noise: Array) -> Array:
    """Within this many standard errors of the estimate, the corrections to r are interpolated.

    An error in the log likelihood reaches r* divided by r³.
    """
    return np.asarray(np.fmin(np.fmax(np.cbrt(noise / _EDGE_ERROR), _LEAST_WINDOW), _WIDEST_WINDOW))


def doubts(noise: float, basis: Basis | None) -> list[str]:
    """`noise` is the rounding error of the log likelihood."""
    found = []
    if noise > _DOUBTFUL:
        found.append(
            "The response is so large beside its scale that double precision leaves p-values only about "
            f"{_digits(noise)}. Subtract a constant from the response."
        )
    if basis and EPSILON * basis.magnification > _DOUBTFUL:
        found.append(
            "The terms of the mean cancel so nearly that double precision leaves p-values only about "
            f"{_digits(EPSILON * basis.magnification)}. Centre the covariates."
        )
    return found


def _digits(error: float) -> str:
    count = int(-np.log10(error))
    return f"{count} digits" if count > 1 else "1 digit"
