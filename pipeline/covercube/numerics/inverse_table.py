"""Evaluates a family of distribution functions F(y | a) at many pairs (a, y), from a table of their quantiles.

The range of a is cut into *pieces*. Within a piece, the quantile at each of PROBABILITIES is a quadratic in the
position x of a, from 0 to 1. So the table has the shape (pieces, COLUMNS, 3 coefficients).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from covercube.numerics.arrays import Array
from covercube.numerics.compiling import inlined, kernel

COLUMNS = 1024
# The columns' probabilities are f³ (4 - 3f) for evenly spaced f, which makes them dense in both tails.
_FRACTIONS = np.arange(COLUMNS) / (COLUMNS - 1)
PROBABILITIES = _FRACTIONS**3 * (4 - 3 * _FRACTIONS)

# The table is built a patch at a time, as values of a arrive. A patch has this width in asinh a. Its ends are fixed,
# so no result depends on the order of arrival.
_PATCH = 0.5
# A patch is bisected into pieces. That stops at this depth, or when this many pieces are still too inaccurate.
_MAX_DEPTH = 12
_MAX_UNCONVERGED = 100
# A narrow piece holds few replications, so its tolerance grows by this factor with each bisection.
_TOLERANCE_GROWTH = 1.5
# If bisection stops early, a piece is kept only if its error is below this many tolerances.
_USABLE_TOLERANCES = 40
# This many pairs are looked up together.
_BATCH = 32
# Every 33rd column, from the first to the last, is copied into a table small enough for the CPU's cache.
_STRIDE = 33
_COARSE_COLUMNS = (COLUMNS - 1) // _STRIDE + 1


class _Piece(NamedTuple):
    """A range of a, with the three coefficients of each column's quantile on it."""

    start: float
    end: float
    coefficients: Array


class _BatchScratch(NamedTuple):
    """Scratch space with an entry for each pair (a, y) of a batch."""

    pieces: Array
    # The position of a within its piece, from 0 to 1.
    positions: Array
    # The first guess of the column below y, and the quantiles at that column and the next.
    columns: Array
    low: Array
    high: Array


@inlined
def _quantile(table: Array, piece: np.uint32, column: int | np.int64, x: float) -> float:
    """Evaluate one column's quantile at the position x within a piece."""
    coefficients = table[piece, np.uint32(column)]
    return coefficients[0] + x * (coefficients[1] + x * coefficients[2])


@inlined
def _guess_column(coarse: Array, piece: np.uint32, x: float, y: float) -> int:
    """Guess the column below y, by a binary search of the coarse table and linear interpolation."""
    block = 0
    half = _COARSE_COLUMNS // 2
    while half:
        block += half if _quantile(coarse, piece, block + half, x) <= y else 0
        half //= 2
    block = min(block, _COARSE_COLUMNS - 2)
    low, high = _quantile(coarse, piece, block, x), _quantile(coarse, piece, block + 1, x)
    part = (y - low) / (high - low) * _STRIDE
    return block * _STRIDE + int(min(part, _STRIDE - 1.0) if part > 0.0 else 0.0)


