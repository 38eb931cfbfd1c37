"""Invert a family of increasing functions y = row(a)(column) quickly, for many (a, y) at once."""

import math
from collections.abc import Callable

import numpy as np

from covercube.numerics.arrays import Array
from covercube.numerics.compiling import inlined, kernel

COLUMNS = 1024
# The rows are spaced so that these probabilities are dense in both tails.
_FRACTIONS = np.arange(COLUMNS) / (COLUMNS - 1)
PROBABILITIES = _FRACTIONS**3 * (4 - 3 * _FRACTIONS)

# Patches are built as values of a arrive. Their ends are fixed, so no result depends on that order.
_PATCH = 0.5
_DEEPEST = 12
_BATCH = 16


@inlined
def _entry(rows: Array, column: int, x: float) -> float:
    return rows[column, 0] + x * (rows[column, 1] + x * rows[column, 2])


@kernel
def _invert(starts: Array, ends: Array, table: Array, a: Array, y: Array, scratch: Array, out: Array) -> int:
    """Binary searches, run side by side without branches so that their waits for memory overlap."""
    unknown = 0
    for first in range(0, len(a), _BATCH):
        size = min(_BATCH, len(a) - first)
        pieces, columns, offsets = scratch[0], scratch[1], out[first : first + size]
        for lane in range(size):
            pieces[lane] = columns[lane] = 0
        span = len(starts)
        while span > 1:
            half = span // 2
            span -= half
            for lane in range(size):
                pieces[lane] += half * (starts[pieces[lane] + half] <= a[first + lane])
        for lane in range(size):
            start, end = starts[pieces[lane]], ends[pieces[lane]]
            offsets[lane] = (a[first + lane] - start) / (end - start) if end > start else 0.0
        half = COLUMNS // 2
        while half:
            for lane in range(size):
                entry = _entry(table[pieces[lane]], columns[lane] + half, offsets[lane])
                columns[lane] += half * (entry <= y[first + lane])
            half //= 2
        for lane in range(size):
            rows, column = table[pieces[lane]], min(columns[lane], COLUMNS - 2)
            low, high = _entry(rows, column, offsets[lane]), _entry(rows, column + 1, offsets[lane])
            part = (y[first + lane] - low) / (high - low) if high > low else 1.0
            fraction = (column + min(max(part, 0.0), 1.0)) / (COLUMNS - 1)
            known = starts[pieces[lane]] <= a[first + lane] <= ends[pieces[lane]] and not math.isnan(low)
            offsets[lane] = fraction**3 * (4.0 - 3.0 * fraction) if known else math.nan
            unknown += not known
    return unknown


class InverseTable:
    """Probabilities from quantiles: `row(a)` gives the quantiles at PROBABILITIES, or NaN for no law.

    Quantiles are interpolated in a, piecewise quadratically. A probability has a square-root kink at
    every mode and edge; a quantile does not, which is why the table holds those. A piece is halved until
    it predicts the rows at its quarter points to `tolerance`, as a mean error of the probability.
    """

    def __init__(self, row: Callable[[float], Array], tolerance: float, only: float | None = None) -> None:
        self._row, self._tolerance = row, tolerance
        self._patches: dict[int, list[tuple[float, float, Array]]] = {}
        if only is None:
            self._store([(math.inf, math.inf, np.full((COLUMNS, 3), np.nan))])
        else:
            quantiles = row(only)
            self._store([(only, only, _quadratic(quantiles, quantiles, quantiles))])

    def __call__(self, a: Array, y: Array) -> Array:
        """The probability of each pair; NaN where the table has no law."""
        out = np.empty(len(a))
        if self._look_up(a, y, out):
            wanted = np.unique(np.floor(np.arcsinh(a[np.isnan(out) & np.isfinite(a)]) / _PATCH))
            if missing := {int(patch) for patch in wanted} - self._patches.keys():
                for patch in missing:
                    ends = np.linspace(math.sinh(patch * _PATCH), math.sinh((patch + 1) * _PATCH), 3)
                    self._patches[patch] = self._split(ends[0], ends[2], [self._row(x) for x in ends], 0)
                self._store([piece for patch in sorted(self._patches) for piece in self._patches[patch]])
                self._look_up(a, y, out)
        return out

    def _look_up(self, a: Array, y: Array, out: Array) -> int:
        scratch = np.empty((2, _BATCH), np.int64)
        return _invert(*self._pieces, np.ascontiguousarray(a), np.ascontiguousarray(y), scratch, out)

    def _store(self, pieces: list[tuple[float, float, Array]]) -> None:
        starts, ends, table = (np.array(part, float) for part in zip(*pieces, strict=True))
        self._pieces = starts, ends, table

    def _split(self, start: float, end: float, rows: list[Array], depth: int) -> list[tuple[float, float, Array]]:
        middle, whole = (start + end) / 2, _quadratic(*rows)
        if all(np.isnan(row[0]) for row in rows):
            return [(start, end, whole)]
        quarters = [self._row((start + middle) / 2), self._row((middle + end) / 2)]
        halves = [
            (start, middle, [rows[0], quarters[0], rows[1]]),
            (middle, end, [rows[1], quarters[1], rows[2]]),
        ]
        error = _error(whole, 0.25, quarters[0]) + _error(whole, 0.75, quarters[1])
        # A narrow piece holds few replications, so it may err more.
        if error <= 2 * self._tolerance * 1.5**depth or depth == _DEEPEST:
            return [(low, high, _quadratic(*three)) for low, high, three in halves]
        return [piece for low, high, three in halves for piece in self._split(low, high, three, depth + 1)]


def _quadratic(first: Array, middle: Array, last: Array) -> Array:
    rise, bend = last - first, 2 * (first + last - 2 * middle)
    return np.stack([first, rise - bend, bend], axis=1)


def _error(coefficients: Array, x: float, quantiles: Array) -> float:
    predicted = coefficients[:, 0] + x * (coefficients[:, 1] + x * coefficients[:, 2])
    if np.isnan(predicted[0] + quantiles[0]):
        return math.inf
    errors = np.interp(quantiles, np.maximum.accumulate(predicted), PROBABILITIES) - PROBABILITIES
    return float(np.abs(errors[1:]) @ np.diff(PROBABILITIES))
