"""Walks over the values of a count, for the binomial, Poisson and negative binomial laws."""

import math

import numpy as np

from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper, kernel
from covercube.numerics.special import stirling, times

# A sum ends, beyond the mean, at a probability below this.
_NEGLIGIBLE = 1e-18
# It starts this many standard deviations below the mean.
_REACH = 12.0
# It takes every value up to this one, and all values if the spread of the law and of its tail is below the second.
_EXACT_UP_TO = 200.0
_EXACT_SPREAD = 40.0


@kernel
def _walk(uniforms: Array, starts: Array, masses: Array, cdfs: Array, bases: Array, slopes: Array, out: Array) -> None:
    for row in range(len(uniforms)):
        own = row if len(starts) > 1 else 0
        for i in range(uniforms.shape[1]):
            y = starts[own, i]
            mass = masses[own, i]
            base = bases[own, i]
            slope = slopes[own, i]
            left = uniforms[row, i] - cdfs[own, i]
            while left > 0.0 and mass > 0.0:
                mass *= (base + slope * y) / (y + 1.0)
                left -= mass
                y += 1.0
            while left + mass <= 0.0 and mass > 0.0 and y > 0.0:
                left += mass
                y -= 1.0
                mass *= (y + 1.0) / (base + slope * y)
            out[row, i] = y


def quantiles(uniforms: Array, start: Array, mass: Array, cdf: Array, base: Array, slope: Array | float) -> Array:
    """The counts at these probabilities, for a law with P(y + 1) / P(y) = (base + slope y) / (y + 1).

    The walk begins at `start`, near the mode, whose probability is `mass` and distribution function `cdf`.
    """
    arrays = np.broadcast_arrays(start, mass, cdf, base, slope, uniforms[:1])[:-1]
    out = np.empty(uniforms.shape)
    starts, masses, cdfs, bases, slopes = (np.array(array, float, order="C") for array in arrays)
    _walk(uniforms, starts, masses, cdfs, bases, slopes, out)
    return out


@helper
def _log_mass(y: float, mean: float, size: float) -> float:
    """Of the negative binomial law."""
    rising = (y + size - 0.5) * math.log1p(y / size) - y + stirling(0.0, y + size) - stirling(0.0, size)
    return rising - math.lgamma(y + 1.0) + times(y, math.log(mean)) - (y + size) * math.log1p(mean / size)


@helper
def size_covariance(mean: float, size: float, with_size: float, other: float, order: float) -> float:
    """For a negative binomial Y, the covariance of a score with G(Y) or, if `order` is 1, with ∂G/∂other.

    G(y) = log Γ(y + other) - y log(mean + other). The score is that of the size if `with_size`, and else Y itself.
    Both are built up from their increments, which do not cancel at a large size. Where the law is very wide,
    the middle of a few neighbouring values stands for them all.
    """
    spread = math.sqrt(mean + mean * mean / size)
    if not 0.0 < spread < 1e15:
        return 0.0 if spread == 0.0 else math.nan
    y = max(math.floor(mean - _REACH * spread), 0.0)
    log_mass = _log_mass(y, mean, size)
    score = term = 0.0
    total = total_score = total_term = total_product = 0.0
    stride = 1.0
    while y < mean or log_mass > math.log(_NEGLIGIBLE / spread):
        last_stride = stride
        stride = 1.0 + 2.0 * math.floor(min(y / _EXACT_UP_TO, max(spread, mean / size) / _EXACT_SPREAD))
        weight = math.exp(log_mass) * (last_stride + stride) / 2
        total += weight
        total_score += weight * score
        total_term += weight * term
        total_product += weight * score * term
        middle = y + (stride - 1.0) / 2
        log_mass += stride * math.log((middle + size) / (middle + 1.0) * mean / (mean + size))
        score += stride * (mean - middle) / ((middle + size) * (mean + size)) if with_size else stride
        if order:
            term += stride * (mean - middle) / ((middle + other) * (mean + other))
        else:
            term += stride * math.log1p((middle - mean) / (mean + other))
        y += stride
    return (total_product - total_score * total_term / total) / total
