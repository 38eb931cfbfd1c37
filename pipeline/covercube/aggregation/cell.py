"""Summarise one cell, from its tallies alone or from a stream of its replications."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from covercube.aggregation import buckets
from covercube.aggregation.exact_quantiles import MapPartitions, Selector, make_exact
from covercube.aggregation.order_statistics import OrderStatistic, PairDistances, Quantiles, UniformDistance
from covercube.aggregation.tallies import Tally, TallyRules, coverage_indicators, power_sums
from covercube.numerics.arrays import Array, Arrays
from covercube.study.variables import FIT

P_THRESHOLDS = np.concatenate([[0.005, 0.01], np.arange(1, 40) / 40])
# A threshold and the bucket's edge that stands for it may differ by this much.
_ROUNDING = 1e-12

# Methods are summarised together while their histograms take no more than this.
_BATCH_BYTES = 2**27


@dataclass
class Chunk:
    """Consecutive replications of a cell, with their results.

    `groups` has each one's bin of the ancillary, and `errors` its estimate less the truth. `transforms` has, for each
    density, the probability integral transform of the estimate. `methods` has each method's arrays by variable.
    """

    groups: Array
    errors: Array
    ancillary: Array
    transforms: Arrays
    methods: Mapping[str, Arrays]
    # The methods whose limits say whether they cover, though they give p-values too.
    judged_by_limits: Collection[str] = ()

    def add_to(self, tallies: dict[str, Tally], rules: TallyRules, with_fit: bool = True) -> None:
        """Count these replications into the tallies, which are by column."""
        if with_fit:
            tallies.setdefault(FIT, Tally()).add_fit(rules, self.groups, self.errors, self.ancillary, self.transforms)
        for name, results in self.methods.items():
            tallies.setdefault(name, Tally()).add_method(rules, self.groups, results)


def from_replications(map_partitions: MapPartitions, rules: TallyRules, methods: Sequence[str]) -> Arrays:
    """Summarise a cell from its replications, with exact order statistics and paired comparisons of the methods."""
    pairs = np.zeros((len(methods), len(methods), len(rules.levels) + 1), np.int64)

    def tally(batch: Sequence[str]) -> dict[str, Tally]:
        tallies: dict[str, Tally] = {}
        for partition, partition_pairs in map_partitions(partial(_tally_partition, rules, methods, batch)):
            pairs[:] += partition_pairs
            for column, counts in partition.items():
                tallies.setdefault(column, Tally()).add(counts)
        return tallies

    return from_tallies(tally, rules, methods, map_partitions) | {"pairs": pairs}


def _tally_partition(
    rules: TallyRules, methods: Sequence[str], batch: Sequence[str], chunks: Iterable[Chunk]
) -> tuple[dict[str, Tally], Array | int]:
    """Tally a batch of methods over one partition. The first batch also makes the paired counts of all methods."""
    tallies: dict[str, Tally] = {}
    pairs: Array | int = 0
    for chunk in chunks:
        replace(chunk, methods={name: chunk.methods[name] for name in batch}).add_to(tallies, rules)
        if methods[0] in batch:
            pairs += _paired_counts(chunk, rules, methods)
    return tallies, pairs


def _paired_counts(chunk: Chunk, rules: TallyRules, methods: Sequence[str]) -> Array:
    """Count, for every two methods, the replications in which both answered and only the first covered.

    The result is indexed [first, second, level]. After the levels comes the count in which both answered.
    """
    indicators = [coverage_indicators(rules, chunk.methods[name], name in chunk.judged_by_limits) for name in methods]
    # Both are indexed [method, level, replication], with 8 replications to a byte and "answered" after the levels.
    covered = np.packbits([[*accepted, answered] for answered, accepted in indicators], axis=2)
    missed = covered[:, -1:] & ~covered
    missed[:, -1] = covered[:, -1]
    return np.array([np.bitwise_count(first & missed).sum(axis=2, dtype=np.int64) for first in covered])


def from_tallies(
    tally: Callable[[Sequence[str]], Mapping[str, Tally]],
    rules: TallyRules,
    methods: Sequence[str],
    map_partitions: MapPartitions | None = None,
) -> Arrays:
    """Summarise a cell as counts and order statistics. With `map_partitions` the order statistics are exact.

    `tally` gives the tallies of the fit and of some methods. It is asked for as many at a time as memory allows.
    Results by method are indexed [group, method, ...], and order statistics have one more group, which pools all.
    """
    batch_size = max(_BATCH_BYTES // rules.method_bytes(), 1)
    by_method: list[Arrays] = []
    for start in range(0, len(methods), batch_size):
        batch = methods[start : start + batch_size]
        # Every batch gives the same results of the fit.
        summary, of_batch = _summarise(tally(batch), rules, batch, map_partitions)
        by_method += of_batch
    ungrouped = ("p_value_cdf", "error moments", "variance moments", "infinite standard errors")
    for key in {key for results in by_method for key in results}:
        example = next(results[key] for results in by_method if key in results)
        absent = np.full_like(example, np.nan if example.dtype.kind == "f" else 0)
        method_axis = 0 if key in ungrouped else 1
        summary[key] = np.stack([results.get(key, absent) for results in by_method], axis=method_axis)
    return summary


def _summarise(
    tallies: Mapping[str, Tally], rules: TallyRules, methods: Sequence[str], map_partitions: MapPartitions | None
) -> tuple[Arrays, list[Arrays]]:
    """Return the results of the fit, and those of each of these methods."""
    fit = tallies[FIT]
    # The quantiles at 1/2 ± 1/√n give the median's standard error; see `measures.performance`.
    offset = 1 / np.sqrt(max(fit["errors"].sum(), 1))
    probabilities = np.array([0.25, 0.5 - offset, 0.5, 0.5 + offset, 0.75])
    error_quantiles = Quantiles(rules.error_scale, fit["errors"], probabilities)
    p_value_distances = {name: UniformDistance(rules.p_scale, tallies[name]["p_values"]) for name in methods}
    density_distances = {
        key.removeprefix("density "): UniformDistance(rules.p_scale, fit[key])
        for key in fit
        if key.startswith("density ")
    }
    median_lengths = {
        name: [
            Quantiles(rules.length_scale, tallies[name][f"lengths {level}"], np.array([0.5]))
            for level in range(len(rules.levels))
            if f"lengths {level}" in tallies[name]
        ]
        for name in methods
    }

    if map_partitions:
        statistics: list[tuple[OrderStatistic, Selector]] = [(error_quantiles, _select_errors)]
        for name, distance in p_value_distances.items():
            statistics.append((distance, partial(_select_p_values, name)))
        for name, distance in density_distances.items():
            statistics.append((distance, partial(_select_transform, name)))
        for name, medians in median_lengths.items():
            statistics += [(median, partial(_select_lengths, name, level)) for level, median in enumerate(medians)]
        make_exact(map_partitions, statistics)

    of_fit = {
        "bins": fit["bins"],
        "finite": fit["finite"][0],
        "powers": power_sums(fit["powers"]),
        "quantiles": error_quantiles.value[0],
        **{f"density {name}": distance.value for name, distance in density_distances.items()},
    }
    by_method = [
        _method_results(tallies[name], rules, p_value_distances[name], median_lengths[name]) for name in methods
    ]
    return of_fit, by_method


def _method_results(
    tally: Tally, rules: TallyRules, distance: UniformDistance, median_lengths: Sequence[Quantiles]
) -> Arrays:
    """Collect one method's results from its tally, its p-values' KS distance and its median length at each level."""
    # For each threshold, the last bucket below it.
    last_buckets = np.searchsorted(buckets.edges(rules.p_scale), P_THRESHOLDS - _ROUNDING) - 1
    results = {
        "statuses": tally.statuses(),
        "outcomes": tally.outcomes(),
        "ks": distance.value,
        "ks_error": distance.error,
        "ks_sizes": distance.sizes,
        "p_value_cdf": np.cumsum(distance.histogram[-1])[last_buckets] / distance.sizes[-1],
    }
    if "null" in tally:
        results["null"] = tally["null"]
    if median_lengths:
        results["median_length"] = np.hstack([median.value for median in median_lengths])
    if "shapes" in tally:
        results["shapes"] = tally["shapes"]
        results["outcomes by limits"] = tally.outcomes_by_limits()
        results["outcomes by p-values"] = tally.outcomes_by_p_values()
    if "error moments" in tally:
        results["error moments"] = tally.error_moments()
        results["variance moments"] = tally.moments("variance moments")[0]
        results["infinite standard errors"] = tally.get("infinite standard errors", np.zeros(1, int))[0]
    if "length moments 0" in tally:
        by_level = [tally.moments(f"length moments {level}") for level in range(len(rules.levels))]
        results["length moments"] = np.stack(by_level, axis=1)
    return results


def _select_p_values(method: str, chunk: Chunk) -> tuple[Array, Array]:
    return chunk.groups, chunk.methods[method]["p_value"]


def _select_lengths(method: str, level: int, chunk: Chunk) -> tuple[Array, Array]:
    return chunk.groups, chunk.methods[method]["length"][level]


def _select_transform(density: str, chunk: Chunk) -> tuple[Array, Array]:
    return chunk.groups, chunk.transforms[density]


def _select_errors(chunk: Chunk) -> tuple[Array, Array]:
    return np.zeros_like(chunk.groups), chunk.errors


def ancillary_distances(
    partitions: Callable[[], Iterable[Iterable[tuple[int, Array]]]], count: int, rules: TallyRules
) -> Array:
    """Compute the exact two-sample KS distance between the ancillaries of every two of `count` cells.

    Each call of `partitions` starts the stream again. Its chunks are pairs of a cell's number and some ancillaries.
    """

    def select(chunk: tuple[int, Array]) -> tuple[Array, Array]:
        return np.full(len(chunk[1]), chunk[0], np.uint16), chunk[1]

    histogram = np.zeros((count, rules.ancillary_scale.size), np.int64)
    for partition in partitions():
        for chunk in partition:
            buckets.count(rules.ancillary_scale, *select(chunk), histogram)
    distances = PairDistances(rules.ancillary_scale, histogram)
    make_exact(lambda function: map(function, partitions()), [(distances, select)])
    return distances.value


def tallied_ancillary_distances(tallies: Iterable[Tally], rules: TallyRules) -> Array:
    """Compute the same distances from the cells' tallies alone, to the resolution of their histograms."""
    return PairDistances(rules.ancillary_scale, np.concatenate([tally["ancillary"] for tally in tallies])).value
