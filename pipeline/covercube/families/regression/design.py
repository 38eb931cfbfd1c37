"""A regression at one cell: its compiled model, its search plans and its samples."""

from collections.abc import Sequence
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from covercube.errors import InputError, listing
from covercube.families.base import MOST_NUMBERS, Cell, Design, Options, power_of_two
from covercube.families.collinearity import dependence
from covercube.families.regression import correlation
from covercube.families.regression.error_laws import ErrorLaw
from covercube.families.regression.inference import information_at
from covercube.families.regression.samples import RegressionSamples
from covercube.families.regression.search import Plan
from covercube.families.regression.starts import Roles, plan_search
from covercube.families.regression.workspace import COVARIATES, Model, new_work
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
        self.family, self.interest, self.names, self.columns = (
            family,
            interest,
            family.parameters,
            list(columns),
        )
        self.covariates = self._stack(columns, 1)
        self.law, self._response = family.fitted.law(cell.values), response
        self.has_information = family.refusal("information", cell) is None
        self.moments = self.law.moments if self.has_information else ErrorLaw("normal").moments
        module, constants = family.compile(self.columns)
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
        self.work = new_work(self.model, len(columns), cell.n)
        self.values = {**cell.values, interest: cell.theta}
        self.guess = np.array([self.values.get(name, np.nan) for name in self.names], float)
        self.segment = power_of_two(2**14 / cell.n, 1024)
        self.batch = power_of_two(MOST_NUMBERS / cell.n / (len(columns) + 1), 4096)

    def _stack(self, columns: Arrays, count: int) -> Array:
        stacked = np.empty((count, len(self.columns), self.cell.n))
        for index, name in enumerate(self.columns):
            stacked[:, index] = columns[name]
        return stacked

    @cached_property
    def plans(self) -> list[Plan]:
        """For the full and for the constrained maximum."""
        typical = (self._response, self.covariates[0], self.guess)
        return [plan_search(self.model, self.roles, *typical, fixed) for fixed in (False, True)]

    def require_identified(self, points: Sequence[Array], when: str, others: Sequence[Arrays] = ()) -> None:
        """Refuse the model if its information is singular at all these values, and for the other covariates too."""
        size = len(self.names)
        information, tangled = np.empty((size, size)), None
        for point, covariates in product(points, [self.covariates, *(self._stack(other, 1) for other in others)]):
            self.work.data[COVARIATES:] = covariates[0]
            information_at(self.model, self.work, ErrorLaw("normal").moments, np.append(point, [0, 0]), information)
            if np.isfinite(information).all():
                scale = np.sqrt(information.diagonal()) + (information.diagonal() == 0)
                values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
                if values[0] > 1e-13:
                    return
                tangled = [name for name, weight in zip(self.names, vectors[:, 0], strict=True) if abs(weight) > 1e-4]
        if tangled is None:
            raise InputError(f"the model's formulas or their derivatives are not finite {when}. Check their domains.")
        cause = dependence(dict(zip(self.columns, self.covariates[0], strict=True)), np.ones((self.cell.n, 1)))
        subject = f"the parameter {tangled[0]} is" if len(tangled) == 1 else f"the parameters {listing(tangled)} are"
        raise InputError(
            f"{subject} not identified {when}: other values give the same distribution. "
            f"{f'Among the covariates, {cause}. ' if cause else ''}Remove a term or a parameter, "
            "or change the design. If a covariate lies far from 0, as a year does, centre it."
        )

    def draw(self, generator: np.random.Generator, count: int) -> Arrays:
        family = self.family
        columns = family.covariates.realise(self.values, self.options.seed, generator, count)
        errors = family.true.law(self.values).draw(generator, (count, self.cell.n))
        drawn = {"response": family.true.respond(self.values | columns, errors)}
        return drawn | {"covariates": self._stack(columns, count)} if family.covariates.redrawn else drawn

    def fit(self, drawn: Arrays, replications: range) -> RegressionSamples:
        return RegressionSamples(self, drawn, replications, self.cell.theta)
