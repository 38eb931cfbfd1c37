"""Fits a batch of sufficient statistics, and computes r and Q for a hypothesised value θ₀.

    r = sign(u - θ₀) √(2 [l(u) - l(θ₀)])
    Q = (η(u) - η(θ₀))·V / √j,   where V = ∂t(u, a)/∂u = (j/i) C + λ v

V is the derivative of the statistic in the estimate u, with the ancillary a held fixed (Barndorff-Nielsen's
sample-space derivative).
"""

import math
from typing import NamedTuple

import numpy as np

from covercube.families.curved.curve import STRAIGHT
from covercube.families.curved.geometry import (
    NEAR_CURVE,
    evaluate_geometry,
    fit_unrestricted,
    loglik,
    score_and_information,
    w_dot,
)
from covercube.families.curved.layout import (
    COVARIANCE_SLOPE,
    CUMULANT,
    DUAL,
    INFORMATION,
    MEAN,
    NATURAL,
    NORMAL,
    NORMAL_ACCELERATION,
    STRIDE,
    TANGENT,
    ModelFunctions,
    Scratch,
)
from covercube.families.curved.search import ScoreIndex, maximise, observed_information
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper, inlined, kernel
from covercube.numerics.records import record

# Three-point Gauss-Legendre quadrature on [-1, 1]: each node with its weight.
_GAUSS_LEGENDRE = ((-math.sqrt(0.6), 5 / 9), (0.0, 8 / 9), (math.sqrt(0.6), 5 / 9))
# l(u) - l(θ₀) has lost digits that matter if it is below this share of its terms, and also below this value.
_CANCELLED_SHARE = 1e-5
_SMALL_LOG_RATIO = 0.01
# Three nodes suffice to integrate the score while (u - θ₀)² i is below this.
_SHORT_SQUARED_DISTANCE = 0.02


@record
class Fits(NamedTuple):
    """Holds the fits of a batch, with an entry for each sample."""

    estimate: Array
    # The maximum of the log likelihood.
    loglik: Array
    # The informations i and j.
    expected: Array
    observed: Array
    ancillary: Array
    # η at the estimate, and V / √j. These have a row for each statistic, and a column for each sample.
    natural: Array
    direction: Array


def new_fits(count: int, statistics: int) -> Fits:
    """Allocate the fits of `count` samples that have this many statistics."""
    vectors = {name: np.empty((statistics, count)) for name in ("natural", "direction")}
    return Fits(**{name: np.empty(count) for name in Fits._fields if name not in vectors}, **vectors)


@inlined
def _ancillary(functions: ModelFunctions, t: Array, ratio: float, scratch: Scratch) -> tuple[float, float]:
    """Return the ancillary, with the sign of x, and λ in V = (j/i) C + λ v. `ratio` is j/i.

    The estimate's point must be in scratch.point. With A = Σ⁻¹v and w = η̃(t) - η(u):

        affine        a = x = A·(t - τ)                       λ = x A·(dΣ/dθ) A / 2
        signed_lr     a = sign(x) √(2 [l(η̃) - l(u)])          λ = -(j/i) (w·C) / (w·v)
        three or more statistics: Efron and Hinkley's scalar a = (1 - j/i) / curvature, and λ = 0
    """
    point = scratch.point
    if functions.dimension > 2:
        is_curved = point[NORMAL_ACCELERATION] > STRAIGHT * point[INFORMATION]
        efron_hinkley = (1.0 - ratio) * point[INFORMATION] / point[NORMAL_ACCELERATION] if is_curved else 0.0
        return efron_hinkley, 0.0
    x = point[DUAL] * (t[0] - point[MEAN]) + point[DUAL + 1] * (t[1] - point[MEAN + STRIDE])
    if not functions.signed or abs(x) < NEAR_CURVE:
        return x, x * point[COVARIANCE_SLOPE]
    root = math.sqrt(2.0 * (fit_unrestricted(functions, t, scratch) - loglik(point, t)))
    w_dot_tangent = w_dot(point, scratch.embedding, TANGENT)
    w_dot_normal = w_dot(point, scratch.embedding, NORMAL)
    return math.copysign(root, x), -ratio * w_dot_tangent / w_dot_normal


@kernel
def fit_all(
    functions: ModelFunctions, score_index: ScoreIndex, statistics: Array, search: bool, scratch: Scratch, out: Fits
) -> None:
    """Fit each row of `statistics` into `out`. At an edge of the domain, j is NaN.

    If `search` is false, the estimates are known, and are read from out.estimate.
    """
    point = scratch.point
    for row in range(len(statistics)):
        t = statistics[row]
        at_edge = False
        if search:
            out.estimate[row], at_edge = maximise(functions, score_index, t, scratch)
        else:
            evaluate_geometry(functions, out.estimate[row], scratch, point)
        observed = math.nan if at_edge else observed_information(point, t)
        ratio = observed / point[INFORMATION]
        scale = 1.0 / math.sqrt(observed)
        out.loglik[row] = loglik(point, t)
        out.expected[row] = point[INFORMATION]
        out.observed[row] = observed
        out.ancillary[row], lambda_ = _ancillary(functions, t, ratio, scratch)
        for index in range(len(t)):
            normal_part = lambda_ * point[NORMAL + STRIDE * index]
            out.natural[index, row] = point[NATURAL + STRIDE * index]
            out.direction[index, row] = (ratio * point[TANGENT + STRIDE * index] + normal_part) * scale


@helper
def _integrated_score(functions: ModelFunctions, t: Array, start: float, end: float, scratch: Scratch) -> float:
    """Return l(end) - l(start) as the integral of the score, which does not cancel when the two are close."""
    middle = (start + end) / 2
    half = (end - start) / 2
    total = 0.0
    for node, weight in _GAUSS_LEGENDRE:
        score, _ = score_and_information(functions, middle + node * half, t, scratch)
        total += weight * score
    return total * half


@kernel
def compare_all(
    functions: ModelFunctions,
    statistics: Array,
    fit: Fits,
    rows: Array,
    values: Array,
    scratch: Scratch,
    roots: Array,
    departures: Array,
) -> None:
    """Write r to `roots` and Q to `departures`, for the samples `rows`. `values` has one θ₀, or one for each."""
    point = scratch.point
    for index in range(len(rows)):
        row = rows[index]
        value = values[index if len(values) > 1 else 0]
        if index == 0 or len(values) > 1:
            evaluate_geometry(functions, value, scratch, point)
        t = statistics[row]
        offset = fit.estimate[row] - value
        log_ratio = fit.loglik[row] - loglik(point, t)
        # r* magnifies the rounding of this difference by 1/r³. Where that shows, the score is integrated.
        size_of_terms = abs(point[CUMULANT]) + abs(fit.loglik[row])
        has_cancelled = log_ratio < _CANCELLED_SHARE * size_of_terms and log_ratio < _SMALL_LOG_RATIO
        if has_cancelled and offset**2 * max(fit.expected[row], point[INFORMATION]) < _SHORT_SQUARED_DISTANCE:
            log_ratio = _integrated_score(functions, t, value, fit.estimate[row], scratch)
        roots[index] = math.copysign(math.sqrt(0.0 if log_ratio < 0.0 else 2.0 * log_ratio), offset)
        departure = 0.0
        for entry in range(len(t)):
            change = fit.natural[entry, row] - point[NATURAL + STRIDE * entry]
            departure += change * fit.direction[entry, row]
        departures[index] = departure
