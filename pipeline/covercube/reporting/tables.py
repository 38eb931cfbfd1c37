"""The tables of a study."""

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from covercube.aggregation.pooling import undefined_bin
from covercube.errors import InputError, suggest
from covercube.reporting import cubes, worst
from covercube.reporting.cubes import Cube
from covercube.reporting.formats import Column, Table

# Simulation and quadrature disagree beyond this many standard errors, plus the quadrature's own error.
_DISAGREEMENT, _QUADRATURE_ERROR = 4.0, 2e-4
_MOST_CLOSING_ROWS = 150
_SHAPES = {"unbounded_rate": "unbounded", "empty_rate": "empty", "disjoint_rate": "in pieces"}


class _Rows:
    """One row for each combination of `axes`, from which columns are made."""

    def __init__(self, cube: Cube, axes: Sequence[str]) -> None:
        self.cube, self.sizes = cube, {axis: cube.sizes[axis] for axis in axes}

    def values(self, array: Any) -> list[Any]:
        array = self.cube[array] if isinstance(array, str) else array
        return list(array.variable.set_dims(self.sizes).values.ravel().tolist())

    def labels(self) -> list[Column]:
        """A level is left to the caption where there is only one."""
        columns = []
        for axis in self.sizes:
            heading = {"ci_method": "method", "other_method": "less", "other_theta": "other"}.get(axis, axis)
            if axis == "a" and (self.cube.a_lower != self.cube.a_upper).any():
                columns.append(
                    Column(
                        "bin",
                        "bin",
                        self.values(self.cube.a.copy(data=np.array(cubes.bin_labels(self.cube)))),
                    )
                )
                columns += [Column(name, "", self.values(name), is_exact=True) for name in ("a", "a_lower", "a_upper")]
            else:
                columns.append(
                    Column(
                        axis,
                        heading * (axis != "level" or self.sizes[axis] > 1),
                        self.values(axis),
                        is_exact=True,
                    )
                )
        return columns

    def column(self, key: str, heading: str, rate: bool = True, exact: bool = False) -> Column:
        errors = self.values(f"{key}_se") if f"{key}_se" in self.cube else None
        return Column(key, heading, self.values(key), errors, rate, exact)

    def coverage(self, key: str, heading: str, found: Cube) -> Column:
        return Column(key, heading, self.values(found.coverage), self.values(found.coverage_se), is_rate=True)

    def failed_as_missed(self, prefix: str) -> Column:
        heading = "failed as missed" if (self.cube[f"{prefix}failure_rate"] > 0).any() else ""
        return self.coverage(f"{prefix}coverage_failed_as_missed", heading, worst.failed_as_missed(self.cube, prefix))

    def extras(self, prefix: str) -> list[Column]:
        """What a study has beyond coverage. A rate that is always 0 is left to CSV and JSON."""
        cube, columns = self.cube, []
        if f"{prefix}power" in cube:
            columns.append(self.column(f"{prefix}power", "power"))
        if f"{prefix}median_length" in cube:
            columns.append(self.column(f"{prefix}median_length", "median length", rate=False))
        for name, heading in (_SHAPES | {"failure_rate": "failed", "fallback_rate": "fallback"}).items():
            if prefix + name in cube:
                columns.append(self.column(prefix + name, heading * bool((cube[prefix + name] > 0).any())))
        return columns


def _caption(cube: Cube, text: str) -> str:
    level = f"{100 * float(cube.level[0]):g}% " if cube.sizes["level"] == 1 else ""
    return f"{text.format(level=level)}, ± one Monte Carlo error. {cube.attrs['replications']:,} replications per cell."


def _places(rows: _Rows, found: Cube, axes: Sequence[str]) -> list[str]:
    """Where each row's worst coverage is, in words."""
    varying = [axis for axis in axes if rows.cube.sizes[axis] > 1]
    parts = [[cubes.describe_cell(rows.cube, {axis: value}) for value in rows.values(found[axis])] for axis in varying]
    if "lower" in found:
        parts.append(list(map(cubes.describe_bin, rows.values(found.lower), rows.values(found.upper))))
    return [
        "" if math.isnan(value) else ", ".join(words)
        for value, *words in zip(rows.values(found.coverage), *parts, strict=True)
    ]


