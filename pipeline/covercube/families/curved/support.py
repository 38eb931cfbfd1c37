"""Which estimates are possible given the ancillary.

The samples with a stationary point at u form a line. u beats a rival w while x (η(w) - η(u))·v is below
the Kullback-Leibler divergence from u to w, so it is the global maximum on one stretch of the line.
The *reach* is how far that stretch goes, on one side, in units of the ancillary.
"""

import math

import numpy as np

from covercube.families.curved.curve import Curve, Points, geometry_at, new_scratch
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
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper, inlined, kernel

_GOLDEN = (3 - math.sqrt(5)) / 2
_FAR = 1e12


@inlined
def _threat(here: Array, rival: Array, side: float) -> float:
    """1/x at which the rival catches up; 0 for a rival so near that the ratio is rounding noise."""
    first, second = rival[NATURAL] - here[NATURAL], rival[NATURAL + STRIDE] - here[NATURAL + STRIDE]
    divergence = rival[CUMULANT] - here[CUMULANT] - first * here[MEAN] - second * here[MEAN + STRIDE]
    if not divergence > 1e-8 * (1.0 + abs(here[CUMULANT])):
        return 0.0
    return side * (first * here[NORMAL] + second * here[NORMAL + 1]) / divergence


@helper
def _worst_between(functions: Functions, low: float, best: float, high: float, side: float, scratch: Scratch) -> float:
    """Golden-section search for the largest threat around the tabulated rival `best`."""
    locate(functions, best, scratch.argument, scratch.there)
    worst = _threat(scratch.here, scratch.there, side)
    for _ in range(30):
        trial = best + _GOLDEN * (high - best if high - best > best - low else low - best)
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
def _worst_threat(functions: Functions, points: Points, side: float, scratch: Scratch) -> float:
    here = scratch.here
    count = len(points.theta)
    # On a straight curve the bend is ±0, and the reach must not become 1/-0.
    worst = abs(max(side * here[BEND] / here[INFORMATION], 0.0))
    before = -math.inf
    threat = _threat(here, points.geometry[0], side)
    for node in range(count):
        after = _threat(here, points.geometry[min(node + 1, count - 1)], side)
        if threat > 0.7 * worst and threat > before and (threat >= after or not points.joined[node]):
            low = points.theta[node - 1 if points.joined[node - 1] else node]
            high = points.theta[node + 1 if points.joined[node] else node]
            worst = max(worst, _worst_between(functions, low, points.theta[node], high, side, scratch))
        before = threat if points.joined[node] else -math.inf
        threat = after
    return worst


@inlined
def _in_sample_space(functions: Functions, x: float, scratch: Scratch) -> bool:
    step_off(scratch.here, x, scratch.statistic)
    return math.isfinite(embed(functions, scratch.statistic, scratch))


@helper
def reach(functions: Functions, points: Points, theta: float, side: float, rivals: bool, scratch: Scratch) -> float:
    """The reach at θ. Without `rivals`, only the edge of the sample space limits it, as in p*."""
    locate(functions, theta, scratch.argument, scratch.here)
    outside = min(1.0 / _worst_threat(functions, points, side, scratch), _FAR) if rivals else _FAR
    if _in_sample_space(functions, side * outside, scratch):
        if outside == _FAR:
            return math.inf
        return abs(signed_root(functions, scratch.here, side * outside, scratch)) if functions.signed else outside
    if functions.signed:
        return math.inf
    inside = 1e-6
    for _ in range(48):
        middle = math.sqrt(inside * outside)
        inside, outside = (middle, outside) if _in_sample_space(functions, side * middle, scratch) else (inside, middle)
    return inside


@helper
def find_edge(
    functions: Functions,
    points: Points,
    inside: float,
    outside: float,
    a: float,
    rivals: bool,
    scratch: Scratch,
) -> float:
    """The last possible estimate on the way from `inside` to `outside`, by the Illinois method."""
    side = math.copysign(1.0, a)
    spare = 1.0 - abs(a) / reach(functions, points, inside, side, rivals, scratch)
    lack = 1.0 - abs(a) / reach(functions, points, outside, side, rivals, scratch)
    moved_inside = False
    for step in range(60):
        share = spare / (spare - lack)
        trial = inside + (share if 0.0 < share < 1.0 else 0.5) * (outside - inside)
        margin = 1.0 - abs(a) / reach(functions, points, trial, side, rivals, scratch)
        if margin > 0.0:
            inside = trial
            spare = margin
            lack = lack / 2 if moved_inside else lack
        else:
            outside = trial
            lack = margin
            spare = spare if moved_inside or step == 0 else spare / 2
        moved_inside = margin > 0.0
        if 0.0 < margin < 1e-10 or abs(outside - inside) < 1e-15 * abs(inside):
            break
    return inside


@kernel
def _reach_all(functions: Functions, points: Points, thetas: Array, rivals: bool, scratch: Scratch, out: Array) -> None:
    for index in range(len(thetas)):
        for column in range(2):
            out[index, column] = reach(functions, points, thetas[index], 2.0 * column - 1.0, rivals, scratch)


def tabulate_reach(curve: Curve, rivals: bool) -> tuple[Points, Array]:
    """The curve's points with their reach for x < 0 and x > 0. Points are added where a gap first opens."""
    functions = curve.functions
    theta, _, joined = curve.points

    def at(values: Array) -> Array:
        out = np.full((len(values), 2), np.inf)
        if functions.dimension == 2:
            _reach_all(functions, curve.points, values.ravel(), rivals, new_scratch(functions), out)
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
