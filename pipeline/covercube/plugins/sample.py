"""What a user's own function is given: one fitted sample, or many at once."""

import copy
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from covercube.numerics.arrays import Array

Function = TypeVar("Function", bound=Callable[..., Any])
# A function sees the samples in groups of this many, which start at its multiples.
GROUP = 256


def vectorised(function: Function) -> Function:
    """Mark a method or ancillary that takes many samples at once.

    Its Sample then holds arrays with one row per replication, and it returns an array of p-values, or a
    pair of arrays of lower and upper limits.
    """
    function.covercube_vectorised = True  # type: ignore[attr-defined]
    return function


def is_vectorised(function: Callable[..., Any]) -> bool:
    if isinstance(function, partial) and is_vectorised(function.func):
        return True
    return bool(getattr(function, "covercube_vectorised", False))


class Group:
    """Some fitted samples, of which only what a function asks for is computed."""

    def __init__(
        self, fit: Any, start: int, rewind: Callable[[int], np.random.Generator], levels: Sequence[float]
    ) -> None:
        self.fit = fit
        self.levels = tuple(levels)
        self.rows = slice(start, start + GROUP)
        self.rewind = rewind
        self.replications = fit.replications[self.rows]
        self.read_level = False
        self.read_value = False

    @cached_property
    def data(self) -> Any:
        return self.fit.data(self.rows)

    @cached_property
    def errors(self) -> Array:
        return np.asarray(self.fit.wald()[1][self.rows])

    @cached_property
    def estimates(self) -> dict[str, Array]:
        return {name: values[self.rows] for name, values in self.fit.estimates.items()}


class Sample:
    """What a user's own method or ancillary is given. `sample["x"]` is short for `sample.data["x"]`."""

    __slots__ = ("_data", "_group", "_level", "_rng", "_row", "_value")

    def __init__(self, group: Group, row: int | slice, value: float, level: float) -> None:
        self._group = group
        self._row = row
        self._level = level
        self._data: Any = None
        self._rng: np.random.Generator | None = None
        self._value = value

    @property
    def value(self) -> float:
        """The value that is under test: in a study, the method's truth. A p-value that ignores it is a test."""
        self._group.read_value = True
        return self._value

    @property
    def data(self) -> Any:
        """The raw data as a dict of columns, or whatever a user's own simulator returned. Yours to change."""
        if self._data is None:
            data = self._group.data
            if isinstance(data, dict):
                self._data = {name: column[self._row].copy() for name, column in data.items()}
            else:
                self._data = copied(data[self._row]) if isinstance(self._row, int) else _stack(data[self._row])
        return self._data

    def __getitem__(self, name: str) -> Any:
        return self.data[name]

    @property
    def level(self) -> float:
        """The confidence level that an interval should have."""
        self._group.read_level = True
        return self._level

    @property
    def levels(self) -> tuple[float, ...]:
        """All the levels, in increasing order. An Answer's `limits` has a pair for each."""
        # Of several, the limits themselves show whether they follow them.
        self._group.read_level |= len(self._group.levels) == 1
        return self._group.levels

    @property
    def estimate(self) -> Any:
        """The estimate of the interest parameter."""
        return self._group.fit.estimate[self._group.rows][self._row].copy()

    @property
    def standard_error(self) -> Any:
        """Its standard error, from the observed information."""
        return self._group.errors[self._row].copy()

    @property
    def estimates(self) -> dict[str, Any]:
        """The estimate of every parameter."""
        return {name: values[self._row].copy() for name, values in self._group.estimates.items()}

    @property
    def ancillary(self) -> Any:
        return self._group.fit.ancillary[self._group.rows][self._row].copy()

    @property
    def n(self) -> int:
        if "n" not in (cell := self._group.fit.design.cell).values:
            raise AttributeError("this study has no n. Add it to [grid] or [settings]")
        return int(cell.n)

    @property
    def settings(self) -> dict[str, Any]:
        """The cell's settings and swept values, with those of its scenario."""
        return dict(self._group.fit.design.cell.settings)

    @property
    def rng(self) -> np.random.Generator:
        """A generator that depends only on the seed, the cell, the replication and the function's name."""
        if self._rng is None:
            first = self._row if isinstance(self._row, int) else self._row.start
            self._rng = self._group.rewind(self._group.replications[first])
        return self._rng


def copied(data: Any) -> Any:
    if isinstance(data, np.ndarray):
        return data.copy()
    return {key: copied(value) for key, value in data.items()} if type(data) is dict else copy.deepcopy(data)


def _stack(samples: Sequence[Any]) -> Any:
    """A row for each sample. Objects, and arrays that differ in length, stay in an array of objects."""
    if isinstance(samples[0], dict):
        return {name: _stack([sample[name] for sample in samples]) for name in samples[0]}
    if isinstance(samples[0], np.ma.MaskedArray):
        return np.ma.array(list(samples))
    if isinstance(samples[0], int | float | str | np.generic | np.ndarray | list | tuple):
        with suppress(ValueError):
            return np.array(list(samples))
    return np.fromiter(map(copied, samples), object, len(samples))