def _coverage(cube: Cube) -> Table:
    if not cubes.has_all_bins(cube):
        return _bins(cube)
    axes = cubes.cell_axes(cube)
    rows, found = _Rows(cube, [*axes, "level", "ci_method"]), worst.worst_bins(cube)
    binned = cubes.has_several_bins(cube)
    columns = [
        *rows.labels(),
        rows.column("marginal_coverage", "marginal" if binned else "coverage"),
        rows.failed_as_missed("marginal_"),
        rows.coverage("worst_bin_coverage", "worst bin" if binned else "", found),
        Column("worst_bin", "which is" if binned else "", _places(rows, found, [])),
    ]
    notes = []
    if binned:
        notes.append(
            f"The worst bin of a ({cube.attrs['ancillary']}) has at least {cubes.well_filled(cube):,} answers, "
            "or else all that there are. A thinner one is pooled with its neighbours."
        )
    if cubes.has_undefined(cube):
        columns.append(rows.coverage("undefined_a_coverage", "a undefined", undefined_bin(cube)))
    columns += [
        rows.column("marginal_lower_miss", "" if binned else "too low"),
        rows.column("marginal_upper_miss", "" if binned else "too high"),
        rows.column("marginal_ks", "KS", rate=False),
        rows.column("marginal_ks_pvalue", ""),
        rows.column("marginal_answered_count", "", exact=True),
        *rows.extras("marginal_"),
    ]
    caption = _caption(cube, "Coverage of {level}sets in per cent")
    return Table(cube.attrs["title"], caption, columns, notes + remarks(cube), len(axes) + 1)


def disagreements(cube: Cube) -> Any:
    """Where the simulated coverage is too far from that by quadrature."""
    exact, count = cube.quadrature_coverage, cube.answered_count
    return (
        abs(cube.coverage - exact)
        > _DISAGREEMENT * np.sqrt(exact * (1 - exact) / count) + 3 / count + _QUADRATURE_ERROR
    )


def _bins(cube: Cube) -> Table:
    axes = cubes.cell_axes(cube)
    rows, notes = _Rows(cubes.with_undefined_bin(cube), [*axes, "level", "a", "ci_method"]), remarks(cube)
    columns = [
        *rows.labels(),
        rows.column("answered_count", "answers" * cubes.is_binned(cube), exact=True),
        rows.column("coverage", "coverage"),
        rows.failed_as_missed(""),
    ]
    if "quadrature_coverage" in cube:
        flags = ["DISAGREE" * flag for flag in rows.values(disagreements(cube))]
        columns += [
            rows.column("quadrature_coverage", "quadrature"),
            Column("check", "check" * any(flags), flags),
        ]
        if any(flags):
            notes.append(
                "DISAGREE: simulation and quadrature differ by over four standard errors. Trust neither figure."
            )
    columns += [rows.column(name, "") for name in ("coverage_lower", "coverage_upper")]
    columns += [rows.column("lower_miss", "too low"), rows.column("upper_miss", "too high")]
    columns += [rows.column("ks", "KS", rate=False), rows.column("ks_pvalue", ""), *rows.extras("")]
    caption = _caption(cube, "Coverage of {level}sets in per cent given the ancillary a")
    return Table(cube.attrs["title"], caption, columns, notes, len(axes) + 2)


