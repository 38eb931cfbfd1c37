"""Computes the terms of a density f of the estimate u given the ancillary a.

Each of the three densities has the form log f(u) = c(u) + η(θ)·t(u, a) - κ(θ), up to a constant:

    p* and p**    c = log √|j| - l(u; t)
    exact         c = log h(t) + log(|j| √(det Σ / i) ∂x/∂a)

The *terms* at u are the row (u, c, t₁, t₂, ...). They do not depend on θ, so a new θ costs only a dot product.
In this package a "log density" is c + η(θ)·t: it is not normalised, and it leaves out κ(θ).
"""

import math
from typing import NamedTuple

import numpy as np

from covercube.families.curved.curve import CurvePoints, vector
from covercube.families.curved.frames import Frames, evaluate_line, set_direction
from covercube.families.curved.geometry import fit_unrestricted, invert_ancillary, loglik
from covercube.families.curved.layout import (
    CARRIER,
    CUMULANT,
    INFORMATION,
    NATURAL,
    NORMAL_ACCELERATION,
    VOLUME,
    ModelFunctions,
    Scratch,
)
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper, inlined, kernel
from covercube.numerics.records import record

# The places of u, c and the first statistic in a row of terms.
ESTIMATE, LOG_FACTOR, STATISTICS = 0, 1, 2
# A *panel* is an interval of u, with a row of terms at each of these five evenly spaced points.
START, FIRST_QUARTER, MIDDLE, THIRD_QUARTER, END = range(5)
PANEL_POINTS = 5
# The columns of an array of support bounds, for the two sides of the curve.
NEGATIVE_X, POSITIVE_X = 0, 1
# Log densities this far below the peak are left out.
NEGLIGIBLE = 32.0
# This stands for log 0 where differences must stay finite.
LOG_ZERO = -1e30


@record
class Competitors(NamedTuple):
    """Holds the curve's points as values of θ that may have a higher likelihood than u. See support.py."""

    # η, with a row for each statistic and a column for each point; and κ.
    naturals: Array
    cumulants: Array
    # Scratch space, with an entry for each point.
    divergences: Array
    slopes: Array
    inverse_crossings: Array


def competitors_at(points: CurvePoints) -> Competitors:
    count = len(points.theta)
    return Competitors(
        naturals=np.ascontiguousarray(vector(points.geometry, NATURAL).T),
        cumulants=points.geometry[:, CUMULANT].copy(),
        divergences=np.empty(count),
        slopes=np.empty(count),
        inverse_crossings=np.empty(count),
    )


@record
class DensitySpec(NamedTuple):
    """Holds all that a kernel needs to evaluate one of a model's three densities."""

    functions: ModelFunctions
    frames: Frames
    points: CurvePoints
    competitors: Competitors
    # For each point: the support's bound on |a| for x < 0 and for x > 0, and the sign that turns x into a.
    bounds: Array
    orientations: Array
    # Whether u must be the global maximum, as in p** and the exact density but not in p*.
    is_global: bool
    # Whether the density is the exact one rather than a saddlepoint approximation.
    exact: bool


@helper
def _write_terms(
    functions: ModelFunctions, exact: bool, u: float, point: Array, a: float, scratch: Scratch, out: Array
) -> None:
    """Write the terms at u to `out`, given the curve's point there."""
    x, dx_da = invert_ancillary(functions, point, a, scratch)
    t = scratch.statistic
    observed_information = abs(point[INFORMATION] - x * point[NORMAL_ACCELERATION])
    if exact:
        fit_unrestricted(functions, t, scratch)
        log_factor = scratch.embedding[CARRIER] + math.log(observed_information * point[VOLUME] * dx_da)
    else:
        log_factor = 0.5 * math.log(observed_information) - loglik(point, t)
    out[ESTIMATE] = u
    out[LOG_FACTOR] = log_factor if LOG_ZERO < log_factor < math.inf else LOG_ZERO
    for index in range(len(t)):
        out[STATISTICS + index] = t[index]


@helper
def terms_at(density: DensitySpec, u: float, a: float, scratch: Scratch, out: Array) -> None:
    """Write the terms at u to `out`, whether or not u is in the support. The point is left in scratch.point."""
    evaluate_line(density.functions, density.frames, u, scratch)
    _write_terms(density.functions, density.exact, u, scratch.point, a, scratch, out)


@inlined
def log_density_at(terms: Array, natural: Array) -> float:
    """Return the log density c + η·t from a row of terms."""
    total = terms[LOG_FACTOR] + natural[0] * terms[STATISTICS] + natural[1] * terms[STATISTICS + 1]
    for index in range(2, len(natural)):
        total += natural[index] * terms[STATISTICS + index]
    return total


@kernel
def terms_at_each(density: DensitySpec, u: Array, a: Array, scratch: Scratch, out: Array) -> None:
    """Write a row of terms for each estimate, given its own row of `a`."""
    for index in range(len(u)):
        terms_at(density, u[index], set_direction(density.frames, a[index]), scratch, out[index])


@kernel
def node_terms(density: DensitySpec, a: float, scratch: Scratch, out: Array) -> None:
    """Write the terms at each of the curve's points, for a scalar ancillary. Outside the support, c is -inf."""
    for node in range(len(out)):
        oriented_a = a * density.orientations[node]
        u = density.points.theta[node]
        if abs(a) < density.bounds[node, POSITIVE_X if oriented_a > 0.0 else NEGATIVE_X]:
            point = density.points.geometry[node]
            _write_terms(density.functions, density.exact, u, point, oriented_a, scratch, out[node])
        else:
            out[node, ESTIMATE] = u
            out[node, LOG_FACTOR] = -math.inf
            out[node, STATISTICS] = out[node, STATISTICS + 1] = 0.0


@kernel
def mark_plausible(nodes: Array, naturals: Array, observed: Array, depth: float, marks: Array) -> None:
    """Add a mark for each θ under which the log density of the observed estimate is within `depth` of the peak.

    `nodes` and `naturals` have the terms and η at the curve's points, and `observed` the terms at the estimate.
    """
    # A node that rules out one θ will probably rule out the next, so each search goes on from there.
    node = 0
    for index in range(len(naturals)):
        limit = log_density_at(observed, naturals[index]) + depth
        is_plausible = log_density_at(nodes[index], naturals[index]) <= limit
        if is_plausible:
            for _ in range(len(nodes)):
                if log_density_at(nodes[node], naturals[index]) > limit:
                    is_plausible = False
                    break
                node = node + 1 if node + 1 < len(nodes) else 0
        marks[index] |= is_plausible
