"""A method's coverage in each of an audit's worlds, its lowest, and its verdict."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from covercube.aggregation.halves import first_halves, upper_bound
from covercube.aggregation.measures import proportion
from covercube.aggregation.verdicts import FEWEST_JUDGED, UNDECIDED, YES, Counts, verdict, weakest
from covercube.numerics.arrays import Array

# The world in which the model is right, around the estimate.
MODEL = "model"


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
    # The worlds from the worst to the best, without and with the failures as misses. A "lowest" is chosen on a random
    # half of the replications and measured on the other, so it is not always the least of the figures above.
    order: tuple[str, ...] = ()
    order_failed_as_missed: tuple[str, ...] = ()
    # The least coverage of any cell, by all its replications. It is too low, but ranks methods with the least noise.
    minimum: float = math.nan
    minimum_failed_as_missed: float = math.nan


class _Lowest(NamedTuple):
    """Of one world: the bound by which its cell was chosen, and that cell's coverage."""

    bound: float
    rate: Rate


@np.errstate(all="ignore")
def coverage_of(
    worlds: Mapping[str, Counts], centre: Counts, overall: Rate, level: float, key: str = "", is_integral: bool = False
) -> Coverage:
    """`key` names the coins that halve the counts. With `is_integral`, those of the world MODEL are an integral."""
    comparisons = sum(len(counts.samples) for counts in worlds.values())
    among_answers, among_all = {}, {}
    for name, counts in worlds.items():
        may_split = comparisons > 1 and not (is_integral and name == MODEL)
        among_answers[name], among_all[name] = _lowest(counts, key, may_split)
    by_world, with_failures = ({name: one.rate for name, one in found.items()} for found in (among_answers, among_all))
    order, strict_order = (
        tuple(sorted(found, key=lambda name: found[name].bound)) for found in (among_answers, among_all)
    )
    verdicts = {name: verdict(counts, level, comparisons, by_world[name].value) for name, counts in worlds.items()}
    samples, answered, covered = (
        np.concatenate(parts) for parts in zip(*(one[:3] for one in worlds.values()), strict=True)
    )
    at_estimate = Rate(*(part.item() for part in proportion(centre.covered, centre.answered)))
    strict = Rate(*(part.item() for part in proportion(centre.covered, centre.samples)))
    lowest = by_world[order[0]]
    return Coverage(
        at_estimate=at_estimate.value,
        at_estimate_se=at_estimate.error,
        lowest=lowest.value,
        lowest_se=lowest.error,
        overall=overall.value,
        overall_se=overall.error,
        holds=weakest(verdicts.values()) == YES,
        failed_as_missed=strict.value,
        failed_as_missed_se=strict.error,
        lowest_failed_as_missed=with_failures[strict_order[0]].value,
        by_world_failed_as_missed=with_failures,
        verdict=weakest(verdicts.values()),
        by_world=by_world,
        verdicts=verdicts,
        order=order,
        order_failed_as_missed=strict_order,
        minimum=_minimum(covered, answered),
        minimum_failed_as_missed=_minimum(covered, samples),
    )


def unproven(coverage: Coverage) -> Coverage:
    """When a world could not be tried, a method may still fail but cannot be said to hold."""
    return replace(coverage, holds=False, verdict=UNDECIDED) if coverage.holds else coverage


def _minimum(covered: Array, total: Array) -> float:
    return float(min((covered / total)[total >= FEWEST_JUDGED], default=math.nan))


def _lowest(counts: Counts, key: str, may_split: bool) -> list[_Lowest]:
    """Among the answers, and among all samples."""
    whole = np.column_stack([counts.covered, counts.answered - counts.covered, counts.samples - counts.answered])
    first = first_halves(whole, [key] * len(whole)) if may_split else whole
    second = whole - first if may_split else whole
    found = []
    for kinds in (slice(2), slice(3)):
        is_judged = whole[:, kinds].sum(axis=1) >= FEWEST_JUDGED
        bounds = np.nan_to_num(
            np.where(is_judged, upper_bound(first[:, 0], first[:, kinds].sum(axis=1)), np.nan), nan=np.inf
        )
        cell = bounds.argmin()
        rate = Rate(*map(float, proportion(second[cell, 0], second[cell, kinds].sum())))
        found.append(_Lowest(bounds[cell], rate if np.isfinite(bounds[cell]) else Rate(math.nan, math.nan)))
    return found
