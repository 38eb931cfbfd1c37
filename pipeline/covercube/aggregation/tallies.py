"""Tallies: whole-number counts that add exactly, so no result depends on how the work was divided."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from covercube.aggregation import buckets, exact_sums
from covercube.fitting.status import Status
from covercube.numerics.arrays import Array, Arrays
from covercube.numerics.compiling import kernel
from covercube.old_formats.tallies import has_all_cubes, symmetric_sum_of_cubes

COVERED, TOO_LOW, TOO_HIGH, UNSIDED = range(4)
SETS, UNBOUNDED, EMPTY, DISJOINT = range(4)
# A power of the error is added as a 24-bit integer to the counter for its binary exponent.
_MANTISSA = 24
_EXPONENTS = 2048
# The fourth power of anything larger would overflow, so it counts as infinite.
LARGEST = 1e75

_MOST_FINE_HISTOGRAMS = 500


@dataclass(frozen=True)
class TallyRules:
    """How a study is tallied. Unless `final`, the values are kept too, and buckets only guide a second look."""

    edges: tuple[float, ...]
    levels: tuple[float, ...]
    replications: int
    final: bool

    @property
    def groups(self) -> int:
        """The bins, and then a group for an undefined ancillary."""
        return len(self.edges) + 2

    @cached_property
    def thresholds(self) -> Array:
        """1 - level at the precision of a stored p-value, so that a tie stays a tie."""
        return (1 - np.array(self.levels)).astype(np.float32)

    @property
    def _large(self) -> bool:
        """Whether finer buckets save more than they cost."""
        return self.final or self.replications > 2**15

    @cached_property
    def p_scale(self) -> buckets.BucketScale:
        # With buckets of width 1 / (8 √n), a few per cent of uniform p-values need the second look.
        doublings = min(max(round(math.log2(math.sqrt(self.replications) / 25)), 0), 7) if self._large else 0
        return buckets.probabilities(8000 if self.final else 200 * 2**doublings)

    @property
    def error_scale(self) -> buckets.BucketScale:
        return buckets.magnitudes(16 if self._large else 21)

    @property
    def length_scale(self) -> buckets.BucketScale:
        is_fine = self.final or (self._large and self.groups * len(self.levels) <= _MOST_FINE_HISTOGRAMS)
        return buckets.magnitudes(17 if is_fine else 21, signed=False)

    @property
    def ancillary_scale(self) -> buckets.BucketScale:
        return buckets.magnitudes(15 if self._large else 21)

    def method_bytes(self, with_lengths: bool = True) -> int:
        """The size of one method's histograms in one cell."""
        lengths = len(self.levels) * (self.length_scale.size + 2 * math.prod(exact_sums.SHAPE)) if with_lengths else 0
        return 8 * self.groups * (self.p_scale.size + lengths)

    def bins(self, ancillary: Array) -> Array:
        out = np.empty(len(ancillary), np.uint16)
        _bin(np.array(self.edges, float), np.require(ancillary, float, ["C", "W"]), out)
        return out


@kernel
def _bin(edges: Array, values: Array, out: Array) -> None:
    for index in range(len(values)):
        out[index] = len(edges) + 1 if math.isnan(values[index]) else 0
    for edge in edges:
        for index in range(len(values)):
            out[index] += 1 if values[index] >= edge else 0


@kernel
def _count_misses(groups: Array, p_value: Array, side: Array, status: Array, thresholds: Array, out: Array) -> None:
    """out[group, status, at how many levels it misses, side]. A sample without a p-value goes in the last slot."""
    for index in range(len(groups)):
        missed = len(thresholds) + 1 if math.isnan(p_value[index]) else 0
        for threshold in thresholds:
            missed += 1 if p_value[index] <= threshold else 0
        out[
            groups[index],
            np.uint8(status[index] & 3),
            np.uint8(missed),
            np.uint8(min(max(side[index] + 1, 0), 2)),
        ] += 1


@kernel
def _add_powers(errors: Array, powers: Array, bits: Array, out: Array) -> int:
    """Add each power's rounded, signed mantissa to out[order, exponent]. `bits` is `powers` seen as integers."""
    finite = 0
    for error in errors:
        if abs(error) < LARGEST:
            finite += 1
            powers[0] = error
            powers[1] = error * error
            powers[2] = error**3
            powers[3] = error**4
            for order in range(4):
                pattern = bits[order]
                mantissa = ((pattern & (2**52 - 1) | 2**52) + 2 ** (52 - _MANTISSA)) >> (53 - _MANTISSA)
                out[order, np.uint64(pattern >> 52 & (_EXPONENTS - 1))] += -mantissa if pattern < 0 else mantissa
    return finite


