"""Regression as a family: y = mean + scale × error, with nuisance parameters."""

import copy
import re
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from covercube.datafiles.source import DataSource
from covercube.errors import InputError, suggest
from covercube.families.base import CLASSICAL, Cell, Family, Observation, Options
from covercube.families.needs import Ancillary, Feature, Need
from covercube.families.predictors import LinearPredictors
from covercube.families.reading import coding_of
from covercube.families.regression import equivariance
from covercube.families.regression.closed_form import ClosedFormDesign
from covercube.families.regression.design import RegressionDesign
from covercube.families.regression.drawn import DrawnSamples, RegressionTest
from covercube.families.regression.identification import require_identified, require_separate_terms
from covercube.families.regression.model import RegressionModel
from covercube.families.regression.observation import observe, read
from covercube.families.regression.setting import RegressionSetting
from covercube.families.schema import require_inside
from covercube.formulas.parsing import Formula
from covercube.methods.capabilities import CLUSTERS, EXACT_LAW, EXPECTED_INFORMATION, LEAST_SQUARES, LEVERAGES
from covercube.numerics.arrays import Arrays

# One draw of a redrawn design may be singular by chance, as a constant dummy is, so this many more are tried.
_FURTHER_DRAWS = 8
_FEW_ROWS = 500
_LEAST_SQUARES = ("t", "hc0", "hc1", "hc2", "hc3", "cr1", "cr3", "bell_mccaffrey", "jackknife")


class RegressionFamily(Family):
    ancillaries = ("information_ratio", "robust_ratio", "leverage")
    may_have_exact_ancillary = True
    samples_class = DrawnSamples
    test_class = RegressionTest
    foreign_method = "it is not a method for regressions"
    chunk = 4096

    def __init__(self, model: RegressionModel) -> None:
        self.model = model
        self.table = self.model.table
        self.interest = self.model.interest
        self.default_methods = self._usual_methods()

    def about(self, interest: str) -> "RegressionFamily":
        family = copy.copy(self)
        family.interest = interest
        family.default_methods = family._usual_methods()
        family.audited_methods = (
            (*CLASSICAL, "exact", *_LEAST_SQUARES) if family._exact_is_not_t() else (*CLASSICAL, *_LEAST_SQUARES)
        )
        return family

    def _exact_is_not_t(self) -> bool:
        model = self.model
        names = Formula.parse(model.table["scale"]).names
        is_constant = len(names) == 1 and names[0] in model.parameters
        return not (model.fitted.errors == "normal" and is_constant and self.interest in model.fitted.mean.names)

    @property
    def is_slow(self) -> bool:
        return self.model.linear_mean is None

    def long_chunk(self, cell: Cell) -> int:
        is_cheap = self.model.has_closed_form and not self.model.covariates.redrawn and cell.n <= _FEW_ROWS
        return 8 * self.chunk if is_cheap else self.chunk

    def _usual_methods(self) -> tuple[str, ...]:
        model = self.model
        if model.cluster and not self._linear_refusal(self.interest):
            return ("t", "cr1", "cr3", "bell_mccaffrey", "wild_bootstrap")
        return (*CLASSICAL, "t", "hc3") if model.predictors.predictors and model.has_closed_form else CLASSICAL

    @property
    def parameters(self) -> tuple[str, ...]:
        return self.model.parameters

    @property
    def predictors(self) -> LinearPredictors:
        return self.model.predictors

    def domain(self, name: str) -> list[list[float]]:
        return self.model.domain(name)

    def ends(self, name: str, cell: Cell) -> list[float]:
        return self.model.ends(name)

    def interest_named(self, text: str) -> str:
        name = self.model.parameter_named(text)
        if name not in self.parameters and re.search(r"[-+*/(]", text) and any(one in text for one in self.parameters):
            raise InputError(
                f'"{text}" is not a parameter. In a regression the interest is one parameter, and no formula. '
                f"{suggest(text, self.parameters)} For a contrast, make one of its levels the first."
            )
        return super().interest_named(name)

    def with_data(self, source: DataSource, settings: Mapping[str, float]) -> "RegressionFamily":
        model = self.model
        if not model.predictors.predictors:
            return self
        coding = coding_of(model.roles, read(model, source, settings)[1])
        return RegressionFamily(RegressionModel(model.table, model.covariates.table, model.truth, coding))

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
            if name not in (*self.model.uses, *self.model.groupings) and not self.model.covariates.uses(name)
        ]:
            raise InputError(
                f'[covariates] has "{unused[0]}", which no formula uses. {suggest(unused[0], self.symbols)}'
            )
        self.model.predictors.require_covariates(self.model.covariates.sources)
        for name in self.model.groupings:
            self.model.covariates.require_fixed(name, "the cluster is")
        self.model.require_enough(cell.n)
        values = {**cell.values, self.interest: cell.theta}
        for name in self.parameters:
            place = "[grid] theta" if name == self.interest else f"[settings] {name}"
            require_inside(place, values[name], self.domain(name), self.model.ends(name))
        columns = self._typical(cell, 0)
        for process in dict.fromkeys([self.model.fitted, self.model.true]):
            process.check(values | columns, f"at the true values (theta = {cell.theta:g})")

    def model_refusal(self, need: Need, cell: Cell) -> str | None:
        if need is EXPECTED_INFORMATION and not self.model.has_information(cell.values):
            return "correlated errors without a variance have no finite expected information"
        if need in (EXACT_LAW, Feature.LIKE):
            return equivariance.refusal(self.model, cell.values)
        if need is CLUSTERS and not self.model.cluster:
            return 'it needs clusters. Name their column with --cluster, or as cluster = "name" in [model]'
        if need in (LEAST_SQUARES, LEVERAGES, CLUSTERS, Ancillary("robust_ratio"), Ancillary("leverage")):
            return self._linear_refusal(self.interest)
        return None

    def _linear_refusal(self, interest: str) -> str | None:
        terms = self.model.linear_mean
        if terms is None:
            return "it needs a mean that is linear in its parameters"
        if interest not in terms.coefficients:
            return f"it is for the coefficients of the mean, and {interest} is not one"
        return None

    def design(self, cell: Cell, options: Options) -> RegressionSetting:
        model = self.model
        columns = self._typical(cell, options.seed)
        known = {**cell.values, self.interest: cell.theta}
        values: dict[str, Any] = known | columns
        when = f"at the true values (theta = {cell.theta:g})"
        model.true.check(values, when)
        draws = [columns]
        if model.covariates.redrawn:
            generators = [np.random.default_rng(seed) for seed in range(1, 1 + _FURTHER_DRAWS)]
            draws += [model.realise(known, options.seed, generator, 1) for generator in generators]
        if model.has_closed_form:
            design = ClosedFormDesign(model, cell, options, self.interest, columns)
            require_separate_terms(design, draws, when)
            return design
        response = model.true.respond(values, np.resize([1.0, -1.0], (1, cell.n)))[0]
        searched = RegressionDesign(model, cell, options, self.interest, columns, response)
        require_identified(searched, [searched.guess], draws, when)
        return searched

    def observe(
        self, source: DataSource, settings: Mapping[str, float], interest: str, options: Options
    ) -> Observation:
        return observe(self.model, source, settings, interest, options)
