"""Every method's p-value and confidence set for one data set, by the same compiled code as a study."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from covercube.datafiles.source import DataSource
from covercube.errors import InputError, listing, located, number, suggest
from covercube.families.base import Cell, Family, Observation, Options
from covercube.families.schema import require_inside
from covercube.fitting.status import Status
from covercube.inference.results import ByMethod, Inference, MethodResult
from covercube.methods.base import Method, Pieces, Robustness
from covercube.methods.confidence_set import ConfidenceSet
from covercube.methods.inversion import confidence_sets
from covercube.methods.registry import METHODS
from covercube.methods.ties import tied_estimates
from covercube.methods.titles import title_of
from covercube.plugins.calling import Caller
from covercube.study import model as models
from covercube.study import shorthand
from covercube.study.catalogue import plain
from covercube.study.methods import Listed, read_methods
from covercube.study.resolve import require_offered

_MANY_CLUSTERS = 50
_MANY_ROWS = 60
_STATUS_NOTES = {
    Status.FALLBACK: "the adjustment is undefined at an end of the set, so r stands in",
    Status.BOUNDARY: "a maximum is on a kink, at the domain's edge or at infinity, where the usual theory is doubtful",
    Status.FAILED: "no answer for these data",
}
_NULL_NOTES = {
    Status.FALLBACK: "the adjustment is undefined at {null}, so the p-value is that of r",
    Status.BOUNDARY: "at {null} the likelihood has no regular maximum, so the p-value is a rough one, unadjusted",
    Status.FAILED: "there is no p-value at {null}, where the model cannot be fitted",
}


class Choice(NamedTuple):
    """The methods, and notes on those that are left out."""

    methods: Listed
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Question:
    """A model and a data set, read and checked."""

    definition: models.Definition
    family: Family
    source: DataSource
    notes: tuple[str, ...]

    @classmethod
    def of(
        cls, model: Any, data: Any, law: str | None = None, cluster: str | None = None, to_simulate: bool = False
    ) -> "Question":
        if law is not None and not shorthand.is_shorthand(model):
            raise InputError('a law goes with a formula such as "y ~ x". This model names its own, so leave it out.')
        definition = shorthand.expand(model, law) if shorthand.is_shorthand(model) else models.definition(model)
        if cluster is not None:
            if not isinstance(cluster, str) or definition.table.get("family") in ("curved", "custom"):
                raise InputError("cluster is the name of one column, in a regression or an iv model.")
            definition = replace(definition, table={**definition.table, "cluster": cluster})
        with located(definition.name):
            functions = models.model_functions(definition.table, definition.folder)
            truth = definition.simulate_from if to_simulate else {}
            family = models.build_family(
                definition.table, models.without_files(definition.covariates), truth, functions, is_draft=True
            )
        unused = list(definition.study_keys)
        if definition.simulate_from and not to_simulate:
            unused.append("simulate_from")
        notes = (f"Of {definition.name}, these keys of a study are not used: {listing(unused, 12)}.",) if unused else ()
        source = DataSource(data)
        return cls(definition, family.with_data(source, definition.settings), source, notes)

    def interests(self, interest: str | None) -> list[str]:
        """The named parameter, else the model's own; all of them for "all", or if the model names none."""
        names = self.family.parameters
        if interest not in (None, "all"):
            return [self.family.interest_named(str(interest))]
        chosen = interest or self.family.interest
        return list(names) if chosen in ("", "all") and chosen not in names else [chosen]

    @np.errstate(all="ignore")
    def observe(self, interest: str, seed: int, ancillary: str | None, bootstrap_size: int = 999) -> Observation:
        family = self.family.about(interest)
        if ancillary not in (None, *family.ancillaries):
            raise InputError(
                f'"{ancillary}" is not an ancillary of this model. {suggest(str(ancillary), family.ancillaries)}'
            )
        if type(seed) is not int or seed < 0 or not 9 <= bootstrap_size <= 10**6:
            raise InputError(
                "the seed must be a whole number from 0, and the bootstrap's size one from 9 to a million."
            )
        options = Options(seed, ancillary or family.ancillaries[0], bootstrap_size)
        observation = family.observe(self.source, self.definition.settings, interest, options)
        cells = [observation.samples.design.cell]
        require_offered(family, cells, f'"{options.ancillary}" is asked for', options.ancillary)
        if reason := family.refusal("sets", cells[0]):
            raise InputError(f"this model cannot have a confidence set: {reason}. Remove that from [model].")
        return observation

    def methods(
        self,
        observation: Observation,
        asked: Any,
        for_audit: bool = False,
        may_skip: bool = False,
    ) -> Choice:
        """With `may_skip`, a method that serves only the model's other parameters is left out, and not refused."""
        family = self.family.about(observation.interest)
        design = observation.samples.design
        with located("methods"):
            listed = read_methods(plain(asked) or None, Path(), family)
            listed.own = {name: function.loaded() for name, function in listed.own.items()}
        if any("truth" in meaning for meaning in listed.labels.values()):
            raise InputError("methods: a truth is for a study. With real data, every method is about the interest.")
        names = listed.names
        reasons = {}
        for name, method in listed.built_in.items():
            need = method.need
            if may_skip and (reason := family.refusal(need, design.cell)) and self._serves_any(need, design.cell):
                reasons[name] = reason
                continue
            require_offered(family, [design.cell], f'methods has "{name}"', need)
            if reason := design.refusal(need):
                raise InputError(
                    f'methods has "{name}", which these data cannot have: {reason}. Choose another method.'
                )
        if len(reasons) == len(names):
            usual = dict.fromkeys([*(family.audited_methods if for_audit else ()), *family.default_methods])
            names = [name for name in usual if not family.refusal(METHODS[name].need, design.cell)]
            reasons |= {name: reason for name in names if (reason := design.refusal(METHODS[name].need))}
            if for_audit and observation.diagnostics.get("clusters", 0) > _MANY_CLUSTERS:
                slow = [name for name in names if METHODS[name].resamples]
                reasons |= dict.fromkeys(slow, f"with over {_MANY_CLUSTERS} clusters it is slow to audit")
            if for_audit and observation.diagnostics.get("n", 0) > _MANY_ROWS:
                slow = [name for name in names if METHODS[name].integrates]
                reasons |= dict.fromkeys(
                    slow, f"with over {_MANY_ROWS} rows it is slow to audit, and r* is close to it"
                )
        notes = [
            f"Left out {_titles(name for name in reasons if reasons[name] == reason)}: {reason}."
            for reason in dict.fromkeys(reasons.values())
        ]
        return Choice(replace(listed, names=[name for name in names if name not in reasons]), notes)

    def _serves_any(self, need: str, cell: Cell) -> bool:
        return not all(self.family.about(name).refusal(need, cell) for name in self.family.parameters)


