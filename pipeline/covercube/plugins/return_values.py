"""What a user's function has answered: numbers, estimates, or sets at each level."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import stdtr, stdtrit

from covercube.methods.base import Pieces
from covercube.methods.confidence_set import ConfidenceSet
from covercube.numerics.arrays import Array
from covercube.plugins.answer import Answer
from covercube.plugins.traits import Traits

Intervals = Sequence[tuple[float, float]]


class OrderError(ValueError):
    """An Answer's limits are in the wrong order."""


class ReturnValues:
    """A function's replies to `count` calls. `numbers` are the p-values that it gave, or an ancillary's values."""

    def __init__(self, count: int, levels: Sequence[float]) -> None:
        self.levels = levels
        self.numbers = np.full(count, np.nan)
        self.estimate = np.full(count, np.nan)
        self.standard_error = np.full(count, np.nan)
        self.df = np.full(count, np.inf)
        self.gave_limits = np.zeros(count, bool)
        # Where an Answer has left its limits to the standard error, and where it has an estimate alone.
        self._by_error = np.zeros(count, bool)
        self.is_estimator = np.zeros(count, bool)
        # Whether some reply was not an Answer, or had its own p-value. Only then can another value change it.
        self.may_depend_on_value = False
        # Whether some call read sample.value, and sample.level.
        self.read_value = False
        self.read_level = False
        # For each level, the intervals as (place, lower, upper).
        self._limits: list[list[tuple[int, float, float]]] = [[] for _ in levels]

    @property
    def studentised(self) -> Array:
        return np.asarray(self._by_error & np.isfinite(self.estimate) & ~np.isnan(self.standard_error + self.df))

    @property
    def has_set(self) -> Array:
        return np.asarray(self.gave_limits | self.studentised)

    @property
    def traits(self) -> Traits:
        differ_by_level = self.studentised.any() or any(limits != self._limits[0] for limits in self._limits)
        seen = {
            Traits.GIVES_LIMITS: self.has_set.any(),
            Traits.GIVES_P_VALUE: not np.isnan(self.numbers).all(),
            Traits.READS_VALUE: self.read_value,
            Traits.MET_LEVELS: self.has_set.any() and len(self.levels) > 1,
            Traits.MINDS_LEVEL: self.read_level or differ_by_level,
        }
        return Traits(sum(trait.value for trait, is_seen in seen.items() if is_seen))

    @np.errstate(all="ignore")
    def p_values(self, values: Array | float) -> Array:
        """The function's own, or else by its standard error."""
        if not self._by_error.any():
            return self.numbers
        gap = np.abs(self.estimate - values)
        derived = 2 * stdtr(self.df, -np.where(gap == 0, 0, gap / self.standard_error))
        return np.where(np.isnan(self.numbers) & self.studentised, derived, self.numbers)

    def pieces(self) -> list[Pieces]:
        rows = np.flatnonzero(self.studentised)
        freedoms, places = np.unique(self.df[rows], return_inverse=True)
        sets = []
        for level, given in zip(self.levels, self._limits, strict=True):
            table = np.array(given, float).reshape(-1, 3)
            reach = stdtrit(freedoms, (1 + level) / 2)[places] * self.standard_error[rows]
            derived = Pieces(rows, self.estimate[rows] - reach, self.estimate[rows] + reach)
            sets.append(Pieces.gather(Pieces(table[:, 0].astype(int), table[:, 1], table[:, 2]), derived))
        return sets

    def record_sets(self, place: int, by_level: Sequence[Intervals | None]) -> None:
        if None not in by_level:
            self.gave_limits[place] = True
            for table, intervals in zip(self._limits, by_level, strict=True):
                table += [(place, lower, upper) for lower, upper in intervals or ()]

    def record_together(self, places: Array, answer: Array) -> None:
        if answer.ndim == 1:
            self.numbers[places] = answer
            return
        self.gave_limits[places] = True
        for table, (lower, upper) in zip(self._limits, answer.tolist(), strict=True):
            table += zip(places.tolist(), lower, upper, strict=True)

    def record_answer(self, place: int, answer: Answer) -> None:
        """All is checked before anything is kept."""
        estimate = _number(answer.estimate, "estimate", np.nan)
        error = _number(answer.standard_error, "standard_error", np.nan)
        freedom = _number(answer.df, "df", np.inf)
        p_value = _number(answer.p_value, "p_value", np.nan)
        if error < 0 or freedom <= 0 or p_value < 0 or p_value > 1:
            raise ValueError("an Answer needs standard_error ≥ 0, df > 0 and a p_value from 0 to 1")
        if answer.standard_error is not None and answer.estimate is None:
            raise ValueError("an Answer with a standard_error needs an estimate")
        # Where a method's own p-value has failed, no other interval stands in for it.
        if answer.p_value is None or not np.isnan(p_value):
            self._record_interval(place, answer, estimate)
        self.may_depend_on_value |= answer.p_value is not None
        self.estimate[place] = estimate
        self.standard_error[place] = error
        self.df[place] = freedom
        self.numbers[place] = p_value

    def _record_interval(self, place: int, answer: Answer, estimate: float) -> None:
        if answer.limits is not None:
            self.record_sets(place, self._read_limits(answer.limits))
        elif answer.standard_error is not None:
            self._by_error[place] = True
        elif answer.p_value is None:
            self.is_estimator[place] = not np.isnan(estimate)

    def _read_limits(self, limits: Any) -> list[Intervals | None]:
        count = len(self.levels)
        if count == 1 and len(limits) == 2 and np.isscalar(limits[0]):
            limits = [limits]
        if len(limits) != count or any(map(np.isscalar, limits)):
            raise ValueError(f"an Answer's limits need one pair (lower, upper) for each of the {count} sample.levels")
        if any(_is_pair(pair) and pair[0] > pair[1] for pair in limits):
            raise OrderError("its limits are in the wrong order: write each pair as (lower, upper)")
        sets = [read_intervals(pair) for pair in limits]
        first, last = (sum(upper - lower for lower, upper in pieces or ()) for pieces in (sets[0], sets[-1]))
        if sets[-1] and last < first * (1 - 1e-9):
            raise OrderError("its limits are in the wrong order: they must widen, as sample.levels rise")
        return sets


