"""Any likelihood as a family."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from covercube.datafiles.source import DataSource
from covercube.errors import InputError, suggest
from covercube.families.base import CLASSICAL, Cell, Family, Observation, Options
from covercube.families.likelihood.design import LikelihoodDesign
from covercube.families.likelihood.fitter import Fitter
from covercube.families.likelihood.identification import require_identified
from covercube.families.likelihood.model import LikelihoodModel
from covercube.families.likelihood.observation import observe
from covercube.families.likelihood.real_data import RealData
from covercube.families.likelihood.samples import LikelihoodSamples
from covercube.families.likelihood.simulation import Simulator
from covercube.families.likelihood.truth import testable_ends, true_parameters
from covercube.families.predictors import LinearPredictors
from covercube.families.profile import ProfileTest

# One draw of a redrawn design may be singular by chance, as a constant dummy is, so this many more are tried.
_FURTHER_DRAWS = 8


class LikelihoodFamily(Family):
    ancillaries = ("information_ratio", "deviance", "events")
    default_methods = CLASSICAL
    samples_class = LikelihoodSamples
    test_class = ProfileTest
    foreign_method = "it is not a method for the likelihood family"
    chunk = 4096

    def __init__(self, model: LikelihoodModel) -> None:
        self.model = model
        self.table = model.table
        self.interest = model.interest.name if model.interest else ""
        # For counts, r* promises no coverage at every true value, and the score test often comes nearest.
        if all(process.law.is_discrete for process in model.fitted.values()):
            self.audited_methods = (*CLASSICAL, "score")

    @property
    def parameters(self) -> tuple[str, ...]:
        return self.model.parameters

    @property
    def predictors(self) -> LinearPredictors:
        return self.model.predictors

    def domain(self, name: str) -> list[list[float]]:
        return [list(self.model.interest_named(name).bounds({}))]

    def ends(self, name: str, cell: Cell) -> list[float]:
        return testable_ends(self.model, self.model.interest_named(name), cell.values)

    def interest_named(self, text: str) -> str:
        return self.model.interest_named(text).name

    def with_data(self, source: DataSource, settings: Mapping[str, float]) -> "LikelihoodFamily":
        model = self.model
        if not model.predictors.predictors:
            return self
        coding = RealData(model, source, settings).coding
        return LikelihoodFamily(LikelihoodModel(model.table, model.covariates.table, model.truth, coding))

    @cached_property
    def _uses(self) -> dict[str, str]:
        """Every name in the formulas, with a key that uses it."""
        model = self.model
        uses = dict(model.covariates.symbols)
        for process in (*model.true.values(), *model.fitted.values()):
            uses |= dict.fromkeys(model.inputs([*process.formulas, process.size]), process.place)
        return dict.fromkeys(model.interest.formula.names if model.interest else (), "[model] interest") | uses

    @cached_property
    def symbols(self) -> dict[str, str]:
        """One of the parameters in the interest is solved for, and one that no true law has needs no value."""
        model = self.model
        true = {name for process in model.true.values() for name in process.names}
        optional = {*(model.interest.involved if model.interest else ()), *(set(model.parameters) - true)}
        covariates = model.covariates.sources.keys() - set(model.parameters)
        return {name: place for name, place in self._uses.items() if name not in optional | covariates}

    def takes(self, name: str) -> bool:
        return name in self.symbols or name in self.parameters

    @property
    def defaults(self) -> dict[str, float]:
        return {"n": length} if (length := self.model.covariates.length) else {}

    def check(self, cell: Cell) -> None:
        model = self.model
        for name in model.covariates.sources:
            if name not in self._uses and not model.covariates.uses(name):
                raise InputError(f'[covariates] has "{name}", which no formula uses. {suggest(name, self.symbols)}')
        model.predictors.require_covariates(model.covariates.sources)
        self._require_proper(cell, Simulator(model, cell.values, 0))

    def _require_proper(self, cell: Cell, simulator: Simulator) -> None:
        parameters = true_parameters(self.model, cell)
        columns = simulator.columns(simulator.covariates(np.random.default_rng(0), 1))
        where = f"observation {{}} at the true values (theta = {cell.theta:g})"
        for sample, process in self.model.true.items():
            numbers = np.arange(1, simulator.sizes[sample] + 1)
            values = {**cell.values, **parameters, **columns[sample]}
            process.check(values, numbers, where)
            constants = {name: value for name, value in values.items() if name not in parameters}
            self.model.fitted[sample].check(constants, numbers, where)
            if process.censoring and not np.all(process.censoring.evaluate(values) > process.law.support.lower):
                raise InputError(
                    f"{process.place} censoring, {process.censoring}, must be above {process.law.support.lower:g} "
                    "in every row. Correct it."
                )

    def doubts(self, cell: Cell) -> list[str]:
        return [
            f"{process.place} has an event but no censoring, so no simulated time is censored."
            for process in self.model.true.values()
            if process.event and not process.censoring
        ]

    def design(self, cell: Cell, options: Options) -> LikelihoodDesign:
        model = self.model
        parameters = true_parameters(model, cell)
        assert model.interest is not None
        simulator = Simulator(model, cell.values, options.seed)
        self._require_proper(cell, simulator)
        generator = np.random.default_rng(0)
        covariates = simulator.covariates(generator, 1)
        columns = simulator.columns(covariates)
        responses = simulator.responses(model.true, parameters, columns, generator, 1)
        fitter = Fitter(model, model.interest, {**cell.values, **parameters}, columns, responses)
        draws = [columns]
        if model.covariates.redrawn:
            draws += [simulator.columns(simulator.covariates(generator, 1)) for _ in range(_FURTHER_DRAWS)]
        require_identified(fitter, draws, f"at the true values (theta = {cell.theta:g})", {})
        ends = [*testable_ends(model, model.interest, cell.values), cell.theta]
        return LikelihoodDesign(cell, options, fitter, simulator, parameters, covariates, ends)

    def observe(
        self, source: DataSource, settings: Mapping[str, float], interest: str, options: Options
    ) -> Observation:
        return observe(RealData(self.model, source, settings), interest, options)
