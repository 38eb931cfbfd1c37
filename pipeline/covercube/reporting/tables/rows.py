"""Turn variables of a cube into the columns of a table."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from covercube.methods.titles import title_of
from covercube.reporting import cubes, worst
from covercube.reporting.cubes import Cube
from covercube.reporting.formats import Column
from covercube.reporting.measures import is_about_coverage
from covercube.reporting.remarks import FAILURE_MARK

_SHAPES = {"unbounded_rate": "unbounded", "empty_rate": "empty", "disjoint_rate": "in pieces"}


class TableRows:
    """One row for each combination of `axes`, from which columns are made."""

    def __init__(self, cube: Cube, axes: Sequence[str]) -> None:
        self.cube = cube
        self.sizes = {axis: cube.sizes[axis] for axis in axes}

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
            elif axis in ("ci_method", "other_method", "density"):
                names = self.values(axis)
                columns.append(Column(axis, heading, names, words=list(map(title_of, names))))
            else:
                columns.append(
                    Column(
                        axis,
                        "" if axis == "level" and self.sizes[axis] == 1 else heading,
                        self.values(axis),
                        is_exact=True,
                    )
                )
        return columns

    def column(self, key: str, heading: str, rate: bool = True, exact: bool = False) -> Column:
        errors = self.values(f"{key}_se") if f"{key}_se" in self.cube else None
        return Column(key, heading, self.values(key), errors, rate, exact)

    def of_answers(self, prefix: str, name: str, heading: str, rate: bool = True) -> Column:
        """A measure that is among the samples that a method answered."""
        column = self.marked(self.column(prefix + name, heading, rate), self.cube[f"{prefix}failure_rate"])
        return self.unless_test(column) if is_about_coverage(name) else column

    def marked(self, column: Column, failure_rate: Any) -> Column:
        pairs = zip(column.values, self.values(failure_rate), strict=True)
        return replace(
            column, marks=[FAILURE_MARK if rate > 0 and not np.isnan(value) else "" for value, rate in pairs]
        )

    def unless_test(self, column: Column) -> Column:
        """The cube has a test's coverage if the study has one truth, but nothing says that this is its hypothesis."""
        tests = cubes.pure_tests(self.cube)
        axes = [axis for axis in ("ci_method", "other_method") if axis in self.sizes]
        hidden = [bool(set(names) & set(tests)) for names in zip(*map(self.values, axes), strict=True)]
        return replace(column, hidden=hidden, heading="" if tests and all(hidden) else column.heading)

    def coverage(self, key: str, heading: str, found: Cube, failure_rate: Any = None) -> Column:
        column = Column(key, heading, self.values(found.coverage), self.values(found.coverage_se), is_rate=True)
        return self.unless_test(column if failure_rate is None else self.marked(column, failure_rate))

    def failed_as_missed(self, prefix: str) -> Column:
        heading = "failed as missed" if (self.cube[f"{prefix}failure_rate"] > 0).any() else ""
        return self.coverage(f"{prefix}coverage_failed_as_missed", heading, worst.failed_as_missed(self.cube, prefix))

    def distance(self, prefix: str) -> Column:
        """That of the p-values from uniform. Beside the coverage of limits, a test's would seem to be theirs."""
        traits = cubes.traits(self.cube)
        hidden = [name in traits and traits[name].is_test_with_limits for name in self.values("ci_method")]
        return replace(self.column(f"{prefix}ks", "KS", rate=False), hidden=hidden)

    def rejections(self, prefix: str) -> list[Column]:
        has_tests = f"{prefix}rejection_rate" in self.cube and self.cube[f"{prefix}rejection_rate"].notnull().any()
        return [self.of_answers(prefix, "rejection_rate", "rejection rate")] if has_tests else []

    def extras(self, prefix: str) -> list[Column]:
        """What a study has beyond coverage. A rate that is always 0 is left to CSV and JSON."""
        cube = self.cube
        columns = []
        if f"{prefix}power" in cube:
            columns.append(self.of_answers(prefix, "power", "power"))
        if f"{prefix}mean_length" in cube:
            columns.append(self.column(f"{prefix}mean_length", "", rate=False))
        if f"{prefix}median_length" in cube:
            columns.append(self.of_answers(prefix, "median_length", "median length", rate=False))
        for name, heading in (_SHAPES | {"failure_rate": "failed", "fallback_rate": "fallback"}).items():
            if prefix + name in cube:
                columns.append(self.column(prefix + name, heading if (cube[prefix + name] > 0).any() else ""))
        return columns


def rates_caption(cube: Cube, qualifier: str = "") -> str:
    """For a table of coverages, of rejection rates, or of both."""
    subjects = []
    if len(cubes.pure_tests(cube)) < cube.sizes["ci_method"]:
        subjects.append("coverage of {level}sets")
    if "rejection_rate" in cube and cube.rejection_rate.notnull().any():
        size = f" at {100 * (1 - float(cube.level[0])):.4g}%" if cube.sizes["level"] == 1 else ""
        subjects.append(f"rejection rate of tests{size}")
    text = f"{' and '.join(subjects)} in per cent{qualifier}"
    return caption_of(cube, text[0].upper() + text[1:])


def caption_of(cube: Cube, text: str) -> str:
    level = f"{100 * float(cube.level[0]):g}% " if cube.sizes["level"] == 1 else ""
    return f"{text.format(level=level)}, ± one Monte Carlo error. {cubes.describe_counts(cube)}."
