"""Turn variables of a cube into the columns of a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from covercube.methods.titles import title_of
from covercube.reporting import cubes, worst
from covercube.reporting.cubes import Cube
from covercube.reporting.formats import Column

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

    def coverage(self, key: str, heading: str, found: Cube) -> Column:
        return Column(key, heading, self.values(found.coverage), self.values(found.coverage_se), is_rate=True)

    def failed_as_missed(self, prefix: str) -> Column:
        heading = "failed as missed" if (self.cube[f"{prefix}failure_rate"] > 0).any() else ""
        return self.coverage(f"{prefix}coverage_failed_as_missed", heading, worst.failed_as_missed(self.cube, prefix))

    def extras(self, prefix: str) -> list[Column]:
        """What a study has beyond coverage. A rate that is always 0 is left to CSV and JSON."""
        cube = self.cube
        columns = []
        if f"{prefix}power" in cube:
            columns.append(self.column(f"{prefix}power", "power"))
        if f"{prefix}mean_length" in cube:
            columns.append(self.column(f"{prefix}mean_length", "", rate=False))
        if f"{prefix}median_length" in cube:
            columns.append(self.column(f"{prefix}median_length", "median length", rate=False))
        for name, heading in (_SHAPES | {"failure_rate": "failed", "fallback_rate": "fallback"}).items():
            if prefix + name in cube:
                columns.append(self.column(prefix + name, heading if (cube[prefix + name] > 0).any() else ""))
        return columns


def caption_of(cube: Cube, text: str) -> str:
    level = f"{100 * float(cube.level[0]):g}% " if cube.sizes["level"] == 1 else ""
    return f"{text.format(level=level)}, ± one Monte Carlo error. {cubes.describe_counts(cube)}."
