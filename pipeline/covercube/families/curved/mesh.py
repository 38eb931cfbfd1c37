"""Build a mesh for a density: panels that hold its terms at five evenly spaced estimates."""

import math
from typing import NamedTuple

from covercube.families.curved.layout import Scratch
from covercube.families.curved.support import find_edge
from covercube.families.curved.terms import ESTIMATE, NEGLIGIBLE, NOTHING, WEIGHT, Density, level_at, terms_at
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper, inlined, kernel
from covercube.numerics.records import record


@record
class Room(NamedTuple):
    """The arrays in which a mesh is built, with an entry for each node or panel."""

    chosen: Array
    values: Array
    # Each panel's a, with the sign of its piece of the curve.
    oriented: Array
    nodes: Array
    panels: Array
    # One level of log f.
    level: Array


@helper
def _mark_wanted(nodes: Array, natural: Array, levels: Array, wanted: Array) -> None:
    """Mark the points that matter, and every local peak: its top may be far above the points beside it."""
    peak = -math.inf
    last = len(nodes) - 1
    for node in range(len(nodes)):
        levels[node] = level_at(nodes[node], natural)
        peak = max(peak, levels[node])
    for node in range(len(nodes)):
        level = levels[node]
        summit = level >= max(levels[max(node - 1, 0)], levels[min(node + 1, last)])
        if level > -math.inf and (level > peak - NEGLIGIBLE or summit):
            wanted[node] = True


@helper
def _mark_coarse(panels: Array, natural: Array, tolerance: float, masses: Array, coarse: Array) -> None:
    """Mark each panel whose error, times its share of the mass, exceeds the tolerance."""
    peak = -math.inf
    total = 0.0
    for index in range(len(panels)):
        masses[index] = -math.inf
        for point in range(5):
            masses[index] = max(masses[index], level_at(panels[index, point], natural))
        peak = max(peak, masses[index])
    for index in range(len(panels)):
        width = panels[index, 4, ESTIMATE] - panels[index, 0, ESTIMATE]
        depth = peak - masses[index]
        masses[index] = width * math.exp(-depth) if depth < NEGLIGIBLE else 0.0
        total += masses[index]
    for index in range(len(panels)):
        panel = panels[index]
        g0 = level_at(panel[0], natural)
        g1 = level_at(panel[1], natural)
        g2 = level_at(panel[2], natural)
        g3, g4 = level_at(panel[3], natural), level_at(panel[4], natural)
        bend = max(abs(g0 - 2 * g1 + g2), abs(g2 - 2 * g3 + g4))
        misfit = (abs(g0 - 3 * g1 + 3 * g2 - g3) + abs(g1 - 3 * g2 + 3 * g3 - g4)) / 32
        error = misfit + (max(abs(g2 - g0), abs(g4 - g2)) / 2) ** 8 / 362880 + bend**4 / 1000
        # A narrow peak can stand between the points of a wide panel that all look negligible.
        hidden = bend > 4.0 and min(g0, g4) > NOTHING and max(g0, g1, g2, g3, g4) + bend / 8 > peak - 8.0
        if min(error, 1.0) * masses[index] > tolerance * total or (hidden and bend < 1e20):
            coarse[index] = True


@helper
def _fill(density: Density, panel: Array, a: float, first: int, stride: int, scratch: Scratch) -> None:
    for point in range(first, 4, stride):
        u = panel[0, ESTIMATE] + (panel[4, ESTIMATE] - panel[0, ESTIMATE]) * point / 4
        terms_at(density, u, a, scratch, panel[point])


@inlined
def _all_possible(nodes: Array) -> bool:
    return min(nodes[0, WEIGHT], nodes[1, WEIGHT], nodes[2, WEIGHT]) > -math.inf


@helper
def _start_end(density: Density, node: Array, other: Array, a: float, scratch: Scratch, out: Array) -> None:
    """One end of a new panel: the node, or else the edge of the support between it and the other."""
    if node[WEIGHT] == -math.inf:
        terms_at(density, find_edge(density, other[ESTIMATE], node[ESTIMATE], a, scratch), a, scratch, out)
    else:
        for term in range(len(out)):
            out[term] = node[term]


@kernel
def build(
    density: Density,
    nodes: Array,
    a: float,
    naturals: Array,
    tolerance: float,
    scratch: Scratch,
    room: Room,
) -> int:
    """Make panels in `room`, in no order, that are accurate for each η(θ) in `naturals`. Returns how many."""
    points = density.points
    marks = room.chosen
    values = room.values
    oriented = room.oriented
    out = room.panels
    for index in range(len(marks)):
        marks[index] = False
    for natural in naturals:
        _mark_wanted(nodes, natural, values, marks)
    count = 0
    first = 0
    while first < len(nodes) - 1:
        last = first + 1
        is_left_out = math.isnan(nodes[first, ESTIMATE] + nodes[last, ESTIMATE])
        if points.joined[first] and (marks[first] or marks[last]) and not is_left_out:
            # A mesh for each sample starts coarser than one for a table.
            if density.functions.dimension > 2 and points.joined[last] and _all_possible(nodes[first : last + 2]):
                last += 1
            oriented[count] = a * density.orientations[first]
            _start_end(density, nodes[first], nodes[last], oriented[count], scratch, out[count, 0])
            _start_end(density, nodes[last], nodes[first], oriented[count], scratch, out[count, 4])
            _fill(density, out[count], oriented[count], 1, 1, scratch)
            count += 1
        first = last
    for _ in range(50):
        before = count
        for index in range(before):
            marks[index] = False
        for natural in naturals:
            _mark_coarse(out[:before], natural, tolerance, values, marks)
        for index in range(before):
            if marks[index] and count < len(out):
                left, right = out[index], out[count]
                for term in range(out.shape[2]):
                    right[0, term] = left[2, term]
                    right[2, term] = left[3, term]
                    right[4, term] = left[4, term]
                    left[4, term], left[2, term] = left[2, term], left[1, term]
                oriented[count] = oriented[index]
                _fill(density, left, oriented[index], 1, 2, scratch)
                _fill(density, right, oriented[index], 1, 2, scratch)
                count += 1
        if count == before:
            break
    return count
