"""Regression as a family: y = mean + scale × error, with nuisance parameters."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from covercube.datafiles.source import DataSource
from covercube.errors import InputError, suggest
from covercube.families.base import CLASSICAL, Cell, Family, Observation, Options
from covercube.families.reading import levels_in
from covercube.families.regression.design import RegressionDesign
from covercube.families.regression.identification import require_identified
from covercube.families.regression.model import RegressionModel
from covercube.families.regression.observation import observe, read
from covercube.families.schema import require_inside
from covercube.numerics.arrays import Arrays

# One draw of a redrawn design may be singular by chance, as a constant dummy is, so this many more are tried.
_FURTHER_DRAWS = 8


class RegressionFamily(Family):
    ancillaries = ("information_ratio",)
    default_methods = CLASSICAL
    chunk = 4096

    def __init__(self, model: RegressionModel) -> None:
        self.model = model
        self.table = self.model.table
        self.interest = self.model.interest

    @property
    def parameters(self) -> tuple[str, ...]:
        return self.model.parameters

    def domain(self, name: str) -> list[list[float]]:
        return self.model.domain(name)

    def ends(self, name: str, cell: Cell) -> list[float]:
        return self.model.ends(name)

    def interest_named(self, text: str) -> str:
        return super().interest_named(self.model.parameter_named(text))

    def with_data(self, source: DataSource, settings: Mapping[str, float]) -> "RegressionFamily":
        model = self.model
        if not model.predictors.predictors:
            return self
        levels = levels_in(read(model, source, settings)[1], model.roles)
        return RegressionFamily(RegressionModel(model.table, model.covariates.table, model.truth, levels))

    @cached_property
    def symbols(self) -> dict[str, str]:
        names = self.model.covariates.symbols | self.model.uses
        covariates = self.model.covariates.sources.keys() - set(self.parameters)
        return {name: place for name, place in names.items() if name not in (self.interest, *covariates)}

    @property
    def defaults(self) -> dict[str, float]:
        return {"n": length} if (length := self.model.covariates.length) else {}

    def _typical(self, cell: Cell, seed: int) -> Arrays:
        return self.model.realise({**cell.values, self.interest: cell.theta}, seed, np.random.default_rng(0), 1)

    def check(self, cell: Cell) -> None:
        if not self.interest:
            raise InputError('[model] lacks the key "interest". Name the parameter whose interval is studied.')
        if unused := [
            name
            for name in self.model.covariates.sources
            if name not in self.model.uses and not self.model.covariates.uses(name)
        ]:
            raise InputError(
                f'[covariates] has "{unused[0]}", which no formula uses. {suggest(unused[0], self.symbols)}'
            )
        self.model.predictors.require_covariates(self.model.covariates.sources)
        self.model.require_enough(cell.n)
        values = {**cell.values, self.interest: cell.theta}
        for name in self.parameters:
            place = "[grid] theta" if name == self.interest else f"[settings] {name}"
            require_inside(place, values[name], self.domain(name), self.model.ends(name))
        columns = self._typical(cell, 0)
        for process in dict.fromkeys([self.model.fitted, self.model.true]):
            process.check(values | columns, f"at the true values (theta = {cell.theta:g})")

    def refusal(self, need: str, cell: Cell) -> str | None:
        if need in ("information", "slope") and not self.model.has_information(cell.values):
            return "correlated errors without a variance have no finite expected information"
        if need == "given":
            return "only a curved family can be simulated given its ancillary. Use edges"
        offered = ("likelihood", "information", "slope", "departure", "resampling", "sets", *self.ancillaries)
        return None if need in offered else "it is not a method for regressions"

    def design(self, cell: Cell, options: Options) -> RegressionDesign:
        columns = self._typical(cell, options.seed)
        values: dict[str, Any] = {**cell.values, self.interest: cell.theta, **columns}
        self.model.true.check(values, f"at the true values (theta = {cell.theta:g})")
        response = self.model.true.respond(values, np.resize([1.0, -1.0], (1, cell.n)))[0]
        design = RegressionDesign(self.model, cell, options, self.interest, columns, response)
        draws = [columns]
        if self.model.covariates.redrawn:
            generators = [np.random.default_rng(seed) for seed in range(1, 1 + _FURTHER_DRAWS)]
            draws += [self.model.realise(values, options.seed, generator, 1) for generator in generators]
        require_identified(design, [design.guess], draws, f"at the true values (theta = {cell.theta:g})")
        return design

    def observe(
        self, source: DataSource, settings: Mapping[str, float], interest: str, options: Options
    ) -> Observation:
        return observe(self.model, source, settings, interest, options)
