"""Call a user's own function on samples, and keep what it answers, raises and warns of."""

import copy
import math
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from covercube.methods.base import Answer, Method, Pieces, Test
from covercube.methods.confidence_set import ConfidenceSet
from covercube.numerics.arrays import Array

Function = TypeVar("Function", bound=Callable[..., Any])
# A function sees the samples in groups of this many, which start at its multiples.
GROUP = 256
_MOST_NOTES = 12


def vectorised(function: Function) -> Function:
    """Mark a method or ancillary that takes many samples at once.

    Its Sample then holds arrays with one row per replication, and it returns an array of p-values, or a
    pair of arrays of lower and upper limits.
    """
    function.covercube_vectorised = True  # type: ignore[attr-defined]
    return function


def is_vectorised(function: Callable[..., Any]) -> bool:
    return bool(getattr(function, "covercube_vectorised", False))


@dataclass
class Notes:
    """Errors and warnings by kind, each with its count and its first example."""

    entries: dict[str, dict[str, Any]] = field(default_factory=dict)

    def add(self, kind: str, message: str, replication: int, count: int = 1) -> None:
        key = f"{kind} {re.sub(r'[-+]?[0-9][0-9.e+-]*', '#', message)[:80]}"
        if key not in self.entries and len(self.entries) >= _MOST_NOTES:
            key = f"{kind} (others)"
        entry = self.entries.setdefault(key, {"kind": kind, "count": 0, "replication": math.inf})
        entry["count"] += count
        if replication < entry["replication"]:
            entry.update(message=message[:300], replication=replication)

    def merge(self, other: Mapping[str, Mapping[str, Any]]) -> None:
        for entry in other.values():
            self.add(**entry)


class _Group:
    """Some fitted samples, of which only what a function asks for is computed."""

    def __init__(self, fit: Any, start: int, rewind: Callable[[int], np.random.Generator]) -> None:
        self.fit, self.rows, self.rewind = fit, slice(start, start + GROUP), rewind
        self.replications = fit.replications[self.rows]
        self.read_level = False

    @cached_property
    def data(self) -> Any:
        return self.fit.data(self.rows)

    @cached_property
    def errors(self) -> Array:
        return np.asarray(self.fit.wald("observed")[1][self.rows])

    @cached_property
    def estimates(self) -> dict[str, Array]:
        return {name: values[self.rows] for name, values in self.fit.estimates.items()}


class Sample:
    """What a user's own method or ancillary is given. `sample["x"]` is short for `sample.data["x"]`."""

    __slots__ = ("_data", "_group", "_level", "_rng", "_row", "value")

    def __init__(self, group: _Group, row: int | slice, value: float, level: float) -> None:
        self._group, self._row, self._level = group, row, level
        self._data: Any = None
        self._rng: np.random.Generator | None = None
        #: The value of the interest parameter that is under test.
        self.value = value

    @property
    def data(self) -> Any:
        """The raw data as a dict of columns, or whatever a user's own simulator returned. Yours to change."""
        if self._data is None:
            data = self._group.data
            if isinstance(data, dict):
                self._data = {name: column[self._row].copy() for name, column in data.items()}
            else:
                self._data = _copy(data[self._row]) if isinstance(self._row, int) else _stack(data)
        return self._data

    def __getitem__(self, name: str) -> Any:
        return self.data[name]

    @property
    def level(self) -> float:
        """The confidence level that an interval should have."""
        self._group.read_level = True
        return self._level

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
        return int(self._group.fit.design.cell.n)

    @property
    def settings(self) -> dict[str, float]:
        """The cell's settings and swept values."""
        return dict(self._group.fit.design.cell.values)

    @property
    def rng(self) -> np.random.Generator:
        """A generator that depends only on the seed, the cell, the replication and the function's name."""
        if self._rng is None:
            self._rng = self._group.rewind(self._group.replications[self._row if isinstance(self._row, int) else 0])
        return self._rng


def _copy(data: Any) -> Any:
    if isinstance(data, np.ndarray):
        return data.copy()
    return {key: _copy(value) for key, value in data.items()} if type(data) is dict else copy.deepcopy(data)


def _stack(samples: Sequence[Any]) -> Any:
    if isinstance(samples[0], dict):
        return {name: np.array([sample[name] for sample in samples]) for name in samples[0]}
    return np.array(samples)


@contextmanager
def recorded_warnings() -> Iterator[list[warnings.WarningMessage]]:
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="warn", under="ignore"):
        warnings.simplefilter("always")
        yield caught


@dataclass
class Replies:
    """A function's p-values or numbers, and its intervals by level as (row, lower, upper)."""

    numbers: Array
    gave_limits: Array
    limits: list[list[tuple[int, float, float]]]

    def pieces(self) -> list[Pieces]:
        tables = (np.array(rows, float).reshape(-1, 3) for rows in self.limits)
        return [Pieces(table[:, 0].astype(int), table[:, 1], table[:, 2]) for table in tables]


