"""Invert a family of increasing functions y = row(a)(column) quickly, for many (a, y) at once."""

import math
from collections.abc import Callable
from typing import NamedTuple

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
_MOST_UNSETTLED = 100
_Piece = tuple[float, float, Array]
_BATCH = 32
# Every 33rd column, from the first to the last, is copied into a table small enough to stay in the cache.
_STRIDE = 33
_COARSE = (COLUMNS - 1) // _STRIDE + 1


class _Lanes(NamedTuple):
    """For each pair of a batch: its piece and column, how far along the piece it is, and the quantiles around it."""

    pieces: Array
    columns: Array
    share: Array
    low: Array
    high: Array


@inlined
def _entry(table: Array, piece: np.uint32, column: int | np.int64, x: float) -> float:
    row = table[piece, np.uint32(column)]
    return row[0] + x * (row[1] + x * row[2])


@inlined
def _guess(coarse: Array, piece: np.uint32, x: float, y: float) -> int:
    """The column, as a straight line between the two coarse ones around y puts it."""
    block = 0
    half = _COARSE // 2
    while half:
        block += half if _entry(coarse, piece, block + half, x) <= y else 0
        half //= 2
    block = min(block, _COARSE - 2)
    low, high = _entry(coarse, piece, block, x), _entry(coarse, piece, block + 1, x)
    part = (y - low) / (high - low) * _STRIDE
    return block * _STRIDE + int(min(part, _STRIDE - 1.0) if part > 0.0 else 0.0)


@kernel
def _invert(
    starts: Array, ends: Array, coarse: Array, table: Array, a: Array, y: Array, lanes: _Lanes, out: Array
) -> int:
    """Each stage runs over a batch of pairs, so that their waits for memory overlap."""
    unknown = 0
    pieces = lanes.pieces
    columns = lanes.columns
    for first in range(0, len(a), _BATCH):
        size = min(_BATCH, len(a) - first)
        here = a[first:]
        sought = y[first:]
        for lane in range(size):
            pieces[lane] = 0
        span = len(starts)
        while span > 1:
            half = np.uint32(span // 2)
            span -= span // 2
            for lane in range(size):
                pieces[lane] += half if starts[pieces[lane] + half] <= here[lane] else np.uint32(0)
        for lane in range(size):
            start, end = starts[pieces[lane]], ends[pieces[lane]]
            lanes.share[lane] = (here[lane] - start) / (end - start) if end > start else 0.0
            columns[lane] = _guess(coarse, pieces[lane], lanes.share[lane], sought[lane])
        for lane in range(size):
            lanes.low[lane] = _entry(table, pieces[lane], columns[lane], lanes.share[lane])
            lanes.high[lane] = _entry(table, pieces[lane], columns[lane] + 1, lanes.share[lane])
        for lane in range(size):
            piece = pieces[lane]
            column = np.int64(columns[lane])
            low = lanes.low[lane]
            high = lanes.high[lane]
            while sought[lane] < low and column > 0:
                column, low, high = column - 1, _entry(table, piece, column - 1, lanes.share[lane]), low
            while sought[lane] >= high and column < COLUMNS - 2:
                column, low, high = column + 1, high, _entry(table, piece, column + 2, lanes.share[lane])
            part = (sought[lane] - low) / (high - low) if high > low else 1.0
            fraction = (column + min(max(part, 0.0), 1.0)) * (1 / (COLUMNS - 1))
            known = starts[piece] <= here[lane] <= ends[piece] and not math.isnan(low + sought[lane])
            out[first + lane] = fraction**3 * (4.0 - 3.0 * fraction) if known else math.nan
            if not known:
                unknown += 1
    return unknown


class InverseTable:
    """Probabilities from quantiles: `row(a)` gives the quantiles at PROBABILITIES, or NaN for no law.

    Quantiles are interpolated in a, piecewise quadratically. A probability has a square-root kink at
    every mode and edge; a quantile does not, which is why the table holds those. A piece is halved until
    it predicts the rows at its quarter points to `tolerance`, as a mean error of the probability.
    """

    def __init__(self, row: Callable[[float], Array], tolerance: float, only: float | None = None) -> None:
        self._row = row
        self._tolerance = tolerance
        self._patches: dict[int, list[_Piece]] = {}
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
                    self._patches[patch] = self._split(math.sinh(patch * _PATCH), math.sinh((patch + 1) * _PATCH))
                self._store([piece for patch in sorted(self._patches) for piece in self._patches[patch]])
                self._look_up(a, y, out)
        return out

    def _look_up(self, a: Array, y: Array, out: Array) -> int:
        lanes = _Lanes(*np.empty((2, _BATCH), np.uint32), *np.empty((3, _BATCH)))
        return _invert(*self._pieces, np.ascontiguousarray(a), np.ascontiguousarray(y), lanes, out)

    def _store(self, pieces: list[_Piece]) -> None:
        starts, ends, table = (np.array(part, float) for part in zip(*pieces, strict=True))
        self._pieces = starts, ends, np.ascontiguousarray(table[:, ::_STRIDE]), table

    def _split(self, start: float, end: float) -> list[_Piece]:
        """Halve a patch, a generation at a time. Where that gains too little, the table is left without a law."""
        pieces: list[_Piece] = []
        pending = [(start, end, [self._row(x) for x in np.linspace(start, end, 3)], math.inf)]
        for depth in range(_DEEPEST + 1):
            unsettled = []
            for low, high, rows, _ in pending:
                middle = (low + high) / 2
                whole = _quadratic(*rows)
                if all(np.isnan(row[0]) for row in rows):
                    pieces.append((low, high, whole))
                    continue
                first = self._row((low + middle) / 2)
                third = self._row((middle + high) / 2)
                error = _error(whole, 0.25, first) + _error(whole, 0.75, third)
                halves = [
                    (low, middle, [rows[0], first, rows[1]], error),
                    (middle, high, [rows[1], third, rows[2]], error),
                ]
                # A narrow piece holds few replications, so it may err more.
                if error <= 2 * self._tolerance * 1.5**depth or depth == _DEEPEST:
                    pieces += [(one, other, _quadratic(*three)) for one, other, three, _ in halves]
                else:
                    unsettled += halves
            if len(pending := unsettled) > _MOST_UNSETTLED:
                break
        for low, high, rows, error in pending:
            pieces.append((low, high, _quadratic(*rows) * (1 if error < 40 * self._tolerance else np.nan)))
        return sorted(pieces, key=lambda piece: piece[0])


def _quadratic(first: Array, middle: Array, last: Array) -> Array:
    rise = last - first
    bend = 2 * (first + last - 2 * middle)
    return np.stack([first, rise - bend, bend], axis=1)


def _error(coefficients: Array, x: float, quantiles: Array) -> float:
    predicted = coefficients[:, 0] + x * (coefficients[:, 1] + x * coefficients[:, 2])
    if np.isnan(predicted[0] + quantiles[0]):
        return math.inf
    errors = np.interp(quantiles, np.maximum.accumulate(predicted), PROBABILITIES) - PROBABILITIES
    return float(np.abs(errors[1:]) @ np.diff(PROBABILITIES))
