"""A regression at one cell: its compiled model, its search plans and its samples."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from covercube.families.base import MOST_NUMBERS, Cell, Design, Options, power_of_two
from covercube.families.regression import correlation
from covercube.families.regression.basis import Basis
from covercube.families.regression.error_laws import ErrorLaw
from covercube.families.regression.samples import RegressionSamples
from covercube.families.regression.search import Plan
from covercube.families.regression.starts import Roles, plan_search
from covercube.families.regression.workspace import Model, new_work
from covercube.methods.ties import tied_estimates
from covercube.numerics.arrays import Array, Arrays

if TYPE_CHECKING:
    from covercube.families.regression.family import RegressionFamily


class RegressionDesign(Design):
    """`columns` and `response` are typical data; the values in the cell that name parameters are guesses."""

    def __init__(
        self,
        family: "RegressionFamily",
        cell: Cell,
        options: Options,
        interest: str,
        columns: Arrays,
        response: Array,
    ) -> None:
        super().__init__(cell, options)
        self.family, self.interest = family, interest
        self.names, self.columns = family.parameters, list(columns)
        self.values = {**cell.values, interest: cell.theta}
        self.basis = Basis.where_needed(family.linear_terms, self.values | columns, interest)
        self.covariates = self.stack(columns, 1)
        self.law, self._response = family.fitted.law(cell.values), response
        self.has_information = family.refusal("information", cell) is None
        self.moments = self.law.moments if self.has_information else ErrorLaw("normal").moments
        if self.basis:
            module, constants = family.compile(self.basis.mean, [*self.columns, *self.basis.names])
        else:
            module, constants = family.compile(family.fitted.mean, self.columns)
        self.roles = Roles(module.LINEAR, module.MULTIPLIER, module.MULTIPLIER_IS_POWER)
        bounds = np.array([family.domain(name)[0] for name in self.names], float)
        if self.roles.is_power and bounds[self.roles.multiplier, 1] > 0:
            bounds[self.roles.multiplier, 0] = max(bounds[self.roles.multiplier, 0], 0)
        self.model = Model(
            residuals=module.residuals.address,
            curvature=module.curvature.address,
            constants=np.array([*(cell.values[name] for name in constants), 0], float),
            errors=self.law.code,
            freedom=self.law.freedom,
            correlation=correlation.CODES[family.fitted.correlation],
            bounds=bounds,
            interest=self.names.index(interest),
        )
        self.work = new_work(self.model, self.covariates.shape[1], cell.n)
        self.guess = np.array([self.values.get(name, np.nan) for name in self.names], float)
        self.segment = power_of_two(2**14 / cell.n, 1024)
        self.batch = power_of_two(MOST_NUMBERS / cell.n / (len(columns) + 1), 4096)

    def stack(self, columns: Arrays, count: int) -> Array:
        """The covariates as the kernels take them: by sample, column and observation."""
        ordered = [columns[name] for name in self.columns]
        if self.basis:
            ordered += self.basis.columns(self.values | columns).values()
        stacked = np.empty((count, len(ordered), self.cell.n))
        for index, column in enumerate(ordered):
            stacked[:, index] = column
        return stacked

    def parameters(self, fitted: Array) -> Arrays:
        """The model's parameters by name, from the kernels' results, which have them along the last axis."""
        named = {name: fitted[..., index] for index, name in enumerate(self.names)}
        return named | self.basis.coefficients(named) if self.basis else named

    @cached_property
    def plans(self) -> list[Plan]:
        """For the full and for the constrained maximum."""
        typical = (self._response, self.covariates[0], self.guess)
        return [plan_search(self.model, self.roles, *typical, fixed) for fixed in (False, True)]

    def doubts(self) -> list[str]:
        samples = self.simulate(range(1), "pilot")
        doubts = samples.doubts()
        # With one start the mean is linear, and no terms can change places.
        if len(self.plans[0].candidates) > 1 and tied_estimates(samples):
            doubts.append(
                f"Two values of {self.interest} fit a sample equally well, so the estimate is either at random. "
                "Give the parameters a [model] domain that holds only one."
            )
        return doubts

    def draw(self, generator: np.random.Generator, count: int) -> Arrays:
        family = self.family
        columns = family.covariates.realise(self.values, self.options.seed, generator, count)
        errors = family.true.law(self.values).draw(generator, (count, self.cell.n))
        drawn = {"response": family.true.respond(self.values | columns, errors)}
        return drawn | {"covariates": self.stack(columns, count)} if family.covariates.redrawn else drawn

    def fit(self, drawn: Arrays, replications: range) -> RegressionSamples:
        return RegressionSamples(self, drawn, replications, self.cell.theta)