@dataclass(frozen=True)
class _Verdict:
    """One method's test of one value, and its set."""

    p_value: float
    test_status: Status
    set: ConfidenceSet | None
    set_status: Status


def _titles(names: Iterable[str]) -> str:
    return listing(map(title_of, names), 12)


def require_level(level: float) -> None:
    if not 0 < number(level, "the level") < 1:
        raise InputError(f"the level is {level:g}, but must lie between 0 and 1. Write 0.95 for 95%.")


@np.errstate(all="ignore")
def judge(
    question: Question,
    observation: Observation,
    choice: Choice,
    null: float | None,
    level: float,
) -> Inference:
    """Without a `null`, the p-values are of 0 where that can be tested, and each status is that of the set."""
    samples = observation.samples
    require_level(level)
    null_is_asked = null is not None
    if null is not None:
        require_inside("null", number(null, "null"), samples.domain, samples.ends)
    elif samples.can_test(0.0):
        null = 0.0
    own = choice.methods.own
    built_in = choice.methods.built_in
    value = float(samples.estimate[0]) if null is None else float(null)
    notes = [*question.notes, *observation.notes, *samples.doubts(), *choice.notes]
    notes += _robust_notes(question, observation, built_in)
    if observation.interest not in question.family.parameters and "wald" in built_in:
        notes.append("Wald: by the delta method. Unlike r, it changes with the scale on which the interest is written.")
    if twins := tied_estimates(samples):
        notes.append(describe_tie(observation, twins))
    results = ByMethod()
    functions = {}
    verdicts = {}
    for name in choice.methods.names:
        if name in own:
            caller = Caller(name, own[name].function)
            verdict, functions[name] = _own_method(caller, observation, value, level)
            notes += [f"{name}: {problem.message}" for problem in caller.problems]
        else:
            functions[name] = built_in[name]
            verdict = _by_inversion(built_in[name], observation, value, level)
            notes += _unknown_ends(built_in[name], observation, verdict.set, level)
        status = verdict.test_status if null_is_asked else verdict.set_status
        results[name] = MethodResult(math.nan if null is None else verdict.p_value, verdict.set, status.name.lower())
        if studentise := functions[name].studentise:
            _, error, freedom = (float(np.ravel(part)[0]) for part in studentise(samples))
            results[name] = replace(results[name], standard_error=error, df=freedom)
        verdicts[name] = verdict
    notes += _status_notes(verdicts, null) + _piece_notes(results, functions)
    estimates = {name: float(values[0]) for name, values in samples.estimates.items()}
    estimates[observation.interest] = float(samples.estimate[0])

    def p_values(name: str, values: Any) -> Any:
        with np.errstate(all="ignore"):
            inside = np.array([samples.can_test(one) for one in values], bool)
            out = np.full(len(values), np.nan)
            if inside.any():
                out[inside] = functions[name].answer(samples.test(values[inside], np.zeros(inside.sum(), int))).p_value
            return out

    return Inference(
        observation.interest,
        level,
        null,
        estimates,
        float(samples.wald("observed")[1][0]),
        observation.ancillaries,
        results,
        observation.diagnostics,
        tuple(notes),
        p_values,
    )


