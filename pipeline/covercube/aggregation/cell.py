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
    """Consecutive replications of a cell: the group of each, and its results by column."""

    groups: Array
    errors: Array
    ancillary: Array
    transforms: Arrays
    methods: Mapping[str, Arrays]
    # The methods whose limits say whether they cover, though they give p-values too.
    judged_by_limits: Collection[str] = ()

    def add_to(self, tallies: dict[str, Tally], rules: TallyRules, with_fit: bool = True) -> None:
        if with_fit:
            tallies.setdefault(FIT, Tally()).add_fit(rules, self.groups, self.errors, self.ancillary, self.transforms)
        for name, results in self.methods.items():
            tallies.setdefault(name, Tally()).add_method(rules, self.groups, results)


def from_replications(map_partitions: MapPartitions, rules: TallyRules, methods: Sequence[str]) -> Arrays:
    pairs = np.zeros((len(methods), len(methods), len(rules.levels) + 1), np.int64)

    def tally(batch: Sequence[str]) -> dict[str, Tally]:
        tallies: dict[str, Tally] = {}
        for part, part_pairs in map_partitions(partial(_tally_part, rules, methods, batch)):
            pairs[:] += part_pairs
            for column, counts in part.items():
                tallies.setdefault(column, Tally()).add(counts)
        return tallies

    return from_tallies(tally, rules, methods, map_partitions) | {"pairs": pairs}


def _tally_part(
    rules: TallyRules, methods: Sequence[str], batch: Sequence[str], chunks: Iterable[Chunk]
) -> tuple[dict[str, Tally], Array | int]:
    """The tallies of a batch of methods. The first batch also counts the disagreements of all."""
    tallies: dict[str, Tally] = {}
    pairs: Array | int = 0
    for chunk in chunks:
        replace(chunk, methods={name: chunk.methods[name] for name in batch}).add_to(tallies, rules)
        if methods[0] in batch:
            pairs += _disagreements(chunk, rules, methods)
    return tallies, pairs


def _disagreements(chunk: Chunk, rules: TallyRules, methods: Sequence[str]) -> Array:
    """For two methods that both answered: at each level how often only the first covered; last, how often at all."""
    judged = [coverage_indicators(rules, chunk.methods[name], name in chunk.judged_by_limits) for name in methods]
    first = np.packbits([[*accepted, answered] for answered, accepted in judged], axis=2)
    second = first[:, -1:] & ~first
    second[:, -1] = first[:, -1]
    return np.array([np.bitwise_count(one & second).sum(axis=2, dtype=np.int64) for one in first])


