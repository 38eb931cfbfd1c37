"""A study's result in plain words: which methods hold their level, which do not, and where."""

from dataclasses import dataclass

import numpy as np

from covercube.aggregation.pooling import bin_counts, overall_counts
from covercube.aggregation.verdicts import (
    MOST_FAILURES,
    NO,
    SURELY_BELOW,
    TOLERATED,
    UNDECIDED,
    Counts,
    verdict,
    weakest,
)
from covercube.methods.titles import title_of
from covercube.reporting import cubes, worst
from covercube.reporting.cubes import Cube
from covercube.reporting.formats import with_error
from covercube.reporting.remarks import FAILURE_MARK, fixed_level, percent, with_fallback

# For a yes given the ancillary, a method must be shown to hold in each of about so many equal parts of its range.
_PARTS = 5


@dataclass(frozen=True)
class Judgement:
    """A verdict, and the lowest coverage with its place. Both are empty where the question does not arise."""

    verdict: str = ""
    lowest: str = ""


@dataclass(frozen=True)
class MethodFinding:
    """A row of the report's first table."""

    method: str
    overall: Judgement = Judgement()
    conditional: Judgement = Judgement()
    remarks: str = ""


def findings(cube: Cube, level: float) -> list[MethodFinding]:
    at_level = cube.sel(level=[level])
    return [_judge(at_level.isel(ci_method=[place]), name) for place, name in enumerate(cubes.methods_of(cube))]


def _judge(own: Cube, method: str) -> MethodFinding:
    """`own` is the cube of one method at one level."""
    name = title_of(method)
    prefix = cubes.overall_prefix(own)
    if cubes.is_estimator(own).item():
        return MethodFinding(name, remarks="It is an estimator, and has no coverage.")
    if not own[f"{prefix}answered_count"].any():
        return MethodFinding(name, Judgement(NO), remarks="It never gave an answer.")
    if method in cubes.pure_tests(own):
        return MethodFinding(name, remarks=" ".join([_rejections(own), *_failures(own, with_coverage=False)]))
    if own[f"{prefix}coverage"].isnull().all():
        return MethodFinding(name, remarks=fixed_level(own))
    overall = _overall(own) if cubes.is_binned(own) else Judgement()
    conditional = _conditional(own) if cubes.has_several_bins(own) or not cubes.is_binned(own) else Judgement()
    sentences = [*_conservative(own), *_failures(own, with_coverage=True), *with_fallback(own)]
    if weakest(filter(None, (overall.verdict, conditional.verdict))) == UNDECIDED:
        sentences.append("More replications may decide it.")
    return MethodFinding(name, overall, conditional, " ".join(sentences))


def _counts(counts: Cube, own: Cube) -> Counts:
    parts = (counts.answered + counts.failed, counts.answered, counts.covered, cubes.counts(own))
    return Counts(
        *(part.broadcast_like(counts.covered).transpose(*counts.covered.dims).values.ravel() for part in parts)
    )


def _overall(own: Cube) -> Judgement:
    found = worst.lowest(worst.overall(own), cubes.case_axes(own))
    counts = _counts(overall_counts(own), own)
    return Judgement(verdict(counts, own.level.item(), len(counts.samples), found.coverage.item()), _figure(own, found))


def _conditional(own: Cube) -> Judgement:
    found = worst.lowest_run(own, cubes.cell_axes(own))
    counts = _counts(_in_parts(own) if cubes.has_all_bins(own) else bin_counts(own), own)
    by_parts = verdict(counts, own.level.item(), len(counts.samples), found.coverage.item())
    if np.isnan(found.coverage.item()):
        return Judgement(by_parts)
    place = f", given {cubes.describe_bin(own, found.lower.item(), found.upper.item())}"
    if cubes.is_binned(own):
        cell = {axis: found[axis].item() for axis in cubes.cell_axes(own)}
        place += f" ({percent(found.total.item() / cubes.count_in(own, cell))} of the samples)"
    return Judgement(NO if found.short.item() else by_parts, _figure(own, found) + place)


def _in_parts(own: Cube) -> Cube:
    """The counts of neighbouring bins together. The samples whose ancillary is undefined are a part of their own."""
    import xarray as xr

    counts = worst.counts_with_undefined(own)
    middles = (counts.samples.cumsum("a") - counts.samples / 2) / cubes.counts(own)
    part = np.floor(_PARTS * middles).clip(0, _PARTS - 1).where(counts.a_lower.notnull(), _PARTS)
    return xr.concat([counts.where(part == number, 0).sum("a") for number in range(_PARTS + 1)], "part")


def _figure(own: Cube, found: Cube) -> str:
    """A coverage with its cell."""
    cell = {axis: found[axis].item() for axis in cubes.case_axes(own) if axis in found.coords}
    has_failures = (own[f"{cubes.overall_prefix(own)}failure_rate"].sel(cell) > 0).any()
    figure = with_error(100 * found.coverage.item(), 100 * found.coverage_se.item())
    return f"{figure}%{FAILURE_MARK if has_failures else ''} at {cubes.describe_cell(own, cell)}"


def _conservative(own: Cube) -> list[str]:
    """Where it surely misses less than half as often as it may."""
    found = worst.lowest(worst.overall(own), cubes.case_axes(own), highest=True)
    if 1 - found.coverage.item() + 2 * found.coverage_se.item() < (1 - own.level.item()) / 2:
        return [f"It is conservative in places, covering {_figure(own, found)}."]
    return []


def _failures(own: Cube, with_coverage: bool) -> list[str]:
    if not (most := float(own[f"{cubes.overall_prefix(own)}failure_rate"].max())) > 0:
        return []
    sentences = [f"It gives no answer in up to {percent(most)} of a cell's samples."]
    if with_coverage:
        found = worst.lowest(worst.overall(own, failed_as_missed=True), cubes.case_axes(own))
        figure = _figure(own, found).replace(FAILURE_MARK, "", 1)
        sentences.append(f"With its failures counted as misses, its lowest coverage is {figure}.")
    return sentences


def _rejections(own: Cube) -> str:
    return (
        "It is a test: its p-value does not read sample.value. It has a rejection rate, which the table below "
        f"gives at {100 * (1 - own.level.item()):.4g}% for each cell, and no verdict."
    )


def criterion(cube: Cube, level: float) -> str:
    tolerated, surely = (f"{100 * (1 - times * (1 - level)):.4g}%" for times in (TOLERATED, SURELY_BELOW))
    sentences = [
        f"No: somewhere it covers less than {tolerated}, by more than Monte Carlo error explains given the number of "
        f"comparisons, or it has no answer in {percent(MOST_FAILURES)} of the samples.",
        f"Yes: everywhere it covers at least {tolerated}, and surely more than {surely}.",
        "Undecided: neither is shown.",
        "The place with the lowest coverage is chosen on a random half of the replications, and its coverage is "
        "measured on the other half.",
    ]
    if cubes.is_binned(cube) and cubes.has_several_bins(cube):
        sentences.append(
            f"Given the ancillary, a no may come from any run of bins with {cubes.well_filled(cube):,} answers, and a "
            "yes needs each fifth of the samples."
        )
    if (cube[f"{cubes.overall_prefix(cube)}failure_rate"] > 0).any():
        sentences.append(f"{FAILURE_MARK} Among the samples that the method answered, which are not all.")
    return " ".join(sentences)
