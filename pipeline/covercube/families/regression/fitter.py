"""A regression at one cell, ready to fit samples: the link between the model and its kernels."""

from functools import cached_property

import numpy as np

from covercube.distributions.normal import NormalErrors
from covercube.families.base import Cell, Options
from covercube.families.basis import Basis
from covercube.families.regression import batches, correlation, workspace
from covercube.families.regression.batches import Batch, Description
from covercube.families.regression.departure import new_tangent
from covercube.families.regression.information import new_expectation
from covercube.families.regression.likelihood import Likelihood
from covercube.families.regression.model import RegressionModel
from covercube.families.regression.planning import Plan, Planner, Roles
from covercube.families.regression.setting import RegressionSetting
from covercube.fitting.edges import inward
from covercube.fitting.maxima import Maxima, no_maxima
from covercube.fitting.search import without_candidates
from covercube.formulas.terms import has_kink
from covercube.numerics.arrays import Array, Arrays
from covercube.numerics.compiling import address_of


class RegressionFitter(RegressionSetting):
    """`response` is a typical one."""

    def __init__(
        self, model: RegressionModel, cell: Cell, options: Options, interest: str, columns: Arrays, response: Array
    ) -> None:
        super().__init__(model, cell, options, interest, columns)
        self.guess = np.array([self.values.get(name, np.nan) for name in self.names], float)
        self.basis = Basis.where_needed(model.linear_terms, self.values | columns, cell.n, [interest], model.is_large)
        self.covariates = self.stack(columns, 1)
        self._module, self._constants = model.compile(self.basis, self.columns)
        roles = Roles(self._module.LINEAR, self._module.MULTIPLIER, self._module.MULTIPLIER_IS_POWER)
        self.bounds = np.array([model.domain(name)[0] for name in self.names], float)
        if roles.is_power and self.bounds[roles.multiplier, 1] > 0:
            self.bounds[roles.multiplier, 0] = max(self.bounds[roles.multiplier, 0], 0)
        self.declared_ends = np.array([[*model.ends(name), np.nan, np.nan][:2] for name in self.names])
        self.likelihood = self._new_likelihood(cell.n)
        self._planner = Planner(
            self._new_likelihood,
            self.law,
            roles,
            self.bounds,
            self.interest_index,
            response,
            self.covariates[0],
            inward(self.guess, self.bounds),
            has_kink(model.fitted.mean, self.names),
        )
        self._expectation = new_expectation(len(self.names), cell.n)
        self._tangent = new_tangent(len(self.names), cell.n)

    def _new_likelihood(self, n: int) -> Likelihood:
        size = len(self.names)
        kind = self.model.fitted.correlation
        terms = workspace.view_terms(np.zeros(workspace.terms_length(size, n)), size, n)
        return Likelihood(
            residuals=self._module.residuals.address,
            curvature=self._module.curvature.address,
            log_kernel=address_of(self.law.log_kernel),
            constants=np.array(
                [*(self.cell.values[name] for name in self._constants), *np.zeros(workspace.EXTRA_CONSTANTS)], float
            ),
            law_arguments=np.array(self.law.arguments, float),
            correlation=correlation.CODES[kind],
            inputs=workspace.new_inputs(self.covariates.shape[1], n),
            terms=terms,
            errors=workspace.new_errors(terms, correlated=bool(kind)),
            whitening=workspace.new_whitening(size, n if kind else 0),
        )

    def stack(self, columns: Arrays, count: int) -> Array:
        """The basis's columns follow the covariates."""
        stacked = super().stack(columns, count)
        if not self.basis:
            return stacked
        further = np.stack(list(self.basis.columns(self.values | columns, self.cell.n).values()), axis=-2)
        return np.concatenate([stacked, np.broadcast_to(further, (count, *further.shape[-2:]))], axis=1)

    def parameters(self, fitted: Array) -> Arrays:
        """The model's parameters by name, from the kernels' results, which have them along the last axis."""
        named = {name: fitted[..., index] for index, name in enumerate(self.names)}
        return named | self.basis.coefficients(named) if self.basis else named

    @cached_property
    def full_plan(self) -> Plan:
        return self._planner.plan(self.likelihood, fixed=False)

    @cached_property
    def constrained_plan(self) -> Plan:
        return self._planner.plan(self.likelihood, fixed=True)

    def maximise(
        self, batch: Batch, rows: Array, values: Array | None = None, hints: Array | None = None, is_local: bool = False
    ) -> Maxima:
        """With `values`, the interest is held at them. Each row of `hints` is one more start, or the only one."""
        found = no_maxima(len(rows), len(self.names))
        plan = self.full_plan if values is None else self.constrained_plan
        values = np.full(len(rows), np.nan) if values is None else values
        hints = found.parameters[:0] if hints is None else hints
        search = without_candidates(plan.search) if is_local else plan.search
        batches.maximise_all(plan.objective, search, batch, rows, values, hints, found)
        return found

    def describe(self, batch: Batch, rows: Array, points: Array, held: Array) -> Description:
        """The `held` parameters of each point count as known. A point of NaN is passed over."""
        out = Description(*np.full((len(Description._fields), len(rows)), np.nan))
        moments = self.law.moments if self.has_information else NormalErrors().moments
        ascent = self.full_plan.search.ascent
        batches.describe_all(
            self.likelihood, moments, ascent, self.interest_index, self._expectation, batch, rows, points, held, out
        )
        return out

    def departures(self, batch: Batch, rows: Array, fits: Maxima, constrained: Maxima) -> Array:
        """Q up to its sign."""
        out = np.empty(len(rows))
        everything = self.full_plan.search.ascent.free
        nuisance = self.constrained_plan.search.ascent.free
        batches.depart_all(
            self.likelihood,
            self._tangent,
            everything,
            nuisance,
            self.interest_index,
            batch,
            rows,
            fits,
            constrained,
            out,
        )
        return out

    def normal_information(self, theta: Array, columns: Arrays) -> Array:
        """The expected information with these covariates, if the errors were normal."""
        out = np.empty((len(theta), len(theta)))
        self.likelihood.inputs.covariates[:] = self.stack(columns, 1)[0]
        batches.information_at(self.likelihood, NormalErrors().moments, self._expectation, np.array(theta), out)
        return out
