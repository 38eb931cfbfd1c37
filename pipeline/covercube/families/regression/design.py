"""Simulating a regression at one cell."""

import numpy as np

from covercube.families.base import MOST_NUMBERS, Cell, Options, power_of_two
from covercube.families.regression.fitter import RegressionFitter
from covercube.families.regression.model import RegressionModel
from covercube.families.regression.samples import RegressionSamples
from covercube.methods.ties import tied_estimates
from covercube.numerics.arrays import Array, Arrays


class RegressionDesign(RegressionFitter):
    def __init__(
        self, model: RegressionModel, cell: Cell, options: Options, interest: str, columns: Arrays, response: Array
    ) -> None:
        super().__init__(model, cell, options, interest, columns, response)
        self.segment = power_of_two(2**14 / cell.n, 1024)
        self.batch = power_of_two(MOST_NUMBERS / cell.n / (len(columns) + 1), 4096)

    def doubts(self) -> list[str]:
        samples = self.simulate(range(1), "pilot")
        doubts = samples.doubts()
        # With one start the mean is linear, and no terms can change places.
        if len(self.full_plan.search.candidates) > 1 and tied_estimates(samples):
            doubts.append(
                f"Two values of {self.interest} fit a sample equally well, so the estimate is either at random. "
                "Give the parameters a [model] domain that holds only one."
            )
        return doubts

    def draw(self, generator: np.random.Generator, count: int) -> Arrays:
        model = self.model
        columns = model.realise(self.values, self.options.seed, generator, count)
        errors = model.true.law(self.values).draw(generator, (count, self.cell.n))
        drawn = {"response": model.true.respond(self.values | columns, errors)}
        return drawn | {"covariates": self.stack(columns, count)} if model.covariates.redrawn else drawn

    def fit(self, drawn: Arrays, replications: range) -> RegressionSamples:
        return RegressionSamples(self, drawn, replications, self.cell.theta)
