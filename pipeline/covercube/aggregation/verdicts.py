"""Judge whether a method holds its level: yes, no or undecided. Audits and reports share these rules."""

from collections.abc import Iterable
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from covercube.aggregation.measures import proportion
from covercube.numerics.arrays import Array

YES = "yes"
NO = "no"
UNDECIDED = "undecided"
# A method holds its level unless it misses more than this many times as often as it should.
TOLERATED = 1.2
# For a yes, the misses must surely be below this many times their nominal rate: by a one-sided bound at 95%.
SURELY_BELOW = 1.5
_ONE_SIDED = 1.645
# Nor does it hold if it has no answer in this share of the samples.
MOST_FAILURES = 0.1
# A cell or bin with fewer answers is not judged.
FEWEST_JUDGED = 100
# Nor need a method be shown to hold in a bin that has less than this share of its cell's replications.
_RARE = 0.02


class Counts(NamedTuple):
    """One method's counts, with an entry for each cell or bin. `replications` is the size of the entry's whole cell."""

    samples: Array
    answered: Array
    covered: Array
    replications: int | Array


@np.errstate(divide="ignore")
def falls_short(coverage: Any, count: Any, level: Any, comparisons: int) -> Any:
    """Return where the miss rate is significantly above the tolerated one, at 2.5% with Bonferroni's correction."""
    allowed = np.minimum(TOLERATED * (1 - level), 1.0)
    margin = NormalDist().inv_cdf(1 - 0.025 / max(comparisons, 1)) * (allowed * (1 - allowed) / count) ** 0.5
    return 1 - coverage > allowed + margin


@np.errstate(all="ignore")
def verdict(counts: Counts, level: float, comparisons: int, lowest: float) -> str:
    """Return NO if the method fails or misses too often anywhere, YES if it is shown to hold, and else UNDECIDED.

    `lowest` is the coverage that is printed beside the verdict. A yes never stands beside one that is too low.
    """
    coverage, error = proportion(counts.covered, counts.answered)
    judged = counts.answered >= FEWEST_JUDGED
    failed = counts.samples - counts.answered
    fails_often = (failed >= MOST_FAILURES * counts.samples) & (counts.samples >= FEWEST_JUDGED)
    if fails_often.any() or falls_short(coverage, counts.answered, level, comparisons)[judged].any():
        return NO
    nominal = 1 - level
    # A few samples with few misses would have too small an error of their own.
    error = np.fmax(error, np.sqrt(level * nominal / counts.answered))
    misses = 1 - coverage
    is_shown = judged & (misses <= TOLERATED * nominal) & (misses + _ONE_SIDED * error <= SURELY_BELOW * nominal)
    matters = counts.samples >= _RARE * counts.replications
    return YES if matters.any() and is_shown[matters].all() and 1 - lowest <= TOLERATED * nominal else UNDECIDED


def weakest(verdicts: Iterable[str]) -> str:
    """Return the least favourable of these verdicts."""
    return min(verdicts, key=(NO, UNDECIDED, YES).index)
