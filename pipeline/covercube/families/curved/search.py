"""Finds the global maximum of the likelihood.

The score at a tabulated point is linear in the statistic t. Every local maximum shows as a change of its sign, from
positive to negative, between two points. Each such bracket is refined by Newton's method, and the highest maximum wins.
To save time, the space of t is cut into boxes, and an index lists the few intervals where each box can have a maximum.
"""

import math
from typing import NamedTuple

import numpy as np

from covercube.families.curved import layout
from covercube.families.curved.curve import Curve, vector
from covercube.families.curved.geometry import evaluate_geometry, loglik, score_and_information
from covercube.families.curved.layout import INFORMATION, ModelFunctions, Scratch
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper, inlined, kernel
from covercube.numerics.records import record

# Newton's method stops after a step this small, in squared standard errors. Its error is then as small.
_CONVERGED = 1e-11
# With less observed information than this share of the expected, two maxima may share an interval.
_FLAT = 0.05
# The interval and its two neighbours are then searched again, in this many parts.
_SUBINTERVALS = 48
_MAX_NEWTON_STEPS = 200
# The index has about this many boxes, which cover this many standard deviations on each side of the mean of t.
_BOXES = 1600
_MAX_BOXES_PER_SIDE = 40
_INDEX_RADIUS = 5.0
# A box's half width, as a share of its width, with a margin for rounding.
_HALF_WIDTH = 0.50001


@record
class ScoreIndex(NamedTuple):
    """Holds the score at each tabulated point, and for each box of statistics the intervals that may hold a maximum.

    Each piece of the curve begins with a sentinel whose score is always positive, and ends with one whose score is
    always negative. So a maximum at the piece's edge shows as a change of sign in an interval of no width.
    """

    theta: Array
    # The score at point k is coefficients[k, 0] + coefficients[k, 1:]·t.
    coefficients: Array
    # The grid of boxes. One more box, the last, stands for everything outside it.
    origin: Array
    boxes_per_unit: Array
    boxes_per_side: int
    # The intervals of box b are candidates[starts[b]:starts[b + 1]], each named by its first point.
    starts: Array
    candidates: Array


@kernel
def _list_candidates(coefficients: Array, centres: Array, radius: Array, starts: Array, candidates: Array) -> None:
    """Fill `starts` and `candidates` with the intervals where the score can fall through 0 in each box.

    `radius` bounds, for each point, how far the score within a box can be from that at its centre.
    """
    count = 0
    dimension = centres.shape[1]
    for box in range(len(centres)):
        starts[box] = count
        may_be_positive = False
        for node in range(len(coefficients)):
            score = coefficients[node, 0]
            for index in range(dimension):
                score += coefficients[node, index + 1] * centres[box, index]
            if may_be_positive and score - radius[node] <= 0.0:
                candidates[count] = node - 1
                count += 1
            may_be_positive = score + radius[node] > 0.0
    starts[len(centres)] = count


def index_scores(curve: Curve, centre: Array | None) -> ScoreIndex:
    """Build the index, with boxes around the point `centre` of the curve.

    Without a centre there are no boxes, and every sample scans every interval.
    """
    theta, geometry, joined = curve.points
    velocity = vector(geometry, layout.VELOCITY)
    coefficients = np.column_stack([-(velocity * vector(geometry, layout.MEAN)).sum(axis=1), velocity])
    last = np.flatnonzero(~joined)
    first = np.append(0, last[:-1] + 1)
    places = np.column_stack([first, last + 1]).ravel()
    sentinels = np.zeros((len(places), coefficients.shape[1]))
    sentinels[:, 0] = np.tile([1.0, -1.0], len(first))
    theta = np.insert(theta, places, theta[np.column_stack([first, last]).ravel()])
    coefficients = np.ascontiguousarray(np.insert(coefficients, places, sentinels, axis=0))

    dimension = curve.functions.dimension
    size = velocity.shape[1]
    boxes_per_side = 0 if centre is None else min(int(_BOXES ** (1 / dimension)), _MAX_BOXES_PER_SIDE)
    origin = np.zeros(size)
    width = np.ones(size)
    if centre is not None:
        spread = _INDEX_RADIUS * np.sqrt(vector(centre, layout.VARIANCE))
        origin = vector(centre, layout.MEAN) - spread
        width = 2 * spread / boxes_per_side
    corners = np.indices((boxes_per_side,) * dimension).reshape(dimension, -1).T
    centres = np.ascontiguousarray(origin[:dimension] + (corners + 0.5) * width[:dimension])
    starts = np.empty(len(centres) + 2, np.uint32)
    candidates = np.empty((len(centres) + 1) * len(coefficients), np.uint32)
    radius = (np.abs(coefficients[:, 1:]) * width).sum(axis=1) * _HALF_WIDTH
    _list_candidates(coefficients, centres, radius, starts, candidates)
    # The box for everything outside the grid lists every interval.
    starts[-1] = starts[-2] + len(coefficients) - 1
    candidates[starts[-2] : starts[-1]] = np.arange(len(coefficients) - 1)
    return ScoreIndex(
        theta, coefficients, origin, 1 / width[:dimension], boxes_per_side, starts, candidates[: starts[-1]].copy()
    )


