"""The stretch of the ancillary where a method covers least, with a figure that is no lucky minimum.

The stretch is chosen on a random half of the replications, and measured on the other. Replications are independent, so
tossing a coin for each is the same as halving each count binomially, which needs only the summary.
"""

from typing import Any, NamedTuple

import numpy as np

from covercube.aggregation.measures import proportion
from covercube.aggregation.pooling import bin_counts, undefined_counts
from covercube.reporting import cubes, worst
from covercube.reporting.cubes import Cube


class Stretch(NamedTuple):
    """Its ends are NaN for the samples whose ancillary is undefined. `samples` are from both halves."""

    cell: dict[str, Any]
    lower: float
    upper: float
    coverage: float
    coverage_se: float
    samples: int
    # Of the cell's replications. None where all were simulated given this value.
    share: float | None


@np.errstate(all="ignore")
def lowest_stretch(own: Cube, seed: int = 0) -> Stretch | None:
    """Over all cells of the cube of one method at one level."""
    counts = _with_undefined(own)
    first = _random_half(counts, np.random.default_rng(seed))
    least = cubes.well_filled(own) // 2
    comparisons = int(own.coverage.count())
    found = worst.worst_runs(first.isel(a=slice(own.sizes["a"])), least, comparisons)
    if counts.sizes["a"] > own.sizes["a"]:
        found = _or_undefined(found, first.isel(a=[-1]), least, comparisons)
    if found.short.any():
        found = found.assign(coverage=found.coverage.where(found.short))
    if not found.coverage.count():
        return None
    spot = worst.lowest_over(found, [str(axis) for axis in found.coverage.dims])
    cell = {axis: spot[axis].item() for axis in cubes.cell_axes(own)}
    lower = float(spot.lower)
    upper = float(spot.upper)
    inside = counts.a_lower.isnull() if np.isnan(lower) else (counts.a_lower >= lower) & (counts.a_upper <= upper)
    both, chosen = (part.sel(cell).isel(a=inside.values).sum() for part in (counts, first))
    coverage, error = proportion((both.covered - chosen.covered).values, (both.answered - chosen.answered).values)
    share = int(both.samples) / cubes.count_in(own, cell) if cubes.is_binned(own) else None
    return Stretch(cell, lower, upper, float(coverage), float(error), int(both.samples), share)


def _with_undefined(own: Cube) -> Cube:
    import xarray as xr

    names = ["samples", "answered", "covered"]
    counts = bin_counts(own)[names]
    if not cubes.has_undefined(own):
        return counts
    ends = {name: ("a", [np.nan]) for name in ("a_lower", "a_upper")}
    return xr.concat([counts, undefined_counts(own)[names].expand_dims(a=[np.nan]).assign_coords(ends)], "a")


def _random_half(counts: Cube, generator: np.random.Generator) -> Cube:
    def halved(array: Any) -> Any:
        return array.copy(data=generator.binomial(array.values.astype(np.int64), 0.5))

    covered = halved(counts.covered)
    return counts.assign(covered=covered, answered=covered + halved(counts.answered - counts.covered))


def _or_undefined(found: Cube, undefined: Cube, least: int, comparisons: int) -> Cube:
    """These samples have no neighbours. A few of them count only where they show more than noise."""
    alone = worst.worst_runs(undefined, least, comparisons)
    answered = undefined.answered.isel(a=0, drop=True)
    alone["short"] = alone.short & (answered >= cubes.FEWEST // 2)
    is_lower = ((answered >= least) | alone.short) & (alone.coverage < found.coverage.fillna(np.inf))
    return alone.where(is_lower, found).assign(short=found.short | alone.short)
