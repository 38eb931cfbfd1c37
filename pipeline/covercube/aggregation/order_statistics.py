"""Compute KS distances and quantiles: approximately from a histogram, or exactly after a second pass."""

import math
from abc import ABC, abstractmethod

import numpy as np

from covercube.aggregation.buckets import BucketScale, RankedValues, edges
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import kernel


class OrderStatistic(ABC):
    """A statistic of the sorted values in each group, which starts from histogram[group, bucket].

    `value` is at first what the histogram gives. `refine` makes it exact from the values in the buckets that are marked
    in wanted[group, bucket]. With a `pool_size`, every so many groups are also taken together, as a cell's bins are.
    These pools come after all the groups.
    """

    value: Array
    wanted: Array

    def __init__(self, scale: BucketScale, histogram: Array, pool_size: int = 0) -> None:
        self.scale = scale
        self.pool_size = pool_size
        self.histogram = histogram
        if pool_size:
            self.histogram = np.concatenate([histogram, histogram.reshape(-1, pool_size, scale.size).sum(axis=1)])
        self.sizes = self.histogram.sum(axis=1)

    def by_pool(self, values: Array) -> Array:
        """Rearrange a value for each group and pool as [pool, group], with the pool's own value after its groups'."""
        pools = len(values) // (self.pool_size + 1)
        of_groups = values[:-pools].reshape(pools, self.pool_size, *values.shape[1:])
        return np.concatenate([of_groups, values[-pools:, None]], axis=1)

    @abstractmethod
    def refine(self, ranked: RankedValues) -> None:
        """Update `value` from all the values of some of the wanted buckets."""


@kernel
def _bound_distance(
    histogram: Array, sizes: Array, bucket_edges: Array, lower: Array, upper: Array, wanted: Array
) -> None:
    """Bound each group's KS distance, and mark the buckets in which it could exceed the lower bound."""
    for group in range(len(histogram)):
        if not sizes[group]:
            lower[group] = upper[group] = math.nan
            continue
        counts = histogram[group]
        weight = 1.0 / sizes[group]
        lower_bound = upper_bound = 0.0
        below = 0
        for bucket in range(len(counts)):
            if counts[bucket]:
                lower_bound = max(
                    lower_bound,
                    (below + counts[bucket]) * weight - bucket_edges[bucket + 1],
                    bucket_edges[bucket] - below * weight,
                )
                below += counts[bucket]
        below = 0
        for bucket in range(len(counts)):
            if counts[bucket]:
                largest_in_bucket = max(
                    (below + counts[bucket]) * weight - bucket_edges[bucket], bucket_edges[bucket + 1] - below * weight
                )
                upper_bound = max(upper_bound, largest_in_bucket)
                wanted[group, bucket] = largest_in_bucket > lower_bound
                below += counts[bucket]
        lower[group] = lower_bound
        upper[group] = upper_bound


class UniformDistance(OrderStatistic):
    """The KS distance from the uniform law, for each group and pool."""

    def __init__(self, scale: BucketScale, histogram: Array, pool_size: int) -> None:
        super().__init__(scale, histogram, pool_size)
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
    """Quantiles as NumPy defines them, for each group and pool. `probabilities` may have a row for each of those.

    Each is a weighted mean of two neighbouring order statistics. Until `refine` finds those, they are interpolated
    within their buckets.
    """

    def __init__(self, scale: BucketScale, histogram: Array, probabilities: Array, pool_size: int = 0) -> None:
        super().__init__(scale, histogram, pool_size)
        position = np.clip(probabilities, 0, 1) * np.maximum(self.sizes[:, None] - 1, 0)
        self._ranks = np.stack([np.floor(position), np.ceil(position)], axis=1).astype(int)
        self._weight = position % 1
        self._neighbours = np.full(self._ranks.shape, np.nan)
        self.wanted = np.zeros(self.histogram.shape, bool)
        # The ranks of all groups are sought at once, in the counts of all groups laid end to end.
        groups = np.flatnonzero(self.sizes)
        counts = self.histogram.ravel()
        used = np.flatnonzero(counts != 0)
        cumulative = np.cumsum(counts[used])
        ranks = self._ranks[groups] + (np.cumsum(self.sizes) - self.sizes)[groups, None, None]
        found = np.searchsorted(cumulative, ranks, side="right")
        above = (cumulative[found] - ranks - 0.5) / counts[used[found]]
        bucket = used[found] % scale.size
        low, high = edges(scale)[bucket], edges(scale)[bucket + 1]
        self._neighbours[groups] = np.where(np.isinf(low) | (low == 0), low, high - above * (high - low))
        self.wanted[groups[:, None, None], bucket] = True

    @property
    def value(self) -> Array:  # type: ignore[override]
        low, high = self._neighbours[:, 0], self._neighbours[:, 1]
        return np.where(low == high, low, low * (1 - self._weight) + high * self._weight)

    def refine(self, ranked: RankedValues) -> None:
        if len(ranked.groups):
            # With the group above the rank's 40 bits, one search serves all groups.
            starts = (ranked.groups << 40) + ranked.below
            sought = (np.arange(len(self._ranks))[:, None, None] << 40) + self._ranks
            index = np.maximum(np.searchsorted(starts, sought, side="right") - 1, 0)
            found = (starts[index] <= sought) & (sought < starts[index] + ranked.counts[index])
            self._neighbours[found] = ranked.values[index[found]]


@kernel
def _bound_pairs(cdfs: Array, lower_bounds: Array, wanted: Array) -> None:
    """Bound the KS distance of every two groups from below, and mark the buckets in which it could be larger.

    `cdfs` holds each group's distribution function at the edges of the buckets in use.
    """
    for first in range(len(cdfs)):
        for second in range(first):
            one = cdfs[first]
            other = cdfs[second]
            distance = 0.0
            for edge in range(len(one)):
                distance = max(distance, abs(one[edge] - other[edge]))
            lower_bounds[first, second] = lower_bounds[second, first] = distance
            for bucket in range(len(wanted)):
                wanted[bucket] |= max(one[bucket + 1] - other[bucket], other[bucket + 1] - one[bucket]) > distance


@kernel
def _refine_pairs(starts: Array, values: Array, cdf_before: Array, cdf_after: Array, out: Array) -> None:
    """Raise each distance in `out` to the largest difference F - G at these values. `starts` delimits their groups.

    F - G is greatest at a step of F that a step of G follows within the bucket, or else at a bucket's edge.
    """
    for first in range(len(out)):
        for second in range(len(out)):
            other = starts[second]
            for index in range(starts[first], starts[first + 1]):
                while other < starts[second + 1] and values[other] <= values[index]:
                    other += 1
                if other < starts[second + 1]:
                    out[first, second] = out[second, first] = max(
                        out[first, second], cdf_after[index] - cdf_before[other]
                    )


class PairDistances(OrderStatistic):
    """The two-sample KS distance between every two groups."""

    def __init__(self, scale: BucketScale, histogram: Array) -> None:
        super().__init__(scale, histogram)
        used = np.flatnonzero(histogram.any(axis=0))
        cdfs = np.zeros((len(histogram), len(used) + 1))
        cdfs[:, 1:] = np.cumsum(histogram[:, used], axis=1) / np.maximum(self.sizes, 1)[:, None]
        self._distances = np.zeros((len(histogram), len(histogram)))
        wanted = np.zeros(len(used), bool)
        _bound_pairs(cdfs, self._distances, wanted)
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