def _methods(cube: Cube) -> Table:
    axes, rows = cubes.cell_axes(cube), _Rows(cube, ["level", "ci_method"])
    columns, prefix = rows.labels(), cubes.overall_prefix(cube)
    searches = []
    if cubes.is_binned(cube):
        searches.append(("lowest_marginal_coverage", "lowest marginal", worst.marginal(cube)))
    if cubes.has_several_bins(cube) or not cubes.is_binned(cube):
        searches.append(("lowest_coverage", "lowest given a", worst.worst_bins(cube)))
    for key, heading, candidates in searches:
        found = worst.lowest_over(candidates, axes)
        places = _places(rows, found, axes)
        columns += [rows.coverage(key, heading, found), Column(f"{key}_at", "at" if any(places) else "", places)]
    if (cube[f"{prefix}failure_rate"] > 0).any():
        found = worst.lowest_over(worst.failed_as_missed(cube, prefix), cubes.case_axes(cube))
        columns.append(rows.coverage("lowest_coverage_failed_as_missed", "lowest, failed as missed", found))
    for name, heading in (("failure_rate", "most failed"), ("fallback_rate", "most fallback")):
        most = cube[prefix + name].max([axis for axis in cube[prefix + name].dims if axis != "ci_method"])
        columns.append(Column(f"highest_{name}", heading * bool(most.any()), rows.values(most), is_rate=True))
    notes = remarks(cube)
    if "quadrature_coverage" in cube and (count := int(disagreements(cube).sum())):
        notes.append(f"DISAGREE: simulation and quadrature differ in {count:,} rows of the table of bins.")
    return Table(
        cube.attrs["title"],
        _caption(cube, "Lowest coverage of {level}sets over the grid in per cent"),
        columns,
        notes,
        1,
    )


def _estimates(cube: Cube) -> Table:
    rows = _Rows(cube, list(cube.bias.dims))
    moments = [
        rows.column(key, heading, False)
        for key, heading in (("bias", "bias"), ("empirical_se", "empirical SE"), ("rmse", "RMSE"))
    ]
    robust = [rows.column("median_bias", "median bias", False), rows.column("estimate_iqr", "IQR", False)]
    lost = bool((cube.finite_count < cube.attrs["replications"]).any())
    notes = ["Bias, empirical SE and RMSE are over the finite estimates only."] * lost
    if not cube.attrs["estimator_has_moments"]:
        notes.append("This estimator has no moments: its bias, empirical SE and RMSE do not settle. Quote the medians.")
    columns = [
        *rows.labels(),
        *(moments + robust if cube.attrs["estimator_has_moments"] else robust + moments),
    ]
    columns.append(rows.column("finite_count", "finite" * lost, exact=True))
    return Table(cube.attrs["title"], _caption(cube, "Performance of the estimate"), columns, notes)


def _differences(cube: Cube) -> Table:
    axes = [axis for axis in cube.coverage_difference.dims if axis not in ("ci_method", "other_method", "level")]
    rows, order = (
        _Rows(cube, [*axes, "level", "ci_method", "other_method"]),
        cube.other_method.values.tolist(),
    )
    pairs = zip(rows.values("ci_method"), rows.values("other_method"), strict=True)
    kept = [place for place, (one, other) in enumerate(pairs) if order.index(one) > order.index(other)]
    columns = [
        replace(
            one,
            values=[one.values[place] for place in kept],
            errors=one.errors and [one.errors[place] for place in kept],
        )
        for one in (*rows.labels(), rows.column("coverage_difference", "difference"))
    ]
    notes = ["Both methods see the same samples, so the error is that of a paired difference."]
    return Table(
        cube.attrs["title"],
        _caption(cube, "Difference in coverage of {level}sets in points"),
        columns,
        notes,
        len(axes) + 1,
    )


def _densities(cube: Cube) -> Table:
    axes = cubes.cell_axes(cube)
    rows = _Rows(cube, [*axes, "a", "density"])
    columns = [
        *rows.labels(),
        rows.column("bin_count", "count", exact=True),
        rows.column("density_ks", "KS", rate=False),
    ]
    notes = ["Noise alone stays below 1.36 / √count in 95% of cases."]
    return Table(cube.attrs["title"], "KS distance of the estimates from each density.", columns, notes, len(axes))


def _ancillary(cube: Cube) -> Table:
    rows = _Rows(cube, [*cubes.cell_axes(cube)[1:], "theta", "other_theta"])
    notes = [
        f"If a is ancillary, the distance stays below {1.36 * math.sqrt(2 / cube.attrs['replications']):.2g} in 95% "
        "of cases."
    ]
    columns = [*rows.labels(), rows.column("ancillary_ks", "KS", rate=False)]
    return Table(
        cube.attrs["title"],
        "KS distance between the laws of a at two values of theta.",
        columns,
        notes,
        len(rows.sizes) - 1,
    )


