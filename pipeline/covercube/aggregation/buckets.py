"""Count a stream of values into histogram buckets, and pick out the values that fall in chosen buckets.

These are the two passes by which `exact_quantiles` finds order statistics in bounded memory. Values are single
precision. A bucket is a range of consecutive floats, so it holds a bounded number of distinct values however many
replications fall in it.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from covercube.numerics.arrays import Array
from covercube.numerics.compiling import inlined, kernel

# The "ordered bits" of a float are an unsigned integer that sorts as the floats do. These are those of 0.0 and 1.0.
_ORDERED_ZERO = 0x80000000
_ORDERED_ONE = 0xBF800000


class BucketScale(NamedTuple):
    """Defines `size` buckets. A value's bucket has the number (ordered bits >> shift) - base + floor(value × steps).

    The first term gives buckets of equal relative width, and the last gives buckets of equal width.
    """

    shift: int
    base: int
    steps: int
    size: int


def probabilities(steps: int) -> BucketScale:
    """Return a scale with `steps` equal buckets on [0, 1], cut further near 0, where p-values can pile up."""
    # A float has 23 bits of mantissa, so this shift cuts each doubling in two.
    shift = 22
    base = _ORDERED_ZERO >> shift
    return BucketScale(shift, base, steps, size=(_ORDERED_ONE >> shift) - base + steps + 1)


def magnitudes(shift: int, signed: bool = True) -> BucketScale:
    """Return a scale with buckets of equal relative width, 2^(23 - shift) of them to each doubling."""
    base = 0 if signed else _ORDERED_ZERO >> shift
    return BucketScale(shift, base, 0, (1 << (32 - shift)) - base)


def _from_ordered_bits(bits: Array) -> Array:
    """Return the floats that have these ordered bits."""
    bits = bits.astype(np.uint32)
    return np.where(bits >= _ORDERED_ZERO, bits ^ np.uint32(_ORDERED_ZERO), ~bits).view(np.float32).astype(float)


@cache
def edges(scale: BucketScale) -> Array:
    """Return the lower edge of every bucket, and the upper edge of the last."""
    with np.errstate(invalid="ignore"):
        cuts = _from_ordered_bits(np.arange(scale.base, scale.base + scale.size - scale.steps) << scale.shift)
    if scale.steps:
        return np.sort(np.concatenate([cuts, np.arange(1, scale.steps + 1) / scale.steps, [1.0]]))
    return np.append(np.where(np.isnan(cuts), np.copysign(np.inf, cuts), cuts), np.inf)


@inlined
def _ordered_bits(bits: int) -> Any:
    """Turn a float's bits into an integer that sorts as the floats do. -0 counts as 0."""
    wide = np.int64(bits)
    return 0xFFFFFFFF - wide if wide > _ORDERED_ZERO else wide | _ORDERED_ZERO


@inlined
def _bucket(scale: BucketScale, value: float, bits: int) -> np.uint64:
    """Return the number of a value's bucket. `bits` is the value seen as an integer."""
    even = np.int64(np.float64(value) * scale.steps) if 0.0 <= value <= 2.0 else 0
    return np.uint64(min(max((_ordered_bits(bits) >> scale.shift) - scale.base + even, 0), scale.size - 1))


@kernel
def _count(scale: BucketScale, groups: Array, values: Array, bits: Array, positions: Array, histogram: Array) -> None:
    """Add the values to the flattened histogram, and write each one's position in it to `positions`.

    The first loop runs on vector instructions. In the second, the waits for memory overlap.
    """
    for index in range(len(values)):
        positions[index] = groups[index] * scale.size + np.int64(_bucket(scale, values[index], bits[index]))
    for index in range(len(values)):
        histogram[positions[index]] += 0 if math.isnan(values[index]) else 1


