"""The tables of coverage: by cell, by bin, and each method at its worst."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from covercube.aggregation.pooling import undefined_bin
from covercube.reporting import cubes, worst
from covercube.reporting.cubes import Cube
from covercube.reporting.formats import Column, Table
from covercube.reporting.measures import heading_of
from covercube.reporting.remarks import remarks
from covercube.reporting.tables.rows import TableRows, caption_of, rates_caption

# Simulation and quadrature disagree beyond this many standard errors, plus the quadrature's own error.
_DISAGREEMENT = 4.0
_QUADRATURE_ERROR = 2e-4
_SIDES = "too low: the true value lies below the set. too high: above it."
_HALVES = (
    "chosen on a random half of the replications and measured on the other, as a minimum of noisy figures is too low."
)


def _places(rows: TableRows, key: str, heading: str, found: Cube, axes: Sequence[str]) -> Column:
    """Where each row's worst coverage is, in words."""
    varying = [axis for axis in axes if rows.cube.sizes[axis] > 1]
    parts = [[cubes.describe_cell(rows.cube, {axis: value}) for value in rows.values(found[axis])] for axis in varying]
    if "lower" in found:
        parts.append(
            list(map(partial(cubes.describe_bin, rows.cube), rows.values(found.lower), rows.values(found.upper)))
        )
    words = [
        "" if math.isnan(value) else ", ".join(words)
        for value, *words in zip(rows.values(found.coverage), *parts, strict=True)
    ]
    return rows.unless_test(Column(key, heading if any(words) else "", words))


def _failures_at(cube: Cube, found: Cube, axes: Sequence[str]) -> Any:
    """The failure rate of the cell that each row has found."""
    rates = cube[f"{cubes.overall_prefix(cube)}failure_rate"]
    at = rates.sel({axis: found[axis].drop_vars(axes) for axis in axes})
    return at.max("a") if "a" in at.dims else at


def coverage_table(cube: Cube) -> Table:
    if not cubes.has_all_bins(cube):
        return bins_table(cube)
    axes = cubes.cell_axes(cube)
    rows = TableRows(cube, [*axes, "level", "ci_method"])
    found = worst.lowest_run(cube, [])
    binned = cubes.has_several_bins(cube)
    has_coverage = len(cubes.pure_tests(cube)) < cube.sizes["ci_method"]
    columns = [
        *rows.labels(),
        rows.of_answers("marginal_", "coverage", "marginal" if binned else "coverage"),
        *rows.rejections("marginal_"),
        rows.failed_as_missed("marginal_"),
        rows.coverage("worst_bin_coverage", "worst bin" if binned else "", found, cube.marginal_failure_rate),
        _places(rows, "worst_bin", "which is" if binned else "", found, []),
    ]
    notes = []
    if has_coverage and binned:
        notes.append(
            f"The worst bin of a ({cube.attrs['ancillary']}) has at least {cubes.well_filled(cube):,} answers: a "
            f"thinner one is pooled with its neighbours. It is {_HALVES}"
        )
    elif has_coverage:
        notes.append(_SIDES)
    if cubes.has_undefined(cube):
        undefined = undefined_bin(cube)
        columns.append(rows.coverage("undefined_a_coverage", "a undefined", undefined, undefined.failure_rate))
    columns += [
        rows.unless_test(rows.column("marginal_lower_miss", "" if binned else "too low")),
        rows.unless_test(rows.column("marginal_upper_miss", "" if binned else "too high")),
        rows.distance("marginal_"),
        rows.column("marginal_ks_pvalue", ""),
        rows.column("marginal_answered_count", "", exact=True),
        *rows.extras("marginal_"),
    ]
    caption = rates_caption(cube)
    return Table(cube.attrs["title"], caption, columns, notes + remarks(cube), len(axes) + 1)


def disagreements(cube: Cube) -> Any:
    """Where the simulated coverage is too far from that by quadrature."""
    exact = cube.quadrature_coverage
    count = cube.answered_count
    return (
        abs(cube.coverage - exact)
        > _DISAGREEMENT * np.sqrt(exact * (1 - exact) / count) + 3 / count + _QUADRATURE_ERROR
    )


def bins_table(cube: Cube) -> Table:
    axes = cubes.cell_axes(cube)
    rows = TableRows(cubes.with_undefined_bin(cube), [*axes, "level", "a", "ci_method"])
    notes = [_SIDES, *remarks(cube)]
    columns = [
        *rows.labels(),
        rows.column("answered_count", "answers" if cubes.is_binned(cube) else "", exact=True),
        rows.of_answers("", "coverage", "coverage"),
        *rows.rejections(""),
        rows.failed_as_missed(""),
    ]
    if "quadrature_coverage" in cube:
        flags = ["DISAGREE" if flag else "" for flag in rows.values(disagreements(cube))]
        columns += [
            rows.column("quadrature_coverage", "quadrature"),
            Column("check", "check" if any(flags) else "", flags),
        ]
        if any(flags):
            notes.append(
                "DISAGREE: simulation and quadrature differ by over four standard errors. Trust neither figure."
            )
    columns += [rows.column(name, "") for name in ("coverage_lower", "coverage_upper")]
    columns += [rows.unless_test(rows.column(name, heading_of(name))) for name in ("lower_miss", "upper_miss")]
    columns += [rows.distance(""), rows.column("ks_pvalue", ""), *rows.extras("")]
    caption = rates_caption(cube, " given the ancillary a")
    return Table(cube.attrs["title"], caption, columns, notes, len(axes) + 2)


def methods_table(cube: Cube) -> Table:
    axes = cubes.cell_axes(cube)
    rows = TableRows(cube, ["level", "ci_method"])
    columns = rows.labels()
    prefix = cubes.overall_prefix(cube)
    cases = cubes.case_axes(cube)
    searches = []
    if cubes.is_binned(cube):
        searches.append(("lowest_marginal_coverage", "lowest marginal", worst.lowest(worst.overall(cube), axes)))
    if cubes.has_several_bins(cube) or not cubes.is_binned(cube):
        searches.append(("lowest_coverage", "lowest given a", worst.lowest_run(cube, axes)))
    for key, heading, found in searches:
        columns.append(rows.coverage(key, heading, found, _failures_at(cube, found, axes)))
        columns.append(_places(rows, f"{key}_at", "at", found, axes))
    if (cube[f"{prefix}failure_rate"] > 0).any():
        found = worst.lowest(worst.overall(cube, failed_as_missed=True), cases)
        columns.append(rows.coverage("lowest_coverage_failed_as_missed", "lowest, failed as missed", found))
    for name, heading in (("failure_rate", "most failed"), ("fallback_rate", "most fallback")):
        most = cube[prefix + name].max([axis for axis in cube[prefix + name].dims if axis != "ci_method"])
        columns.append(Column(f"highest_{name}", heading if most.any() else "", rows.values(most), is_rate=True))
    has_choice = cubes.has_several_bins(cube) or any(cube.sizes[axis] > 1 for axis in cases)
    notes = [f"Each place is {_HALVES}"] * has_choice + remarks(cube)
    if "quadrature_coverage" in cube and (count := int(disagreements(cube).sum())):
        notes.append(f"DISAGREE: simulation and quadrature differ in {count:,} rows of the table of bins.")
    return Table(
        cube.attrs["title"],
        caption_of(cube, "Lowest coverage of {level}sets over the grid in per cent"),
        columns,
        notes,
        1,
    )
