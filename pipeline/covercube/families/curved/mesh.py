"""Kernels that integrate a density of the estimate given the ancillary.

At the estimate u, log f = c(u) + η(θ)·t(u, a) - κ(θ). A mesh holds (u, c, t₁, t₂) at five points of each
panel, so it serves every θ for the price of a dot product. On each half panel log f is a parabola.
"""

import math
from typing import NamedTuple

from covercube.families.curved.curve import Points
from covercube.families.curved.geometry import embed, height, locate, place
from covercube.families.curved.layout import BEND, CARRIER, INFORMATION, VOLUME, Functions, Scratch
from covercube.families.curved.support import find_edge
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper, inlined, kernel

# Densities this far below the peak, in logarithms, are left out.
NEGLIGIBLE = 32.0
NOTHING = -1e30


class Density(NamedTuple):
    """Which density, and the curve's points with their reach and orientation."""

    functions: Functions
    points: Points
    reaches: Array
    orientations: Array
    # Whether only global maxima count, and whether the density is the exact one rather than a saddlepoint.
    rivals: bool
    exact: bool


@helper
def _write_terms(
    functions: Functions, exact: bool, u: float, point: Array, a: float, scratch: Scratch, out: Array
) -> None:
    x, stretch = place(functions, point, a, scratch)
    t, observed = scratch.statistic, abs(point[INFORMATION] - x * point[BEND])
    if exact:
        embed(functions, t, scratch)
        weight = scratch.result[CARRIER] + math.log(observed * point[VOLUME] * stretch)
    else:
        weight = 0.5 * math.log(observed) - height(point, t)
    out[0], out[1], out[2], out[3] = u, weight if NOTHING < weight < math.inf else NOTHING, t[0], t[1]


@helper
def _terms_at(functions: Functions, exact: bool, u: float, a: float, scratch: Scratch, out: Array) -> None:
    locate(functions, u, scratch.argument, scratch.here)
    _write_terms(functions, exact, u, scratch.here, a, scratch, out)


@inlined
def _log_density(terms: Array, natural: Array) -> float:
    """Up to κ(θ)."""
    return terms[1] + natural[0] * terms[2] + natural[1] * terms[3]


@kernel
def terms_all(functions: Functions, exact: bool, u: Array, a: Array, scratch: Scratch, out: Array) -> None:
    for index in range(len(u)):
        _terms_at(functions, exact, u[index], a[index], scratch, out[index])


@kernel
def node_terms(density: Density, a: float, scratch: Scratch, out: Array) -> None:
    """The terms at the curve's points. c is -inf outside the support."""
    for node in range(len(out)):
        oriented, u = a * density.orientations[node], density.points.theta[node]
        if abs(a) < density.reaches[node, int(oriented > 0.0)]:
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
            out[node, 0], out[node, 1], out[node, 2], out[node, 3] = u, -math.inf, 0.0, 0.0


@kernel
def mark_plausible(nodes: Array, naturals: Array, observed: Array, depth: float, out: Array) -> None:
    """Mark each θ under which no point is `depth` likelier, in logarithms, than the observed estimate."""
    rival = 0
    for index in range(len(naturals)):
        bar = _log_density(observed, naturals[index]) + depth
        plausible = _log_density(nodes[index], naturals[index]) <= bar
        for _ in range(len(nodes) if plausible else 0):
            if _log_density(nodes[rival], naturals[index]) > bar:
                plausible = False
                break
            rival = rival + 1 if rival + 1 < len(nodes) else 0
        out[index] |= plausible


@helper
def _mark_wanted(nodes: Array, natural: Array, levels: Array, wanted: Array) -> None:
    """Mark the points that matter, and every local peak: its top may be far above the points beside it."""
    peak, last = -math.inf, len(nodes) - 1
    for node in range(len(nodes)):
        levels[node] = _log_density(nodes[node], natural)
        peak = max(peak, levels[node])
    for node in range(len(nodes)):
        level = levels[node]
        summit = level >= max(levels[max(node - 1, 0)], levels[min(node + 1, last)])
        if level > -math.inf and (level > peak - NEGLIGIBLE or summit):
            wanted[node] = 1.0


