"""Integrate a density over a mesh. On each half panel, log f is taken to be a parabola."""

import math
from typing import NamedTuple

from covercube.families.curved.terms import ESTIMATE, NEGLIGIBLE, level_at
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper, inlined, kernel


class Cells(NamedTuple):
    """Equal parts of half panels, indexed by panel, half and part. Levels and masses are relative to the peak."""

    starts: Array
    ends: Array
    # A level of log f within each.
    levels: Array
    masses: Array


@inlined
def parabola(panel: Array, half: int, natural: Array, peak: float) -> tuple[float, float, float]:
    """log f - peak = g + b x + c x² on a half panel, for x in [-1, 1]. An unresolved one is tamed."""
    left = max(level_at(panel[2 * half], natural) - peak, -2 * NEGLIGIBLE)
    middle = max(level_at(panel[2 * half + 1], natural) - peak, -2 * NEGLIGIBLE)
    right = max(level_at(panel[2 * half + 2], natural) - peak, -2 * NEGLIGIBLE)
    return middle, min(max((right - left) / 2, -3.0), 3.0), min(max((left + right) / 2 - middle, -1.0), 1.0)


@inlined
def _area(g: float, b: float, c: float, start: float, end: float) -> float:
    """The integral of exp(g + b x + c x²) from start to end, by its series about their middle."""
    middle = (start + end) / 2
    half = (end - start) / 2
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
            level_at(panel[0], natural),
            level_at(panel[2], natural),
            level_at(panel[4], natural),
        )
    return peak


@helper
def shares_below(panels: Array, natural: Array, levels: Array, out: Array, steps: Array) -> None:
    """The share of the mass that lies below each of the increasing levels of log f + κ."""
    peak = _peak(panels, natural)
    total = 0.0
    for index in range(len(levels)):
        out[index] = steps[index] = 0.0
    for panel in panels:
        scale = (panel[4, ESTIMATE] - panel[0, ESTIMATE]) / 4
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
        shares_below(panels[bounds[row, 0] : bounds[row, 1]], naturals[row], levels[row], out[row], steps)


@kernel
def subdivide(panels: Array, natural: Array, out: Cells) -> float:
    """Fill `out`, and return the peak."""
    peak = _peak(panels, natural)
    cells = out.starts.shape[2]
    for index in range(len(panels)):
        panel = panels[index]
        scale = (panel[4, ESTIMATE] - panel[0, ESTIMATE]) / 4
        for half in range(2):
            g, b, c = parabola(panel, half, natural, peak)
            summit = -b / (2 * c) if c != 0.0 else 2.0
            for cell in range(cells):
                start, end = 2 * cell / cells - 1, 2 * (cell + 1) / cells - 1
                # The level of a peak or a dip is where the mass changes fastest, so it is always listed.
                x = summit if start <= summit <= end else (start + end) / 2
                out.starts[index, half, cell] = panel[0, ESTIMATE] + scale * (2 * half + 1 + start)
                out.ends[index, half, cell] = min(panel[0, ESTIMATE] + scale * (2 * half + 1 + end), panel[4, ESTIMATE])
                out.levels[index, half, cell] = g + x * (b + c * x)
                out.masses[index, half, cell] = scale * _area(g, b, c, start, end)
    return peak
