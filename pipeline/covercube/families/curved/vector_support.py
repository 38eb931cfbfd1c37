"""Finds the support of the estimate given a vector ancillary, and integrates each sample's density.

The bound of support.py then depends on the direction of a, so it cannot be tabulated: each sample tests the curve's
points anew. A point's *bound ratio* is |a| over its bound. It is below 1 where the point is the global maximum.
"""

import math
from typing import NamedTuple

import numpy as np

from covercube.families.curved import layout, masses, mesh
from covercube.families.curved.curve import CurvePoints, vector
from covercube.families.curved.frames import evaluate_line, set_direction
from covercube.families.curved.geometry import loglik
from covercube.families.curved.layout import CUMULANT, MEAN, NATURAL, STRIDE, Scratch
from covercube.families.curved.support import (
    DIVERGENCE_NOISE,
    GOLDEN_SECTION,
    REFINE_ABOVE,
    in_sample_space,
    inverse_bound,
)
from covercube.families.curved.terms import (
    ESTIMATE,
    LOG_FACTOR,
    NEGATIVE_X,
    STATISTICS,
    DensitySpec,
    log_density_at,
    terms_at,
)
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper, kernel
from covercube.numerics.records import record

# The steps of the search for a gap between two points.
_GOLDEN_STEPS = 10
# In a study, points are left out where r²/2 exceeds the sample's own by this much. They hold under 1e-7 of the mass.
_DEPTH = 14.0


@record
class TailScratch(NamedTuple):
    """Scratch space for `tails`."""

    # An entry, or a row of terms, for each of the curve's points.
    exponents: Array
    is_chosen: Array
    ratios: Array
    nodes: Array
    # The terms at the sample's own estimate.
    observed_terms: Array
    # Arrays of one entry, for `masses.shares_below`: the log density at that estimate, and scratch space.
    threshold: Array
    increments: Array


def new_tail_scratch(nodes: int, terms: int) -> TailScratch:
    return TailScratch(
        exponents=np.empty(nodes),
        is_chosen=np.empty(nodes, bool),
        ratios=np.empty(nodes),
        nodes=np.empty((nodes, terms)),
        observed_terms=np.empty(terms),
        threshold=np.empty(1),
        increments=np.empty(1),
    )


def least_bounds(points: CurvePoints) -> Array:
    """Return each point's least bound over all directions of a. The two columns are equal."""
    geometry = points.geometry
    natural = vector(geometry, layout.NATURAL)
    bounds = np.empty((len(geometry), 2))
    for node, point in enumerate(geometry):
        change = natural - natural[node]
        divergence = geometry[:, layout.CUMULANT] - point[layout.CUMULANT] - change @ vector(point, layout.MEAN)
        # The squared length of each change in η, less its part along the curve.
        squared_length = change**2 @ vector(point, layout.VARIANCE)
        squared_length += 2 * (change[:, 1:] * change[:, :-1]) @ vector(point, layout.COVARIANCE)[1:]
        squared_length -= (change @ vector(point, layout.TANGENT)) ** 2 / point[layout.INFORMATION]
        is_distinct = divergence > DIVERGENCE_NOISE * (1 + abs(point[layout.CUMULANT]))
        inverse_crossings = np.sqrt(np.abs(squared_length[is_distinct])) / divergence[is_distinct]
        bounds[node] = 1 / inverse_crossings.max(initial=point[layout.NORMAL_ACCELERATION] / point[layout.INFORMATION])
    return bounds


@helper
def _bound_ratio(density: DensitySpec, a: float, least_bound: float, scratch: Scratch) -> float:
    """Return |a| over the bound at scratch.point, or inf if the sample lies outside the sample space.

    It is only sure to be on the right side of 1. Where |a| is well below `least_bound`, the competitors are not
    examined.
    """
    if not in_sample_space(density.functions, a, scratch):
        return math.inf
    if not density.is_global:
        return 0.0
    if abs(a) < REFINE_ABOVE * least_bound:
        return abs(a) / least_bound
    return abs(a) * inverse_bound(density, math.copysign(1.0, a), 1 / abs(a), scratch)


@helper
def _point_across_edge(
    density: DensitySpec, low: float, best: float, high: float, a: float, ratio: float, scratch: Scratch
) -> float:
    """Seek a point on the other side of the support's edge from `best`, by golden-section search.

    `ratio` is the bound ratio at `best`. The result is NaN if there is no such point from `low` to `high`.
    """
    sign = 1.0 if ratio < 1.0 else -1.0
    for _ in range(_GOLDEN_STEPS):
        trial = best + GOLDEN_SECTION * (high - best if high - best > best - low else low - best)
        evaluate_line(density.functions, density.frames, trial, scratch)
        trial_ratio = _bound_ratio(density, a, 0.0, scratch)
        if sign * trial_ratio > sign:
            return trial
        if sign * trial_ratio > sign * ratio:
            low, high = (best, high) if trial > best else (low, best)
            best = trial
            ratio = trial_ratio
        else:
            low, high = (low, trial) if trial > best else (trial, high)
    return math.nan


