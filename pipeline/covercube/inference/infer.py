"""Every method's p-value and confidence set for one data set, by the same compiled code as a study."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from covercube.datafiles.table import Table
from covercube.errors import InputError, listing, located, number, suggest
from covercube.families.base import Family, Observation, Options
from covercube.families.schema import require_inside
from covercube.inference.results import ByMethod, Inference, MethodResult
from covercube.methods.base import Method, Pieces, Status
from covercube.methods.confidence_set import ConfidenceSet
from covercube.methods.inversion import confidence_sets
from covercube.methods.plugin import Caller
from covercube.methods.registry import METHODS
from covercube.study import model as models
from covercube.study.functions import UserFunction
from covercube.study.resolve import default_methods, read_methods, require_offered

_STATUS_NOTES = {
    Status.FALLBACK: "the adjustment is undefined at the null value, so r stands in",
    Status.BOUNDARY: "a maximum is at the edge of the domain or at infinity, so r, from the supremum, is doubtful",
    Status.FAILED: "no answer for these data",
}


@dataclass(frozen=True)
class Question:
    """A model and a data set, read and checked."""

    definition: models.Definition
    family: Family
    table: Table

    @classmethod
    def of(cls, model: Any, data: Any) -> "Question":
        definition = models.definition(model)
        with located(definition.name):
            functions = models.model_functions(definition.table, definition.folder)
            family = models.build_family(definition.table, models.without_files(definition.covariates), {}, functions)
        return cls(definition, family, Table(data))

    def interests(self, interest: str | None) -> list[str]:
        """The named parameter, else the model's own; all of them for "all", or if the model names none."""
        names = self.family.parameters
        if interest not in (None, "all", *names):
            raise InputError(
                f'"{interest}" is not a parameter that can be the interest. {suggest(str(interest), [*names, "all"])}'
            )
        chosen = interest or self.family.interest
        return list(names) if chosen in ("", "all") and chosen not in names else [chosen]

    @np.errstate(all="ignore")
    def observe(self, interest: str, seed: int, ancillary: str | None, bootstrap_size: int = 999) -> Observation:
        family = self.family
        if ancillary not in (None, *family.ancillaries):
            raise InputError(
                f'"{ancillary}" is not an ancillary of this model. {suggest(str(ancillary), family.ancillaries)}'
            )
        if type(seed) is not int or seed < 0 or not 9 <= bootstrap_size <= 10**6:
            raise InputError(
                "the seed must be a whole number from 0, and the bootstrap's size one from 9 to a million."
            )
        options = Options(seed, ancillary or family.ancillaries[0], bootstrap_size)
        observation = family.observe(self.table, self.definition.settings, interest, options)
        for need in (options.ancillary, "sets"):
            require_offered(family, [observation.samples.design.cell], f'"{need}" is asked for', need)
        return observation

    def methods(
        self, observation: Observation, asked: Sequence[Any] | str | None
    ) -> tuple[list[str], dict[str, UserFunction]]:
        cells = [observation.samples.design.cell]
        with located("methods"):
            names, own = read_methods([asked] if isinstance(asked, str) or callable(asked) else asked or [], Path())
            own = {name: function.loaded() for name, function in own.items()}
        for name in names:
            if name not in own:
                require_offered(self.family, cells, f'methods has "{name}"', METHODS[name].need)
        return names or default_methods(self.family, cells), own


def require_level(level: float) -> None:
    if not 0 < number(level, "the level") < 1:
        raise InputError(f"the level is {level:g}, but must lie between 0 and 1. Write 0.95 for 95%.")


@np.errstate(all="ignore")
def judge(
    question: Question,
    observation: Observation,
    asked: Sequence[Any] | None,
    null: float | None,
    level: float,
) -> Inference:
    samples, notes = observation.samples, list(observation.notes)
    require_level(level)
    if null is not None:
        require_inside("null", number(null, "null"), samples.domain)
    elif samples.can_test(0.0):
        null = 0.0
    names, own = question.methods(observation, asked)
    value = float(samples.estimate[0]) if null is None else float(null)
    results, functions = ByMethod(), {}
    for name in names:
        if name in own:
            caller = Caller(name, own[name].function)
            results[name], functions[name] = _own_method(caller, observation, value, level)
            notes += [f"{name}: {entry['message']}" for entry in caller.notes.entries.values()]
        else:
            functions[name] = method = METHODS[name]
            results[name] = _by_inversion(method, observation, value, level)
        if null is None:
            status = Status(samples.status[0]) if results[name].set is not None else Status.FAILED
            results[name] = MethodResult(math.nan, results[name].set, status.name.lower())
    for status, text in _STATUS_NOTES.items():
        if affected := [name for name, result in results.items() if result.status == status.name.lower()]:
            notes.append(f"{listing(affected)}: {text}.")
    if split := [
        name
        for name in names
        if functions[name].erratic
        and len(results[name].set or ()) > max(len(results["r"].set or ()) if "r" in results else 1, 1)
    ]:
        notes.append(
            f"{listing(split)}: more pieces than r has. A thin one lies beside a zero of Q, "
            "where the formula breaks down."
        )
    estimates = {name: float(values[0]) for name, values in samples.estimates.items()} | {
        observation.interest: float(samples.estimate[0])
    }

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


def _as_set(pieces: Pieces) -> ConfidenceSet:
    return ConfidenceSet(zip(pieces.lower.tolist(), pieces.upper.tolist(), strict=True))


def _by_inversion(method: Method, observation: Observation, value: float, level: float) -> MethodResult:
    answer = method.answer(observation.samples.test(value))
    found = _as_set(confidence_sets(method, observation.samples, [level])[0]) if method.has_set else None
    if answer.status[0] == Status.FAILED and not found:
        found = None
    return MethodResult(float(answer.p_value[0]), found, Status(answer.status[0]).name.lower())


def _own_method(caller: Caller, observation: Observation, value: float, level: float) -> tuple[MethodResult, Method]:
    replies, method = (
        caller.call(observation.samples, value, np.zeros(1, int), [level]),
        Caller(caller.name, caller.function).method(level),
    )
    if replies.gave_limits[0]:
        return MethodResult(math.nan, _as_set(replies.pieces()[0]), "ok"), method
    return _by_inversion(method, observation, value, level), method
