"""Where a method covers least: in which cell, and along which run of the ancillary's bins.

The place is chosen on a random half of the replications, and its coverage is measured on the other. A "place" here
is a Dataset of counts: `covered` and `total`, and `covered_first` and `total_first` for the half that chooses.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from covercube.aggregation.pooling import bin_counts, overall_counts, share, undefined_counts
from covercube.aggregation.sample_splitting import first_halves, upper_bound
from covercube.aggregation.verdicts import falls_short
from covercube.reporting import cubes
from covercube.reporting.cubes import Cube

_COUNTS = ("covered", "total", "covered_first", "total_first")


def overall(cube: Cube, failed_as_missed: bool = False) -> Cube:
    """The places that are whole simulations: the cells, and under `given` each value of a in them."""
    if cubes.is_binned(cube):
        return _halved(cube, overall_counts(cube).expand_dims("a"), failed_as_missed).isel(a=0, drop=True)
    return _halved(cube, bin_counts(cube), failed_as_missed)


def failed_as_missed(cube: Cube, prefix: str) -> Cube:
    """The coverage among all replications, by bin or, with the prefix "marginal_", overall."""
    counts = overall_counts(cube) if prefix else bin_counts(cube)
    coverage, error = share(counts.covered, _with_failures(counts))
    return type(cube)({"coverage": coverage, "coverage_se": error})


def _with_failures(counts: Cube) -> Any:
    """An estimator neither answers nor fails, and has no coverage."""
    return (counts.answered + counts.failed).where(counts.answered + counts.failed > 0)


def counts_with_undefined(cube: Cube) -> Cube:
    """By bin, and last for the samples whose ancillary is undefined, if there are any. Their ends are NaN."""
    import xarray as xr

    if not cubes.has_undefined(cube):
        return bin_counts(cube)
    ends = {name: ("a", [np.nan]) for name in ("a_lower", "a_upper")}
    return xr.concat([bin_counts(cube), undefined_counts(cube).expand_dims(a=[np.nan]).assign_coords(ends)], "a")


def _halved(cube: Cube, counts: Cube, failed_as_missed: bool = False) -> Cube:
    axes = cubes.cell_axes(cube)
    layout = counts.covered.transpose(*axes, "ci_method", "level", "a")
    covered, answered, failed = (
        counts[name].broadcast_like(layout).transpose(*layout.dims).values for name in ("covered", "answered", "failed")
    )
    seed = cubes.study_tables(cube)["seed"]
    keys = [f"{seed} {cell}" for cell in cubes.cells(cube, axes) for _ in range(layout[(0,) * len(axes)][..., 0].size)]
    parts = np.stack([covered, answered - covered, failed], axis=-2)
    first = first_halves(parts.reshape(len(keys), -1), keys).reshape(parts.shape)
    kinds = slice(None) if failed_as_missed else slice(2)
    arrays = (covered, parts[..., kinds, :].sum(axis=-2), first[..., 0, :], first[..., kinds, :].sum(axis=-2))
    return type(counts)({name: layout.copy(data=values) for name, values in zip(_COUNTS, arrays, strict=True)})


@np.errstate(all="ignore")
def worst_runs(cube: Cube) -> Cube:
    """For each cell, method and level, the well-filled run of neighbouring bins with the lowest coverage.

    It also has the run's ends `lower` and `upper`, which are NaN for the samples whose ancillary is undefined, and
    `short`: whether any run surely falls short, by all its replications.
    """
    places = _halved(cube, counts_with_undefined(cube))
    counts = {name: places[name].values for name in _COUNTS}
    lower, upper = places.a_lower.values, places.a_upper.values
    levels = places.level.values[:, None]
    comparisons = int(cube.coverage.count()) // cube.sizes["ci_method"] // cube.sizes["level"]
    # Given values are no neighbours, nor are bins with a gap between them.
    breaks = np.flatnonzero((lower[1:] != upper[:-1]) | (lower[1:] == upper[1:])) + 1
    shape = counts["covered"].shape[:-1]
    found = {name: np.full(shape, np.nan) for name in (*_COUNTS, "lower", "upper")}
    least = np.full(shape, np.inf)
    short = np.zeros(shape, bool)
    for stretch in np.split(np.arange(len(lower)), breaks):
        if np.isnan(lower[stretch[0]]):
            enough = np.array(cubes.FEWEST)
        else:
            enough = np.clip(counts["total"][..., stretch].sum(axis=-1, keepdims=True), 1, cubes.well_filled(cube))
        # From the right, so that a run does not begin with empty bins.
        for first in stretch[::-1]:
            runs = {name: values[..., first : stretch[-1] + 1].cumsum(axis=-1) for name, values in counts.items()}
            is_filled = runs["total"] >= enough
            coverage = np.where(is_filled, runs["covered"] / runs["total"], np.nan)
            short |= falls_short(coverage, runs["total"], levels, comparisons).any(axis=-1)
            bounds = np.where(is_filled, upper_bound(runs["covered_first"], runs["total_first"]), np.nan)
            last = np.nan_to_num(bounds, nan=np.inf).argmin(axis=-1)
            is_lower = _at(bounds, last) < least
            least = np.where(is_lower, _at(bounds, last), least)
            run = {name: _at(values, last) for name, values in runs.items()}
            run |= {"lower": lower[first], "upper": upper[first + last]}
            found = {name: np.where(is_lower, run[name], found[name]) for name in found}
    template = places.covered.isel(a=0, drop=True)
    return type(places)({name: template.copy(data=values) for name, values in {**found, "short": short}.items()})


def _at(values: Any, places: Any) -> Any:
    return np.take_along_axis(values, places[..., None], axis=-1)[..., 0]


@np.errstate(all="ignore")
def lowest(places: Cube, axes: Sequence[str], is_run: bool = False, highest: bool = False) -> Cube:
    """The place along these axes with the lowest coverage, with that as `coverage` and `coverage_se`.

    With `is_run`, each of the places has itself been chosen from several.
    """
    import xarray as xr

    hits = places.total_first - places.covered_first if highest else places.covered_first
    bounds = xr.apply_ufunc(upper_bound, hits, places.total_first)
    found = places.isel(bounds.fillna(np.inf).argmin(list(axes))) if axes else places
    if is_run or any(places.sizes[axis] > 1 for axis in axes):
        coverage, error = share(found.covered - found.covered_first, found.total - found.total_first)
    else:
        coverage, error = share(found.covered, found.total)
    return found.assign(coverage=coverage, coverage_se=error)


def lowest_run(cube: Cube, axes: Sequence[str]) -> Cube:
    """As `lowest`, among the runs of bins in the cells along these axes."""
    runs = worst_runs(cube)
    found = lowest(runs, axes, is_run=cubes.has_several_bins(cube))
    return found.assign(short=runs.short.any(list(axes)))