def power_sums(counters: Array) -> Array:
    """Σ e, Σ e², Σ e³ and Σ e⁴ from their counters. Exponent 0 holds the zeros."""
    used = np.flatnonzero(counters[:, 1:].any(axis=0)) + 1
    return np.asarray(np.ldexp(counters[:, used].astype(float), used - 1022 - _MANTISSA).sum(axis=1))


class Tally(dict[str, Array]):
    """The counts of one column of results in one cell."""

    def slot(self, name: str, *shape: int) -> Array:
        if name not in self:
            self[name] = np.zeros(shape, np.int64)
        return self[name]

    def add(self, other: "Tally") -> None:
        for name, counts in other.items():
            self[name] = self[name] + counts if name in self else counts

    def add_fit(self, rules: TallyRules, groups: Array, errors: Array, ancillary: Array, transforms: Arrays) -> None:
        """`transforms` are the estimates under each density's distribution function."""
        whole = np.zeros(len(groups), np.uint16)
        powers = np.empty(4)
        self.slot("bins", rules.groups)[:] += np.bincount(groups, minlength=rules.groups)
        self.slot("finite", 1)[0] += _add_powers(
            errors, powers, powers.view(np.int64), self.slot("powers", 4, _EXPONENTS)
        )
        buckets.count(rules.error_scale, whole, errors, self.slot("errors", 1, rules.error_scale.size))
        if rules.final:
            buckets.count(
                rules.ancillary_scale, whole, ancillary, self.slot("ancillary", 1, rules.ancillary_scale.size)
            )
        for name, values in transforms.items():
            buckets.count(rules.p_scale, groups, values, self.slot(f"density {name}", rules.groups, rules.p_scale.size))

    def add_method(self, rules: TallyRules, groups: Array, results: Mapping[str, Array]) -> None:
        p_value, side, status = (np.require(results[name], requirements="W") for name in ("p_value", "side", "status"))
        levels = len(rules.levels)
        _count_misses(
            groups,
            p_value,
            side,
            status,
            rules.thresholds,
            self.slot("misses", rules.groups, 4, levels + 2, 3),
        )
        buckets.count(rules.p_scale, groups, p_value, self.slot("p_values", rules.groups, rules.p_scale.size))

        def add(name: str, level: int, kind: int, which: Array) -> None:
            self.slot(name, rules.groups, levels, 4)[:, level, kind] += np.bincount(
                groups[which], minlength=rules.groups
            )

        if "error" in results:
            self._add_estimates(results["error"], results["method_standard_error"])
        if "null_p_value" in results:
            answered, accepted = verdicts(rules, results["null_p_value"], results.get("null_covered"))
            for level in range(levels):
                add("null", level, 0, answered)
                add("null", level, 1, answered & ~accepted[level])
        if "covered" not in results:
            return
        for level in range(levels):
            covered, length, pieces = (results[name][level] for name in ("covered", "length", "pieces"))
            has_set = pieces >= 0
            missed = covered == 0
            outcomes = (covered == 1, missed & (side > 0), missed & (side < 0), missed & (side == 0))
            shapes = (has_set, np.isinf(length), pieces == 0, pieces > 1)
            for kind, (outcome, shape) in enumerate(zip(outcomes, shapes, strict=True)):
                add("limits", level, kind, outcome & np.isnan(p_value))
                add("limits beside p-values", level, kind, outcome & ~np.isnan(p_value))
                add("shapes", level, kind, shape)
            if has_set.any():
                self._add_moments(f"length moments {level}", rules.groups, groups, length.astype(float), (1, 2))
            buckets.count(
                rules.length_scale,
                groups,
                length,
                self.slot(f"lengths {level}", rules.groups, rules.length_scale.size),
            )

    def _add_estimates(self, errors: Array, standard_errors: Array) -> None:
        whole = np.zeros(len(errors), np.uint16)
        if not np.isnan(errors).all():
            self._add_moments("error moments", 1, whole, errors, (1, 2, 4))
            self._add_moments("error cubes", 1, whole, errors, (3,))
            standard_errors = np.where(np.isfinite(errors), standard_errors, np.nan)
            self._add_moments("variance moments", 1, whole, standard_errors, (2, 4))
            self.slot("infinite standard errors", 1)[0] += np.count_nonzero(standard_errors >= LARGEST)

    def _add_moments(self, name: str, size: int, groups: Array, values: Array, powers: Sequence[int]) -> None:
        """Of the finite values."""
        finite = np.abs(values) < LARGEST
        if not finite.all():
            groups = groups[finite]
            values = values[finite]
        self.slot(f"{name} count", size)[:] += np.bincount(groups, minlength=size)
        squares = values * values
        by_power = {1: values, 2: squares, 3: squares * values, 4: squares * squares}
        for power, counters in zip(powers, self.slot(name, len(powers), size, *exact_sums.SHAPE), strict=True):
            exact_sums.add(groups, by_power[power], counters)

    def moments(self, name: str) -> Array:
        """By group: the count, and then the sum of each power."""
        return np.column_stack([self[f"{name} count"], exact_sums.totals(self[name]).T])

    def error_moments(self) -> Array:
        """The count of a method's finite estimates, and the sums of the first four powers of their errors."""
        count, first, second, fourth = self.moments("error moments")[0]
        third = (
            self.moments("error cubes")[0, 1] if has_all_cubes(self) else symmetric_sum_of_cubes(count, first, second)
        )
        return np.array([count, first, second, third, fourth])

    def statuses(self) -> Array:
        """Counts by group and Status."""
        return np.asarray(self["misses"].sum(axis=(2, 3)))

    def outcomes(self) -> Array:
        """Counts by group, level and outcome: COVERED, TOO_LOW, TOO_HIGH, UNSIDED. A p-value comes before limits."""
        return self.outcomes_by_p_values() + self.get("limits", 0)

    def outcomes_by_limits(self) -> Array:
        return np.asarray(self["limits"] + self.get("limits beside p-values", 0))

    def outcomes_by_p_values(self) -> Array:
        by_misses = self["misses"][:, : Status.FAILED, :-1].sum(axis=1)
        missed = np.cumsum(by_misses[:, :0:-1], axis=1)[:, ::-1]
        covered = by_misses.sum(axis=(1, 2))[:, None] - missed.sum(axis=2)
        return np.stack([covered, missed[..., 2], missed[..., 0], missed[..., 1]], axis=2)


