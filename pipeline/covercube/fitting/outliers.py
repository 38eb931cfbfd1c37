"""Starts for heavy tails, where each further mode fits a few points closely and treats the others as outliers."""

import itertools
import math

import numpy as np

from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper
from covercube.numerics.linear import unordered_dot

# With heavy tails, the variance of a start is reweighted this often. From an exact fit, it begins far too small.
# Numba would compile a function again for each plain integer that it is called with.
REWEIGHTINGS = np.int64(2)
REWEIGHTINGS_FROM_SUBSET = np.int64(8)
SHRINKAGE_FROM_SUBSET = 0.01


@helper
def robust_variance(residuals: Array, freedom: float, shrinkage: float, reweightings: np.int64) -> float:
    """Estimate the residuals' squared scale.

    That is their mean square; or, with heavy tails, some steps of the EM algorithm from `shrinkage` times that.
    """
    variance = unordered_dot(residuals, residuals) / len(residuals) * shrinkage
    if math.isfinite(freedom):
        for _ in range(reweightings):
            total = 0.0
            for z in residuals:
                total += z * z / (freedom * variance + z * z)
            variance *= (freedom + 1) * total / len(residuals)
    return variance


def subsets_of(n: int, size: int, most: int) -> Array:
    """List sets of `size` rows out of n: all of them, or `most` at random."""
    if math.comb(n, size) <= most:
        return np.array(list(itertools.combinations(range(n), size)), np.int64)
    generator = np.random.default_rng(0)
    return np.array([generator.choice(n, size, replace=False) for _ in range(most)], np.int64)
