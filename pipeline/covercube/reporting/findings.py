"""A study's result in plain words: which methods hold their level, which fail, and where."""

from dataclasses import dataclass

import numpy as np

from covercube.aggregation.measures import MOST_FAILURES, TOLERATED, falls_short
from covercube.methods.titles import title_of
from covercube.reporting import cubes, worst
from covercube.reporting.cubes import Cube
from covercube.reporting.formats import with_error
from covercube.reporting.stretch import lowest_stretch

HOLDS = "holds"
ON_AVERAGE = "holds only on average"
FAILS = "fails"
UNKNOWN = "cannot be judged"
ESTIMATOR = "is an estimator"
WHERE_ANSWERED = "holds only where it answers"
# Where the Monte Carlo error is over this share of 1 - level, a failure could go unseen.
_TOO_NOISY = 0.25


@dataclass(frozen=True)
class Finding:
    """A row of the report's first table. `overall` and `conditional` are the lowest coverages, with their places."""

    method: str
    verdict: str
    overall: str = "-"
    conditional: str = "-"
    # The samples in that stretch of the ancillary.
    samples: str = "-"
    remarks: str = ""


def findings(cube: Cube, level: float) -> list[Finding]:
    at_level = cube.sel(level=[level])
    return [
        _judge(at_level.isel(ci_method=[place]), title_of(name), level)
        for place, name in enumerate(cubes.methods_of(cube))
    ]


def _lowest(own: Cube, found: Cube) -> str:
    """The lowest coverage with its place; among the places that surely fall short, if there are any."""
    axes = [str(axis) for axis in found.coverage.dims]
    if "short" in found and found.short.any():
        found = found.assign(coverage=found.coverage.where(found.short))
    spot = worst.lowest_over(found, axes)
    place = cubes.describe_cell(own, {axis: spot[axis].item() for axis in cubes.cell_axes(own)})
    if "a" in axes:
        place += f", given a = {float(spot.a):g}"
    return f"{with_error(100 * float(spot.coverage), 100 * float(spot.coverage_se))}% at {place}"


def _stretch(own: Cube) -> tuple[str, str]:
    """Its coverage with its place, and its samples."""
    if (found := lowest_stretch(own)) is None or np.isnan(found.coverage):
        return "-", "-"
    place = f"{cubes.describe_cell(own, found.cell)}, given {cubes.describe_bin(found.lower, found.upper)}"
    share = "" if found.share is None else f" ({100 * found.share:.3g}%)"
    return f"{with_error(100 * found.coverage, 100 * found.coverage_se)}% at {place}", f"{found.samples:,}{share}"


def _judge(own: Cube, name: str, level: float) -> Finding:
    """`own` is the cube of one method at one level."""
    binned = cubes.is_binned(own)
    prefix = cubes.overall_prefix(own)
    if not (most := int(own[f"{prefix}answered_count"].max())):
        if cubes.is_estimator(own).item():
            return Finding(name, ESTIMATOR)
        return Finding(name, UNKNOWN, remarks="It never gave an answer.")
    sentences = []
    overall = conditional = samples = "-"
    overall_short = False
    given_short = False
    if binned:
        short = falls_short(
            own.marginal_coverage, own.marginal_answered_count, level, int(own.marginal_coverage.count())
        )
        overall_short = bool(short.any())
        overall = _lowest(own, worst.marginal(own).assign(short=short))
    if cubes.has_several_bins(own) or not binned:
        found = worst.worst_bins(own, comparisons=int(own.coverage.count()))
        given_short = bool(found.short.any())
        conditional, samples = _stretch(own)
    if (highest := float(own[f"{prefix}coverage"].max())) > 1 - (1 - level) / 2 and most * (1 - level) > 50:
        sentences.append(f"It is conservative in places, covering up to {100 * highest:.1f}%.")
    for rate, words in (("failure_rate", "gives no answer"), ("fallback_rate", "falls back on r")):
        if (share := float(own[prefix + rate].max())) > 0:
            sentences.append(f"It {words} in up to {100 * share:.2g}% of a cell's samples.".replace("1e+02", "100"))
    if own[f"{prefix}failure_rate"].max() > 0:
        strict = _lowest(own, worst.failed_as_missed(own, prefix))
        sentences.append(f"With its failures counted as misses, it covers as little as {strict}.")
    if overall_short or (given_short and not binned):
        verdict = FAILS
    elif given_short:
        verdict = ON_AVERAGE
    else:
        verdict = HOLDS
    if verdict == HOLDS and own[f"{prefix}failure_rate"].max() >= MOST_FAILURES:
        verdict = WHERE_ANSWERED
    if verdict == HOLDS and np.sqrt(level / (1 - level) / most) > _TOO_NOISY:
        verdict = UNKNOWN
        sentences = [*sentences, "There are too few replications to tell."]
    return Finding(name, verdict, overall, conditional, samples, " ".join(sentences))


def criterion(cube: Cube, level: float) -> str:
    return (
        f"A method falls short where it covers less than {100 * (1 - TOLERATED * (1 - level)):.4g}%, "
        "by more than Monte Carlo "
        "error explains given the number of comparisons. "
        f"A bin with fewer than {cubes.well_filled(cube):,} answers is pooled with its neighbours. "
        "The stretch of the ancillary with the lowest coverage is chosen on a random half of the replications, and "
        "its coverage is measured on the other half. "
        "Coverage is among the samples that a method answered."
    )
