"""Builds an adaptive mesh on which a conditional density can be integrated.

The mesh is a set of panels, each with the density's terms at five evenly spaced estimates. It starts with a panel
between each two of the curve's points (the *nodes*) where there is mass. Panels are bisected until they are accurate.
"""

import math
from typing import NamedTuple

import numpy as np

from covercube.families.curved.layout import Scratch
from covercube.families.curved.support import find_edge
from covercube.families.curved.terms import (
    END,
    ESTIMATE,
    FIRST_QUARTER,
    LOG_FACTOR,
    LOG_ZERO,
    MIDDLE,
    NEGLIGIBLE,
    PANEL_POINTS,
    START,
    THIRD_QUARTER,
    DensitySpec,
    log_density_at,
    terms_at,
)
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper, inlined, kernel
from covercube.numerics.records import record

_MAX_PANELS = 4096
_MAX_BISECTIONS = 50
# The divisors in a panel's relative error. The first is for the misfit of a parabola to log f. The others are for
# the terms that the series in masses.py leaves out: of order 8 in the slope (9!), and of order 4 in the curvature.
_MISFIT_DIVISOR = 32
_SLOPE_DIVISOR = 362880
_CURVATURE_DIVISOR = 1000
# A peak may hide in a panel whose log density has a second difference above the first of these. One above the second
# comes from LOG_ZERO. The peak matters if it can come within _HIDDEN_DEPTH of the highest log density.
_UNRESOLVED = 4.0
_FROM_LOG_ZERO = 1e20
_HIDDEN_DEPTH = 8.0


@record
class MeshWorkspace(NamedTuple):
    """Holds the arrays in which a mesh is built."""

    # An entry for each node.
    node_log_densities: Array
    is_wanted: Array
    # The result, indexed by panel, point and term.
    panels: Array
    # An entry for each panel. Its a has the sign of x on its piece of the curve.
    oriented_a: Array
    panel_peaks: Array
    panel_masses: Array
    is_coarse: Array


def new_workspace(nodes: int, terms: int) -> MeshWorkspace:
    return MeshWorkspace(
        node_log_densities=np.empty(nodes),
        is_wanted=np.empty(nodes, bool),
        panels=np.empty((_MAX_PANELS, PANEL_POINTS, terms)),
        oriented_a=np.empty(_MAX_PANELS),
        panel_peaks=np.empty(_MAX_PANELS),
        panel_masses=np.empty(_MAX_PANELS),
        is_coarse=np.empty(_MAX_PANELS, bool),
    )


@helper
def _mark_wanted(nodes: Array, natural: Array, workspace: MeshWorkspace) -> None:
    """Mark the nodes whose density is not negligible, and every local mode, whose peak may be far above its node."""
    log_densities = workspace.node_log_densities
    peak = -math.inf
    last = len(nodes) - 1
    for node in range(len(nodes)):
        log_densities[node] = log_density_at(nodes[node], natural)
        peak = max(peak, log_densities[node])
    for node in range(len(nodes)):
        log_density = log_densities[node]
        is_mode = log_density >= max(log_densities[max(node - 1, 0)], log_densities[min(node + 1, last)])
        if log_density > -math.inf and (log_density > peak - NEGLIGIBLE or is_mode):
            workspace.is_wanted[node] = True


@helper
def _mark_coarse(panels: Array, natural: Array, tolerance: float, workspace: MeshWorkspace) -> None:
    """Mark each panel whose relative error, times its share of the mass, exceeds the tolerance."""
    panel_peaks = workspace.panel_peaks
    masses = workspace.panel_masses
    peak = -math.inf
    total = 0.0
    for index in range(len(panels)):
        panel_peaks[index] = -math.inf
        for point in range(PANEL_POINTS):
            panel_peaks[index] = max(panel_peaks[index], log_density_at(panels[index, point], natural))
        peak = max(peak, panel_peaks[index])
    for index in range(len(panels)):
        width = panels[index, END, ESTIMATE] - panels[index, START, ESTIMATE]
        depth = peak - panel_peaks[index]
        masses[index] = width * math.exp(-depth) if depth < NEGLIGIBLE else 0.0
        total += masses[index]
    for index in range(len(panels)):
        panel = panels[index]
        g0 = log_density_at(panel[START], natural)
        g1 = log_density_at(panel[FIRST_QUARTER], natural)
        g2 = log_density_at(panel[MIDDLE], natural)
        g3 = log_density_at(panel[THIRD_QUARTER], natural)
        g4 = log_density_at(panel[END], natural)
        slope = max(abs(g2 - g0), abs(g4 - g2)) / 2
        second_difference = max(abs(g0 - 2 * g1 + g2), abs(g2 - 2 * g3 + g4))
        third_differences = abs(g0 - 3 * g1 + 3 * g2 - g3) + abs(g1 - 3 * g2 + 3 * g3 - g4)
        misfit = third_differences / _MISFIT_DIVISOR
        error = misfit + slope**8 / _SLOPE_DIVISOR + second_difference**4 / _CURVATURE_DIVISOR
        # A narrow peak can stand between the points of a wide panel that all look negligible.
        # A parabola rises above its highest point by at most an eighth of its second difference.
        may_hide_peak = (
            _UNRESOLVED < second_difference < _FROM_LOG_ZERO
            and min(g0, g4) > LOG_ZERO
            and max(g0, g1, g2, g3, g4) + second_difference / 8 > peak - _HIDDEN_DEPTH
        )
        if min(error, 1.0) * masses[index] > tolerance * total or may_hide_peak:
            workspace.is_coarse[index] = True


