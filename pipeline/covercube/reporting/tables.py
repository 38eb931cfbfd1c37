"""The tables of a study."""

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from covercube.errors import InputError, suggest
from covercube.reporting import cubes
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
            if axis == "a" and cubes.is_binned(self.cube):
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


def _worst(cube: Cube, over: Sequence[str], prefix: str = "") -> Cube:
    """The cube at the lowest coverage along these axes, among well-filled bins. Coverage is NaN if there is none."""
    usable = cube[f"{prefix}coverage"].where(
        cube[f"{prefix}answered_count"] >= (1 if prefix else cubes.well_filled(cube))
    )
    places = usable.fillna(2).argmin(list(over))
    found = cube[[f"{prefix}coverage_se"]].assign({f"{prefix}coverage": usable}).isel(places)
    return found.where(found[f"{prefix}coverage"].notnull())


def _places(rows: _Rows, found: Cube, axes: Sequence[str], key: str) -> list[str]:
    """Where each row's worst coverage is, in words."""
    varying = [axis for axis in axes if axis != "a" and rows.cube.sizes[axis] > 1]
    parts = [[cubes.describe_cell(rows.cube, {axis: value}) for value in rows.values(found[axis])] for axis in varying]
    if "a" in axes:
        parts.append(list(map(cubes.describe_bin, rows.values(found.a_lower), rows.values(found.a_upper))))
    return [
        "" if math.isnan(value) else ", ".join(words)
        for value, *words in zip(rows.values(found[key]), *parts, strict=True)
    ]


def _coverage(cube: Cube) -> Table:
    if not cubes.has_all_bins(cube):
        return _bins(cube)
    axes = cubes.cell_axes(cube)
    rows, worst = _Rows(cube, [*axes, "level", "ci_method"]), _worst(cube, ["a"])
    binned, hidden = bool(cube.sizes["a"] > 1), rows.values(worst.coverage > cube.marginal_coverage + 1e-12)
    places = zip(_places(rows, worst, ["a"], "coverage"), hidden, strict=True)
    columns = [
        *rows.labels(),
        rows.column("marginal_coverage", "marginal" if binned else "coverage"),
        Column(
            "worst_bin_coverage",
            "worst bin" * binned,
            rows.values(worst.coverage),
            rows.values(worst.coverage_se),
            True,
        ),
        Column("worst_bin", "which is" * binned, [text + " (thin bins are worse)" * flag for text, flag in places]),
        rows.column("marginal_lower_miss", "" if binned else "too low"),
        rows.column("marginal_upper_miss", "" if binned else "too high"),
        rows.column("marginal_ks", "KS", rate=False),
        rows.column("marginal_ks_pvalue", ""),
        rows.column("marginal_answered_count", "", exact=True),
        *rows.extras("marginal_"),
    ]
    notes = [
        f"The worst bin of a ({cube.attrs['ancillary']}) is among those with at least {cubes.well_filled(cube):,} "
        "answers."
    ] * binned
    return Table(
        cube.attrs["title"],
        _caption(cube, "Coverage of {level}sets in per cent"),
        columns,
        notes + remarks(cube),
        len(axes) + 1,
    )


def disagreements(cube: Cube) -> Any:
    """Where the simulated coverage is too far from that by quadrature."""
    exact, count = cube.quadrature_coverage, cube.answered_count
    return (
        abs(cube.coverage - exact)
        > _DISAGREEMENT * np.sqrt(exact * (1 - exact) / count) + 3 / count + _QUADRATURE_ERROR
    )


def _bins(cube: Cube) -> Table:
    axes = cubes.cell_axes(cube)
    rows, notes = _Rows(cube, [*axes, "level", "a", "ci_method"]), remarks(cube)
    columns = [
        *rows.labels(),
        rows.column("answered_count", "answers" * cubes.is_binned(cube), exact=True),
        rows.column("coverage", "coverage"),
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
    columns, prefix = rows.labels(), "marginal_" * cubes.is_binned(cube)
    searches = [("marginal_", axes, "lowest marginal")] * cubes.is_binned(cube)
    searches += [("", [*axes, "a"], "lowest given a")] * (cube.sizes["a"] > 1 or not cubes.is_binned(cube))
    for start, over, heading in searches:
        found, key = _worst(cube, over, start), f"{start}coverage"
        columns.append(Column(f"lowest_{key}", heading, rows.values(found[key]), rows.values(found[f"{key}_se"]), True))
        places = _places(rows, found, over, key)
        columns.append(Column(f"lowest_{key}_at", "at" * any(places), places))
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
    prefix, notes = "marginal_" * cubes.is_binned(cube), []
    if (cube[f"{prefix}failure_rate"] > 0).any():
        notes.append("failed: per cent of replications without an answer. Coverage is among the others.")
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
