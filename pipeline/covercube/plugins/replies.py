"""What a user's function has answered: numbers, or sets at each level."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from covercube.methods.base import Pieces
from covercube.methods.confidence_set import ConfidenceSet
from covercube.numerics.arrays import Array

Intervals = Sequence[tuple[float, float]]


@dataclass
class Replies:
    """A function's p-values or numbers, and its intervals by level as (row, lower, upper)."""

    numbers: Array
    gave_limits: Array
    limits: list[list[tuple[int, float, float]]]

    def pieces(self) -> list[Pieces]:
        tables = (np.array(rows, float).reshape(-1, 3) for rows in self.limits)
        return [Pieces(table[:, 0].astype(int), table[:, 1], table[:, 2]) for table in tables]

    @classmethod
    def empty(cls, count: int, levels: Sequence[float]) -> "Replies":
        return cls(np.full(count, np.nan), np.zeros(count, bool), [[] for _ in levels])

    def record_sets(self, place: int, by_level: Sequence[Intervals | None]) -> None:
        if None not in by_level:
            self.gave_limits[place] = True
            for table, intervals in zip(self.limits, by_level, strict=True):
                table += [(place, lower, upper) for lower, upper in intervals or ()]

    def record_together(self, places: Array, answer: Array) -> None:
        if answer.ndim == 1:
            self.numbers[places] = answer
            return
        self.gave_limits[places] = True
        for table, (lower, upper) in zip(self.limits, answer.tolist(), strict=True):
            table += zip(places.tolist(), lower, upper, strict=True)


def read_intervals(reply: Any) -> Intervals | None:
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