@kernel
def _select(
    scale: BucketScale, groups: Array, values: Array, bits: Array, wanted: Array, pool_size: int, out: Array
) -> int:
    """Write the key of each value in a wanted bucket to `out`, and return their number. See `ValueCounts`."""
    kept = 0
    first_pool = len(wanted) // (pool_size + 1) * pool_size
    for index in range(len(values)):
        if not math.isnan(values[index]):
            bucket = _bucket(scale, values[index], bits[index])
            if wanted[groups[index], bucket]:
                out[kept] = (np.int64(groups[index]) << 32) | _ordered_bits(bits[index])
                kept += 1
            pool = first_pool + np.int64(np.uint32(groups[index]) // np.uint32(max(pool_size, 1)))
            if pool_size and wanted[pool, bucket]:
                out[kept] = (pool << 32) | _ordered_bits(bits[index])
                kept += 1
    return kept


@kernel
def _rank(
    scale: BucketScale, groups: Array, values: Array, bits: Array, counts: Array, histogram: Array, out: Array
) -> None:
    """Write to `out` how many of its group's values lie below each distinct value. They come in order within groups."""
    group = bucket = in_lower_buckets = in_this_bucket = -1
    for index in range(len(values)):
        if groups[index] != group:
            group = groups[index]
            bucket = 0
            in_lower_buckets = 0
            in_this_bucket = 0
        while bucket < np.int64(_bucket(scale, values[index], bits[index])):
            in_lower_buckets = in_lower_buckets + histogram[group, bucket]
            bucket = bucket + 1
            in_this_bucket = 0
        out[index] = in_lower_buckets + in_this_bucket
        in_this_bucket += counts[index]


def _as_floats_and_bits(values: Array) -> tuple[Array, Array]:
    """Return the values in single precision, and the same memory seen as integers."""
    # Read-only and writable arrays would each be compiled for.
    values = np.require(values, np.float32, ["C", "W"])
    return values, values.view(np.uint32)


def count(scale: BucketScale, groups: Array, values: Array, histogram: Array) -> None:
    """Add the values, except NaN, to histogram[group, bucket]."""
    _count(scale, groups, *_as_floats_and_bits(values), np.empty(len(values), np.uint32), histogram.reshape(-1))


class RankedValues(NamedTuple):
    """Distinct values in order within each group, with how many values lie below each and how many equal it."""

    groups: Array
    values: Array
    below: Array
    counts: Array


class ValueCounts(NamedTuple):
    """Distinct keys in order, and how often each occurs.

    A key has a group in its upper 32 bits and a value's ordered bits in its lower 32, so keys sort by group and value.
    """

    keys: Array
    counts: Array

    @classmethod
    def merge(cls, parts: Sequence["ValueCounts"]) -> "ValueCounts":
        """Combine several of these, adding the counts of equal keys."""
        if len(parts) == 1:
            return parts[0]
        keys, counts = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        # A stable sort makes use of each part's own order.
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        firsts = np.flatnonzero(np.diff(keys, prepend=-1))
        return cls(keys[firsts], np.add.reduceat(counts[order], firsts))

    @property
    def values(self) -> Array:
        return _from_ordered_bits(self.keys & 0xFFFFFFFF)

    def ranked(self, scale: BucketScale, histogram: Array) -> RankedValues:
        """Rank the values among all that the histogram has counted. The keys must be all those of their buckets."""
        groups = self.keys >> 32
        values = self.values
        below = np.empty_like(self.keys)
        _rank(scale, groups, *_as_floats_and_bits(values), np.require(self.counts, requirements="W"), histogram, below)
        return RankedValues(groups, values, below, self.counts)


class BucketFilter(NamedTuple):
    """Keeps the values that fall in wanted[group, bucket]. For `pool_size`, see `OrderStatistic`."""

    scale: BucketScale
    wanted: Array
    pool_size: int

    def keys(self, groups: Array, values: Array) -> Array:
        """Return the keys, as in `ValueCounts`, of the values that pass the filter."""
        out = np.empty(2 * len(values), np.int64)
        wanted = np.require(self.wanted, requirements="W")
        return out[: _select(self.scale, groups, *_as_floats_and_bits(values), wanted, self.pool_size, out)].copy()


def bucket_numbers(scale: BucketScale, values: Array) -> Array:
    """Return the number of each value's bucket."""
    positions = np.empty(len(values), np.uint32)
    _count(
        scale, np.zeros(len(values), np.uint16), *_as_floats_and_bits(values), positions, np.zeros(scale.size, np.int64)
    )
    return positions


def cumulative_distinct_bound(scale: BucketScale, wanted: Array, histogram: Array) -> Array:
    """Return, for each bucket, the most distinct values that the wanted buckets up to it can hold."""
    with np.errstate(over="ignore"):
        patterns = edges(scale).astype(np.float32).view(np.int32).astype(np.int64)
    # Consecutive floats have consecutive bit patterns, apart from the sign.
    capacity = np.abs(np.diff(patterns & 0x7FFFFFFF)) + 1
    return np.cumsum(sum(np.minimum(row * kept, capacity) for row, kept in zip(histogram, wanted, strict=True)))
