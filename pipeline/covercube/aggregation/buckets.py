"""Order statistics of a stream in bounded memory: count into buckets, then keep only the buckets that matter.

Values are single precision. A bucket is a run of consecutive floats, so it holds a bounded number of
distinct values however many replications fall in it.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from covercube.numerics.arrays import Array
from covercube.numerics.compiling import inlined, kernel

_ZERO = 0x80000000
_ONE = 0xBF800000


class BucketScale(NamedTuple):
    """A bucket's number is (ordered bits >> shift) - base + floor(value × steps)."""

    shift: int
    base: int
    steps: int
    size: int


def probabilities(steps: int) -> BucketScale:
    """Even buckets on [0, 1], cut further near 0, where p-values can pile up."""
    return BucketScale(22, _ZERO >> 22, steps, (_ONE >> 22) - (_ZERO >> 22) + steps + 1)


def magnitudes(shift: int, signed: bool = True) -> BucketScale:
    """Buckets of equal relative width, 2^(23 - shift) to each doubling."""
    base = 0 if signed else _ZERO >> shift
    return BucketScale(shift, base, 0, (1 << 32 - shift) - base)


def _from_ordered(bits: Array) -> Array:
    bits = bits.astype(np.uint32)
    return np.where(bits >= _ZERO, bits ^ np.uint32(_ZERO), ~bits).view(np.float32).astype(float)


@cache
def edges(scale: BucketScale) -> Array:
    """The lower edge of every bucket, and the upper edge of the last."""
    with np.errstate(invalid="ignore"):
        cuts = _from_ordered(np.arange(scale.base, scale.base + scale.size - scale.steps) << scale.shift)
    if scale.steps:
        return np.sort(np.concatenate([cuts, np.arange(1, scale.steps + 1) / scale.steps, [1.0]]))
    return np.append(np.where(np.isnan(cuts), np.copysign(np.inf, cuts), cuts), np.inf)


@inlined
def _ordered(bits: int) -> Any:
    """A float's bits as an integer that sorts as the floats do. -0 counts as 0."""
    wide = np.int64(bits)
    return 0xFFFFFFFF - wide if wide > _ZERO else wide | _ZERO


@inlined
def _bucket(scale: BucketScale, value: float, bits: int) -> np.uint64:
    even = np.int64(np.float64(value) * scale.steps) if 0.0 <= value <= 2.0 else 0
    return np.uint64(min(max((_ordered(bits) >> scale.shift) - scale.base + even, 0), scale.size - 1))


@kernel
def _count(scale: BucketScale, groups: Array, values: Array, bits: Array, places: Array, histogram: Array) -> None:
    """The first loop runs on vector instructions. In the second, the waits for memory overlap."""
    for index in range(len(values)):
        places[index] = groups[index] * scale.size + np.int64(_bucket(scale, values[index], bits[index]))
    for index in range(len(values)):
        histogram[places[index]] += 0 if math.isnan(values[index]) else 1


@kernel
def _select(
    scale: BucketScale, groups: Array, values: Array, bits: Array, wanted: Array, pooled: bool, out: Array
) -> int:
    kept = 0
    last = len(wanted) - 1
    for index in range(len(values)):
        if not math.isnan(values[index]):
            bucket = _bucket(scale, values[index], bits[index])
            if wanted[groups[index], bucket]:
                out[kept] = np.int64(groups[index]) << 32 | _ordered(bits[index])
                kept += 1
            if pooled and wanted[last, bucket]:
                out[kept] = last << 32 | _ordered(bits[index])
                kept += 1
    return kept


@kernel
def _rank(
    scale: BucketScale, groups: Array, values: Array, bits: Array, counts: Array, histogram: Array, out: Array
) -> None:
    """For each distinct value, in order within its group, how many of the group's values lie below it."""
    group = bucket = before = within = -1
    for index in range(len(values)):
        if groups[index] != group:
            group = groups[index]
            bucket = 0
            before = 0
            within = 0
        while bucket < np.int64(_bucket(scale, values[index], bits[index])):
            before = before + histogram[group, bucket]
            bucket = bucket + 1
            within = 0
        out[index] = before + within
        within += counts[index]


def _single(values: Array) -> tuple[Array, Array]:
    # Read-only and writable arrays would each be compiled for.
    values = np.require(values, np.float32, ["C", "W"])
    return values, values.view(np.uint32)


def count(scale: BucketScale, groups: Array, values: Array, histogram: Array) -> None:
    """Add the values, except NaN, to histogram[group, bucket]."""
    _count(scale, groups, *_single(values), np.empty(len(values), np.uint32), histogram.reshape(-1))


class RankedValues(NamedTuple):
    """Distinct values in order within each group, with how many values lie below each and how many equal it."""

    groups: Array
    values: Array
    below: Array
    counts: Array


class ValueCounts(NamedTuple):
    """Distinct keys in order, and how often each occurs. A key has a group above the ordered bits of a value."""

    keys: Array
    counts: Array

    @classmethod
    def merge(cls, parts: Sequence["ValueCounts"]) -> "ValueCounts":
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
        return _from_ordered(self.keys & 0xFFFFFFFF)

    def ranked(self, scale: BucketScale, histogram: Array) -> RankedValues:
        """The keys must be all those of their buckets."""
        groups = self.keys >> 32
        values = self.values
        below = np.empty_like(self.keys)
        _rank(scale, groups, *_single(values), np.require(self.counts, requirements="W"), histogram, below)
        return RankedValues(groups, values, below, self.counts)


class BucketFilter(NamedTuple):
    """Keeps the values that fall in wanted[group, bucket]. If `pooled`, the last row is all groups together."""

    scale: BucketScale
    wanted: Array
    pooled: bool

    def keys(self, groups: Array, values: Array) -> Array:
        out = np.empty(2 * len(values), np.int64)
        wanted = np.require(self.wanted, requirements="W")
        return out[: _select(self.scale, groups, *_single(values), wanted, self.pooled, out)].copy()


def bucket_numbers(scale: BucketScale, values: Array) -> Array:
    places = np.empty(len(values), np.uint32)
    _count(scale, np.zeros(len(values), np.uint16), *_single(values), places, np.zeros(scale.size, np.int64))
    return places


def loads(scale: BucketScale, wanted: Array, histogram: Array) -> Array:
    """The most distinct values that the wanted buckets can hold, added up along the scale."""
    with np.errstate(over="ignore"):
        patterns = edges(scale).astype(np.float32).view(np.int32).astype(np.int64)
    capacity = np.abs(np.diff(patterns & 0x7FFFFFFF)) + 1
    return np.cumsum(sum(np.minimum(row * kept, capacity) for row, kept in zip(histogram, wanted, strict=True)))