class Caller:
    """A user's function. One that raises leaves NaN for that sample, and a note."""

    def __init__(self, name: str, function: Callable[[Sample], Any], is_method: bool = True) -> None:
        self.name, self.function, self.is_method, self.notes = name, function, is_method, Notes()

    def call(self, fit: Any, values: Array | float, rows: Array, levels: Sequence[float]) -> Replies:
        replies = Replies(np.full(len(rows), np.nan), np.zeros(len(rows), bool), [[] for _ in levels])
        rewind, values = (
            fit.design.streams.by_replication(f"function {self.name}"),
            np.broadcast_to(values, len(rows)),
        )
        order = np.argsort(rows // GROUP, kind="stable")
        with recorded_warnings() as caught:
            for places in np.split(order, np.flatnonzero(np.diff(rows[order] // GROUP)) + 1) if len(rows) else ():
                group = _Group(fit, int(rows[places[0]]) // GROUP * GROUP, rewind)
                if is_vectorised(self.function):
                    for value in np.unique(values[places]):
                        chosen = places[values[places] == value]
                        self._guarded(
                            self._many,
                            group,
                            (chosen, rows[chosen] % GROUP),
                            float(value),
                            levels,
                            replies,
                            caught,
                        )
                else:
                    for place, row, value in zip(
                        places.tolist(), (rows[places] % GROUP).tolist(), values[places].tolist(), strict=True
                    ):
                        self._guarded(self._one, group, (place, row), value, levels, replies, caught)
        return replies

    def _guarded(
        self,
        call: Callable[..., None],
        group: _Group,
        where: Any,
        value: float,
        levels: Sequence[float],
        replies: Replies,
        caught: list,
    ) -> None:
        problems = []
        try:
            call(group, *where, value, levels, replies)
        except (Exception, SystemExit) as error:
            problems.append(("error", f"{type(error).__name__}: {error}"))
        if caught or problems:
            problems += dict.fromkeys(("warning", f"{one.category.__name__}: {one.message}") for one in caught)
            caught.clear()
            for kind, message in problems:
                self.notes.add(kind, message, group.replications[int(np.min(where[1]))], int(np.size(where[1])))

    def _one(
        self, group: _Group, place: int, row: int, value: float, levels: Sequence[float], replies: Replies
    ) -> None:
        reply = self.function(Sample(group, row, value, levels[0]))
        reply = getattr(reply, "pvalue", reply)
        if (
            reply is None
            or isinstance(reply, float | int | np.number)
            or (isinstance(reply, np.ndarray) and reply.size == 1)
        ):
            number = math.nan if reply is None else reply.item() if isinstance(reply, np.ndarray) else reply
            if self.is_method and (number < 0 or number > 1 or isinstance(number, bool)):
                raise ValueError(f"the method returned {number}, which is not a p-value")
            replies.numbers[place] = number
            return
        found = [
            _intervals(reply),
            *(_intervals(self.function(Sample(group, row, value, level))) for level in levels[1:]),
        ]
        if None not in found:
            replies.gave_limits[place] = True
            for table, intervals in zip(replies.limits, found, strict=True):
                table += [(place, lower, upper) for lower, upper in intervals or ()]
            _mind_the_level(group, levels)

    def _many(
        self,
        group: _Group,
        places: Array,
        rows: Array,
        value: float,
        levels: Sequence[float],
        replies: Replies,
    ) -> None:
        def reply(level: float) -> Array:
            answer = self.function(Sample(group, slice(None), value, level))
            array = np.asarray(getattr(answer, "pvalue", answer), float)
            if array.shape not in ((len(group.replications),), (2, len(group.replications))):
                raise ValueError(
                    f"a vectorised function returns an array per sample, or a pair of them, not shape {array.shape}"
                )
            return array[..., rows]

        first = reply(levels[0])
        if first.ndim == 1:
            if self.is_method and ((first < 0) | (first > 1)).any():
                raise ValueError("the method returned numbers outside [0, 1], which are not p-values")
            replies.numbers[places] = first
            return
        limits = np.array([first, *map(reply, levels[1:])])
        replies.gave_limits[places] = sound = (limits[:, 0] <= limits[:, 1]).all(axis=0)
        for table, (lower, upper) in zip(replies.limits, limits[:, :, sound].tolist(), strict=True):
            table += zip(places[sound].tolist(), lower, upper, strict=True)
        _mind_the_level(group, levels)

    def method(self, level: float) -> Method:
        """The function as a p-value function, for finding its sets."""

        def answer(test: Test) -> Answer:
            rows = np.arange(len(test.fit.estimate))[test.rows]
            numbers = self.call(test.fit, test.values, rows, [level]).numbers
            return Answer.of(
                np.where(np.isnan(numbers), test.no_answer, numbers), test.offset, np.zeros(len(rows), np.int8)
            )

        return Method(self.name, "a user's method", "likelihood", answer)


def _mind_the_level(group: _Group, levels: Sequence[float]) -> None:
    if len(levels) > 1 and not group.read_level:
        warnings.warn("the method never reads sample.level, so one interval stands for every level", stacklevel=1)


def _intervals(reply: Any) -> Sequence[tuple[float, float]] | None:
    """The pieces of a returned set; None if it has no answer."""
    if isinstance(reply, ConfidenceSet):
        return reply.pieces
    try:
        if len(reply) == 2 and not hasattr(reply[0], "__len__"):
            pairs = [(float(reply[0]), float(reply[1]))]
            if pairs[0][0] <= pairs[0][1]:
                return pairs
        else:
            pairs = np.array(reply, float).reshape(-1, 2).tolist()
    except (TypeError, ValueError, KeyError):
        raise TypeError(f"return a p-value, (lower, upper) or a list of such pairs, not {reply!r:.60}") from None
    return None if np.isnan(pairs).any() else ConfidenceSet(pairs).pieces