@helper
def _choose_nodes(
    density: DensitySpec, a: float, natural: Array, floor: float, exponents: Array, is_chosen: Array
) -> None:
    """Mark the curve's points where the density may matter, and their neighbours.

    The exponent l(θ) - l(u) + κ(θ) of each point goes to `exponents`. A point matters if that exceeds `floor`, or may
    do so at a peak close by.
    """
    geometry = density.points.geometry
    normals = density.frames.normals
    last = len(geometry) - 1
    for node in range(len(geometry)):
        exponents[node] = geometry[node, CUMULANT]
        for row in range(len(natural)):
            normal = 0.0
            for column in range(len(natural) - 1):
                normal += normals[node, row, column] * density.frames.direction[column]
            t = geometry[node, MEAN + STRIDE * row] + a * density.orientations[node] * normal
            exponents[node] += (natural[row] - geometry[node, NATURAL + STRIDE * row]) * t
        is_chosen[node] = False
    for node in range(len(geometry)):
        before = max(node - 1, 0)
        after = min(node + 1, last)
        rise = exponents[node] - min(exponents[before], exponents[after])
        is_peak = exponents[node] > max(exponents[before], exponents[after])
        if exponents[node] + (rise if is_peak else 0.0) > floor:
            is_chosen[before] = is_chosen[node] = is_chosen[after] = True


@kernel
def node_terms(density: DensitySpec, a: float, is_chosen: Array, scratch: Scratch, ratios: Array, out: Array) -> None:
    """Write the terms at the chosen points of the curve, with c = -inf outside the support.

    The other points get NaN for u. If a narrow gap in the support, or a narrow piece of it, lies between a point's
    neighbours, the point is moved into it. `ratios` is scratch space.
    """
    theta, _, joined = density.points
    last = len(out) - 1
    for node in range(len(out)):
        if is_chosen[node]:
            oriented_a = a * density.orientations[node]
            terms_at(density, theta[node], oriented_a, scratch, out[node])
            ratios[node] = _bound_ratio(density, oriented_a, density.bounds[node, NEGATIVE_X], scratch)
        else:
            ratios[node] = out[node, ESTIMATE] = math.nan
            out[node, LOG_FACTOR] = -math.inf
            for term in range(STATISTICS, out.shape[1]):
                out[node, term] = 0.0
    for node in range(len(out)):
        is_outside = ratios[node] >= 1.0
        if 0 < node < last and joined[node - 1] and joined[node]:
            # How much nearer to the edge it is than each neighbour.
            sign = -1.0 if is_outside else 1.0
            left = sign * (ratios[node] - ratios[node - 1])
            right = sign * (ratios[node] - ratios[node + 1])
            if left >= 0.0 and right > 0.0 and abs(1.0 - ratios[node]) < max(left, right):
                oriented_a = a * density.orientations[node]
                low = out[node - 1, ESTIMATE]
                u = _point_across_edge(density, low, theta[node], theta[node + 1], oriented_a, ratios[node], scratch)
                if not math.isnan(u):
                    terms_at(density, u, oriented_a, scratch, out[node])
                    is_outside = not is_outside
        if is_outside:
            out[node, LOG_FACTOR] = -math.inf


@kernel
def tails(
    density: DensitySpec,
    estimates: Array,
    orientations: Array,
    ancillaries: Array,
    naturals: Array,
    tolerance: float,
    scratch: Scratch,
    workspace: mesh.MeshWorkspace,
    tail_scratch: TailScratch,
    out: Array,
) -> None:
    """Write each sample's p-value to `out`: under its η, the mass of the estimates no likelier than its own."""
    observed = tail_scratch.observed_terms
    threshold = tail_scratch.threshold
    nodes = tail_scratch.nodes
    for row in range(len(estimates)):
        out[row] = math.nan
        if math.isnan(ancillaries[row, 0]):
            continue
        natural = naturals[row]
        a = set_direction(density.frames, ancillaries[row])
        terms_at(density, estimates[row], a * orientations[row], scratch, observed)
        threshold[0] = log_density_at(observed, natural)
        exponent = threshold[0] - observed[LOG_FACTOR] - loglik(scratch.point, scratch.statistic)
        # The exact density has a further factor of at most 1, which is about exp(-a²/2) at the sample.
        floor = exponent - _DEPTH - (a * a / 2 if density.exact else 0.0)
        _choose_nodes(density, a, natural, floor, tail_scratch.exponents, tail_scratch.is_chosen)
        node_terms(density, a, tail_scratch.is_chosen, scratch, tail_scratch.ratios, nodes)
        count = mesh.build(density, nodes, a, naturals[row : row + 1], tolerance, scratch, workspace)
        masses.shares_below(workspace.panels[:count], natural, threshold, out[row : row + 1], tail_scratch.increments)
