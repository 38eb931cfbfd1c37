"""The [model], [covariates] and [simulate_from] tables of a regression."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any, Literal

import numpy as np
from pydantic import Field

from covercube.datafiles.table import Table
from covercube.errors import InputError, suggest
from covercube.families.base import CLASSICAL, Cell, Family, Observation, Options
from covercube.families.regression.basis import LinearTerms
from covercube.families.regression.covariates import Covariates
from covercube.families.regression.design import RegressionDesign
from covercube.families.regression.identification import require_identified
from covercube.families.regression.process import Process
from covercube.families.schema import WHOLE_LINE, Domain, Schema, Text, require_inside, validated
from covercube.formulas.loading import load_generated
from covercube.formulas.parsing import Formula
from covercube.formulas.terms import split_linear
from covercube.numerics.arrays import Arrays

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


class RegressionFamily(Family):
    name = "regression"
    ancillaries = ("information_ratio",)
    default_methods = CLASSICAL
    chunk = 4096

    def __init__(self, table: Mapping[str, Any], covariates: Mapping[str, Any], truth: Mapping[str, Any]) -> None:
        self._model = model = validated(_ModelTable, table, "model")
        self.table = model.model_dump(exclude_none=True)
        other = validated(_TruthTable, truth, "simulate_from")
        self.response, self.interest = model.response, model.interest or ""
        self.fitted = self.true = Process.read("[model]", model.mean, model.scale, model.errors, model.correlation)
        if truth:
            keys = (getattr(other, key) or getattr(model, key) for key in ("mean", "scale", "errors", "correlation"))
            self.true = Process.read("[simulate_from]", *keys)
        self.truth = dict(truth)
        self.covariates = Covariates(covariates)
        self._check_parameters()

    def _check_parameters(self) -> None:
        names, fitted = self.parameters, self.fitted
        used = {*fitted.mean.names, *fitted.scale.names, *fitted.rho.names}
        for name in names:
            if names.count(name) > 1 or name in self.covariates.sources or name == "n":
                raise InputError(f'[model] parameters has "{name}" twice, or as a covariate or n too. Rename one.')
            if name in fitted.freedom.names:
                raise InputError(f'[model] errors: df is known, so "{name}" cannot be estimated. Make it a setting.')
            if name not in used:
                raise InputError(
                    f'[model] parameters has "{name}", which no formula uses, so it is not identified. '
                    + suggest(name, used - set(names))
                )
        for key, name in [("interest", self.interest), *(("domain", name) for name in self._model.domain)]:
            if name and name not in names:
                raise InputError(
                    f'[model] {key} has "{name}", which is not among the parameters. {suggest(name, names)}'
                )
        if split := [name for name, branches in self._model.domain.items() if len(branches) > 1]:
            raise InputError(f'[model] domain of "{split[0]}" has branches. In a regression give one [lower, upper].')
        for place, formula in (fitted.formulas | self.true.formulas).items():
            single = place.endswith(("correlation", "errors"))
            if formula.calls("round") or (single and set(formula.names) & self.covariates.sources.keys()):
                raise InputError(
                    f"{place} cannot use {'a covariate or ' * single}round. Move it to [covariates] or remove it."
                )

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(self._model.parameters)

    def domain(self, name: str) -> list[list[float]]:
        lower, upper = self._model.domain.get(name, [[-math.inf, math.inf]])[0]
        if self.fitted.rho.name == name:
            return [[max(lower, -1.0), min(upper, 1.0)]]
        return [[lower, upper]]

    @cached_property
    def uses(self) -> dict[str, str]:
        """Every name in the formulas, with the first key that uses it."""
        formulas = reversed([*self.fitted.formulas.items(), *self.true.formulas.items()])
        return {name: place for place, formula in formulas for name in formula.names}

    @cached_property
    def symbols(self) -> dict[str, str]:
        names = self.covariates.symbols | self.uses
        return {name: place for name, place in names.items() if name not in (self.interest, *self.covariates.sources)}

    @property
    def defaults(self) -> dict[str, float]:
        return {"n": length} if (length := self.covariates.length) else {}

    def _typical(self, cell: Cell, seed: int) -> Arrays:
        return self.covariates.realise({**cell.values, self.interest: cell.theta}, seed, np.random.default_rng(0), 1)

    def check(self, cell: Cell) -> None:
        if not self.interest:
            raise InputError('[model] lacks the key "interest". Name the parameter whose interval is studied.')
        if unused := [
            name for name in self.covariates.sources if name not in self.uses and not self.covariates.uses(name)
        ]:
            raise InputError(
                f'[covariates] has "{unused[0]}", which no formula uses. {suggest(unused[0], self.symbols)}'
            )
        self.require_enough(cell.n)
        values = {**cell.values, self.interest: cell.theta}
        for name in self.parameters:
            place = "[grid] theta" if name == self.interest else f"[settings] {name}"
            require_inside(place, values[name], self.domain(name))
        columns = self._typical(cell, 0)
        for process in dict.fromkeys([self.fitted, self.true]):
            process.check(values | columns, f"at the true values (theta = {cell.theta:g})")

    def require_enough(self, n: int) -> None:
        if not len(self.parameters) <= n <= MAX_OBSERVATIONS:
            raise InputError(
                f"the model has {len(self.parameters)} parameters and n = {n} observations. It needs at least as "
                f"many observations as parameters, and at most {MAX_OBSERVATIONS:,}."
            )

    def refusal(self, need: str, cell: Cell) -> str | None:
        if (
            need == "information"
            and self.fitted.correlation
            and math.isinf(self.fitted.law(cell.values).moments.variance)
        ):
            return "correlated errors without a variance have no finite expected information"
        if need == "given":
            return "only a curved family can be simulated given its ancillary. Use edges"
        offered = ("likelihood", "information", "departure", "resampling", "sets", *self.ancillaries)
        return None if need in offered else "it is not a method for regressions"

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
        return load_generated(key, Path(__file__).parent, write), constants

    def design(self, cell: Cell, options: Options) -> RegressionDesign:
        columns = self._typical(cell, options.seed)
        values: dict[str, Any] = {**cell.values, self.interest: cell.theta, **columns}
        self.true.check(values, f"at the true values (theta = {cell.theta:g})")
        response = self.true.respond(values, np.resize([1.0, -1.0], (1, cell.n)))[0]
        design = RegressionDesign(self, cell, options, self.interest, columns, response)
        # One draw of a redrawn design may be singular by chance, as a constant dummy is.
        others = [
            self.covariates.realise(values, options.seed, np.random.default_rng(draw), 1)
            for draw in range(1, 9 * self.covariates.redrawn)
        ]
        require_identified(design, [design.guess], [columns, *others], f"at the true values (theta = {cell.theta:g})")
        return design

    def observe(self, table: Table, settings: Mapping[str, float], interest: str, options: Options) -> Observation:
        from covercube.families.regression.observation import observe

        return observe(self, table, settings, interest, options)
