"""Applies a user's own method to a batch of samples."""

import numpy as np

from covercube.errors import InputError
from covercube.families.base import Design, Samples
from covercube.families.needs import Feature
from covercube.fitting.status import Status
from covercube.methods.base import Evidence, Pieces
from covercube.methods.inversion import confidence_sets
from covercube.numerics.arrays import Array, Arrays
from covercube.plugins.calling import Caller
from covercube.plugins.problems import Problem, ProblemLog
from covercube.plugins.return_values import OrderError, ReturnValues
from covercube.plugins.traits import add_traits
from covercube.simulation.results import BlockResults, measure_sets, stored_evidence
from covercube.study.spec import Spec

_DISAGREEMENT = "UserWarning: its p_value and its limits disagree on sample.value. The coverage is that of the p-value"
# A method is refused if its limits are in the wrong order in more than so many of so many first samples of a cell.
_MOST_REVERSED = 13
_FIRST_SAMPLES = 16


def apply_user_method(
    spec: Spec, name: str, samples: Samples, wanted: slice, truth: float, results: BlockResults
) -> Arrays:
    """Call the method on the wanted rows, and return the arrays to store. Its problems and traits go to `results`."""
    rows = np.arange(len(samples.estimate))[wanted]
    levels = sorted(spec.levels)
    caller = Caller(name, spec.functions[name])
    # Further calls on the same samples would repeat the same problems, so this caller's are not logged.
    unlogged_caller = Caller(name, spec.functions[name])

    returned = caller.call(samples, truth, rows, levels)
    if any(problem.replication == 0 for problem in _order_errors(caller.problems)):
        _require_ordered_limits(spec, name, samples.design, truth)
    if np.isnan(truth):
        _require_test(name, returned)
    add_traits(results.traits, {name: returned.traits})

    p_values = returned.p_values(truth)
    has_set = returned.has_set
    answered = has_set | ~np.isnan(p_values)
    sets = returned.pieces()
    direction = _direction(returned, sets[0], samples.estimate[rows], truth)
    if spec.sets and answered.any() and not has_set.any() and _can_invert(spec, name, samples):
        whole_batch = confidence_sets(unlogged_caller.method(levels[0], wanted), samples, levels)
        sets = [_pieces_of_rows(pieces, rows) for pieces in whole_batch]
        has_set = answered & ~np.isnan(samples.estimate[rows])

    # Evidence takes a NaN p-value for a failure, but limits alone are an answer. So it is first given a placeholder.
    evidence = Evidence.of(np.where(answered, 0.0, np.nan), direction, np.zeros(len(rows), np.int8))
    evidence.status[returned.is_estimator] = Status.OK
    arrays = stored_evidence(evidence._replace(p_value=p_values)) | measure_sets(spec, sets, has_set, truth)
    arrays |= {"method_estimate": returned.estimate, "method_standard_error": returned.standard_error}

    log = results.notes.setdefault(name, ProblemLog())
    log.extend(caller.problems)
    for row in rows[_p_value_contradicts_limits(returned, arrays["covered"])]:
        log.add("warning", _DISAGREEMENT, samples.replications[row])

    if spec.null is not None:
        depends_on_value = returned.may_depend_on_value and returned.read_value
        at_null = unlogged_caller.call(samples, spec.null, rows, levels) if depends_on_value else returned
        arrays["null_p_value"] = at_null.p_values(spec.null).astype(np.float32)
        arrays["null_covered"] = measure_sets(spec, at_null.pieces(), at_null.has_set, spec.null)["covered"]
    return arrays


def _direction(returned: ReturnValues, narrowest_sets: Pieces, model_estimate: Array, truth: float) -> Array:
    """Return, for each sample, a number that is positive if the evidence lies above the truth and negative if below.

    The set of the lowest level decides, if it lies to one side. Otherwise the method's estimate does, or the model's.
    """
    by_estimate = np.where(np.isnan(returned.estimate), model_estimate, returned.estimate) - truth
    if not returned.has_set.any():
        return np.asarray(by_estimate)
    rows, lower, upper = narrowest_sets
    by_set = np.bincount(rows, weights=np.sign(lower - truth) + np.sign(upper - truth), minlength=len(by_estimate))
    return np.where(by_set != 0, by_set, by_estimate)


def _can_invert(spec: Spec, name: str, samples: Samples) -> bool:
    """Return whether the method's sets can be found by inverting its p-values.

    They are sought around the model's estimate, which is of no use for a method that has a truth of its own.
    """
    return not spec.family.refusal(Feature.SETS, samples.design.cell) and "truth" not in spec.labels.get(name, {})


def _pieces_of_rows(pieces: Pieces, rows: Array) -> Pieces:
    """Return the pieces that belong to these consecutive rows of a batch, numbered from the first of them."""
    kept = (pieces.rows >= rows[0]) & (pieces.rows <= rows[-1])
    return Pieces(pieces.rows[kept] - rows[0], pieces.lower[kept], pieces.upper[kept])


def _p_value_contradicts_limits(returned: ReturnValues, covered: Array) -> Array:
    """Return, for each sample, whether its p-value and its limits disagree about the truth at some level."""
    accepted = returned.numbers > 1 - np.array(returned.levels)[:, None]
    has_both = returned.has_set & ~np.isnan(returned.numbers) & returned.read_value
    return np.asarray(has_both & (accepted != (covered == 1)).any(axis=0))


def _require_test(name: str, returned: ReturnValues) -> None:
    """Raise InputError unless the method is a test, which is the only kind that needs no true value."""
    if returned.read_value or returned.has_set.any() or returned.is_estimator.any():
        raise InputError(
            f'nothing says what "{name}" is to cover. Add theta to [grid], or a formula such as truth = "mu".'
        )


def _order_errors(problems: list[Problem]) -> list[Problem]:
    return [problem for problem in problems if problem.message.startswith(OrderError.__name__)]


def _require_ordered_limits(spec: Spec, name: str, design: Design, truth: float) -> None:
    """Raise InputError if the limits are in the wrong order in nearly all of a cell's first samples.

    That is a mistake in the code. Where it happens only now and then, those samples count as failures.
    """
    caller = Caller(name, spec.functions[name])
    caller.call(design.simulate(range(_FIRST_SAMPLES)), truth, np.arange(_FIRST_SAMPLES), sorted(spec.levels))
    if len(errors := _order_errors(caller.problems)) > _MOST_REVERSED:
        reason = errors[0].message.partition(": ")[2]
        raise InputError(f'the method "{name}" returns an Answer, but {reason}.')
