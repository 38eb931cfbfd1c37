"""Simulate, fit and judge some replications of one cell. It needs no cluster and no folder."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from covercube.families.base import Design, Samples
from covercube.fitting.status import Status
from covercube.methods.base import Answer, Method, Pieces, Test
from covercube.methods.inversion import confidence_sets
from covercube.methods.registry import METHODS
from covercube.numerics.arrays import Array, Arrays
from covercube.plugins.calling import Caller
from covercube.plugins.notes import Notes, Problem
from covercube.plugins.sample import GROUP, is_vectorised
from covercube.plugins.simulator import CustomSamples
from covercube.study.spec import ANCILLARY, Spec
from covercube.study.variables import FIT

# Sets scan a hundred values or so for each sample, so they are found for fewer samples at a time.
_SETS_BATCH = 512


@dataclass
class Results:
    """Arrays by column, with the replication as their last axis. Levels are in increasing order."""

    columns: dict[str, Arrays]
    notes: dict[str, Notes] = field(default_factory=dict)
    with_limits: set[str] = field(default_factory=set)


def compute(spec: Spec, design: Design, replications: range, methods: Sequence[str]) -> Results:
    results = Results({})
    parts = []
    with np.errstate(all="ignore"):
        for batch, rows in _batches(spec, design, replications):
            samples = design.simulate(batch)
            columns = {
                FIT: {
                    "estimate": samples.estimate[rows],
                    "ancillary": ancillary(spec, samples, rows, results),
                }
            }
            test = samples.test(design.cell.theta) if set(methods) - spec.functions.keys() else None
            null = samples.test(spec.null) if test and spec.null is not None else None
            for name in methods:
                if name in spec.functions:
                    columns[name] = _own_method(spec, name, samples, rows, results)
                else:
                    assert test is not None
                    columns[name] = {
                        key: one[..., rows] for key, one in _built_in(spec, METHODS[name], test, null).items()
                    }
            parts.append(columns)
    for column, arrays in parts[0].items():
        join = len(parts) > 1
        results.columns[column] = {
            key: np.concatenate([part[column][key] for part in parts], axis=-1) if join else one
            for key, one in arrays.items()
        }
    return results


def _batches(spec: Spec, design: Design, replications: range) -> Iterator[tuple[range, slice]]:
    """Batches to simulate, and the wanted rows of each. A vectorised function always sees whole groups."""
    size = min(design.batch, _SETS_BATCH) if spec.sets else design.batch
    group = min(GROUP, size) if any(is_vectorised(one.function) for one in spec.functions.values()) else 1
    for boundary in range(replications.start // size * size, replications.stop, size):
        start, stop = max(boundary, replications.start), min(boundary + size, replications.stop)
        first = start // group * group
        yield range(first, -(-stop // group) * group), slice(start - first, stop - first)


def ancillary(spec: Spec, samples: Samples, rows: slice, results: Results) -> Array:
    """The ancillary of these rows. What a user's own estimator or ancillary raised on them is noted."""
    wanted = samples.replications[rows]
    if isinstance(samples, CustomSamples):
        _note(results, "[model] estimate", [problem for problem in samples.problems if problem.replication in wanted])
    if ANCILLARY not in spec.functions:
        return samples.ancillary[rows]
    caller = Caller(ANCILLARY, spec.functions[ANCILLARY].function, is_method=False)
    replies = caller.call(samples, samples.design.cell.theta, np.arange(len(samples.estimate))[rows], [np.nan])
    _note(results, ANCILLARY, caller.problems)
    return replies.numbers


def _note(results: Results, key: str, problems: Sequence[Problem]) -> None:
    for problem in problems:
        results.notes.setdefault(FIT, Notes()).add(problem.kind, f"{key}: {problem.message}", problem.replication)


def _stored(answer: Answer) -> Arrays:
    return {"p_value": answer.p_value.astype(np.float32), "side": answer.side, "status": answer.status}


