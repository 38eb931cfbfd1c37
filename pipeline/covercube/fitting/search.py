"""The global maximum of one sample's likelihood, over the parameters that are free.

Each candidate is refined and scored. Ascents start from the best of those that score higher than their
neighbours, and then from the best of any further starts that the objective proposes.
"""

import math
from typing import NamedTuple

import numpy as np

from covercube.fitting.ascent import Ascent, ascend
from covercube.fitting.maxima import Maxima
from covercube.fitting.objective import Objective, evaluate, has_implicit_constraints, refine, restart, smooth
from covercube.fitting.status import BOUNDARY, FAILED, OK
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper
from covercube.numerics.linear import copy
from covercube.numerics.records import record

# A mode within this of the highest log likelihood so far is recorded.
_HIGH = 12.0
# Modes are the same if the interest parameter agrees to this share.
_SAME_MODE = 1e-5
# A later ascent must beat the best by this much, so that rounding does not choose among equals.
_BETTER = 1e-11
# A failed ascent counts as this much lower than it is.
_FAILURE_HANDICAP = 1e-6
# A candidate that is no peak counts as this much lower, so it is tried only after all those that are.
_NO_PEAK_HANDICAP = 1e6
_WIDEST_SMOOTHING = 1e-2
_SMOOTHINGS = 6


@record
class Search(NamedTuple):
    """Where to start and how many ascents to make, and the arrays in which the search works."""

    ascent: Ascent
    interest: int
    candidates: Array
    # For each candidate, the numbers of those nearest to it.
    neighbours: Array
    most_ascents: int
    starts: Array
    scores: Array
    ranks: Array
    point: Array
    # The last point that was reached with smoothing.
    smoothed: Array


def new_search(
    ascent: Ascent, interest: int, candidates: Array, neighbours: Array, most_ascents: int, most_restarts: int = 0
) -> Search:
    """Allocate the arrays for a search. The modes that it records are values of the parameter `interest`."""
    count = max(len(candidates), most_restarts)
    size = len(ascent.bounds)
    return Search(
        ascent=ascent,
        interest=interest,
        candidates=np.ascontiguousarray(candidates, float),
        neighbours=np.ascontiguousarray(neighbours, np.int64),
        most_ascents=most_ascents,
        starts=np.zeros((count, size)),
        scores=np.zeros(count),
        ranks=np.zeros(count),
        point=np.zeros(size),
        smoothed=np.zeros(size),
    )


def without_candidates(search: Search) -> Search:
    """Return a search that ascends only from the starts that it is handed."""
    return search._replace(candidates=search.candidates[:1], neighbours=np.zeros((1, 0), np.int64), most_ascents=0)


@helper
def _record_mode(modes: Array, value: float) -> None:
    """Add the value to the list of modes, unless it is there already or the list is full."""
    for slot in range(len(modes)):
        if math.isnan(modes[slot]) or abs(modes[slot] - value) <= _SAME_MODE * abs(modes[slot]):
            modes[slot] = value
            return


@helper
def _margin(status: int, best_status: int) -> float:
    """Return how much higher a new maximum must be to replace the best so far."""
    if status == FAILED:
        return _FAILURE_HANDICAP
    return -_FAILURE_HANDICAP if best_status == FAILED else _BETTER


@helper
def _ascend_past_kinks(objective: Objective, search: Search, start: Array) -> tuple[float, int]:
    """Ascend from the start to `search.point`, and return the log likelihood there with a status.

    Newton's steps zigzag across a kink, and stall against a constraint. So if a plain ascent does not end at a regular
    maximum, the objective is smoothed, by less and less.
    """
    copy(start, search.point)
    loglik = -math.inf
    status = FAILED
    smoothed_status = FAILED
    is_constrained = has_implicit_constraints(objective)
    # Beside a constraint one more ascent, without smoothing, tells whether the maximum is regular after all.
    for attempt in range(_SMOOTHINGS + (2 if is_constrained else 1)):
        is_smoothed = 0 < attempt <= _SMOOTHINGS
        smooth(objective, _WIDEST_SMOOTHING * 0.1 ** (attempt - 1) if is_smoothed else 0.0)
        loglik, status = ascend(objective, search.ascent, search.point)
        has_kinks = smooth(objective, 0.0)
        if not is_smoothed and (status == OK or loglik == -math.inf or not has_kinks):
            return loglik, status
        if attempt == 0 and is_constrained:
            copy(start, search.point)
        if is_smoothed:
            copy(search.point, search.smoothed)
            smoothed_status = status
    if is_constrained and status == FAILED:
        copy(search.smoothed, search.point)
        status = smoothed_status
    return evaluate(objective, search.point), max(status, BOUNDARY)


@helper
def ascend_from(objective: Objective, search: Search, start: Array, found: Maxima, row: int) -> None:
    """Ascend from the start, and keep the result in this row of `found` if it is the best so far."""
    loglik, status = _ascend_past_kinks(objective, search, start)
    if loglik > found.loglik[row] - _HIGH:
        _record_mode(found.modes[row], search.point[search.interest])
    if loglik > found.loglik[row] + _margin(status, found.status[row]):
        copy(search.point, found.parameters[row])
        found.loglik[row] = loglik
        found.status[row] = status
        copy(search.ascent.move, found.moves[row])


@helper
def _ascend_from_best(objective: Objective, search: Search, ranks: Array, found: Maxima, row: int) -> None:
    """Ascend from the starts of highest rank. Each one's rank is struck out once it is used."""
    for _ in range(search.most_ascents):
        top = 0
        for index in range(len(ranks)):
            if ranks[index] > ranks[top]:
                top = index
        if ranks[top] == -math.inf:
            break
        ranks[top] = -math.inf
        ascend_from(objective, search, search.starts[top], found, row)


@helper
def maximise(objective: Objective, search: Search, found: Maxima, row: int) -> None:
    """Search for the global maximum, and keep it in this row of `found` unless that already has a higher one."""
    count = len(search.candidates)
    for index in range(count):
        copy(search.candidates[index], search.starts[index])
        search.scores[index] = refine(objective, search.starts[index])
    for index in range(count):
        search.ranks[index] = search.scores[index]
        for other in search.neighbours[index]:
            if search.scores[other] > search.scores[index]:
                search.ranks[index] = search.scores[index] - _NO_PEAK_HANDICAP
    _ascend_from_best(objective, search, search.ranks[:count], found, row)
    if found.loglik[row] > -math.inf:
        count = restart(objective, found.parameters[row], search.starts, search.ranks)
        if count:
            _ascend_from_best(objective, search, search.ranks[:count], found, row)
