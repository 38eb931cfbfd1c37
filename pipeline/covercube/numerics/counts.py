"""Computes quantiles and expectations of the binomial, Poisson and negative binomial laws.

Both use the recurrence between the probabilities of neighbouring counts.
"""

import math

import numpy as np

from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper, kernel
from covercube.numerics.special import stirling, times

# A sum over the counts starts this many standard deviations below the mean.
_SDS_BELOW_MEAN = 12.0
# It ends, above the mean, where the probability times the standard deviation falls below this.
_NEGLIGIBLE = 1e-18
# It takes every count up to this one.
_EXACT_UP_TO = 200.0
# It takes all counts if both the standard deviation and the decay length of the tail, mean / size, are below this.
_EXACT_SPREAD = 40.0
# Beyond this standard deviation, doubles can no longer tell neighbouring counts apart.
_LARGEST_SD = 1e15


@kernel
def _sequential_search(
    uniforms: Array, starts: Array, masses: Array, cdfs: Array, bases: Array, slopes: Array, out: Array
) -> None:
    """Invert the distribution function at each uniform, stepping up or down from the starting count.

    The laws' arrays have a row for each row of `uniforms`, or one row for all. `excess` is the uniform less F(y), and
    the search ends at the y with F(y - 1) < uniform ≤ F(y).
    """
    for row in range(len(uniforms)):
        law_row = row if len(starts) > 1 else 0
        for i in range(uniforms.shape[1]):
            y = starts[law_row, i]
            mass = masses[law_row, i]
            base = bases[law_row, i]
            slope = slopes[law_row, i]
            excess = uniforms[row, i] - cdfs[law_row, i]
            while excess > 0.0 and mass > 0.0:
                mass *= (base + slope * y) / (y + 1.0)
                excess -= mass
                y += 1.0
            while excess + mass <= 0.0 and mass > 0.0 and y > 0.0:
                excess += mass
                y -= 1.0
                mass *= (y + 1.0) / (base + slope * y)
            out[row, i] = y


def quantiles(uniforms: Array, start: Array, mass: Array, cdf: Array, base: Array, slope: Array | float) -> Array:
    """Return the quantiles at `uniforms` of a law of counts with P(y + 1) / P(y) = (base + slope y) / (y + 1).

    The search begins at the count `start`, near the mode, whose probability is `mass` and distribution function `cdf`.
    """
    arrays = np.broadcast_arrays(start, mass, cdf, base, slope, uniforms[:1])[:-1]
    out = np.empty(uniforms.shape)
    starts, masses, cdfs, bases, slopes = (np.array(array, float, order="C") for array in arrays)
    _sequential_search(uniforms, starts, masses, cdfs, bases, slopes, out)
    return out


@helper
def _log_mass(y: float, mean: float, size: float) -> float:
    """Return log P(Y = y) for the negative binomial law."""
    log_rising_factorial = (y + size - 0.5) * math.log1p(y / size) - y + stirling(0.0, y + size) - stirling(0.0, size)
    return log_rising_factorial - math.lgamma(y + 1.0) + times(y, math.log(mean)) - (y + size) * math.log1p(mean / size)


@helper
def size_covariance(mean: float, size: float, with_size: float, other_size: float, order: float) -> float:
    """Return the covariance of a score with G(Y), where Y is negative binomial with this mean and size.

    G(y) = log Γ(y + other_size) - y log(mean + other_size). If `order` is 1, ∂G/∂other_size takes the place of G. The
    score is that of the size if `with_size`, and else Y itself.

    Both are built up from their increments, which do not cancel at a large size. Where the law is very wide, the sum
    moves by `stride` counts at a time, and the middle one stands for them all.
    """
    sd = math.sqrt(mean + mean * mean / size)
    if not 0.0 < sd < _LARGEST_SD:
        return 0.0 if sd == 0.0 else math.nan
    y = max(math.floor(mean - _SDS_BELOW_MEAN * sd), 0.0)
    log_mass = _log_mass(y, mean, size)
    score = g = 0.0
    total_weight = total_score = total_g = total_product = 0.0
    stride = 1.0
    while y < mean or log_mass > math.log(_NEGLIGIBLE / sd):
        last_stride = stride
        stride = 1.0 + 2.0 * math.floor(min(y / _EXACT_UP_TO, max(sd, mean / size) / _EXACT_SPREAD))
        weight = math.exp(log_mass) * (last_stride + stride) / 2
        total_weight += weight
        total_score += weight * score
        total_g += weight * g
        total_product += weight * score * g
        middle = y + (stride - 1.0) / 2
        log_mass += stride * math.log((middle + size) / (middle + 1.0) * mean / (mean + size))
        score += stride * (mean - middle) / ((middle + size) * (mean + size)) if with_size else stride
        if order:
            g += stride * (mean - middle) / ((middle + other_size) * (mean + other_size))
        else:
            g += stride * math.log1p((middle - mean) / (mean + other_size))
        y += stride
    return (total_product - total_score * total_g / total_weight) / total_weight
