"""Which estimates are possible given the ancillary.

The samples with a stationary point at u form a line. u beats a rival w while x (η(w) - η(u))·v is below
the Kullback-Leibler divergence from u to w, so it is the global maximum on one stretch of the line.
The *reach* is how far that stretch goes, on one side, in units of the ancillary.
"""

import math

import numpy as np

from covercube.families.curved.curve import Curve, Points, geometry_at, new_scratch
from covercube.families.curved.frames import Frames, locate_line
from covercube.families.curved.geometry import embed, locate, signed_root, step_off
from covercube.families.curved.layout import (
    BEND,
    CUMULANT,
    INFORMATION,
    MEAN,
    NATURAL,
    NORMAL,
    STRIDE,
    Functions,
    Scratch,
)
from covercube.families.curved.terms import Density, Rivals, rivals_of
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper, inlined, kernel

GOLDEN = (3 - math.sqrt(5)) / 2
_STEPS_FOR_A_TABLE = 30
_STEPS_FOR_A_SAMPLE = 12
# Between two of the curve's points, a threat is taken to rise by less than one over this.
CLOSE = 0.7
_FAR = 1e12
# A divergence below this share of κ is rounding noise.
NOISE = 1e-8
# An edge is found once |a| is within this share of the reach there, or its bracket is down to rounding error.
_MARGIN_FOR_A_TABLE = 1e-10
_MARGIN_FOR_A_SAMPLE = 1e-7
_NARROWEST = 1e-15


@inlined
def _threat(here: Array, rival: Array, side: float) -> float:
    """1/x at which the rival catches up; 0 for a rival so near that the ratio is rounding noise."""
    divergence = rival[CUMULANT] - here[CUMULANT]
    gain = 0.0
    for start in range(0, len(here) - NATURAL, STRIDE):
        change = rival[NATURAL + start] - here[NATURAL + start]
        divergence -= change * here[MEAN + start]
        gain += change * here[NORMAL + start]
    if not divergence > NOISE * (1.0 + abs(here[CUMULANT])):
        return 0.0
    return side * gain / divergence


@helper
def _worst_between(functions: Functions, low: float, best: float, high: float, side: float, scratch: Scratch) -> float:
    """Golden-section search for the largest threat around the tabulated rival `best`."""
    locate(functions, best, scratch.argument, scratch.there)
    worst = _threat(scratch.here, scratch.there, side)
    for _ in range(_STEPS_FOR_A_TABLE if functions.dimension == 2 else _STEPS_FOR_A_SAMPLE):
        trial = best + GOLDEN * (high - best if high - best > best - low else low - best)
        locate(functions, trial, scratch.argument, scratch.there)
        threat = _threat(scratch.here, scratch.there, side)
        if threat > worst:
            low, high = (best, high) if trial > best else (low, best)
            best = trial
            worst = threat
        else:
            low, high = (low, trial) if trial > best else (trial, high)
    return worst


@helper
def _all_threats(here: Array, rivals: Rivals, side: float) -> None:
    """`_threat` of each of the curve's points, in loops that the processor takes several at a time."""
    divergences = rivals.divergences
    threats = rivals.threats
    cumulant = here[CUMULANT]
    for node in range(len(threats)):
        divergences[node] = rivals.cumulants[node] - cumulant
        threats[node] = 0.0
    for index in range(len(rivals.naturals)):
        naturals = rivals.naturals[index]
        natural = here[NATURAL + STRIDE * index]
        mean = here[MEAN + STRIDE * index]
        normal = here[NORMAL + STRIDE * index]
        for node in range(len(threats)):
            divergences[node] -= (naturals[node] - natural) * mean
            threats[node] += (naturals[node] - natural) * normal
    noise = NOISE * (1.0 + abs(cumulant))
    for node in range(len(threats)):
        threat = side * threats[node] / divergences[node]
        threats[node] = threat if divergences[node] > noise else 0.0


@helper
def worst_threat(density: Density, side: float, sought: float, scratch: Scratch) -> float:
    """Against scratch.here. Unless the threat `sought` is 0, it only has to lie on the right side of that."""
    here = scratch.here
    theta, _, joined = density.points
    threats = density.rivals.threats
    _all_threats(here, density.rivals, side)
    # On a straight curve the bend is ±0, and the reach must not become 1/-0.
    worst = abs(max(side * here[BEND] / here[INFORMATION], 0.0))
    for node in range(len(theta)):
        threat = threats[node]
        if threat > CLOSE * max(worst, CLOSE * sought):
            before = node - 1 if joined[node - 1] else node
            after = node + 1 if joined[node] else node
            if (threat > threats[before] or before == node) and threat >= threats[after]:
                rise = threat - min(threats[before], threats[after])
                if sought == 0.0 or threat < sought < threat + rise:
                    threat = _worst_between(density.functions, theta[before], theta[node], theta[after], side, scratch)
                worst = max(worst, threat)
    return worst


