"""A confidence set: a union of intervals."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass


@dataclass(frozen=True, init=False)
class ConfidenceSet:
    """A union of closed intervals, which may be empty or unbounded. Overlapping intervals are merged.

    >>> found = ConfidenceSet([(1, math.inf), (-2, 0)])
    >>> print(found, 0.5 in found, found.length)
    [-2, 0] ∪ [1, inf) False inf
    """

    pieces: tuple[tuple[float, float], ...]

    def __init__(self, pieces: Iterable[tuple[float, float]] = ()) -> None:
        merged: list[tuple[float, float]] = []
        for lower, upper in sorted((float(lower), float(upper)) for lower, upper in pieces):
            if not lower <= upper:
                raise ValueError(f"an interval needs lower <= upper, not ({lower}, {upper})")
            if merged and lower <= merged[-1][1]:
                merged[-1] = (merged[-1][0], max(upper, merged[-1][1]))
            else:
                merged.append((lower, upper))
        object.__setattr__(self, "pieces", tuple(merged))

    @property
    def length(self) -> float:
        """The total length of the pieces."""
        return float(sum(upper - lower for lower, upper in self.pieces))

    @property
    def is_empty(self) -> bool:
        return not self.pieces

    @property
    def is_bounded(self) -> bool:
        return math.isfinite(self.length)

    def __contains__(self, value: float) -> bool:
        return any(lower <= value <= upper for lower, upper in self.pieces)

    def __iter__(self) -> Iterator[tuple[float, float]]:
        return iter(self.pieces)

    def __len__(self) -> int:
        return len(self.pieces)

    def __format__(self, spec: str) -> str:
        spec = spec or f".{self._digits()}g"
        words = [
            f"{'(' if math.isinf(lower) else '['}{lower:{spec}}, {upper:{spec}}{')' if math.isinf(upper) else ']'}"
            for lower, upper in self.pieces
        ]
        return " ∪ ".join(words) or "empty"

    def __str__(self) -> str:
        return format(self)

    def _digits(self) -> int:
        """Choose four significant digits, or as many as keep the ends apart and show the length to two."""
        ends = {end for piece in self.pieces for end in piece}
        size = max((abs(end) for end in ends), default=0) / self.length if 0 < self.length < math.inf else 1
        least = min(max(math.ceil(math.log10(size)) + 2, 4), 17)
        return next(digits for digits in range(least, 18) if len({f"{end:.{digits}g}" for end in ends}) == len(ends))
