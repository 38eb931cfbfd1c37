"""Calls a user's method, estimator or ancillary on samples, and records what it returns, raises and warns of.

Throughout, a `row` is a sample's index in its group, and a `position` is the index of its entry in the return values.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from covercube.methods.base import Evidence, Method, Test
from covercube.methods.capabilities import DATA
from covercube.numerics.arrays import Array
from covercube.plugins.answer import Answer
from covercube.plugins.call_tracking import CallTracker, current_tracker
from covercube.plugins.function import SeededCall, UserFunction
from covercube.plugins.problems import Problem
from covercube.plugins.return_values import ReturnValues, read_intervals, split_answer
from covercube.plugins.sample import GROUP_SIZE, Sample, SampleGroup

_BOOLEANS = (bool, np.bool_)
_NUMBERS = (float, int, np.number, *_BOOLEANS)

# What one call of a vectorised function gives: an Answer for each sample, a number for each sample, or an array of
# limits whose axes are the level, the end (lower or upper) and the sample.
_VectorisedResult = Array | list[Answer]
# The kind ("error" or "warning") and the message of each problem in one call.
_Messages = list[tuple[str, str]]


class Caller:
    """Calls one user's function on fitted samples. A call that raises leaves NaN, and an entry in `problems`.

    `name` decides the function's random numbers. An estimator or an ancillary is not a method: it returns any number.
    """

    def __init__(self, name: str, function: UserFunction, is_method: bool = True) -> None:
        self.name = name
        self.function = function
        self.is_method = is_method
        self.problems: list[Problem] = []

    @property
    def _title(self) -> str:
        """How a message refers to the function."""
        if self.is_method:
            return f'the method "{self.name}"'
        return "the estimator" if self.name == "estimate" else "the ancillary"

    def call(self, fit: Any, values: Array | float, rows: Array, levels: Sequence[float]) -> ReturnValues:
        """Call the function on some samples of `fit`. Entry i of the result is for the sample rows[i] at values[i]."""
        returned = ReturnValues(len(rows), levels)
        values = np.broadcast_to(values, len(rows))
        purpose = f"function {self.name}"
        generator_for = fit.design.streams.by_replication(purpose)
        tracker = current_tracker()
        is_vectorised = self.function.is_vectorised
        kind = _VectorisedCalls if is_vectorised else _SingleCalls
        with (
            self.function.seeded(fit.design.streams, purpose) as function,
            _recorded_warnings() as caught,
            tracker.inside(self._title),
        ):
            for positions in _positions_by_group(rows):
                first_row = int(rows[positions[0]]) // GROUP_SIZE * GROUP_SIZE
                group = SampleGroup(fit, first_row, generator_for, levels)
                calls = kind(function, self.is_method, group, returned, self.problems, caught, tracker)
                calls.call_all(positions, rows[positions] - first_row, values[positions])
                returned.read_value |= group.read_value
                returned.read_level |= group.read_level
        return returned

    def method(self, level: float, wanted: slice = slice(None)) -> Method:
        """Return the function as a method that gives p-values, so that its sets can be found by inversion.

        It is called only on the `wanted` samples of a batch. The others have the p-value 0 throughout.
        """

        def answer(test: Test) -> Evidence:
            in_batch = np.arange(len(test.fit.estimate))
            rows = in_batch[test.rows]
            is_wanted = np.isin(rows, in_batch[wanted])
            values = np.broadcast_to(test.values, len(rows))[is_wanted]
            numbers = np.zeros(len(rows))
            numbers[is_wanted] = self.call(test.fit, values, rows[is_wanted], [level]).p_values(values)
            return Evidence.of(
                np.where(np.isnan(numbers), test.no_answer, numbers), test.offset, np.zeros(len(rows), np.int8)
            )

        return Method(self.name, "a user's method", DATA, answer)


@dataclass
class _SingleCalls:
    """Calls a function on the samples of one group, one at a time. It adds to `returned` and to `problems`."""

    function: SeededCall
    is_method: bool
    group: SampleGroup
    returned: ReturnValues
    problems: list[Problem]
    # Warnings arrive in this list as they are issued.
    caught: list[warnings.WarningMessage]
    tracker: CallTracker

    def call_all(self, positions: Array, rows: Array, values: Array) -> None:
        """Call the function on each of these samples, at its own value."""
        for position, row, value in zip(positions.tolist(), rows.tolist(), values.tolist(), strict=True):
            if messages := _problems_of(self.caught, self._call_one, position, row, value):
                self._add_problems(messages, row)

    def _call_one(self, position: int, row: int, value: float) -> None:
        """Call the function on one sample, and record the result according to its type."""
        replication = self.group.replications[row]
        levels = self.group.levels
        self.tracker.set_replications(replication, replication)
        result = self.function(Sample(self.group, row, value, levels[0]), replication)
        if isinstance(result, Answer) and self.is_method:
            self.returned.record_answer(position, result)
            return
        # A SciPy test returns an object that holds its p-value.
        result = getattr(result, "pvalue", result)
        if result is None or result is np.ma.masked:
            return
        self.returned.may_depend_on_value = True
        if isinstance(result, _NUMBERS):
            self._record_number(position, result)
        elif isinstance(result, np.ndarray) and result.size == 1:
            self._record_number(position, result.item())
        elif not self.is_method:
            raise TypeError(f"it must return one number, not {result!r:.60}")
        else:
            # These are limits, so the function is called again for each further level.
            others = [self.function(Sample(self.group, row, value, level), replication) for level in levels[1:]]
            self.returned.record_sets(position, [read_intervals(limits) for limits in (result, *others)])

    def _record_number(self, position: int, number: Any) -> None:
        if self.is_method and (isinstance(number, _BOOLEANS) or number < 0 or number > 1):
            raise ValueError(f"the method returned {number}, which is not a p-value")
        self.returned.numbers[position] = number

    def _add_problems(self, messages: _Messages, row: int) -> None:
        self.problems.extend(Problem(kind, message, self.group.replications[row]) for kind, message in messages)


class _VectorisedCalls(_SingleCalls):
    """Calls a vectorised function on a whole group, and on its samples one at a time only to place a problem."""

    def call_all(self, positions: Array, rows: Array, values: Array) -> None:
        """Call the function once for each distinct value."""
        for value in np.unique(values).tolist():
            has_value = values == value
            self._call_group(positions[has_value], rows[has_value], value)

    def _call_group(self, positions: Array, rows: Array, value: float) -> None:
        """Call the function on the whole group, and record the results of these rows."""
        whole_group = slice(0, len(self.group.replications))
        results: list[_VectorisedResult] = []
        messages = _problems_of(self.caught, lambda: results.append(self._evaluate(whole_group, value)))
        if not results:
            # It raised an error, which may be due to a single sample.
            super().call_all(positions, rows, np.full(len(rows), value))
            return
        (result,) = results
        is_recorded = np.zeros(len(rows), bool)
        if not isinstance(result, list):
            is_recorded = self._are_valid(result[..., rows])
            self.returned.record_array(positions[is_recorded], result[..., rows[is_recorded]])
        # Answers and doubtful values are checked one by one, so that a bad one fails only its own sample.
        for position, row in zip(positions[~is_recorded].tolist(), rows[~is_recorded].tolist(), strict=True):
            self._add_problems(_problems_of([], self._record_row, position, result, row), row)
        if messages:
            self._attribute_warnings(rows, value, messages)

    def _attribute_warnings(self, rows: Array, value: float, group_messages: _Messages) -> None:
        """Call the function on each sample of a group that has warned, to find whose warnings they are."""
        by_row = [
            _problems_of(self.caught, self._evaluate, slice(row, row + 1), value)
            for row in range(len(self.group.replications))
        ]
        if not any(by_row):
            # The warning is about the group as a whole, and is counted against its first sample.
            by_row[0] = group_messages
        for row in rows.tolist():
            self._add_problems([(kind, message) for kind, message in by_row[row] if kind == "warning"], row)

    def _call_one(self, position: int, row: int, value: float) -> None:
        self._record_row(position, self._evaluate(slice(row, row + 1), value), 0)

    def _record_row(self, position: int, result: _VectorisedResult, row: int) -> None:
        """Check and record one sample's part of a result."""
        if isinstance(result, list):
            self.returned.record_answer(position, result[row])
        elif result.ndim == 1:
            self._record_number(position, result[row].item())
        else:
            self.returned.record_sets(position, [read_intervals(pair) for pair in result[..., row].tolist()])

    def _evaluate(self, rows: slice, value: float) -> _VectorisedResult:
        """Call the function on consecutive samples. If it gives limits, call it again for each further level."""
        replications = self.group.replications[rows]
        count = len(replications)
        levels = self.group.levels
        self.tracker.set_replications(replications[0], replications[-1])

        def call_at(level: float) -> Any:
            return self.function(Sample(self.group, rows, value, level), replications[0])

        result = call_at(levels[0])
        if isinstance(result, Answer) and self.is_method:
            return split_answer(result, count)
        self.returned.may_depend_on_value = True
        first = self._as_array(result, count)
        if first.ndim == 1:
            return first
        return np.array([first, *(self._as_array(call_at(level), count) for level in levels[1:])])

    def _as_array(self, result: Any, count: int) -> Array:
        """Convert what the function returned for `count` samples to a row of numbers, or to two rows of limits."""
        result = getattr(result, "pvalue", result)
        if result is None:
            return np.full(count, np.nan)
        if isinstance(result, tuple) and len(result) == 2 and max(map(np.ndim, result)) == 1:
            # One limit may be the same for all, as an infinite one is.
            result = np.broadcast_arrays(*result)
        # NumPy's kinds are b for Boolean, i and u for integers, f for floats and O for objects.
        if self.is_method:
            expected = "an array of p-values, or a pair of arrays of limits"
            kinds = "iufO"
            shapes = [(count,), (2, count)]
        else:
            expected = "an array of numbers"
            kinds = "biufO"
            shapes = [(count,)]
        array = np.asanyarray(result)
        if array.dtype.kind not in kinds or not array.ndim:
            raise TypeError(f"a vectorised function returns {expected}, not {result!r:.60}")
        if array.shape not in shapes:
            raise ValueError(f"a vectorised function returns {expected}, with one entry for each sample")
        return np.ma.filled(array.astype(float), np.nan)

    def _are_valid(self, result: Array) -> Array:
        """Return, for each sample, whether its limits are in order or its number is allowed. NaN is allowed."""
        if result.ndim > 1:
            lower, upper = result[:, 0], result[:, 1]
            return np.asarray((lower <= upper).all(axis=0))
        if self.is_method:
            return ~((result < 0) | (result > 1))
        return np.ones(len(result), bool)


def _positions_by_group(rows: Array) -> list[Array]:
    """Split the positions in `rows`, which index a whole batch, by the group that each sample belongs to."""
    if not len(rows):
        return []
    groups = rows // GROUP_SIZE
    order = np.argsort(groups, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)


@contextmanager
def _recorded_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Collect every warning in a list, with NumPy's floating-point errors other than underflow among them."""
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="warn", under="ignore"):
        warnings.simplefilter("always")
        yield caught


def _problems_of(caught: list[warnings.WarningMessage], call: Callable[..., object], *arguments: Any) -> _Messages:
    """Make a call, and return the error that it raised and each distinct warning. This empties `caught`."""
    messages = []
    try:
        call(*arguments)
    except (Exception, SystemExit) as error:
        messages.append(("error", f"{type(error).__name__}: {error}"))
    if caught:
        messages += dict.fromkeys(("warning", f"{one.category.__name__}: {one.message}") for one in caught)
        caught.clear()
    return messages
