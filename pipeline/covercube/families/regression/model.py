"""The [model], [covariates] and [simulate_from] tables of a regression, read and checked."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any, Literal

from pydantic import Field

from covercube.errors import InputError, suggest
from covercube.families.regression.basis import LinearTerms
from covercube.families.regression.covariates import Covariates
from covercube.families.regression.process import Process
from covercube.families.schema import WHOLE_LINE, Domain, Schema, Text, validated
from covercube.formulas.loading import load_generated
from covercube.formulas.parsing import Formula
from covercube.formulas.terms import split_linear

MAX_PARAMETERS = 40
MAX_OBSERVATIONS = 10**6


class _ModelTable(Schema):
    family: Literal["regression"]
    response: Text = "y"
    mean: Text
    scale: Text
    errors: Text = "normal"
    correlation: Text | None = None
    parameters: list[str] = Field(min_length=1, max_length=MAX_PARAMETERS)
    interest: str | None = None
    domain: dict[str, Domain] = Field(default_factory=dict)


class _TruthTable(Schema):
    mean: Text | None = None
    scale: Text | None = None
    errors: Text | None = None
    correlation: Text | None = None


class RegressionModel:
    def __init__(self, table: Mapping[str, Any], covariates: Mapping[str, Any], truth: Mapping[str, Any]) -> None:
        self._keys = model = validated(_ModelTable, table, "model")
        self.table = model.model_dump(exclude_none=True)
        other = validated(_TruthTable, truth, "simulate_from")
        self.response = model.response
        self.interest = model.interest or ""
        self.fitted = self.true = Process.read("[model]", model.mean, model.scale, model.errors, model.correlation)
        if truth:
            keys = (getattr(other, key) or getattr(model, key) for key in ("mean", "scale", "errors", "correlation"))
            self.true = Process.read("[simulate_from]", *keys)
        self.truth = dict(truth)
        self.covariates = Covariates(covariates)
        self._check_parameters()

    def _check_parameters(self) -> None:
        names = self.parameters
        fitted = self.fitted
        used = {*fitted.mean.names, *fitted.scale.names, *fitted.rho.names}
        for name in names:
            if names.count(name) > 1 or name in self.covariates.sources or name == "n":
                raise InputError(f'[model] parameters has "{name}" twice, or as a covariate or n too. Rename one.')
            if name in fitted.error_names:
                raise InputError(
                    f'[model] errors: its arguments are known, so "{name}" cannot be estimated. Make it a setting.'
                )
            if name not in used:
                raise InputError(
                    f'[model] parameters has "{name}", which no formula uses, so it is not identified. '
                    + suggest(name, used - set(names))
                )
        for key, name in [("interest", self.interest), *(("domain", name) for name in self._keys.domain)]:
            if name and name not in names:
                raise InputError(
                    f'[model] {key} has "{name}", which is not among the parameters. {suggest(name, names)}'
                )
        if split := [name for name, branches in self._keys.domain.items() if len(branches) > 1]:
            raise InputError(f'[model] domain of "{split[0]}" has branches. In a regression give one [lower, upper].')
        for place, formula in (*fitted.formulas, *self.true.formulas):
            if formula.calls("round"):
                raise InputError(f"{place} cannot use round. Move it to [covariates] or remove it.")
            if place.endswith(("correlation", "errors")) and set(formula.names) & self.covariates.sources.keys():
                raise InputError(f"{place} cannot use a covariate, as it holds for all observations. Remove it.")

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(self._keys.parameters)

    def domain(self, name: str) -> list[list[float]]:
        lower, upper = self._keys.domain.get(name, [[-math.inf, math.inf]])[0]
        if self.fitted.rho.name == name:
            return [[max(lower, -1.0), min(upper, 1.0)]]
        return [[lower, upper]]

    @cached_property
    def uses(self) -> dict[str, str]:
        """Every name in the formulas, with the first key that uses it."""
        formulas = reversed([*self.fitted.formulas, *self.true.formulas])
        return {name: place for place, formula in formulas for name in formula.names}

    def require_enough(self, n: int) -> None:
        if not len(self.parameters) <= n <= MAX_OBSERVATIONS:
            raise InputError(
                f"the model has {len(self.parameters)} parameters and n = {n} observations. It needs at least as "
                f"many observations as parameters, and at most {MAX_OBSERVATIONS:,}."
            )

    def has_information(self, values: Mapping[str, float]) -> bool:
        """Correlated errors without a variance have no finite expected information."""
        return not (self.fitted.correlation and math.isinf(self.fitted.law(values).moments.variance))

    @cached_property
    def linear_terms(self) -> LinearTerms:
        elsewhere = {*self.fitted.scale.names, *self.fitted.rho.names}
        candidates = [name for name in self.parameters if name not in elsewhere and self.domain(name) == WHOLE_LINE]
        linear, rest = split_linear(self.fitted.mean, candidates, self.parameters)
        return LinearTerms([name for name in candidates if name in linear.names], linear, rest)

    def compile(self, mean: Formula, covariates: Sequence[str]) -> tuple[ModuleType, list[str]]:
        """The generated module, and the names of its constants. `mean` is the model's, perhaps in another basis."""
        formulas = (mean, self.fitted.scale, self.fitted.rho)
        constants = sorted({name for formula in formulas for name in formula.names} - {*self.parameters, *covariates})

        def write() -> str:
            from covercube.families.regression.generation import write_source

            return write_source(formulas, self.parameters, constants, covariates)

        key = ([formula.key for formula in formulas], self.parameters, covariates)
        return load_generated(key, Path(__file__), write), constants