@inlined
def in_sample_space(functions: Functions, x: float, scratch: Scratch) -> bool:
    step_off(scratch.here, x, scratch.statistic)
    return math.isfinite(embed(functions, scratch.statistic, scratch))


@helper
def reach(density: Density, theta: float, side: float, scratch: Scratch) -> float:
    """The reach at θ. Unless the maximum must be global, only the edge of the sample space limits it, as in p*."""
    functions = density.functions
    locate_line(functions, density.frames, theta, scratch)
    outside = _FAR
    if density.is_global:
        outside = min(1.0 / worst_threat(density, side, 0.0, scratch), _FAR)
    if in_sample_space(functions, side * outside, scratch):
        if outside == _FAR:
            return math.inf
        return abs(signed_root(functions, scratch.here, side * outside, scratch)) if functions.signed else outside
    if functions.signed:
        return math.inf
    inside = 1e-6
    for _ in range(48):
        middle = math.sqrt(inside * outside)
        inside, outside = (middle, outside) if in_sample_space(functions, side * middle, scratch) else (inside, middle)
    return inside


@helper
def find_edge(density: Density, inside: float, outside: float, a: float, scratch: Scratch) -> float:
    """The last possible estimate on the way from `inside` to `outside`, by the Illinois method."""
    side = math.copysign(1.0, a)
    spare = 1.0 - abs(a) / reach(density, inside, side, scratch)
    lack = 1.0 - abs(a) / reach(density, outside, side, scratch)
    moved_inside = False
    tolerance = _MARGIN_FOR_A_TABLE if density.functions.dimension == 2 else _MARGIN_FOR_A_SAMPLE
    for step in range(60):
        share = spare / (spare - lack)
        trial = inside + (share if 0.0 < share < 1.0 else 0.5) * (outside - inside)
        margin = 1.0 - abs(a) / reach(density, trial, side, scratch)
        if margin > 0.0:
            inside = trial
            spare = margin
            lack = lack / 2 if moved_inside else lack
        else:
            outside = trial
            lack = margin
            spare = spare if moved_inside or step == 0 else spare / 2
        moved_inside = margin > 0.0
        if 0.0 < margin < tolerance or abs(outside - inside) < _NARROWEST * abs(inside):
            break
    return inside


@kernel
def _reach_all(density: Density, thetas: Array, scratch: Scratch, out: Array) -> None:
    for index in range(len(thetas)):
        for column in range(2):
            out[index, column] = reach(density, thetas[index], 2.0 * column - 1.0, scratch)


def tabulate_reach(curve: Curve, frames: Frames, is_global: bool) -> tuple[Points, Array]:
    """The curve's points with their reach for x < 0 and x > 0. Points are added where a gap first opens."""
    functions = curve.functions
    theta, _, joined = curve.points
    density = Density(
        functions, frames, curve.points, rivals_of(curve.points), np.empty((0, 2)), np.empty(0), is_global, exact=False
    )

    def at(values: Array) -> Array:
        out = np.full((len(values), 2), np.inf)
        if functions.dimension == 2:
            _reach_all(density, values.ravel(), new_scratch(functions), out)
        return out

    reaches = at(theta)
    middle, before, after = reaches[1:-1], reaches[:-2], reaches[2:]
    dip = (middle <= before) & (middle < after) & (middle * (1 + 1e-5) < np.maximum(before, after))
    node, side = np.nonzero(dip & (joined[:-2] & joined[1:-1])[:, None] & (middle < 50))
    low = theta[node]
    high = theta[node + 2]
    index = np.arange(len(node))
    if len(node):
        for _ in range(6):
            trials = np.linspace(low, high, 9, axis=1)
            least = at(trials.ravel()).reshape(-1, 9, 2)[index, :, side].argmin(axis=1).clip(1, 7)
            low, high = trials[index, least - 1], trials[index, least + 1]
    extra = np.setdiff1d((low + high) / 2, theta)
    places = np.searchsorted(theta, extra)
    theta = np.insert(theta, places, extra)
    points = Points(theta, geometry_at(functions, theta), np.insert(joined, places, True))
    return points, np.insert(reaches, places, at(extra), axis=0)