def _robust_notes(question: Question, observation: Observation, methods: Mapping[str, Method]) -> list[str]:
    notes = observation.samples.robust_doubts() if any(method.robustness for method in methods.values()) else []
    cluster = question.definition.table.get("cluster")
    if cluster and (blind := [name for name, method in methods.items() if method.robustness < Robustness.CLUSTERS]):
        notes.append(f'{_titles(blind)}: the clusters of "{cluster}" are ignored.')
    return notes


def describe_tie(observation: Observation, twins: Sequence[float]) -> str:
    values = sorted([float(observation.samples.estimate[0]), *twins])
    between = (values[-2] + values[-1]) / 2
    count = "Two" if len(values) == 2 else "Several"
    return (
        f"{count} maxima tie, at {observation.interest} = {listing(f'{value:.5g}' for value in values)}: the data "
        "cannot tell them apart. Wald's interval is around one of them, and the likelihood's sets reach them all. "
        f"A domain in [model] picks one, as in domain = {{ {observation.interest} = [{between:.5g}, inf] }}."
    )


def _status_notes(verdicts: Mapping[str, _Verdict], null: float | None) -> list[str]:
    notes = []
    for status, text in _STATUS_NOTES.items():
        if affected := [name for name, one in verdicts.items() if one.set_status == status]:
            notes.append(f"{_titles(affected)}: {text}.")
    if null is None:
        return notes
    for status, text in _NULL_NOTES.items():
        if affected := [name for name, one in verdicts.items() if one.test_status == status != one.set_status]:
            notes.append(f"{_titles(affected)}: {text.format(null=f'{null:g}')}. The set does not depend on that.")
    return notes


def _piece_notes(results: ByMethod, methods: Mapping[str, Method]) -> list[str]:
    def pieces(name: str) -> int:
        return len(results[name].set or ())

    usual = max(pieces("r"), 1) if "r" in results else 1
    if split := [name for name in results if methods[name].erratic and pieces(name) > usual]:
        return [
            f"{_titles(split)}: more pieces than r has. A thin one lies beside a zero of Q, "
            "where the formula breaks down."
        ]
    return []


def _unknown_ends(method: Method, observation: Observation, found: ConfidenceSet | None, level: float) -> list[str]:
    """A note on each end of the domain that a set reaches only because the method stops answering before it."""
    samples = observation.samples
    ends = [end for piece in found or () for end in piece if any(end in branch for branch in samples.domain)]
    if not ends or method.resamples or samples.solve(method, 1 - level) is not None:
        return []
    fit, scan = samples.survey(method, 1 - level)
    answered = scan.values[~np.isnan(method.answer(fit.test(scan.values, scan.rows)).p_value)]
    notes = []
    for end in ends:
        sign = 1 if end > answered.mean() else -1
        last = sign * np.max(sign * answered)
        if np.max(sign * scan.values) > sign * last:
            notes.append(f"{title_of(method.name)}: no answer beyond {last:.4g}, so its set may end before {end:g}.")
    return notes


def _as_set(pieces: Pieces) -> ConfidenceSet:
    return ConfidenceSet(zip(pieces.lower.tolist(), pieces.upper.tolist(), strict=True))


def _by_inversion(method: Method, observation: Observation, value: float, level: float) -> _Verdict:
    samples = observation.samples
    answer = method.answer(samples.test(value))
    p_value = float(answer.p_value[0])
    status = Status(answer.status[0])
    if not method.has_set:
        return _Verdict(p_value, status, None, status)
    found = _as_set(confidence_sets(method, samples, [level])[0])
    if status == Status.FAILED and not found:
        return _Verdict(p_value, status, None, status)
    ends = np.array([end for piece in found for end in piece if samples.can_test(end)])
    at_ends: Any = method.answer(samples.test(ends, np.zeros(len(ends), int))).status if len(ends) else []
    # A set may end where the method stops answering.
    set_status = max([samples.status[0], *(one for one in at_ends if one != Status.FAILED)])
    return _Verdict(p_value, status, found, Status(set_status))


def _own_method(caller: Caller, observation: Observation, value: float, level: float) -> tuple[_Verdict, Method]:
    replies = caller.call(observation.samples, value, np.zeros(1, int), [level])
    method = Caller(caller.name, caller.function).method(level)
    if replies.has_set[0]:
        return _Verdict(float(replies.p_values(value)[0]), Status.OK, _as_set(replies.pieces()[0]), Status.OK), method
    if replies.is_estimator[0]:
        return _Verdict(math.nan, Status.OK, None, Status.OK), method
    return _by_inversion(method, observation, value, level), method
