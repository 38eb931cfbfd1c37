"""Simulate, fit and judge some replications of one cell. It needs no cluster and no folder."""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from covercube.families.base import Design, Samples
from covercube.fitting.status import Status
from covercube.methods.base import Test
from covercube.methods.inversion import confidence_sets
from covercube.numerics.arrays import Array, Arrays
from covercube.plugins.calling import Caller
from covercube.plugins.digests import digests
from covercube.plugins.problems import Problem, ProblemLog
from covercube.plugins.sample import GROUP_SIZE
from covercube.plugins.simulator import CustomSamples
from covercube.simulation.results import BlockResults, measure_sets, stored_evidence
from covercube.simulation.user_method import apply_user_method
from covercube.study.spec import ANCILLARY, Spec
from covercube.study.variables import FIT

# Sets scan a hundred values or so for each sample, so they are found for fewer samples at a time.
_SETS_BATCH = 512


def compute(spec: Spec, design: Design, replications: range, methods: Sequence[str]) -> BlockResults:
    results = BlockResults({})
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
            if isinstance(samples, CustomSamples):
                results.data_digests += digests(samples.data(rows))
            # Methods with one truth share its test.
            tests = cache(samples.test)
            for name in methods:
                truth = spec.true_value(design.cell, name)
                if name in spec.functions:
                    columns[name] = apply_user_method(spec, name, samples, rows, truth, results)
                else:
                    null = None if spec.null is None else tests(spec.null)
                    arrays = _built_in(spec, name, tests(truth), null)
                    columns[name] = {key: one[..., rows] for key, one in arrays.items()}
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
    group = min(GROUP_SIZE, size) if any(one.is_vectorised for one in spec.functions.values()) else 1
    for boundary in range(replications.start // size * size, replications.stop, size):
        start, stop = max(boundary, replications.start), min(boundary + size, replications.stop)
        first = start // group * group
        yield range(first, -(-stop // group) * group), slice(start - first, stop - first)


def ancillary(spec: Spec, samples: Samples, rows: slice, results: BlockResults) -> Array:
    """The ancillary of these rows. What a user's own estimator or ancillary raised on them is noted."""
    wanted = samples.replications[rows]
    if isinstance(samples, CustomSamples):
        _note(results, "[model] estimate", [problem for problem in samples.problems if problem.replication in wanted])
    if ANCILLARY not in spec.functions:
        return samples.ancillary[rows]
    caller = Caller(ANCILLARY, spec.functions[ANCILLARY], is_method=False)
    replies = caller.call(
        samples, spec.true_value(samples.design.cell), np.arange(len(samples.estimate))[rows], [np.nan]
    )
    _note(results, ANCILLARY, caller.problems)
    return replies.numbers


@np.errstate(all="ignore")
def standard_errors(design: Design, replications: range) -> tuple[Array, Array]:
    """The estimates, and their standard errors by the observed information."""
    starts = range(0, len(replications), design.batch)
    fits = (design.simulate(replications[start : start + design.batch]) for start in starts)
    estimate, error = np.hstack([[fit.estimate, fit.wald()[1]] for fit in fits])
    return estimate, error


def _note(results: BlockResults, key: str, problems: Sequence[Problem]) -> None:
    for problem in problems:
        results.notes.setdefault(FIT, ProblemLog()).add(problem.kind, f"{key}: {problem.message}", problem.replication)


def _built_in(spec: Spec, name: str, test: Test, null: Test | None) -> Arrays:
    method = spec.built_in[name]
    answer = method.answer(test)
    arrays = stored_evidence(answer)
    if null:
        arrays["null_p_value"] = method.answer(null).p_value.astype(np.float32)
    if spec.sets:
        sets = confidence_sets(method, test.fit, sorted(spec.levels)) if method.has_set else []
        arrays |= measure_sets(spec, sets, (answer.status != Status.FAILED) & method.has_set, float(test.values))
    if spec.has_estimates(name):
        arrays["method_estimate"], arrays["method_standard_error"] = method.estimates(test.fit)
    return arrays


def quadrature_coverage(spec: Spec, design: Design, thresholds: Array) -> Array:
    """Each method's coverage at each level, without Monte Carlo error. NaN where only simulation can tell."""
    samples = design.quadrature()
    out = np.full((len(spec.methods), len(thresholds)), np.nan)
    if samples is None:
        return out
    tests = cache(samples.test)
    for place, name in enumerate(spec.methods):
        has_other_truth = spec.like and spec.truth_formula(name)
        if name in spec.built_in and not spec.built_in[name].resamples and not has_other_truth:
            p_value = spec.built_in[name].answer(tests(spec.true_value(design.cell, name))).p_value.astype(np.float32)
            out[place] = (p_value > thresholds[:, None]).sum(axis=1) / np.count_nonzero(~np.isnan(p_value))
    return out
