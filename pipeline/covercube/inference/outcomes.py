"""What one method gives on one data set: its estimate, its test of one value, and its set."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from covercube.families.base import Samples
from covercube.fitting.status import Status
from covercube.inference import corrections
from covercube.inference.ends import false_ends, is_inverted, is_undetermined, unanswered_stretches
from covercube.methods.base import Method, Pieces
from covercube.methods.confidence_set import ConfidenceSet
from covercube.methods.inversion import confidence_sets
from covercube.methods.likelihood_root import R
from covercube.methods.titles import title_of
from covercube.plugins.calling import Caller

_IS_TEST = "its p-value does not read sample.value, so it tests a hypothesis of its own, and no set follows from it"


@dataclass(frozen=True)
class Outcome:
    """`method` gives the p-values. Each of the `remarks` is a clause that follows the method's name."""

    method: Method
    estimate: float
    p_value: float
    test_status: Status
    set: ConfidenceSet | None
    set_status: Status
    remarks: tuple[str, ...] = ()
    # Whether the method's correction has broken down within its set.
    has_broken_down: bool = False
    # Whether it is a user's test of a hypothesis of its own, which has no set.
    is_test: bool = False

    def withheld(self, reason: str) -> "Outcome":
        return Outcome(self.method, self.estimate, math.nan, Status.FAILED, None, Status.FAILED, (reason,))


