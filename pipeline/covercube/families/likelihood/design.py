"""A model of the likelihood family at one cell."""

from collections.abc import Mapping

import numpy as np

from covercube.families.base import MOST_NUMBERS, Cell, Design, Options, power_of_two
from covercube.families.likelihood.fitter import Columns, Fitter
from covercube.families.likelihood.samples import LikelihoodSamples
from covercube.families.likelihood.simulation import Simulator
from covercube.families.likelihood.workspace import DATA_ROWS, EVENT_ROW, RESPONSE_ROW
from covercube.methods.ties import tied_estimates
from covercube.numerics.arrays import Array, Arrays


class LikelihoodDesign(Design):
    """`parameters` are the true ones, and `covariates` a typical draw."""

    def __init__(
        self,
        cell: Cell,
        options: Options,
        fitter: Fitter,
        simulator: Simulator,
        parameters: Mapping[str, float],
        covariates: Columns,
        ends: list[float],
    ) -> None:
        super().__init__(cell, options)
        self.model = model = fitter.model
        self.fitter = fitter
        self.simulator = simulator
        self.parameters = parameters
        self.covariates = covariates
        self.ends = ends
        self._columns = simulator.columns(covariates)
        self._redraws_design = any(model.covariates.redraws(simulator.fitted_inputs(name)) for name in model.fitted)
        total = sum(fitter.sizes.values())
        rows = DATA_ROWS + (fitter.covariates.shape[1] if self._redraws_design else 0)
        self.segment = power_of_two(2**14 / total, 1024)
        self.batch = power_of_two(MOST_NUMBERS / (total * rows + 8 * len(fitter.names)), 4096)

    def doubts(self) -> list[str]:
        samples = self.simulate(range(1), "pilot")
        doubts = samples.doubts()
        if len(self.fitter.full_plan.search.candidates) > 1 and tied_estimates(samples):
            doubts.append(
                f"Two values of {self.fitter.interest.name} fit a sample equally well, so the estimate is either at "
                "random. Give the parameters a [model] domain that holds only one."
            )
        return doubts

    def draw(self, generator: np.random.Generator, count: int) -> Arrays:
        """A covariate that is drawn anew is kept too, under the name of its sample and its own."""
        covariates: Columns = self.covariates
        columns = self._columns
        if self.model.covariates.redrawn:
            covariates = self.simulator.covariates(generator, count)
            columns = self.simulator.columns(covariates)
        responses = self.simulator.responses(self.model.true, self.parameters, columns, generator, count)
        drawn = {"data": self.fitter.data(responses, columns)}
        if self._redraws_design:
            drawn["covariates"] = self.fitter.stack(columns, count)
        for sample, own in covariates.items():
            for name, column in own.items():
                if self.model.covariates.redraws([name]):
                    drawn[f"{sample} has {name}"] = np.broadcast_to(column, (count, column.shape[1]))
        return drawn

    def fit(self, drawn: Arrays, replications: range) -> LikelihoodSamples:
        return LikelihoodSamples(self, self, drawn, replications, self.cell.theta)

    def _covariates_of(self, drawn: Arrays, sample: str, rows: slice) -> Arrays:
        shape = (len(drawn["data"]), self.fitter.sizes[sample])
        return {
            name: np.broadcast_to(drawn.get(f"{sample} has {name}", column), shape)[rows]
            for name, column in self.covariates[sample].items()
        }

    def data(self, drawn: Arrays, rows: slice) -> Arrays:
        """A covariate that has another length in a later sample is named after that sample there."""
        data: Arrays = {}
        for sample, process in self.model.fitted.items():
            own = drawn["data"][rows, :, self.fitter.spans[sample]]
            data[sample] = process.law.transform.back(own[:, RESPONSE_ROW])
            if process.is_censored:
                data[self.model.event_name(sample)] = own[:, EVENT_ROW]
            covariates = self._covariates_of(drawn, sample, rows)
            for name, column in self.model.predictors.as_given(covariates, self.model.covariates.labels).items():
                is_taken = name in data and data[name].shape != column.shape
                data[f"{sample}_{name}" if is_taken else name] = column
        return data

    def resample(self, drawn: Arrays, row: int, replication: int, theta: Array) -> Arrays:
        """From the fitted model at θ, with the sample's own design. Times of censoring are drawn anew."""
        simulator = self.simulator
        count = self.options.bootstrap_size
        generator = self.streams.generator("bootstrap", replication)
        given = {}
        for sample in self.model.fitted:
            own = self._covariates_of(drawn, sample, slice(row, row + 1))
            given[sample] = {name: own[name] for name in self.model.covariates.behind(simulator.fitted_inputs(sample))}
        columns = simulator.columns(simulator.covariates(generator, count, given))
        parameters = dict(zip(self.fitter.names, self.fitter.parameters(theta).tolist(), strict=True))
        responses = simulator.responses(self.model.fitted, parameters, columns, generator, count)
        design = {"covariates": drawn["covariates"][row : row + 1]} if "covariates" in drawn else {}
        return {"data": self.fitter.data(responses, columns), **design}
