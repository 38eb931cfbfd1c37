"""Make order statistics exact by one more look at the values, in bounded memory.

The values in the buckets that matter are sifted out, part by part. If they are many, they wait in a temporary file,
and are ranked a run of buckets at a time.
"""

import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import IO, Any

import numpy as np

from covercube.aggregation.buckets import BucketFilter, ValueCounts, bucket_numbers, loads
from covercube.aggregation.order_statistics import OrderStatistic
from covercube.numerics.arrays import Array

# About this many distinct values are ranked at once.
BUDGET = 2**18
_MOST_BYTES_IN_MEMORY = 2**21

# Takes its groups and values from a chunk.
Selector = Callable[[Any], tuple[Array, Array]]
# Calls a function on the chunks of each part of a stream, here or on other workers, and gives the results in any order.
MapPartitions = Callable[[Callable[[Iterable[Any]], Any]], Iterable[Any]]


def make_exact(map_partitions: MapPartitions, statistics: Sequence[tuple[OrderStatistic, Selector]]) -> None:
    sieves = [(BucketFilter(one.scale, one.wanted, one.pooled), pick) for one, pick in statistics]
    with tempfile.SpooledTemporaryFile(_MOST_BYTES_IN_MEMORY) as file:
        piles = [_Pile(statistic, file) for statistic, _ in statistics]
        for sifted in map_partitions(partial(_sift, sieves)):
            for pile, counted in zip(piles, sifted, strict=True):
                pile.add(counted)
        for pile, (statistic, _) in zip(piles, statistics, strict=True):
            for counted in pile.runs():
                statistic.refine(counted.ranked(statistic.scale, statistic.histogram))


def _sift(sieves: Sequence[tuple[BucketFilter, Selector]], chunks: Iterable[Any]) -> list[ValueCounts]:
    kept: list[list[ValueCounts]] = [[] for _ in sieves]
    for chunk in chunks:
        for found, (sieve, pick) in zip(kept, sieves, strict=True):
            found.append(ValueCounts(*np.unique(sieve.keys(*pick(chunk)), return_counts=True)))
    return [ValueCounts.merge(found) for found in kept]


class _Pile:
    """One statistic's sifted values, sorted into runs of buckets with about equal loads.

    Piles share a file and write wherever it stands, so all must be filled before any is read.
    """

    def __init__(self, statistic: OrderStatistic, file: IO[bytes]) -> None:
        self._scale = statistic.scale
        self._file = file
        self._run_of_bucket: Array | None = None
        if statistic.sizes.sum() > BUDGET:
            self._run_of_bucket = loads(statistic.scale, statistic.wanted, statistic.histogram) // BUDGET
        # For each run, where its pieces start in the file, and their lengths.
        self._pieces: dict[int, list[tuple[int, int]]] = {}

    def add(self, counted: ValueCounts) -> None:
        if self._run_of_bucket is None:
            self._write(0, counted)
            return
        runs = self._run_of_bucket[bucket_numbers(self._scale, counted.values)]
        for run in np.flatnonzero(np.bincount(runs)).tolist():
            inside = runs == run
            self._write(run, ValueCounts(counted.keys[inside], counted.counts[inside]))

    def _write(self, run: int, counted: ValueCounts) -> None:
        start = self._file.tell()
        length = self._file.write(np.stack(counted).tobytes())
        self._pieces.setdefault(run, []).append((start, length))

    def _read(self, start: int, length: int) -> ValueCounts:
        self._file.seek(start)
        return ValueCounts(*np.frombuffer(self._file.read(length), np.int64).reshape(2, -1))

    def runs(self) -> Iterator[ValueCounts]:
        """Every part may hold the same values, so pieces are merged whenever they have filled the budget."""
        for pieces in self._pieces.values():
            merged = self._read(*pieces[0])
            waiting: list[ValueCounts] = []
            for piece in pieces[1:]:
                waiting.append(self._read(*piece))
                if sum(len(one.keys) for one in waiting) > BUDGET:
                    merged = ValueCounts.merge([merged, *waiting])
                    waiting = []
            yield ValueCounts.merge([merged, *waiting])