def _built_in(spec: Spec, method: Method, test: Test, null: Test | None) -> Arrays:
    answer = method.answer(test)
    arrays = _stored(answer)
    if null:
        arrays["null_p_value"] = method.answer(null).p_value.astype(np.float32)
    if spec.sets:
        sets = confidence_sets(method, test.fit, sorted(spec.levels)) if method.has_set else []
        arrays |= _measure(spec, sets, (answer.status != Status.FAILED) & method.has_set, test.fit.design.cell.theta)
    return arrays


def _own_method(spec: Spec, name: str, samples: Samples, wanted: slice, results: Results) -> Arrays:
    rows = np.arange(len(samples.estimate))[wanted]
    levels = sorted(spec.levels)
    theta = samples.design.cell.theta
    function = spec.functions[name].function
    caller = Caller(name, function)
    replies = caller.call(samples, theta, rows, levels)
    results.notes.setdefault(name, Notes()).extend(caller.problems)
    answered = replies.gave_limits | ~np.isnan(replies.numbers)
    sets = replies.pieces()
    has_set = replies.gave_limits
    direction = samples.estimate[rows] - theta
    if has_set.any():
        results.with_limits.add(name)
        # The narrowest set says on which side the evidence lies.
        above = np.bincount(sets[0].rows, np.sign(sets[0].lower - theta) + np.sign(sets[0].upper - theta), len(rows))
        direction = np.where(above != 0, above, direction)
    # Further calls repeat the same problems, so their notes are not kept.
    again = Caller(name, function)
    if spec.sets and answered.any() and not has_set.any() and not spec.family.refusal("sets", samples.design.cell):
        sets = []
        has_set = answered & ~np.isnan(samples.estimate[rows])
        for found in confidence_sets(again.method(levels[0]), samples, levels):
            kept = (found.rows >= rows[0]) & (found.rows <= rows[-1])
            sets.append(Pieces(found.rows[kept] - rows[0], found.lower[kept], found.upper[kept]))
    side = Answer.of(np.where(answered, 0.0, np.nan), direction, np.zeros(len(rows), np.int8))
    arrays = _stored(side._replace(p_value=replies.numbers)) | _measure(spec, sets, has_set, theta)
    if spec.null is not None:
        null = again.call(samples, spec.null, rows, levels)
        arrays["null_p_value"] = null.numbers.astype(np.float32)
        arrays["null_covered"] = _measure(spec, null.pieces(), null.gave_limits, spec.null)["covered"]
    return arrays


def _measure(spec: Spec, sets: Sequence[Pieces], has_set: Array, value: float) -> Arrays:
    shape = (len(spec.levels), len(has_set))
    covered = np.full(shape, -1, np.int8)
    length = np.full(shape, np.nan, np.float32)
    pieces = np.full(shape, -1, np.int16)
    for level, (rows, lower, upper) in enumerate(sets):
        covered[level, has_set] = np.bincount(rows, (lower <= value) & (value <= upper), shape[1])[has_set] > 0
        length[level, has_set] = np.bincount(rows, upper - lower, shape[1])[has_set]
        pieces[level, has_set] = np.bincount(rows, minlength=shape[1])[has_set]
    return {"covered": covered, "length": length, "pieces": pieces}


def quadrature_coverage(spec: Spec, design: Design, thresholds: Array) -> Array:
    """Each method's coverage at each level, without Monte Carlo error. NaN for a user's own."""
    samples = design.quadrature()
    out = np.full((len(spec.methods), len(thresholds)), np.nan)
    assert samples is not None
    test = samples.test(design.cell.theta)
    for place, name in enumerate(spec.methods):
        if name not in spec.functions:
            p_value = METHODS[name].answer(test).p_value.astype(np.float32)
            out[place] = (p_value > thresholds[:, None]).sum(axis=1) / np.count_nonzero(~np.isnan(p_value))
    return out
