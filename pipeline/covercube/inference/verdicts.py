"""A method's coverage in each of an audit's worlds, its lowest, and its verdict."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from covercube.aggregation.measures import proportion
from covercube.aggregation.sample_splitting import first_halves, upper_bound
from covercube.aggregation.verdicts import FEWEST_JUDGED, UNDECIDED, YES, Counts, verdict, weakest
from covercube.numerics.arrays import Array

# The world in which the model is right, around the estimate.
MODEL = "model"
_SPLITS = 400


class Rate(NamedTuple):
    value: float
    error: float


class Lowest(NamedTuple):
    """It is chosen on half of the replications and measured on the other, so it is not always the least figure."""

    rate: Rate
    world: str


NONE = Lowest(Rate(math.nan, math.nan), MODEL)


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
    # The lowest in the worlds in which the model is right, and in all worlds without and with the failures as misses.
    nearby: Lowest = NONE
    worst: Lowest = NONE
    worst_failed_as_missed: Lowest = NONE
    # The least coverage of any cell, by all its replications. It is too low, but ranks methods with the least noise.
    minimum: float = math.nan
    minimum_failed_as_missed: float = math.nan


@np.errstate(all="ignore")
def coverage_of(
    worlds: Mapping[str, Counts],
    centre: Counts,
    overall: Rate,
    level: float,
    departures: Collection[str] = (),
    is_integral: bool = False,
) -> Coverage:
    """In the `departures` the model is wrong. With `is_integral`, the counts of the world MODEL are an integral."""
    comparisons = sum(len(counts.samples) for counts in worlds.values())
    cells = {name: _split(counts, is_integral and name == MODEL) for name, counts in worlds.items()}
    by_world = {name: _lowest({name: cells[name]}).rate for name in worlds}
    with_failures = {name: _lowest({name: cells[name]}, failed_as_missed=True).rate for name in worlds}
    worst = _lowest(cells)
    strict_worst = _lowest(cells, failed_as_missed=True)
    verdicts = {name: verdict(counts, level, comparisons, by_world[name].value) for name, counts in worlds.items()}
    samples, answered, covered = (
        np.concatenate(parts) for parts in zip(*(one[:3] for one in worlds.values()), strict=True)
    )
    at_estimate = Rate(*(part.item() for part in proportion(centre.covered, centre.answered)))
    strict = Rate(*(part.item() for part in proportion(centre.covered, centre.samples)))
    return Coverage(
        at_estimate=at_estimate.value,
        at_estimate_se=at_estimate.error,
        lowest=worst.rate.value,
        lowest_se=worst.rate.error,
        overall=overall.value,
        overall_se=overall.error,
        holds=weakest(verdicts.values()) == YES,
        failed_as_missed=strict.value,
        failed_as_missed_se=strict.error,
        lowest_failed_as_missed=strict_worst.rate.value,
        by_world_failed_as_missed=with_failures,
        verdict=weakest(verdicts.values()),
        by_world=by_world,
        verdicts=verdicts,
        nearby=_lowest({name: one for name, one in cells.items() if name not in departures}),
        worst=worst,
        worst_failed_as_missed=strict_worst,
        minimum=_minimum(covered, answered),
        minimum_failed_as_missed=_minimum(covered, samples),
    )


def unproven(coverage: Coverage) -> Coverage:
    """When a world could not be tried, a method may still fail but cannot be said to hold."""
    return replace(coverage, holds=False, verdict=UNDECIDED) if coverage.holds else coverage


def _minimum(covered: Array, total: Array) -> float:
    return float(min((covered / total)[total >= FEWEST_JUDGED], default=math.nan))


class _Cells(NamedTuple):
    """Counts by cell, split and outcome: covered, missed and failed. `whole` has one split."""

    whole: Array
    first: Array
    second: Array


def _split(counts: Counts, is_integral: bool) -> _Cells:
    """The coins follow from the counts alone, so no name or order plays a part. An integral has no noise to split."""
    outcomes = (counts.covered, counts.answered - counts.covered, counts.samples - counts.answered)
    whole = np.column_stack(outcomes)[:, None, :]
    repeated = whole.repeat(_SPLITS, axis=1)
    if is_integral:
        return _Cells(whole, repeated, repeated)
    first = first_halves(repeated, [""] * len(whole))
    return _Cells(whole, first, whole - first)


def _lowest(worlds: Mapping[str, _Cells], failed_as_missed: bool = False) -> Lowest:
    """Averaged over many splits, which takes away the noise of splitting. The error is still that of one half."""
    kinds = slice(None) if failed_as_missed else slice(2)
    whole, first, second = (np.concatenate(parts)[..., kinds] for parts in zip(*worlds.values(), strict=True))
    names = np.repeat(list(worlds), [len(cells.whole) for cells in worlds.values()])
    judged = np.flatnonzero((whole.sum(axis=-1) >= FEWEST_JUDGED).ravel())
    if not len(judged):
        return NONE
    bounds = upper_bound(first[judged, :, 0], first[judged].sum(axis=-1))
    chosen = judged[bounds.argmin(axis=0)]
    measured = second[chosen, np.arange(_SPLITS)]
    coverage, error = proportion(measured[:, 0], measured.sum(axis=-1))
    usual = np.bincount(chosen).argmax()
    if (chosen == usual).all():
        return Lowest(Rate(*map(float, proportion(whole[usual, 0, 0], whole[usual].sum()))), str(names[usual]))
    # The lowest of some coverages cannot exceed their mean.
    mean = np.mean(whole[judged, 0, 0] / whole[judged].sum(axis=(1, 2)))
    return Lowest(Rate(float(min(coverage.mean(), mean)), float(error.mean())), str(names[usual]))