@dataclass
class Trial:
    """The methods' tests of `value`, and their sets at `level`. With `keeps_formulas` no correction is replaced."""

    samples: Samples
    value: float
    level: float
    keeps_formulas: bool = False
    _inverted: dict[str, Outcome] = field(default_factory=dict)

    def built_in(self, method: Method) -> Outcome:
        if method.name not in self._inverted:
            self._inverted[method.name] = self._with_checked_ends(self._by_inversion(method))
        outcome = self._inverted[method.name]
        return self._centred(self._guarded(outcome)) if method.erratic and outcome.set is not None else outcome

    def _centred(self, outcome: Outcome) -> Outcome:
        """A correction for many nuisance parameters can move its whole set off the estimate. It then has its own."""
        from scipy.optimize import minimize_scalar

        found = outcome.set
        if not found or not math.isfinite(outcome.estimate) or outcome.estimate in found or outcome.method.centre:
            return outcome
        piece = min(found, key=lambda ends: np.abs(np.subtract(ends, outcome.estimate)).min())
        if not np.isfinite(piece).all():
            return replace(outcome, estimate=math.nan)

        def evidence(value: float) -> float:
            return -float(outcome.method.answer(self.samples.test(value)).p_value[0])

        best = minimize_scalar(evidence, bounds=piece, options={"xatol": 1e-6 * (piece[1] - piece[0])})
        remark = "the correction moves the set off the maximum-likelihood estimate. Its own is where the p-value is 1"
        return replace(outcome, estimate=float(best.x), remarks=(*outcome.remarks, remark))

    def own(self, caller: Caller) -> Outcome:
        replies = caller.call(self.samples, self.value, np.zeros(1, int), [self.level])
        method = Caller(caller.name, caller.function).method(self.level)
        estimate = float(replies.estimate[0])
        if replies.has_set[0]:
            p_value = float(replies.p_values(self.value)[0])
            outcome = Outcome(method, estimate, p_value, Status.OK, _as_set(replies.pieces()[0]), Status.OK)
        elif replies.traits.is_test:
            outcome = Outcome(method, estimate, float(replies.numbers[0]), Status.OK, None, Status.OK, is_test=True)
        elif replies.is_estimator[0]:
            outcome = Outcome(method, estimate, math.nan, Status.OK, None, Status.OK)
        else:
            outcome = replace(self._by_inversion(method), estimate=estimate)
        remarks = [problem.message for problem in caller.problems] + [_IS_TEST] * replies.traits.is_test
        return replace(outcome, remarks=tuple(remarks))

    def _by_inversion(self, method: Method) -> Outcome:
        samples = self.samples
        answer = method.answer(samples.test(self.value))
        status = Status(answer.status[0])
        outcome = Outcome(method, math.nan, float(answer.p_value[0]), status, None, status)
        if not method.has_set:
            return outcome
        found = _as_set(confidence_sets(method, samples, [self.level])[0])
        if status == Status.FAILED and not found:
            return outcome
        estimate = method.centre(samples) if method.centre else float(method.estimates(samples)[0][0])
        return replace(outcome, estimate=estimate, set=found, set_status=self._status_of(method, found))

    def _status_of(self, method: Method, found: ConfidenceSet) -> Status:
        samples = self.samples
        ends = np.array([end for piece in found for end in piece if samples.can_test(end)])
        at_ends = method.answer(samples.test(ends, np.zeros(len(ends), int))).status if len(ends) else np.zeros(0)
        # The edge of the domain may end a set without having an answer.
        return Status(max([samples.status[0], *at_ends[at_ends != Status.FAILED]]))

    def _with_checked_ends(self, outcome: Outcome) -> Outcome:
        method = outcome.method
        if not outcome.set or not is_inverted(method, self.samples, self.level):
            return outcome
        if is_undetermined(self.samples):
            return replace(outcome, estimate=math.nan, set=ConfidenceSet([(-math.inf, math.inf)]))
        if wrong := false_ends(method, self.samples, outcome.set):
            remark = f"the fit fails or jumps beside {wrong[0]:.4g}, so where the set ends is not known"
            return replace(outcome, set=None, set_status=Status.FAILED, remarks=(remark,))
        if stretches := unanswered_stretches(method, self.samples, outcome.set, self.level):
            remarks = tuple(
                f"no answer beyond {last:.4g}, so the set is left open there, and may end before {edge:g}"
                for edge, last in stretches.items()
            )
            return replace(outcome, set_status=max(outcome.set_status, Status.BOUNDARY), remarks=remarks)
        return outcome

    def _guarded(self, outcome: Outcome) -> Outcome:
        assert outcome.set is not None
        method = outcome.method
        samples = self.samples
        of_r = self.built_in(R).set or ConfidenceSet([])
        own = corrections.without_strays(outcome.set, of_r, outcome.estimate)
        other = corrections.stand_in(method, samples, own, of_r)
        if self.keeps_formulas:
            return self._as_published(outcome, is_broken=other is not None or len(own) < len(outcome.set))
        if other:
            remark = f"the correction breaks down for these data, so {title_of(other.name)} stands in"
            given = self.built_in(other)
            return replace(
                given,
                test_status=max(given.test_status, Status.FALLBACK),
                set_status=max(given.set_status, Status.FALLBACK),
                remarks=(remark,),
                has_broken_down=True,
            )
        if samples.status[0] != Status.OK:
            return outcome
        method = corrections.guarded(method)
        answer = method.answer(samples.test(self.value))
        outcome = replace(
            outcome, method=method, p_value=float(answer.p_value[0]), test_status=Status(answer.status[0])
        )
        if len(own) < len(outcome.set or ()):
            return replace(outcome, set=own, set_status=self._status_of(method, own), remarks=())
        return outcome

    def _as_published(self, outcome: Outcome, is_broken: bool) -> Outcome:
        test = self.samples.test(self.value)
        is_replaced = corrections.guarded(outcome.method).answer(test).status[0] > outcome.test_status
        if not (is_broken or is_replaced):
            return outcome
        remark = "the correction breaks down for these data. This is its formula as published; report r instead"
        return replace(outcome, remarks=(*outcome.remarks, remark), has_broken_down=True)


def _as_set(pieces: Pieces) -> ConfidenceSet:
    return ConfidenceSet(zip(pieces.lower.tolist(), pieces.upper.tolist(), strict=True))