def remarks(cube: Cube) -> list[str]:
    """What a reader must know about the failures, fallbacks and messages of the methods."""
    prefix, notes = cubes.overall_prefix(cube), list(json.loads(cube.attrs.get("doubts", "[]")))
    if (cube[f"{prefix}failure_rate"] > 0).any():
        notes.append(
            'failed: per cent of replications without an answer. Coverage is among the others; "failed as missed" '
            "counts them as misses. Compare methods by that."
        )
    if cubes.has_undefined(cube):
        most = 100 * float(cube.unbinned_count.max()) / cube.attrs["replications"]
        notes.append(
            f"a undefined: up to {most:.3g}% of a cell's samples have no ancillary, as when a maximum lies at an edge. "
            "They form a bin of their own."
        )
    if (cube[f"{prefix}fallback_rate"] > 0).any():
        notes.append(
            "fallback: per cent in which r stood in, as the adjustment was undefined or a maximum lay at an edge."
        )
    for place, name in enumerate(cubes.methods_of(cube)):
        own = cube[[f"{prefix}answered_count", f"{prefix}ks"]].isel(ci_method=place)
        if not own[f"{prefix}answered_count"].any():
            notes.append(f"{name} never answered, so it has no coverage.")
        elif own[f"{prefix}ks"].isnull().all():
            notes.append(f"{name} gives limits but no p-value, so it has no KS distance.")
    if not cube.finite_count.any() and (
        cube[f"{prefix}ks"].notnull().any() or not cube[f"{prefix}answered_count"].any()
    ):
        notes.append(
            "The simulator has no [model] estimate. A p-value's tails and sets need one, as does sample.estimate."
        )
    for entry in json.loads(cube.attrs.get("notes", "[]")):
        at = ",".join(f"{name}={value:.14g}" for name, value in entry["at"].items())
        notes.append(
            f"{entry['function']}: {entry['count']:,} {entry['kind']}{'s' * (entry['count'] > 1)} like "
            f'"{entry["message"]}". '
            f"To see the first: covercube replay FOLDER --at {at} --replication {entry['replication']}"
        )
    return notes


# Each table, with the variable that it needs and what a study must have for that.
TABLES: dict[str, tuple[Callable[[Cube], Table], str, str]] = {
    "coverage": (_coverage, "coverage", ""),
    "bins": (_bins, "coverage", ""),
    "methods": (_methods, "coverage", ""),
    "estimates": (_estimates, "bias", "an estimate"),
    "differences": (_differences, "coverage_difference", 'keep = "replications"'),
    "densities": (
        _densities,
        "density_ks",
        "[ancillary] given, a density method or one endogenous regressor",
    ),
    "ancillary": (
        _ancillary,
        "ancillary_ks",
        "bins rather than given values, and at most 128 values of theta",
    ),
}


def build_table(cube: Cube, name: str | None, level: float | None, all_levels: bool = False) -> Table:
    if (name := name or "coverage") not in TABLES:
        raise InputError(f'"{name}" is not a table. {suggest(name, TABLES)}')
    build, variable, need = TABLES[name]
    if variable not in cube:
        raise InputError(f'these results have no table "{name}". It needs {need}.')
    return build(cube if all_levels and level is None else cube.sel(level=[cubes.choose_level(cube, level)]))


def row_count(cube: Cube) -> int:
    """The length of the table of coverage at one level."""
    return int(cube.coverage.size // cube.sizes["level"] // (cube.sizes["a"] if cubes.is_binned(cube) else 1))


def closing_table(cube: Cube) -> Table:
    """What a run ends with: every cell, or for a large grid each method's worst."""
    if row_count(cube) <= _MOST_CLOSING_ROWS:
        return build_table(cube, "coverage", None)
    table = build_table(cube, "methods", None)
    return replace(table, notes=[*table.notes, "`covercube show FOLDER` prints every cell."])