@helper
def _fill_interior(density: DensitySpec, panel: Array, a: float, has_middle: bool, scratch: Scratch) -> None:
    """Compute the terms at a panel's inner points, given those at its ends and perhaps at its middle."""
    for point in range(FIRST_QUARTER, END, 2 if has_middle else 1):
        u = panel[START, ESTIMATE] + (panel[END, ESTIMATE] - panel[START, ESTIMATE]) * point / (PANEL_POINTS - 1)
        terms_at(density, u, a, scratch, panel[point])


@inlined
def _three_in_support(nodes: Array, first: int) -> bool:
    """Say whether this node and the next two all lie in the support."""
    return min(nodes[first, LOG_FACTOR], nodes[first + 1, LOG_FACTOR], nodes[first + 2, LOG_FACTOR]) > -math.inf


@helper
def _write_end(density: DensitySpec, node: Array, other: Array, a: float, scratch: Scratch, out: Array) -> None:
    """Write the terms at one end of a new panel: the node, or else the support's edge between it and the other end."""
    if node[LOG_FACTOR] == -math.inf:
        terms_at(density, find_edge(density, other[ESTIMATE], node[ESTIMATE], a, scratch), a, scratch, out)
    else:
        for term in range(len(out)):
            out[term] = node[term]


@helper
def _first_panels(density: DensitySpec, nodes: Array, a: float, scratch: Scratch, workspace: MeshWorkspace) -> int:
    """Lay a panel on each interval that has a wanted node at an end, and return their number."""
    joined = density.points.joined
    is_wanted = workspace.is_wanted
    count = 0
    first = 0
    while first < len(nodes) - 1:
        last = first + 1
        is_left_out = math.isnan(nodes[first, ESTIMATE] + nodes[last, ESTIMATE])
        if joined[first] and (is_wanted[first] or is_wanted[last]) and not is_left_out:
            # A mesh for each sample starts coarser than one for a table.
            if density.functions.dimension > 2 and joined[last] and _three_in_support(nodes, first):
                last += 1
            panel = workspace.panels[count]
            oriented_a = a * density.orientations[first]
            workspace.oriented_a[count] = oriented_a
            _write_end(density, nodes[first], nodes[last], oriented_a, scratch, panel[START])
            _write_end(density, nodes[last], nodes[first], oriented_a, scratch, panel[END])
            _fill_interior(density, panel, oriented_a, False, scratch)
            count += 1
        first = last
    return count


@helper
def _bisect(density: DensitySpec, index: int, new_index: int, scratch: Scratch, workspace: MeshWorkspace) -> None:
    """Replace a panel by its left half, and put its right half at `new_index`."""
    left = workspace.panels[index]
    right = workspace.panels[new_index]
    for term in range(left.shape[1]):
        right[START, term] = left[MIDDLE, term]
        right[MIDDLE, term] = left[THIRD_QUARTER, term]
        right[END, term] = left[END, term]
        left[END, term] = left[MIDDLE, term]
        left[MIDDLE, term] = left[FIRST_QUARTER, term]
    oriented_a = workspace.oriented_a[index]
    workspace.oriented_a[new_index] = oriented_a
    _fill_interior(density, left, oriented_a, True, scratch)
    _fill_interior(density, right, oriented_a, True, scratch)


@kernel
def build(
    density: DensitySpec,
    nodes: Array,
    a: float,
    naturals: Array,
    tolerance: float,
    scratch: Scratch,
    workspace: MeshWorkspace,
) -> int:
    """Build a mesh that is accurate for each η(θ) in `naturals`, and return its number of panels.

    `nodes` has the terms at the curve's points. The panels are left in workspace.panels, in no particular order.
    """
    for node in range(len(nodes)):
        workspace.is_wanted[node] = False
    for natural in naturals:
        _mark_wanted(nodes, natural, workspace)
    count = _first_panels(density, nodes, a, scratch, workspace)
    for _ in range(_MAX_BISECTIONS):
        old_count = count
        for index in range(old_count):
            workspace.is_coarse[index] = False
        for natural in naturals:
            _mark_coarse(workspace.panels[:old_count], natural, tolerance, workspace)
        for index in range(old_count):
            if workspace.is_coarse[index] and count < len(workspace.panels):
                _bisect(density, index, count, scratch, workspace)
                count += 1
        if count == old_count:
            break
    return count