@helper
def _mark_coarse(panels: Array, natural: Array, tolerance: float, masses: Array, coarse: Array) -> None:
    """Mark each panel whose error, times its share of the mass, exceeds the tolerance."""
    peak, total = -math.inf, 0.0
    for index in range(len(panels)):
        masses[index] = -math.inf
        for point in range(5):
            masses[index] = max(masses[index], _log_density(panels[index, point], natural))
        peak = max(peak, masses[index])
    for index in range(len(panels)):
        width, depth = panels[index, 4, 0] - panels[index, 0, 0], peak - masses[index]
        masses[index] = width * math.exp(-depth) if depth < NEGLIGIBLE else 0.0
        total += masses[index]
    for index in range(len(panels)):
        panel = panels[index]
        g0, g1, g2 = (
            _log_density(panel[0], natural),
            _log_density(panel[1], natural),
            _log_density(panel[2], natural),
        )
        g3, g4 = _log_density(panel[3], natural), _log_density(panel[4], natural)
        bend = max(abs(g0 - 2 * g1 + g2), abs(g2 - 2 * g3 + g4))
        misfit = (abs(g0 - 3 * g1 + 3 * g2 - g3) + abs(g1 - 3 * g2 + 3 * g3 - g4)) / 32
        error = misfit + (max(abs(g2 - g0), abs(g4 - g2)) / 2) ** 8 / 362880 + bend**4 / 1000
        # A narrow peak can stand between the points of a wide panel that all look negligible.
        hidden = bend > 4.0 and min(g0, g4) > NOTHING and max(g0, g1, g2, g3, g4) + bend / 8 > peak - 8.0
        if min(error, 1.0) * masses[index] > tolerance * total or (hidden and bend < 1e20):
            coarse[index] = 1.0


@helper
def _fill(density: Density, panel: Array, a: float, first: int, stride: int, scratch: Scratch) -> None:
    for point in range(first, 4, stride):
        u = panel[0, 0] + (panel[4, 0] - panel[0, 0]) * point / 4
        _terms_at(density.functions, density.exact, u, a, scratch, panel[point])


@kernel
def build(
    density: Density,
    nodes: Array,
    a: float,
    naturals: Array,
    tolerance: float,
    scratch: Scratch,
    work: Array,
    out: Array,
) -> int:
    """Make panels in `out`, in no order, that are accurate for each η(θ) in `naturals`. Returns how many."""
    functions, points = density.functions, density.points
    marks, values, oriented = work[0], work[1], work[2]
    for index in range(len(marks)):
        marks[index] = 0.0
    for natural in naturals:
        _mark_wanted(nodes, natural, values, marks)
    count = 0
    for node in range(len(nodes) - 1):
        if points.joined[node] and marks[node] + marks[node + 1] > 0.0:
            oriented[count] = a * density.orientations[node]
            for end in range(2):
                u = points.theta[node + end]
                if nodes[node + end, 1] == -math.inf:
                    inside = points.theta[node + 1 - end]
                    u = find_edge(functions, points, inside, u, oriented[count], density.rivals, scratch)
                _terms_at(functions, density.exact, u, oriented[count], scratch, out[count, 4 * end])
            _fill(density, out[count], oriented[count], 1, 1, scratch)
            count += 1
    for _ in range(50):
        before = count
        for index in range(before):
            marks[index] = 0.0
        for natural in naturals:
            _mark_coarse(out[:before], natural, tolerance, values, marks)
        for index in range(before):
            if marks[index] and count < len(out):
                left, right = out[index], out[count]
                for term in range(4):
                    right[0, term], right[2, term], right[4, term] = (
                        left[2, term],
                        left[3, term],
                        left[4, term],
                    )
                    left[4, term], left[2, term] = left[2, term], left[1, term]
                oriented[count] = oriented[index]
                _fill(density, left, oriented[index], 1, 2, scratch)
                _fill(density, right, oriented[index], 1, 2, scratch)
                count += 1
        if count == before:
            break
    return count


@inlined
def parabola(panel: Array, half: int, natural: Array, peak: float) -> tuple[float, float, float]:
    """log f - peak = g + b x + c x² on a half panel, for x in [-1, 1]. An unresolved one is tamed."""
    left = max(_log_density(panel[2 * half], natural) - peak, -2 * NEGLIGIBLE)
    middle = max(_log_density(panel[2 * half + 1], natural) - peak, -2 * NEGLIGIBLE)
    right = max(_log_density(panel[2 * half + 2], natural) - peak, -2 * NEGLIGIBLE)
    return middle, min(max((right - left) / 2, -3.0), 3.0), min(max((left + right) / 2 - middle, -1.0), 1.0)