def from_tallies(
    tally: Callable[[Sequence[str]], Mapping[str, Tally]],
    rules: TallyRules,
    methods: Sequence[str],
    map_partitions: MapPartitions | None = None,
) -> Arrays:
    """Counts and order statistics. Those by method are [group, method, ...]; ranked ones add a pooled group.

    `tally` gives the tallies of the fit and of some methods. It is asked for as many at a time as memory allows.
    """
    size = max(_BATCH_BYTES // rules.method_bytes(), 1)
    by_method: list[Arrays] = []
    for start in range(0, len(methods), size):
        batch = methods[start : start + size]
        out, found = _summarise(tally(batch), rules, batch, map_partitions)
        by_method += found
    ungrouped = ("p_value_cdf", "error moments", "variance moments", "infinite standard errors")
    for key in {key for one in by_method for key in one}:
        like = next(one[key] for one in by_method if key in one)
        absent = np.full_like(like, np.nan if like.dtype.kind == "f" else 0)
        out[key] = np.stack([one.get(key, absent) for one in by_method], axis=0 if key in ungrouped else 1)
    return out


def _summarise(
    tallies: Mapping[str, Tally], rules: TallyRules, methods: Sequence[str], map_partitions: MapPartitions | None
) -> tuple[Arrays, list[Arrays]]:
    """The results of the fit, and those of each method."""
    fit = tallies[FIT]
    levels = range(len(rules.levels))
    spread = 1 / np.sqrt(max(fit["errors"].sum(), 1))
    quantiles = Quantiles(rules.error_scale, fit["errors"], np.array([0.25, 0.5 - spread, 0.5, 0.5 + spread, 0.75]))
    distances = {name: UniformDistance(rules.p_scale, tallies[name]["p_values"]) for name in methods}
    densities = {
        key.removeprefix("density "): UniformDistance(rules.p_scale, fit[key])
        for key in fit
        if key.startswith("density ")
    }
    medians = {
        (name, level): Quantiles(rules.length_scale, tallies[name][f"lengths {level}"], np.array([0.5]))
        for name in methods
        for level in levels
        if f"lengths {level}" in tallies[name]
    }
    if map_partitions:
        picks: list[tuple[OrderStatistic, Selector]] = [(quantiles, _pick_errors)]
        picks += [(one, partial(_pick, name, "p_value", ...)) for name, one in distances.items()]
        picks += [(one, partial(_pick_transform, name)) for name, one in densities.items()]
        picks += [(one, partial(_pick, name, "length", level)) for (name, level), one in medians.items()]
        make_exact(map_partitions, picks)

    cuts = np.searchsorted(buckets.edges(rules.p_scale), P_THRESHOLDS - _ROUNDING) - 1
    by_method = []
    for name, distance in distances.items():
        found = {
            "statuses": tallies[name].statuses(),
            "outcomes": tallies[name].outcomes(),
            "ks": distance.value,
            "ks_error": distance.error,
            "ks_sizes": distance.sizes,
            "p_value_cdf": np.cumsum(distance.histogram[-1])[cuts] / distance.sizes[-1],
        }
        found |= {key: tallies[name][key] for key in ("null", "shapes") if key in tallies[name]}
        if (name, 0) in medians:
            found["median_length"] = np.hstack([medians[name, level].value for level in levels])
        if "shapes" in tallies[name]:
            found["outcomes by limits"] = tallies[name].outcomes_by_limits()
            found["outcomes by p-values"] = tallies[name].outcomes_by_p_values()
        if "error moments" in tallies[name]:
            found["error moments"] = tallies[name].error_moments()
            found["variance moments"] = tallies[name].moments("variance moments")[0]
            found["infinite standard errors"] = tallies[name].get("infinite standard errors", np.zeros(1, int))[0]
        if "length moments 0" in tallies[name]:
            found["length moments"] = np.stack(
                [tallies[name].moments(f"length moments {level}") for level in levels], axis=1
            )
        by_method.append(found)
    out = {
        "bins": fit["bins"],
        "finite": fit["finite"][0],
        "powers": power_sums(fit["powers"]),
        "quantiles": quantiles.value[0],
    }
    return out | {f"density {name}": one.value for name, one in densities.items()}, by_method


def _pick(method: str, variable: str, level: object, chunk: Chunk) -> tuple[Array, Array]:
    return chunk.groups, chunk.methods[method][variable][level]  # type: ignore[call-overload]


def _pick_transform(density: str, chunk: Chunk) -> tuple[Array, Array]:
    return chunk.groups, chunk.transforms[density]


def _pick_errors(chunk: Chunk) -> tuple[Array, Array]:
    return np.zeros_like(chunk.groups), chunk.errors


def ancillary_distances(
    parts: Callable[[], Iterable[Iterable[tuple[int, Array]]]], count: int, rules: TallyRules
) -> Array:
    """KS distances between `count` cells, from a stream, in parts, of (which cell, some of its ancillaries)."""

    def pick(chunk: tuple[int, Array]) -> tuple[Array, Array]:
        return np.full(len(chunk[1]), chunk[0], np.uint16), chunk[1]

    histogram = np.zeros((count, rules.ancillary_scale.size), np.int64)
    for part in parts():
        for chunk in part:
            buckets.count(rules.ancillary_scale, *pick(chunk), histogram)
    distances = PairDistances(rules.ancillary_scale, histogram)
    make_exact(lambda function: map(function, parts()), [(distances, pick)])
    return distances.value


def tallied_ancillary_distances(tallies: Iterable[Tally], rules: TallyRules) -> Array:
    return PairDistances(rules.ancillary_scale, np.concatenate([tally["ancillary"] for tally in tallies])).value