@kernel
def _invert(
    starts: Array, ends: Array, coarse: Array, table: Array, a: Array, y: Array, scratch: _BatchScratch, out: Array
) -> int:
    """Write F(y | a) for each pair to `out`, and return the number of pairs that are NaN for want of a table.

    Each step runs over a whole batch of pairs, so that their waits for memory overlap.
    """
    failures = 0
    pieces = scratch.pieces
    columns = scratch.columns
    for first in range(0, len(a), _BATCH):
        size = min(_BATCH, len(a) - first)
        batch_a = a[first:]
        batch_y = y[first:]
        # Find the piece that holds a, by binary search.
        for pair in range(size):
            pieces[pair] = 0
        span = len(starts)
        while span > 1:
            half = np.uint32(span // 2)
            span -= span // 2
            for pair in range(size):
                pieces[pair] += half if starts[pieces[pair] + half] <= batch_a[pair] else np.uint32(0)
        # Guess the column below y, and evaluate the quantiles on either side.
        for pair in range(size):
            start, end = starts[pieces[pair]], ends[pieces[pair]]
            scratch.positions[pair] = (batch_a[pair] - start) / (end - start) if end > start else 0.0
            columns[pair] = _guess_column(coarse, pieces[pair], scratch.positions[pair], batch_y[pair])
        for pair in range(size):
            scratch.low[pair] = _quantile(table, pieces[pair], columns[pair], scratch.positions[pair])
            scratch.high[pair] = _quantile(table, pieces[pair], columns[pair] + 1, scratch.positions[pair])
        # Step to the two columns that bracket y, and interpolate between them.
        for pair in range(size):
            piece = pieces[pair]
            column = np.int64(columns[pair])
            low = scratch.low[pair]
            high = scratch.high[pair]
            while batch_y[pair] < low and column > 0:
                column, low, high = column - 1, _quantile(table, piece, column - 1, scratch.positions[pair]), low
            while batch_y[pair] >= high and column < COLUMNS - 2:
                column, low, high = column + 1, high, _quantile(table, piece, column + 2, scratch.positions[pair])
            part = (batch_y[pair] - low) / (high - low) if high > low else 1.0
            fraction = (column + min(max(part, 0.0), 1.0)) * (1 / (COLUMNS - 1))
            is_known = starts[piece] <= batch_a[pair] <= ends[piece] and not math.isnan(low + batch_y[pair])
            out[first + pair] = fraction**3 * (4.0 - 3.0 * fraction) if is_known else math.nan
            if not is_known:
                failures += 1
    return failures


class InverseTable:
    """Evaluates F(y | a), given a function `row(a)` for the quantiles at PROBABILITIES.

    `row` returns NaN where there is no distribution. If a is known to take a single value, `only` gives it.

    Quantiles are interpolated in a, piecewise quadratically. A probability has a square-root kink at every mode and
    edge; a quantile does not, which is why the table holds those. A piece is bisected until it predicts the quantiles
    at its quarter points to `tolerance`, as a mean absolute error of the probability.
    """

    def __init__(self, row: Callable[[float], Array], tolerance: float, only: float | None = None) -> None:
        self._quantiles_at = row
        self._tolerance = tolerance
        self._patches: dict[int, list[_Piece]] = {}
        if only is None:
            self._store([_Piece(math.inf, math.inf, np.full((COLUMNS, 3), np.nan))])
        else:
            quantiles = row(only)
            self._store([_Piece(only, only, _quadratic(quantiles, quantiles, quantiles))])

    def __call__(self, a: Array, y: Array) -> Array:
        """Return F(y | a) for each pair, or NaN where there is no distribution. Missing patches are built first."""
        out = np.empty(len(a))
        if self._look_up(a, y, out):
            wanted = np.unique(np.floor(np.arcsinh(a[np.isnan(out) & np.isfinite(a)]) / _PATCH))
            if missing := {int(patch) for patch in wanted} - self._patches.keys():
                for patch in missing:
                    self._patches[patch] = self._bisect(math.sinh(patch * _PATCH), math.sinh((patch + 1) * _PATCH))
                self._store([piece for patch in sorted(self._patches) for piece in self._patches[patch]])
                self._look_up(a, y, out)
        return out

    def _look_up(self, a: Array, y: Array, out: Array) -> int:
        scratch = _BatchScratch(
            pieces=np.empty(_BATCH, np.uint32),
            positions=np.empty(_BATCH),
            columns=np.empty(_BATCH, np.uint32),
            low=np.empty(_BATCH),
            high=np.empty(_BATCH),
        )
        return _invert(*self._pieces, np.ascontiguousarray(a), np.ascontiguousarray(y), scratch, out)

    def _store(self, pieces: list[_Piece]) -> None:
        starts, ends, table = (np.array(part, float) for part in zip(*pieces, strict=True))
        self._pieces = starts, ends, np.ascontiguousarray(table[:, ::_STRIDE]), table

    def _bisect(self, start: float, end: float) -> list[_Piece]:
        """Bisect a patch, breadth first, into pieces that meet the tolerance. Those that stay far from it are NaN."""
        pieces: list[_Piece] = []
        # Each entry has its ends, the quantiles at its ends and its middle, and the error of the piece it was cut from.
        pending = [(start, end, [self._quantiles_at(a) for a in np.linspace(start, end, 3)], math.inf)]
        for depth in range(_MAX_DEPTH + 1):
            unconverged = []
            for low, high, rows, _ in pending:
                middle = (low + high) / 2
                quadratic = _quadratic(*rows)
                if all(np.isnan(row[0]) for row in rows):
                    pieces.append(_Piece(low, high, quadratic))
                    continue
                first_quarter = self._quantiles_at((low + middle) / 2)
                third_quarter = self._quantiles_at((middle + high) / 2)
                error = _probability_error(quadratic, 0.25, first_quarter)
                error += _probability_error(quadratic, 0.75, third_quarter)
                halves = [
                    (low, middle, [rows[0], first_quarter, rows[1]], error),
                    (middle, high, [rows[1], third_quarter, rows[2]], error),
                ]
                if error <= 2 * self._tolerance * _TOLERANCE_GROWTH**depth or depth == _MAX_DEPTH:
                    pieces += [_Piece(left, right, _quadratic(*half_rows)) for left, right, half_rows, _ in halves]
                else:
                    unconverged += halves
            pending = unconverged
            if len(pending) > _MAX_UNCONVERGED:
                break
        for low, high, rows, error in pending:
            is_usable = error < _USABLE_TOLERANCES * self._tolerance
            pieces.append(_Piece(low, high, _quadratic(*rows) * (1 if is_usable else np.nan)))
        return sorted(pieces, key=lambda piece: piece.start)


def _quadratic(first: Array, middle: Array, last: Array) -> Array:
    """Return, for each column, the coefficients of the quadratic through these values at x = 0, 1/2 and 1."""
    rise = last - first
    square_coefficient = 2 * (first + last - 2 * middle)
    return np.stack([first, rise - square_coefficient, square_coefficient], axis=1)


def _probability_error(coefficients: Array, x: float, quantiles: Array) -> float:
    """Return the mean absolute error of F at the position x, where the true quantiles are `quantiles`."""
    predicted = coefficients[:, 0] + x * (coefficients[:, 1] + x * coefficients[:, 2])
    if np.isnan(predicted[0] + quantiles[0]):
        return math.inf
    errors = np.interp(quantiles, np.maximum.accumulate(predicted), PROBABILITIES) - PROBABILITIES
    return float(np.abs(errors[1:]) @ np.diff(PROBABILITIES))
