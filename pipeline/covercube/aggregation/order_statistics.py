"""KS distances and quantiles: bounded from a histogram alone, or made exact by another look at the values."""

import math
from abc import ABC, abstractmethod

import numpy as np

from covercube.aggregation.buckets import BucketScale, RankedValues, edges
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import kernel


class OrderStatistic(ABC):
    """`value` starts as what the histogram says. `refine` makes it exact from the `wanted` buckets."""

    value: Array
    wanted: Array
    pooled = True

    def __init__(self, scale: BucketScale, histogram: Array) -> None:
        self.scale = scale
        self.histogram = np.concatenate([histogram, histogram.sum(axis=0, keepdims=True)]) if self.pooled else histogram
        self.sizes = self.histogram.sum(axis=1)

    @abstractmethod
    def refine(self, ranked: RankedValues) -> None: ...


@kernel
def _bound_distance(histogram: Array, sizes: Array, cuts: Array, lower: Array, upper: Array, wanted: Array) -> None:
    """Bounds on each group's distance, and the buckets in which the distance could exceed the lower one."""
    for group in range(len(histogram)):
        if not sizes[group]:
            lower[group] = upper[group] = math.nan
            continue
        counts = histogram[group]
        share = 1.0 / sizes[group]
        least = most = 0.0
        below = 0
        for bucket in range(len(counts)):
            if counts[bucket]:
                least = max(least, (below + counts[bucket]) * share - cuts[bucket + 1], cuts[bucket] - below * share)
                below += counts[bucket]
        below = 0
        for bucket in range(len(counts)):
            if counts[bucket]:
                reach = max((below + counts[bucket]) * share - cuts[bucket], cuts[bucket + 1] - below * share)
                most = max(most, reach)
                wanted[group, bucket] = reach > least
                below += counts[bucket]
        lower[group] = least
        upper[group] = most


class UniformDistance(OrderStatistic):
    """The KS distance from the uniform law, for each group and then for all together."""

    def __init__(self, scale: BucketScale, histogram: Array) -> None:
        super().__init__(scale, histogram)
        lower, upper = np.empty((2, len(self.sizes)))
        self.wanted = np.zeros(self.histogram.shape, bool)
        _bound_distance(self.histogram, self.sizes, edges(scale), lower, upper, self.wanted)
        self.value = lower
        self.error = upper - lower

    def refine(self, ranked: RankedValues) -> None:
        groups, values, below, counts = ranked
        distance = np.maximum((below + counts) / self.sizes[groups] - values, values - below / self.sizes[groups])
        np.maximum.at(self.value, groups, distance)


class Quantiles(OrderStatistic):
    """Quantiles as NumPy defines them, by group and then for all together. `shares` has a row for each of those."""

    def __init__(self, scale: BucketScale, histogram: Array, shares: Array) -> None:
        super().__init__(scale, histogram)
        position = np.clip(shares, 0, 1) * np.maximum(self.sizes[:, None] - 1, 0)
        self._ranks = np.stack([np.floor(position), np.ceil(position)], axis=1).astype(int)
        self._weight = position % 1
        self._ends = np.full(self._ranks.shape, np.nan)
        self.wanted = np.zeros(self.histogram.shape, bool)
        cuts = edges(scale)
        for group in np.flatnonzero(self.sizes):
            cumulative = np.cumsum(self.histogram[group])
            bucket = np.searchsorted(cumulative, self._ranks[group], side="right")
            above = (cumulative[bucket] - self._ranks[group] - 0.5) / self.histogram[group, bucket]
            low, high = cuts[bucket], cuts[bucket + 1]
            self._ends[group] = np.where(np.isinf(low) | (low == 0), low, high - above * (high - low))
            self.wanted[group, bucket] = True

    @property
    def value(self) -> Array:  # type: ignore[override]
        low, high = self._ends[:, 0], self._ends[:, 1]
        return np.where(low == high, low, low * (1 - self._weight) + high * self._weight)

    def refine(self, ranked: RankedValues) -> None:
        if len(ranked.groups):
            starts = (ranked.groups << 40) + ranked.below
            sought = (np.arange(len(self._ranks))[:, None, None] << 40) + self._ranks
            place = np.maximum(np.searchsorted(starts, sought, side="right") - 1, 0)
            found = (starts[place] <= sought) & (sought < starts[place] + ranked.counts[place])
            self._ends[found] = ranked.values[place[found]]


@kernel
def _bound_pairs(shares: Array, least: Array, wanted: Array) -> None:
    """`shares` holds each group's distribution function at the edges of the buckets in use."""
    for first in range(len(shares)):
        for second in range(first):
            one = shares[first]
            other = shares[second]
            distance = 0.0
            for edge in range(len(one)):
                distance = max(distance, abs(one[edge] - other[edge]))
            least[first, second] = least[second, first] = distance
            for bucket in range(len(wanted)):
                wanted[bucket] |= max(one[bucket + 1] - other[bucket], other[bucket + 1] - one[bucket]) > distance


@kernel
def _refine_pairs(starts: Array, values: Array, before: Array, after: Array, out: Array) -> None:
    """F - G is greatest at a step of F that a step of G follows within the bucket, or else at a bucket's edge."""
    for first in range(len(out)):
        for second in range(len(out)):
            other = starts[second]
            for index in range(starts[first], starts[first + 1]):
                while other < starts[second + 1] and values[other] <= values[index]:
                    other += 1
                if other < starts[second + 1]:
                    out[first, second] = out[second, first] = max(out[first, second], after[index] - before[other])


class PairDistances(OrderStatistic):
    """The two-sample KS distance between every two groups."""

    pooled = False

    def __init__(self, scale: BucketScale, histogram: Array) -> None:
        super().__init__(scale, histogram)
        used = np.flatnonzero(histogram.any(axis=0))
        shares = np.zeros((len(histogram), len(used) + 1))
        shares[:, 1:] = np.cumsum(histogram[:, used], axis=1) / np.maximum(self.sizes, 1)[:, None]
        self._distances = np.zeros((len(histogram), len(histogram)))
        wanted = np.zeros(len(used), bool)
        _bound_pairs(shares, self._distances, wanted)
        self.wanted = np.zeros(histogram.shape, bool)
        self.wanted[:, used[wanted]] = True

    @property
    def value(self) -> Array:  # type: ignore[override]
        return np.where(np.outer(self.sizes > 0, self.sizes > 0), self._distances, np.nan)

    def refine(self, ranked: RankedValues) -> None:
        groups, values, below, counts = ranked
        starts = np.searchsorted(groups, np.arange(len(self.sizes) + 1))
        _refine_pairs(
            starts, values, below / self.sizes[groups], (below + counts) / self.sizes[groups], self._distances
        )
