"""Call a user's own function on samples, and keep what it answers, raises and warns of."""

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
from covercube.plugins.generators import global_seeds
from covercube.plugins.problems import Problem
from covercube.plugins.return_values import ReturnValues, read_intervals, split_answer
from covercube.plugins.sample import GROUP, Group, Sample, is_vectorised

_TRUTHS = (bool, np.bool_)
_NUMBERS = (float, int, np.number, *_TRUTHS)


@contextmanager
def _recorded_warnings() -> Iterator[list[warnings.WarningMessage]]:
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="warn", under="ignore"):
        warnings.simplefilter("always")
        yield caught


@dataclass
class _GroupCall:
    """One call of a Caller, as far as it concerns one group of samples."""

    group: Group
    levels: Sequence[float]
    replies: ReturnValues
    caught: list[warnings.WarningMessage]
    mark: CallTracker
    seed: Callable[[int], None]

    def sample(self, rows: int | slice, value: float, level: float) -> Sample:
        """For the next call of the function, which then finds the global generators seeded."""
        self.seed(self.group.replications[rows if isinstance(rows, int) else rows.start])
        return Sample(self.group, rows, value, level)


class Caller:
    """A user's function. One that raises leaves NaN for that sample, and an entry in `problems`."""

    def __init__(self, name: str, function: Callable[[Sample], Any], is_method: bool = True) -> None:
        self.name = name
        self.function = function
        self.is_method = is_method
        self.problems: list[Problem] = []

    @property
    def _title(self) -> str:
        if self.is_method:
            return f'the method "{self.name}"'
        return "the estimator" if self.name == "estimate" else "the ancillary"

    def call(self, fit: Any, values: Array | float, rows: Array, levels: Sequence[float]) -> ReturnValues:
        """Entry i of the replies is for the sample rows[i] at values[i]."""
        replies = ReturnValues(len(rows), levels)
        values = np.broadcast_to(values, len(rows))
        purpose = f"function {self.name}"
        rewind = fit.design.streams.by_replication(purpose)
        mark = current_tracker()
        with (
            _recorded_warnings() as caught,
            mark.inside(self._title),
            global_seeds(fit.design.streams, purpose) as seed,
        ):
            for places in _by_group(rows):
                group = Group(fit, int(rows[places[0]]) // GROUP * GROUP, rewind, levels)
                request = _GroupCall(group, levels, replies, caught, mark, seed)
                if is_vectorised(self.function):
                    for value in np.unique(values[places]).tolist():
                        chosen = places[values[places] == value]
                        self._call_together(request, chosen, rows[chosen] % GROUP, value)
                else:
                    self._call_each(request, places, rows[places] % GROUP, values[places])
                replies.read_value |= group.read_value
                replies.read_level |= group.read_level
        return replies

    def _call_each(self, request: _GroupCall, places: Array, rows: Array, values: Array) -> None:
        call = self._one_row if is_vectorised(self.function) else self._one
        for place, row, value in zip(places.tolist(), rows.tolist(), values.tolist(), strict=True):
            for kind, message in _guarded(request.caught, call, request, place, row, value):
                self.problems.append(Problem(kind, message, request.group.replications[row]))

    def _call_together(self, request: _GroupCall, places: Array, rows: Array, value: float) -> None:
        """Where the whole group gives trouble, its samples are tried one by one, to find whose it is."""
        group = request.group
        replies = request.replies
        answers: list[Array | list[Answer]] = []
        trouble = _guarded(
            request.caught, lambda: answers.append(self._ask(request, slice(0, len(group.replications)), value))
        )
        if not answers:
            self._call_each(request, places, rows, np.full(len(rows), value))
            return
        (found,) = answers
        sound = np.zeros(len(rows), bool)
        if not isinstance(found, list):
            sound = self._are_sound(found[..., rows])
            replies.record_together(places[sound], found[..., rows[sound]])
        for place, row in zip(places[~sound].tolist(), rows[~sound].tolist(), strict=True):
            for kind, message in _guarded([], self._record_row, replies, place, found, row):
                self.problems.append(Problem(kind, message, group.replications[row]))
        if trouble:
            self._trace_warnings(request, rows, value, trouble)

    def _trace_warnings(self, request: _GroupCall, rows: Array, value: float, trouble: list[tuple[str, str]]) -> None:
        replications = request.group.replications
        alone = [
            _guarded(request.caught, self._ask, request, slice(row, row + 1), value) for row in range(len(replications))
        ]
        if not any(alone):
            # The warning is of the group as a whole.
            alone[0] = trouble
        for row in rows.tolist():
            self.problems += [Problem(kind, text, replications[row]) for kind, text in alone[row] if kind == "warning"]

    def _one(self, request: _GroupCall, place: int, row: int, value: float) -> None:
        replication = request.group.replications[row]
        request.mark.move(replication, replication)
        reply = self.function(request.sample(row, value, request.levels[0]))
        if isinstance(reply, Answer) and self.is_method:
            request.replies.record_answer(place, reply)
            return
        reply = getattr(reply, "pvalue", reply)
        if reply is None or reply is np.ma.masked:
            return
        request.replies.may_depend_on_value = True
        if isinstance(reply, _NUMBERS):
            request.replies.numbers[place] = self._checked(reply)
        elif isinstance(reply, np.ndarray) and reply.size == 1:
            request.replies.numbers[place] = self._checked(reply.item())
        elif not self.is_method:
            raise TypeError(f"it must return one number, not {reply!r:.60}")
        else:
            others = [self.function(request.sample(row, value, level)) for level in request.levels[1:]]
            request.replies.record_sets(place, [read_intervals(one) for one in (reply, *others)])

    def _one_row(self, request: _GroupCall, place: int, row: int, value: float) -> None:
        self._record_row(request.replies, place, self._ask(request, slice(row, row + 1), value), 0)

    def _record_row(self, replies: ReturnValues, place: int, found: Array | list[Answer], row: int) -> None:
        if isinstance(found, list):
            replies.record_answer(place, found[row])
        elif found.ndim == 1:
            replies.numbers[place] = self._checked(found[row].item())
        else:
            replies.record_sets(place, [read_intervals(pair) for pair in found[..., row].tolist()])

    def _ask(self, request: _GroupCall, rows: slice, value: float) -> Array | list[Answer]:
        """A vectorised function's numbers or Answers by sample, or its limits by level, end and sample."""
        count = rows.stop - rows.start
        replications = request.group.replications[rows]
        request.mark.move(replications[0], replications[-1])

        def ask(level: float) -> Any:
            return self.function(request.sample(rows, value, level))

        def read(reply: Any) -> Array:
            reply = getattr(reply, "pvalue", reply)
            if reply is None:
                return np.full(count, np.nan)
            wanted = "an array of p-values, or a pair of arrays of limits" if self.is_method else "an array of numbers"
            if isinstance(reply, tuple) and len(reply) == 2 and max(map(np.ndim, reply)) == 1:
                # One limit may be the same for all, as an infinite one is.
                reply = np.broadcast_arrays(*reply)
            array = np.asanyarray(reply)
            if array.dtype.kind not in ("iufO" if self.is_method else "biufO") or not array.ndim:
                raise TypeError(f"a vectorised function returns {wanted}, not {reply!r:.60}")
            if array.shape != (count,) and not (self.is_method and array.shape == (2, count)):
                raise ValueError(f"a vectorised function returns {wanted}, with one entry for each sample")
            return np.ma.filled(array.astype(float), np.nan)

        if isinstance(reply := ask(request.levels[0]), Answer) and self.is_method:
            return split_answer(reply, count)
        request.replies.may_depend_on_value = True
        if (first := read(reply)).ndim == 1:
            return first
        return np.array([first, *(read(ask(level)) for level in request.levels[1:])])

    def _are_sound(self, answer: Array) -> Array:
        if answer.ndim > 1:
            return np.asarray((answer[:, 0] <= answer[:, 1]).all(axis=0))
        return ~((answer < 0) | (answer > 1)) if self.is_method else np.ones(len(answer), bool)

    def _checked(self, number: Any) -> Any:
        if self.is_method and (isinstance(number, _TRUTHS) or number < 0 or number > 1):
            raise ValueError(f"the method returned {number}, which is not a p-value")
        return number

    def method(self, level: float) -> Method:
        """The function as a p-value function, for finding its sets."""

        def answer(test: Test) -> Evidence:
            rows = np.arange(len(test.fit.estimate))[test.rows]
            numbers = self.call(test.fit, test.values, rows, [level]).p_values(test.values)
            return Evidence.of(
                np.where(np.isnan(numbers), test.no_answer, numbers), test.offset, np.zeros(len(rows), np.int8)
            )

        return Method(self.name, "a user's method", DATA, answer)


def _by_group(rows: Array) -> list[Array]:
    """The places in `rows` that belong to each group."""
    order = np.argsort(rows // GROUP, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(rows[order] // GROUP)) + 1) if len(rows) else []


def _guarded(
    caught: list[warnings.WarningMessage], call: Callable[..., object], *arguments: Any
) -> list[tuple[str, str]]:
    """The kind and message of what the call raised, and of each different warning."""
    trouble = []
    try:
        call(*arguments)
    except (Exception, SystemExit) as error:
        trouble.append(("error", f"{type(error).__name__}: {error}"))
    if caught:
        trouble += dict.fromkeys(("warning", f"{one.category.__name__}: {one.message}") for one in caught)
        caught.clear()
    return trouble
