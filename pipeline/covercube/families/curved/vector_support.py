"""Which estimates are possible given an ancillary that is a vector.

The reach then depends on the direction of a, so it cannot be tabulated: each sample judges the curve's points anew.
A point's *danger* is |a| over its reach against rivals, and is below 1 where it is the global maximum.
"""

import math

import numpy as np

from covercube.families.curved import layout, masses, mesh
from covercube.families.curved.curve import Points, vector
from covercube.families.curved.frames import aim, locate_line
from covercube.families.curved.geometry import height
from covercube.families.curved.layout import CUMULANT, MEAN, NATURAL, STRIDE, Scratch
from covercube.families.curved.support import CLOSE, GOLDEN, NOISE, in_sample_space, worst_threat
from covercube.families.curved.terms import ESTIMATE, STATISTICS, WEIGHT, Density, level_at, terms_at
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper, kernel

_GOLDEN_STEPS = 10
# In a study, points are left out where r²/2 exceeds the sample's own by this much. They hold under 1e-7 of the mass.
_DEPTH = 14.0


def least_reaches(points: Points) -> Array:
    """For each point, the reach against rivals in the worst direction of all."""
    geometry = points.geometry
    natural = vector(geometry, layout.NATURAL)
    reaches = np.empty((len(geometry), 2))
    for node, here in enumerate(geometry):
        change = natural - natural[node]
        divergence = geometry[:, layout.CUMULANT] - here[layout.CUMULANT] - change @ vector(here, layout.MEAN)
        # The squared length of each change in η, less its part along the curve.
        square = change**2 @ vector(here, layout.VARIANCE)
        square += 2 * (change[:, 1:] * change[:, :-1]) @ vector(here, layout.COVARIANCE)[1:]
        square -= (change @ vector(here, layout.TANGENT)) ** 2 / here[layout.INFORMATION]
        apart = divergence > NOISE * (1 + abs(here[layout.CUMULANT]))
        threats = np.sqrt(np.abs(square[apart])) / divergence[apart]
        reaches[node] = 1 / threats.max(initial=here[layout.BEND] / here[layout.INFORMATION])
    return reaches


@helper
def _danger(density: Density, a: float, least_reach: float, scratch: Scratch) -> float:
    """At scratch.here. It is infinite outside the sample space."""
    if not in_sample_space(density.functions, a, scratch):
        return math.inf
    if not density.is_global:
        return 0.0
    if abs(a) < CLOSE * least_reach:
        return abs(a) / least_reach
    return abs(a) * worst_threat(density, math.copysign(1.0, a), 1 / abs(a), scratch)


@helper
def _crossing(
    density: Density, low: float, best: float, high: float, a: float, danger: float, scratch: Scratch
) -> float:
    """A point on the other side of the support's edge, by golden-section search around `best`; else NaN."""
    sign = 1.0 if danger < 1.0 else -1.0
    for _ in range(_GOLDEN_STEPS):
        trial = best + GOLDEN * (high - best if high - best > best - low else low - best)
        locate_line(density.functions, density.frames, trial, scratch)
        found = _danger(density, a, 0.0, scratch)
        if sign * found > sign:
            return trial
        if sign * found > sign * danger:
            low, high = (best, high) if trial > best else (low, best)
            best = trial
            danger = found
        else:
            low, high = (low, trial) if trial > best else (trial, high)
    return math.nan


@helper
def _choose_nodes(density: Density, a: float, natural: Array, floor: float, exponents: Array, chosen: Array) -> None:
    """Those where l(θ) - l(u) + κ(θ) is above the floor or has a peak, and their neighbours."""
    geometry = density.points.geometry
    lines = density.frames.lines
    last = len(geometry) - 1
    for node in range(len(geometry)):
        exponents[node] = geometry[node, CUMULANT]
        for row in range(len(natural)):
            step = 0.0
            for column in range(len(natural) - 1):
                step += lines[node, row, column] * density.frames.direction[column]
            t = geometry[node, MEAN + STRIDE * row] + a * density.orientations[node] * step
            exponents[node] += (natural[row] - geometry[node, NATURAL + STRIDE * row]) * t
        chosen[node] = False
    for node in range(len(geometry)):
        before = max(node - 1, 0)
        after = min(node + 1, last)
        rise = exponents[node] - min(exponents[before], exponents[after])
        is_peak = exponents[node] > max(exponents[before], exponents[after])
        if exponents[node] + (rise if is_peak else 0.0) > floor:
            chosen[before] = chosen[node] = chosen[after] = True


@kernel
def node_terms(density: Density, a: float, chosen: Array, scratch: Scratch, dangers: Array, out: Array) -> None:
    """The terms at the chosen points of the curve, with c = -inf outside the support. The others have NaN for u.

    A point is moved to where a gap opens, or an island rises, between its neighbours.
    """
    theta, _, joined = density.points
    last = len(out) - 1
    for node in range(len(out)):
        if chosen[node]:
            oriented = a * density.orientations[node]
            terms_at(density, theta[node], oriented, scratch, out[node])
            dangers[node] = _danger(density, oriented, density.reaches[node, 0], scratch)
        else:
            dangers[node] = out[node, ESTIMATE] = math.nan
            out[node, WEIGHT] = -math.inf
            for term in range(STATISTICS, out.shape[1]):
                out[node, term] = 0.0
    for node in range(len(out)):
        is_outside = dangers[node] >= 1.0
        if 0 < node < last and joined[node - 1] and joined[node]:
            # How much nearer to the edge it is than each neighbour.
            sign = -1.0 if is_outside else 1.0
            left = sign * (dangers[node] - dangers[node - 1])
            right = sign * (dangers[node] - dangers[node + 1])
            if left >= 0.0 and right > 0.0 and abs(1.0 - dangers[node]) < max(left, right):
                oriented = a * density.orientations[node]
                low = out[node - 1, ESTIMATE]
                u = _crossing(density, low, theta[node], theta[node + 1], oriented, dangers[node], scratch)
                if not math.isnan(u):
                    terms_at(density, u, oriented, scratch, out[node])
                    is_outside = not is_outside
        if is_outside:
            out[node, WEIGHT] = -math.inf


@kernel
def tails(
    density: Density,
    estimates: Array,
    orientations: Array,
    ancillaries: Array,
    naturals: Array,
    tolerance: float,
    scratch: Scratch,
    room: mesh.Room,
    out: Array,
) -> None:
    """For each sample, under its η: the mass of the estimates that are no likelier than its own."""
    observed = room.panels[0, 0]
    level = room.level
    for row in range(len(estimates)):
        out[row] = math.nan
        if math.isnan(ancillaries[row, 0]):
            continue
        natural = naturals[row]
        a = aim(density.frames, ancillaries[row])
        terms_at(density, estimates[row], a * orientations[row], scratch, observed)
        level[0] = level_at(observed, natural)
        exponent = level[0] - observed[WEIGHT] - height(scratch.here, scratch.statistic)
        # The exact density has a further factor of at most 1, which is about exp(-a²/2) at the sample.
        floor = exponent - _DEPTH - (a * a / 2 if density.exact else 0.0)
        _choose_nodes(density, a, natural, floor, room.values, room.chosen)
        node_terms(density, a, room.chosen, scratch, room.values, room.nodes)
        count = mesh.build(density, room.nodes, a, naturals[row : row + 1], tolerance, scratch, room)
        masses.shares_below(room.panels[:count], natural, level, out[row : row + 1], room.values)