@inlined
def _score(coefficients: Array, node: int, t: Array) -> float:
    """Return the score of the statistic t at a tabulated point."""
    score = coefficients[node, 0] + coefficients[node, 1] * t[0] + coefficients[node, 2] * t[1]
    for index in range(2, len(t)):
        score += coefficients[node, index + 1] * t[index]
    return score


@inlined
def _box_of(score_index: ScoreIndex, t: Array) -> int:
    """Return the number of the box that holds t."""
    box = 0
    for index in range(len(score_index.boxes_per_unit)):
        position = (t[index] - score_index.origin[index]) * score_index.boxes_per_unit[index]
        if not 0.0 <= position < score_index.boxes_per_side:
            return len(score_index.starts) - 2
        box = box * score_index.boxes_per_side + int(position)
    return box


@inlined
def _newton(functions: ModelFunctions, t: Array, low: float, high: float, share: float, scratch: Scratch) -> float:
    """Find a zero of the score by Newton's method, starting `share` of the way from `low` to `high`.

    The score is positive at `low` and not at `high`. A step that would leave that bracket gives way to bisection.
    """
    theta = low + share * (high - low)
    if not high > low:
        return theta
    for _ in range(_MAX_NEWTON_STEPS):
        score, information = score_and_information(functions, theta, t, scratch)
        low, high = (theta, high) if score > 0.0 else (low, theta)
        step = score / information
        if information > 0.0 and low <= theta + step <= high:
            theta += step
            if score * step < _CONVERGED:
                break
        else:
            theta = (low + high) / 2
            if theta in (low, high):
                break
    return theta


@helper
def _search_finely(
    functions: ModelFunctions, t: Array, low: float, high: float, best: float, scratch: Scratch
) -> float:
    """Look between `low` and `high` for a higher maximum than `best`, whose point is in scratch.point."""
    best_loglik = loglik(scratch.point, t)
    width = (high - low) / _SUBINTERVALS
    right_score, _ = score_and_information(functions, low, t, scratch)
    for step in range(_SUBINTERVALS):
        start = low + step * width
        left_score = right_score
        right_score, _ = score_and_information(functions, start + width, t, scratch)
        if left_score > 0.0 >= right_score:
            theta = _newton(functions, t, start, start + width, 0.5, scratch)
            evaluate_geometry(functions, theta, scratch, scratch.other_point)
            if loglik(scratch.other_point, t) > best_loglik:
                best = theta
                best_loglik = loglik(scratch.other_point, t)
    # Where the likelihood is flat, Newton's error is not the square of its last step, so one more is taken.
    score, information = score_and_information(functions, best, t, scratch)
    return best + score / information if abs(score) < width * information else best


@inlined
def maximise(functions: ModelFunctions, score_index: ScoreIndex, t: Array, scratch: Scratch) -> tuple[float, bool]:
    """Return the maximum likelihood estimate, and whether it is at an edge. Its point is left in scratch.point."""
    grid = score_index.theta
    best = math.nan
    best_loglik = -math.inf
    best_node = 0
    is_last_best = False
    box = _box_of(score_index, t)
    # The indices are unsigned, which spares Numba its check for negative ones.
    for candidate in range(score_index.starts[box], score_index.starts[box + 1]):
        node = score_index.candidates[np.uint32(candidate)]
        left_score = _score(score_index.coefficients, node, t)
        right_score = _score(score_index.coefficients, node + np.uint32(1), t)
        if (left_score > 0.0) & (right_score <= 0.0):
            theta = _newton(functions, t, grid[node], grid[node + 1], left_score / (left_score - right_score), scratch)
            evaluate_geometry(functions, theta, scratch, scratch.point)
            local_loglik = loglik(scratch.point, t)
            is_last_best = local_loglik > best_loglik
            if is_last_best:
                best = theta
                best_loglik = local_loglik
                best_node = node
    if not is_last_best:
        evaluate_geometry(functions, best, scratch, scratch.point)
    at_edge = grid[best_node] == grid[best_node + 1]
    if not at_edge and observed_information(scratch.point, t) < _FLAT * scratch.point[INFORMATION]:
        best = _search_finely(functions, t, grid[best_node - 1], grid[best_node + 2], best, scratch)
        evaluate_geometry(functions, best, scratch, scratch.point)
    return best, at_edge


@inlined
def observed_information(point: Array, t: Array) -> float:
    """Return j = i - (t - τ)·η''."""
    information = point[INFORMATION]
    for index in range(len(t)):
        start = layout.STRIDE * index
        information -= (t[index] - point[layout.MEAN + start]) * point[layout.ACCELERATION + start]
    return information


@kernel
def list_maxima(
    functions: ModelFunctions, score_index: ScoreIndex, statistics: Array, scratch: Scratch, out: Array
) -> None:
    """Write each sample's interior local maxima to its row of `out`, as many as fit there."""
    for row in range(len(statistics)):
        t = statistics[row]
        count = 0
        for node in range(len(score_index.theta) - 1):
            low, high = score_index.theta[node], score_index.theta[node + 1]
            if (
                _score(score_index.coefficients, node, t) > 0.0 >= _score(score_index.coefficients, node + 1, t)
                and high > low
            ):
                out[row, count] = _newton(functions, t, low, high, 0.5, scratch)
                count += 1
                if count == out.shape[1]:
                    break
