"""Does a method hold its level? From the counts of an audit's studies to yes, no or undecided."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from covercube.aggregation.measures import MOST_FAILURES, TOLERATED, falls_short, proportion
from covercube.numerics.arrays import Array

# The world in which the model is right, around the estimate.
MODEL = "model"
YES = "yes"
NO = "no"
UNDECIDED = "undecided"
# A cell with fewer answers in samples like the observed one is not judged.
_FEWEST = 100
# Nor need a method be shown to hold in a cell that gives less than this share of such samples.
_RARE = 0.02
# For a yes, the misses must surely be below this many times their nominal rate: by a one-sided bound at 95%.
_SURELY_BELOW = 1.5
_ONE_SIDED = 1.645


class Counts(NamedTuple):
    """One method in one world, with an entry for each cell. `samples` are those like the observed one."""

    samples: Array
    answered: Array
    covered: Array
    replications: int


class Rate(NamedTuple):
    value: float
    error: float


@dataclass(frozen=True)
class Coverage:
    """A method's coverage in samples like the observed one: at the estimate, and the lowest in any world."""

    at_estimate: float
    at_estimate_se: float
    lowest: float
    lowest_se: float
    overall: float
    holds: bool
    # At the estimate, with the samples that have no answer counted as misses.
    failed_as_missed: float = math.nan
    failed_as_missed_se: float = math.nan
    # The lowest, counted in the same way.
    lowest_failed_as_missed: float = math.nan
    verdict: str = UNDECIDED
    # Each world's lowest coverage, and its verdict.
    by_world: Mapping[str, Rate] = field(default_factory=dict)
    verdicts: Mapping[str, str] = field(default_factory=dict)
    # Each world's lowest coverage, with the samples that have no answer counted as misses.
    by_world_failed_as_missed: Mapping[str, Rate] = field(default_factory=dict)
    # Whether the world MODEL counts only samples like the observed one. `overall` counts all, at the estimate.
    is_conditional: bool = False
    overall_se: float = math.nan


@np.errstate(all="ignore")
def coverage_of(worlds: Mapping[str, Counts], centre: Counts, overall: Rate, level: float) -> Coverage:
    comparisons = sum(len(counts.samples) for counts in worlds.values())
    verdicts = {name: _verdict(counts, level, comparisons) for name, counts in worlds.items()}
    verdict = next(one for one in (NO, UNDECIDED, YES) if one in verdicts.values())
    by_world = {name: _lowest(counts, counts.answered) for name, counts in worlds.items()}
    with_failures = {name: _lowest(counts, counts.samples) for name, counts in worlds.items()}
    at_estimate = Rate(*(part.item() for part in proportion(centre.covered, centre.answered)))
    strict = Rate(*(part.item() for part in proportion(centre.covered, centre.samples)))
    lowest = least(list(by_world.values()))
    return Coverage(
        at_estimate=at_estimate.value,
        at_estimate_se=at_estimate.error,
        lowest=lowest.value,
        lowest_se=lowest.error,
        overall=overall.value,
        overall_se=overall.error,
        holds=verdict == YES,
        failed_as_missed=strict.value,
        failed_as_missed_se=strict.error,
        lowest_failed_as_missed=least(list(with_failures.values())).value,
        by_world_failed_as_missed=with_failures,
        verdict=verdict,
        by_world=by_world,
        verdicts=verdicts,
    )


def unproven(coverage: Coverage) -> Coverage:
    """When a world could not be tried, a method may still fail but cannot be said to hold."""
    return replace(coverage, holds=False, verdict=UNDECIDED) if coverage.holds else coverage


def least(rates: list[Rate]) -> Rate:
    return min((rate for rate in rates if not math.isnan(rate.value)), default=Rate(math.nan, math.nan))


def worst_world(rates: Mapping[str, Rate]) -> str:
    """The first of those with the lowest coverage."""
    return min(rates, key=lambda name: np.nan_to_num(rates[name].value, nan=np.inf))


def _lowest(counts: Counts, total: Array) -> Rate:
    judged = total >= _FEWEST
    return least([Rate(*pair) for pair in np.transpose(proportion(counts.covered, total))[judged].tolist()])


def _verdict(counts: Counts, level: float, comparisons: int) -> str:
    coverage, error = proportion(counts.covered, counts.answered)
    judged = counts.answered >= _FEWEST
    failed = counts.samples - counts.answered
    fails_often = (failed >= MOST_FAILURES * counts.samples) & (counts.samples >= _FEWEST)
    if fails_often.any() or falls_short(coverage, counts.answered, level, comparisons)[judged].any():
        return NO
    nominal = 1 - level
    # A few samples with few misses would have too small an error of their own.
    error = np.fmax(error, np.sqrt(level * nominal / counts.answered))
    misses = 1 - coverage
    is_shown = judged & (misses <= TOLERATED * nominal) & (misses + _ONE_SIDED * error <= _SURELY_BELOW * nominal)
    matters = counts.samples >= _RARE * counts.replications
    return YES if matters.any() and is_shown[matters].all() else UNDECIDED
