"""Judge a batch of samples by a user's own method."""

import numpy as np

from covercube.errors import InputError
from covercube.families.base import Samples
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


def apply_user_method(
    spec: Spec, name: str, samples: Samples, wanted: slice, truth: float, results: BlockResults
) -> Arrays:
    rows = np.arange(len(samples.estimate))[wanted]
    levels = sorted(spec.levels)
    function = spec.functions[name]
    caller = Caller(name, function)
    replies = caller.call(samples, truth, rows, levels)
    _require_order(name, caller.problems, samples.replications[wanted])
    if np.isnan(truth):
        _require_test(name, replies)
    add_traits(results.traits, {name: replies.traits})
    p_values = replies.p_values(truth)
    has_set = replies.has_set
    answered = has_set | ~np.isnan(p_values)
    sets = replies.pieces()
    direction = np.where(np.isnan(replies.estimate), samples.estimate[rows], replies.estimate) - truth
    if has_set.any():
        # The narrowest set says on which side the evidence lies.
        above = np.bincount(sets[0].rows, np.sign(sets[0].lower - truth) + np.sign(sets[0].upper - truth), len(rows))
        direction = np.where(above != 0, above, direction)
    # Further calls repeat the same problems, so their notes are not kept.
    again = Caller(name, function)
    # Sets are sought around the model's estimate, which is of no use for another truth.
    can_invert = not spec.family.refusal(Feature.SETS, samples.design.cell) and "truth" not in spec.labels.get(name, {})
    if spec.sets and answered.any() and not has_set.any() and can_invert:
        sets = []
        has_set = answered & ~np.isnan(samples.estimate[rows])
        for found in confidence_sets(again.method(levels[0]), samples, levels):
            kept = (found.rows >= rows[0]) & (found.rows <= rows[-1])
            sets.append(Pieces(found.rows[kept] - rows[0], found.lower[kept], found.upper[kept]))
    evidence = Evidence.of(np.where(answered, 0.0, np.nan), direction, np.zeros(len(rows), np.int8))
    evidence.status[replies.is_estimator] = Status.OK
    arrays = stored_evidence(evidence._replace(p_value=p_values)) | measure_sets(spec, sets, has_set, truth)
    arrays |= {"method_estimate": replies.estimate, "method_standard_error": replies.standard_error}
    disagreeing = [samples.replications[row] for row in rows[_disagrees(replies, arrays["covered"])]]
    notes = results.notes.setdefault(name, ProblemLog())
    notes.extend([*caller.problems, *(Problem("warning", _DISAGREEMENT, number) for number in disagreeing)])
    if spec.null is not None:
        depends_on_value = replies.may_depend_on_value and replies.read_value
        null = again.call(samples, spec.null, rows, levels) if depends_on_value else replies
        arrays["null_p_value"] = null.p_values(spec.null).astype(np.float32)
        arrays["null_covered"] = measure_sets(spec, null.pieces(), null.has_set, spec.null)["covered"]
    return arrays


def _disagrees(replies: ReturnValues, covered: Array) -> Array:
    accepted = replies.numbers > 1 - np.array(replies.levels)[:, None]
    has_both = replies.has_set & ~np.isnan(replies.numbers) & replies.read_value
    return np.asarray(has_both & (accepted != (covered == 1)).any(axis=0))


def _require_test(name: str, replies: ReturnValues) -> None:
    if replies.read_value or replies.has_set.any() or replies.is_estimator.any():
        raise InputError(
            f'nothing says what "{name}" is to cover. Add theta to [grid], or a formula such as truth = "mu".'
        )


def _require_order(name: str, problems: list[Problem], replications: range) -> None:
    """Now and then that is a sample's own trouble. In most of a cell's first samples it is a slip in the code."""
    wrong = [problem.message for problem in problems if problem.message.startswith(OrderError.__name__)]
    if replications.start == 0 and len(wrong) > len(replications) / 2:
        raise InputError(f'the method "{name}" returns an Answer, but {wrong[0].partition(": ")[2]}.')