def _number(value: Any, name: str, absent: float) -> float:
    if value is None:
        return absent
    if isinstance(value, float):
        return value
    if isinstance(value, str | bool) or np.size(value) != 1:
        raise TypeError(f"an Answer's {name} must be one number, not {value!r:.60}")
    return float(np.ravel(value)[0])


def _is_pair(reply: Any) -> bool:
    return not isinstance(reply, ConfidenceSet) and len(reply) == 2 and not hasattr(reply[0], "__len__")


def split_answer(answer: Answer, count: int) -> list[Answer]:
    """A vectorised method's Answer, for each sample. One standard error, df or limit may stand for all."""
    if count > 1 and any(part is not None and np.ndim(part) == 0 for part in (answer.estimate, answer.p_value)):
        raise ValueError("a vectorised method's estimate and p_value need an entry for each sample")
    parts: list[Any] = []
    for part in (answer.estimate, answer.standard_error, answer.df, answer.p_value):
        parts.append([None] * count if part is None else np.broadcast_to(part, count).tolist())
    if answer.limits is None:
        return list(map(Answer, *parts))
    pairs = [answer.limits] if np.ndim(answer.limits[0][0]) == 0 == np.ndim(answer.limits[0][-1]) else answer.limits
    limits = np.array([[np.broadcast_to(end, count) for end in pair] for pair in pairs])
    return list(map(Answer, *parts, np.moveaxis(limits, 2, 0).tolist()))


def read_intervals(reply: Any) -> Intervals | None:
    """The pieces of a returned set; None if it has no answer."""
    if isinstance(reply, ConfidenceSet):
        return reply.pieces
    try:
        if _is_pair(reply):
            pairs = [(float(reply[0]), float(reply[1]))]
            if pairs[0][0] <= pairs[0][1]:
                return pairs
        else:
            pairs = np.array(reply, float).reshape(-1, 2).tolist()
    except (TypeError, ValueError, KeyError):
        raise TypeError(
            f"return a p-value, (lower, upper), a list of such pairs or an Answer, not {reply!r:.60}"
        ) from None
    return None if np.isnan(pairs).any() else ConfidenceSet(pairs).pieces
