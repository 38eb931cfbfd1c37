"""The terms of a density of the estimate given the ancillary.

At the estimate u, log f = c(u) + η(θ)·t(u, a) - κ(θ). The terms (u, c, t₁, t₂, ...) serve every θ for the price of a
dot product.
"""

import math
from typing import NamedTuple

import numpy as np

from covercube.families.curved.curve import Points, vector
from covercube.families.curved.frames import Frames, aim, locate_line
from covercube.families.curved.geometry import embed, height, place
from covercube.families.curved.layout import BEND, CARRIER, CUMULANT, INFORMATION, NATURAL, VOLUME, Functions, Scratch
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper, inlined, kernel
from covercube.numerics.records import record

# The places of the terms in a row. The statistics come last.
ESTIMATE, WEIGHT, STATISTICS = 0, 1, 2
# Densities this far below the peak, in logarithms, are left out.
NEGLIGIBLE = 32.0
NOTHING = -1e30


@record
class Rivals(NamedTuple):
    """η, with a row for each statistic, and κ at the curve's points; and room for two more numbers at each."""

    naturals: Array
    cumulants: Array
    divergences: Array
    threats: Array


def rivals_of(points: Points) -> Rivals:
    count = len(points.theta)
    naturals = np.ascontiguousarray(vector(points.geometry, NATURAL).T)
    return Rivals(naturals, points.geometry[:, CUMULANT].copy(), np.empty(count), np.empty(count))


@record
class Density(NamedTuple):
    """Which density, and the curve's points with their reach and orientation."""

    functions: Functions
    frames: Frames
    points: Points
    rivals: Rivals
    reaches: Array
    orientations: Array
    # Whether only global maxima count, and whether the density is the exact one rather than a saddlepoint.
    is_global: bool
    exact: bool


@helper
def _write_terms(
    functions: Functions, exact: bool, u: float, point: Array, a: float, scratch: Scratch, out: Array
) -> None:
    x, stretch = place(functions, point, a, scratch)
    t = scratch.statistic
    observed = abs(point[INFORMATION] - x * point[BEND])
    if exact:
        embed(functions, t, scratch)
        weight = scratch.result[CARRIER] + math.log(observed * point[VOLUME] * stretch)
    else:
        weight = 0.5 * math.log(observed) - height(point, t)
    out[ESTIMATE] = u
    out[WEIGHT] = weight if NOTHING < weight < math.inf else NOTHING
    for index in range(len(t)):
        out[STATISTICS + index] = t[index]


@helper
def terms_at(density: Density, u: float, a: float, scratch: Scratch, out: Array) -> None:
    locate_line(density.functions, density.frames, u, scratch)
    _write_terms(density.functions, density.exact, u, scratch.here, a, scratch, out)


@inlined
def level_at(terms: Array, natural: Array) -> float:
    """log f + κ(θ)."""
    level = terms[WEIGHT] + natural[0] * terms[STATISTICS] + natural[1] * terms[STATISTICS + 1]
    for index in range(2, len(natural)):
        level += natural[index] * terms[STATISTICS + index]
    return level


@kernel
def terms_all(density: Density, u: Array, a: Array, scratch: Scratch, out: Array) -> None:
    for index in range(len(u)):
        terms_at(density, u[index], aim(density.frames, a[index]), scratch, out[index])


@kernel
def node_terms(density: Density, a: float, scratch: Scratch, out: Array) -> None:
    """The terms at the curve's points, for a scalar ancillary. c is -inf outside the support."""
    for node in range(len(out)):
        oriented = a * density.orientations[node]
        u = density.points.theta[node]
        if abs(a) < density.reaches[node, 1 if oriented > 0.0 else 0]:
            _write_terms(
                density.functions,
                density.exact,
                u,
                density.points.geometry[node],
                oriented,
                scratch,
                out[node],
            )
        else:
            out[node, ESTIMATE] = u
            out[node, WEIGHT] = -math.inf
            out[node, STATISTICS] = out[node, STATISTICS + 1] = 0.0


@kernel
def mark_plausible(nodes: Array, naturals: Array, observed: Array, depth: float, out: Array) -> None:
    """Mark each θ under which no point is `depth` likelier, in logarithms, than the observed estimate."""
    rival = 0
    for index in range(len(naturals)):
        bar = level_at(observed, naturals[index]) + depth
        plausible = level_at(nodes[index], naturals[index]) <= bar
        if plausible:
            for _ in range(len(nodes)):
                if level_at(nodes[rival], naturals[index]) > bar:
                    plausible = False
                    break
                rival = rival + 1 if rival + 1 < len(nodes) else 0
        out[index] |= plausible
