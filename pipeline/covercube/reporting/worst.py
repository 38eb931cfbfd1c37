"""Where along the ancillary a method covers least. A thin bin is pooled with its neighbours, never skipped."""

from typing import Any

import numpy as np

from covercube.aggregation.measures import falls_short, proportion
from covercube.aggregation.pooling import bin_counts, overall_counts, share, undefined_counts
from covercube.reporting import cubes
from covercube.reporting.cubes import Cube

# A run of all the bins has the marginal coverage, to within this.
_ROUNDING = 1e-12


def worst_bins(cube: Cube, comparisons: int = 1) -> Cube:
    """For each cell, method and level, the lowest coverage in any well-filled run of neighbouring bins.

    It has `coverage`, `coverage_se` and the run's ends `lower` and `upper`, which are NaN for the samples whose
    ancillary is undefined. `short` says whether any run surely falls short, given so many comparisons.
    """
    worst = worst_runs(bin_counts(cube), cubes.well_filled(cube), comparisons)
    if not cubes.has_undefined(cube):
        return worst
    counts = undefined_counts(cube)
    coverage, error = share(counts.covered, counts.answered)
    short = falls_short(coverage, counts.answered, cube.level, comparisons)
    # These samples have no neighbours. A few of them count only where they show more than noise.
    short &= counts.answered >= cubes.FEWEST
    tells = (counts.answered >= cubes.well_filled(cube)) | short
    undefined = worst.assign(coverage=coverage, coverage_se=error, lower=np.nan, upper=np.nan)
    found = undefined.where(tells & (coverage < worst.coverage.fillna(np.inf)), worst)
    # Where they do not count, they can still be pooled with all the rest.
    everything = worst.assign(
        coverage=cube.marginal_coverage, coverage_se=cube.marginal_coverage_se, lower=-np.inf, upper=np.inf
    )
    return found.where(found.coverage <= cube.marginal_coverage + _ROUNDING, everything).assign(
        short=worst.short | short
    )


@np.errstate(all="ignore")
def worst_runs(counts: Cube, least: int, comparisons: int) -> Cube:
    """As `worst_bins`, from counts by bin. A run needs at least so many answers, or else all that there are."""
    layout = counts.covered.transpose(..., "level", "a")
    covered = layout.values
    answered = counts.answered.broadcast_like(layout).transpose(*layout.dims).values
    lower, upper = counts.a_lower.values, counts.a_upper.values
    # Given values are no neighbours, nor are bins with a gap between them.
    breaks = np.flatnonzero((lower[1:] != upper[:-1]) | (lower[1:] == upper[1:])) + 1
    shape = covered.shape[:-1]
    found = {name: np.full(shape, np.nan) for name in ("coverage", "coverage_se", "lower", "upper")}
    short = np.zeros(shape, bool)
    for stretch in np.split(np.arange(len(lower)), breaks):
        enough = np.clip(answered[..., stretch].sum(axis=-1, keepdims=True), 1, least)
        # From the right, so that a run does not begin with empty bins.
        for first in stretch[::-1]:
            run = slice(first, stretch[-1] + 1)
            hits = covered[..., run].cumsum(axis=-1)
            totals = answered[..., run].cumsum(axis=-1)
            shares = np.where(totals >= enough, hits / totals, np.nan)
            short |= falls_short(shares, totals, counts.level.values[:, None], comparisons).any(axis=-1)
            last = np.nan_to_num(shares, nan=np.inf).argmin(axis=-1)
            lowest = _at(shares, last)
            is_lower = lowest < np.nan_to_num(found["coverage"], nan=np.inf)
            error = proportion(_at(hits, last), _at(totals, last))[1]
            run_values = {"coverage": lowest, "coverage_se": error, "lower": lower[first], "upper": upper[first + last]}
            found = {name: np.where(is_lower, run_values[name], found[name]) for name in found}
    template = layout.isel(a=0, drop=True)
    return type(counts)({name: template.copy(data=values) for name, values in {**found, "short": short}.items()})


def _at(values: Any, places: Any) -> Any:
    return np.take_along_axis(values, places[..., None], axis=-1)[..., 0]


def lowest_over(found: Cube, axes: list[str]) -> Cube:
    """`found` where its `coverage` is lowest along these axes."""
    return found.isel(found.coverage.fillna(np.inf).argmin(axes))


def marginal(cube: Cube) -> Cube:
    """The marginal coverage, under the names that `worst_bins` uses."""
    return type(cube)({"coverage": cube.marginal_coverage, "coverage_se": cube.marginal_coverage_se})


def failed_as_missed(cube: Cube, prefix: str) -> Cube:
    """The coverage among all replications, by bin or, with the prefix "marginal_", overall."""
    counts = overall_counts(cube) if prefix else bin_counts(cube)
    # An estimator neither answers nor fails, and has no coverage.
    coverage, error = share(counts.covered, counts.samples.where(counts.answered + counts.failed > 0))
    return type(cube)({"coverage": coverage, "coverage_se": error})