def verdicts(rules: TallyRules, p_value: Array, covered: Array | None) -> tuple[Array, Array]:
    """Which samples have an answer, and at each level which accept: by the p-value, or else by the limits."""
    answered = ~np.isnan(p_value)
    accepted = p_value > rules.thresholds[:, None]
    if covered is None:
        return answered, accepted
    return answered | (covered[0] >= 0), np.where(answered, accepted, covered == 1)


def coverage_indicators(rules: TallyRules, results: Mapping[str, Array], by_limits: bool) -> tuple[Array, Array]:
    """`verdicts` on the true value. With `by_limits`, the p-values are a test's, and play no part."""
    p_value = np.full_like(results["p_value"], np.nan) if by_limits else results["p_value"]
    return verdicts(rules, p_value, results.get("covered"))


def pack(tallies: Mapping[str, Tally]) -> bytes:
    """Only the counters in use: a line of JSON that lists them, then their positions and values."""
    listed, parts = [], []
    for column, tally in tallies.items():
        for name, counters in tally.items():
            places = np.flatnonzero(counters != 0)
            listed.append([column, name, counters.shape, len(places)])
            parts += [
                np.diff(places, prepend=0).astype("<i4").tobytes(),
                counters.ravel()[places].astype("<i8").tobytes(),
            ]
    return b"".join([json.dumps(listed).encode(), b"\n", *parts])


def add_packed(tallies: dict[str, Tally], packed: bytes, columns: Sequence[str] | None = None) -> None:
    """Add packed tallies to these, for some columns or all."""
    offset = packed.find(b"\n") + 1
    for column, name, shape, size in json.loads(packed[:offset] or b"[]"):
        if columns is None or column in columns:
            places = np.cumsum(np.frombuffer(packed, "<i4", size, offset))
            values = np.frombuffer(packed, "<i8", size, offset + 4 * size)
            tallies.setdefault(column, Tally()).slot(name, *shape).reshape(-1)[places] += values
        offset += 12 * size
