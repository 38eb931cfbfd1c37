"""Make quantiles and other order statistics exact by a second pass over the values, in bounded memory.

A histogram from the first pass shows which buckets decide a statistic. The second pass keeps the values in those
buckets, one partition of the stream at a time. If they are many they spill to a temporary file, and are ranked one
range of buckets at a time.
"""

import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import IO, Any

import numpy as np

from covercube.aggregation.buckets import BucketFilter, ValueCounts, bucket_numbers, cumulative_distinct_bound
from covercube.aggregation.order_statistics import OrderStatistic
from covercube.numerics.arrays import Array

# About this many distinct values are ranked at once.
BUDGET = 2**18
_MOST_BYTES_IN_MEMORY = 2**21

# A function that takes a statistic's groups and values from a chunk.
Selector = Callable[[Any], tuple[Array, Array]]
# A function that calls its argument on the chunks of each partition of a stream, here or on other workers, and gives
# the results in any order.
MapPartitions = Callable[[Callable[[Iterable[Any]], Any]], Iterable[Any]]


def make_exact(map_partitions: MapPartitions, statistics: Sequence[tuple[OrderStatistic, Selector]]) -> None:
    """Refine each statistic in place, by one pass over the stream for all of them."""
    filters = [
        (BucketFilter(statistic.scale, statistic.wanted, statistic.pool_size), select)
        for statistic, select in statistics
    ]
    with tempfile.SpooledTemporaryFile(_MOST_BYTES_IN_MEMORY) as file:
        spills = [_SpilledValues(statistic, file) for statistic, _ in statistics]
        for kept_by_statistic in map_partitions(partial(_filter_partition, filters)):
            for spill, value_counts in zip(spills, kept_by_statistic, strict=True):
                spill.add(value_counts)
        for spill, (statistic, _) in zip(spills, statistics, strict=True):
            for value_counts in spill.by_bucket_range():
                statistic.refine(value_counts.ranked(statistic.scale, statistic.histogram))


def _filter_partition(filters: Sequence[tuple[BucketFilter, Selector]], chunks: Iterable[Any]) -> list[ValueCounts]:
    """Return, for each filter, the distinct values of these chunks that pass it, with their counts."""
    kept: list[list[ValueCounts]] = [[] for _ in filters]
    for chunk in chunks:
        for found, (bucket_filter, select) in zip(kept, filters, strict=True):
            found.append(ValueCounts(*np.unique(bucket_filter.keys(*select(chunk)), return_counts=True)))
    return [ValueCounts.merge(found) for found in kept]


class _SpilledValues:
    """The kept values of one statistic, divided into ranges of buckets that hold about BUDGET distinct values each.

    All statistics share a file and write at its current position, so all must be filled before any is read.
    """

    def __init__(self, statistic: OrderStatistic, file: IO[bytes]) -> None:
        self._scale = statistic.scale
        self._file = file
        self._range_of_bucket: Array | None = None
        if statistic.sizes.sum() > BUDGET:
            self._range_of_bucket = (
                cumulative_distinct_bound(statistic.scale, statistic.wanted, statistic.histogram) // BUDGET
            )
        # For each range of buckets, where its pieces start in the file, and their lengths.
        self._pieces: dict[int, list[tuple[int, int]]] = {}

    def add(self, value_counts: ValueCounts) -> None:
        """Append one partition's values to the file, as one piece for each range of buckets."""
        if self._range_of_bucket is None:
            self._write(0, value_counts)
            return
        range_numbers = self._range_of_bucket[bucket_numbers(self._scale, value_counts.values)]
        for number in np.flatnonzero(np.bincount(range_numbers)).tolist():
            inside = range_numbers == number
            self._write(number, ValueCounts(value_counts.keys[inside], value_counts.counts[inside]))

    def _write(self, number: int, value_counts: ValueCounts) -> None:
        start = self._file.tell()
        length = self._file.write(np.stack(value_counts).tobytes())
        self._pieces.setdefault(number, []).append((start, length))

    def _read(self, start: int, length: int) -> ValueCounts:
        self._file.seek(start)
        return ValueCounts(*np.frombuffer(self._file.read(length), np.int64).reshape(2, -1))

    def by_bucket_range(self) -> Iterator[ValueCounts]:
        """Yield the merged values of each range of buckets.

        Every partition may hold the same values, so pieces are merged whenever they have filled the budget.
        """
        for pieces in self._pieces.values():
            merged = self._read(*pieces[0])
            waiting: list[ValueCounts] = []
            for piece in pieces[1:]:
                waiting.append(self._read(*piece))
                if sum(len(one.keys) for one in waiting) > BUDGET:
                    merged = ValueCounts.merge([merged, *waiting])
                    waiting = []
            yield ValueCounts.merge([merged, *waiting])