@inlined
def _area(g: float, b: float, c: float, start: float, end: float) -> float:
    """The integral of exp(g + b x + c x²) from start to end, by its series about their middle."""
    middle, half = (start + end) / 2, (end - start) / 2
    slope, bend = ((b + 2 * c * middle) * half) ** 2, c * half * half
    series = 1 + bend * (1 / 3 + bend * (1 / 10 + bend / 42))
    series += slope * (1 / 6 + bend * (1 / 10 + bend / 28) + slope * (1 / 120 + bend / 168 + slope / 5040))
    return 2 * half * series * math.exp(g + middle * (b + c * middle))


@helper
def _area_below(g: float, b: float, c: float, level: float, whole: float) -> float:
    """The integral over the part of [-1, 1] where the parabola is below the level."""
    discriminant = b * b - 4 * c * (g - level)
    if discriminant <= 0.0:
        return whole if c < 0.0 or g <= level else 0.0
    pivot = -(b + math.copysign(math.sqrt(discriminant), b)) / 2
    first, second = (g - level) / pivot, pivot / (c if c != 0.0 else 1e-300)
    between = _area(g, b, c, min(max(min(first, second), -1.0), 1.0), min(max(first, second, -1.0), 1.0))
    return whole - between if c < 0.0 else between


@helper
def _peak(panels: Array, natural: Array) -> float:
    peak = -math.inf
    for panel in panels:
        peak = max(
            peak,
            _log_density(panel[0], natural),
            _log_density(panel[2], natural),
            _log_density(panel[4], natural),
        )
    return peak


@helper
def _masses_below(panels: Array, natural: Array, levels: Array, out: Array, steps: Array) -> None:
    """The share of the mass that lies below each of the increasing levels of log f + κ."""
    peak, total = _peak(panels, natural), 0.0
    for index in range(len(levels)):
        out[index] = steps[index] = 0.0
    for panel in panels:
        scale = (panel[4, 0] - panel[0, 0]) / 4
        for half in range(2):
            g, b, c = parabola(panel, half, natural, peak)
            if g < -NEGLIGIBLE:
                continue
            whole = _area(g, b, c, -1.0, 1.0)
            total += scale * whole
            low, high = 0, len(levels)
            while low < high:
                middle = (low + high) // 2
                low, high = (middle + 1, high) if levels[middle] - peak < g - abs(b) + min(c, 0.0) else (low, middle)
            while low < len(levels) and levels[low] - peak < g + abs(b) + max(c, 0.0):
                out[low] += scale * _area_below(g, b, c, levels[low] - peak, whole)
                low += 1
            if low < len(levels):
                steps[low] += scale * whole
    running = 0.0
    for index in range(len(levels)):
        running += steps[index]
        out[index] = min((out[index] + running) / total, 1.0) if total > 0.0 else math.nan


@kernel
def masses_below(panels: Array, bounds: Array, naturals: Array, levels: Array, out: Array, steps: Array) -> None:
    """For each row: the mesh panels[bounds[row, 0]:bounds[row, 1]] under η = naturals[row], at levels[row]."""
    for row in range(len(bounds)):
        _masses_below(panels[bounds[row, 0] : bounds[row, 1]], naturals[row], levels[row], out[row], steps)


@kernel
def subdivide(panels: Array, natural: Array, out: Array) -> float:
    """Cut each half panel into equal cells: their two ends, a level of log f within, and their mass.

    All are relative to the peak, which is returned.
    """
    peak, cells = _peak(panels, natural), out.shape[3]
    for index in range(len(panels)):
        panel = panels[index]
        scale = (panel[4, 0] - panel[0, 0]) / 4
        for half in range(2):
            g, b, c = parabola(panel, half, natural, peak)
            summit = -b / (2 * c) if c != 0.0 else 2.0
            for cell in range(cells):
                start, end = 2 * cell / cells - 1, 2 * (cell + 1) / cells - 1
                # The level of a peak or a dip is where the mass changes fastest, so it is always listed.
                x = summit if start <= summit <= end else (start + end) / 2
                out[0, index, half, cell] = panel[0, 0] + scale * (2 * half + 1 + start)
                out[1, index, half, cell] = min(panel[0, 0] + scale * (2 * half + 1 + end), panel[4, 0])
                out[2, index, half, cell] = g + x * (b + c * x)
                out[3, index, half, cell] = scale * _area(g, b, c, start, end)
    return peak
