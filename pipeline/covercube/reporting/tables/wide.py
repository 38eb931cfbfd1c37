"""The table of a paper: some axes down the side, others across, and under each of those some measures."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from covercube.errors import InputError, shown, suggest
from covercube.methods.titles import title_of
from covercube.plugins.traits import Traits
from covercube.reporting import cubes
from covercube.reporting.cubes import Cube
from covercube.reporting.formats import Column, Table, decimals_for
from covercube.reporting.measures import Measure, heading_of, is_about_coverage, measure
from covercube.reporting.remarks import cautions, infinite_errors, kinds, percent
from covercube.reporting.tables.rows import TableRows

Names = Sequence[str] | str | None
_MOST_COLUMNS = 500


def _listed(names: Names) -> list[str]:
    return [name.strip() for name in (names.split(",") if isinstance(names, str) else names or ()) if name.strip()]


def wide_table(cube: Cube, rows: Names, columns: Names, measures: Names, level: float | None) -> Table:
    """An axis that is not named goes down the side if it has several levels, so no cell is left out or averaged."""
    down, across = ([_axis(cube, name) for name in _listed(names)] for names in (rows, columns))
    if twice := [axis for axis in (*down, *across) if [*down, *across].count(axis) > 1]:
        raise InputError(f'the rows and columns name "{twice[0]}" twice. Keep one.')
    if "level" not in (*down, *across) or level is not None:
        cube = cube.sel(level=[cubes.choose_level(cube, level)])
    chosen = [measure(cube, name) for name in dict.fromkeys(_listed(measures) or _usual_measures(cube))]
    dimensions = dict.fromkeys(str(axis) for one in chosen for axis in one.values.dims)
    if columns is None and "ci_method" in dimensions and "ci_method" not in down:
        across = ["ci_method"]
    unnamed = [axis for axis in dimensions if axis not in (*down, *across)]
    down += [axis for axis in unnamed if cube.sizes[axis] > 1]
    fixed = [axis for axis in unnamed if axis not in down]
    if math.prod(cube.sizes[axis] for axis in across) * len(chosen) > _MOST_COLUMNS:
        raise InputError(f"the table would have over {_MOST_COLUMNS} columns. Move an axis to the rows.")

    side = TableRows(cube, down)
    table = side.labels()
    for place in np.ndindex(*(cube.sizes[axis] for axis in across)):
        at = dict(zip(across, place, strict=True))
        levels = {axis: cube[axis].values.tolist()[index] for axis, index in at.items()}
        for one in chosen if measures else _suited(cube, chosen, levels.get("ci_method")):
            table += _columns(side, one, at | dict.fromkeys(fixed, 0), levels, len(chosen) > 1)
    cell = {axis: cube[axis].item() for axis in fixed if axis in cubes.case_axes(cube)}
    caption = [
        _subject(cube, chosen),
        *([cubes.describe_cell(cube, cell)] if cell else []),
        cubes.describe_counts(cube),
    ]
    methods = cubes.methods_of(cube) if "ci_method" in dimensions else []
    return Table(cube.attrs["title"], "; ".join(caption) + ".", table, _notes(cube, chosen), min(len(down), 1), methods)


def _usual_measures(cube: Cube) -> list[str]:
    has_intervals = len(cubes.pure_tests(cube)) < cube.sizes["ci_method"]
    has_tests = "rejection_rate" in cube and bool(cube.rejection_rate.notnull().any())
    return ["coverage"] * has_intervals + ["rejection_rate"] * has_tests


def _suited(cube: Cube, usual: Sequence[Measure], method: str | None) -> Sequence[Measure]:
    """Under a method's heading, an interval has no column for a rejection rate, and a test none for a coverage."""
    if method is None or len(usual) == 1:
        return usual
    traits = cubes.traits(cube).get(method, Traits.NONE)
    has = {"coverage": method not in cubes.pure_tests(cube), "rejection_rate": traits.is_test}
    return [one for one in usual if has[one.name]]


