"""Maxima of the likelihood that are equally high, as when two terms of a mean can change places."""

import numpy as np

from covercube.fitting.status import Status
from covercube.methods.base import Fit
from covercube.methods.capabilities import LIKELIHOOD
from covercube.methods.likelihood_root import R
from covercube.numerics.arrays import Array

# Two maxima tie if r² between them is below this, which is about the error of the search.
_TIED = 1e-7
# A dip of r² among the scanned values is followed to its bottom if it comes below this. A narrow one is seen only
# from its side, and inversion would find a piece of the 99% set from there.
_PROMISING = 12.0
# Maxima within this many standard errors of each other count as one.
_APART = 0.1
# Scanned values within this many standard errors may differ by rounding alone, and would then bracket nothing.
_SAME_VALUE = 1e-3


def tied_estimates(fit: Fit) -> list[float]:
    """List the other values of the interest at which the first sample's likelihood reaches its maximum."""
    from scipy.optimize import minimize_scalar

    if fit.status[0] != Status.OK:
        return []
    fit, scan = fit.scan_for_sets(R, 0.05)

    def squared_roots(values: Array) -> Array:
        return LIKELIHOOD.test_of(fit, values, np.zeros(len(values), int)).root ** 2

    error = float(fit.wald()[1][0])
    own = scan.values[scan.rows == 0]
    values, places = np.unique(own, return_index=True)
    is_apart = np.diff(values, prepend=-np.inf) > _SAME_VALUE * error
    values = values[is_apart]
    squares = squared_roots(own)[places[is_apart]]

    def square(share: float, lower: float, upper: float) -> float:
        return float(squared_roots(np.array([lower + share * (upper - lower)]))[0])

    maxima = [float(fit.estimate[0])]
    for index in range(1, len(values) - 1):
        lower, upper = values[index - 1], values[index + 1]
        is_dip = squares[index] < min(squares[index - 1], squares[index + 1], _PROMISING)
        if is_dip and not lower < maxima[0] < upper:
            bottom = minimize_scalar(square, bounds=(0, 1), args=(lower, upper), method="bounded")
            value = float(lower + bottom.x * (upper - lower))
            if bottom.fun < _TIED and all(abs(value - other) > _APART * error for other in maxima):
                maxima.append(value)
    return maxima[1:]