def _axis(cube: Cube, name: str) -> str:
    axis = "ci_method" if name == "method" else cubes.axis_key(cube, name)
    if axis not in cube.dims or (axis == "a" and cubes.is_binned(cube)):
        known = [*cubes.case_axes(cube), "method", "level"]
        raise InputError(f'"{name}" is not an axis of these measures. {suggest(name, known)}')
    return axis


def _columns(
    side: TableRows, one: Measure, at: dict[str, int], levels: dict[str, Any], is_spanned: bool
) -> list[Column]:
    """The measure, and for CSV and JSON the share of failures behind it, if the table has any."""
    values = side.values(one.values.isel(at, missing_dims="ignore"))
    errors = None if one.errors is None else side.values(one.errors.isel(at, missing_dims="ignore"))
    key = " ".join(
        [
            one.name,
            *(shown(value) if isinstance(value, str) else f"{axis}={shown(value)}" for axis, value in levels.items()),
        ]
    )
    words = [
        title_of(value) if axis.endswith("method") else cubes.describe_cell(side.cube, {axis: value})
        for axis, value in levels.items()
    ]
    heading = ", ".join(words)
    column = Column(
        key,
        one.heading if is_spanned or not heading else heading,
        values,
        errors,
        is_exact=one.values.dtype.kind == "i",
        words=_words(one, values),
        span=heading if is_spanned else "",
    )
    if is_about_coverage(one.name):
        is_test = side.cube.ci_method.isin(cubes.pure_tests(side.cube))
        column = replace(column, hidden=side.values(is_test.isel(at, missing_dims="ignore")))
    if one.left_out is None or not (one.left_out > 0).any():
        return [column]
    shares = side.values(one.left_out.isel(at, missing_dims="ignore"))
    marks = [
        f" ({percent(share)} failed)" if share == 1 or (share > 0 and not math.isnan(value)) else ""
        for value, share in zip(values, shares, strict=True)
    ]
    return [replace(column, marks=marks), Column(f"{key}_failed", "", shares)]


def _words(one: Measure, values: list[float]) -> list[str] | None:
    """All of a measure has the decimals of its typical Monte Carlo error."""
    if one.errors is None or not (positive := one.errors.values[one.errors.values > 0]).size:
        if not one.is_rate:
            return None
        return ["-" if math.isnan(value) else f"{100 * value:.3g}" for value in values]
    scale = 100 if one.is_rate else 1
    decimals = max(decimals_for(2 * scale * float(np.median(positive))), 1 if one.is_rate else 0)
    if decimals > 9:
        return None
    return ["-" if math.isnan(value) else f"{round(scale * value, decimals) + 0.0:.{decimals}f}" for value in values]


def _subject(cube: Cube, chosen: Sequence[Measure]) -> str:
    words = ", ".join(f"{one.heading} in per cent" if one.is_rate else one.heading for one in chosen)
    has_level = cube.sizes["level"] == 1 and any("level" in one.values.dims for one in chosen)
    at_level = f", at the {100 * cube.level.item():g}% level" if has_level else ""
    return words[0].upper() + words[1:] + at_level


def _notes(cube: Cube, chosen: Sequence[Measure]) -> list[str]:
    largest = [
        f"{(100 if one.is_rate else 1) * float(one.errors.max()):.2g} for {one.heading}"
        for one in chosen
        if one.errors is not None and one.errors.notnull().any()
    ]
    notes = cautions(cube) + [f"Monte Carlo errors are at most {', '.join(largest)}."] * bool(largest) + kinds(cube)
    if any(one.heading == heading_of("model_se") for one in chosen):
        notes += infinite_errors(cube)
    lacks_lengths = any(one.name.endswith("length") and one.values.isnull().any() for one in chosen)
    if lacks_lengths and not cubes.study_tables(cube)["sets"]:
        notes.append("A method that gives only p-values, as the built-in ones do, has lengths only with sets = true.")
    if any(one.left_out is not None and (one.left_out > 0).any() for one in chosen):
        notes.append("failed: the share of the cell's samples without an answer. The figure is among the others.")
    return notes
