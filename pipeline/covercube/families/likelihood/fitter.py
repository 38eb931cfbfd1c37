"""A model at one cell, ready to fit samples: the link between the model and its kernels."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from covercube.families.basis import Basis
from covercube.families.continuation import keep_higher
from covercube.families.likelihood import batches
from covercube.families.likelihood.assembly import compile_interest, compile_parts, covariate_count, new_likelihood
from covercube.families.likelihood.batches import Description, Points, Room
from covercube.families.likelihood.constraint import PLAIN, Constraint
from covercube.families.likelihood.departure import new_tangent
from covercube.families.likelihood.interest import Interest
from covercube.families.likelihood.model import LikelihoodModel
from covercube.families.likelihood.obstacles import awkward_parameters
from covercube.families.likelihood.planning import Plan, plan_rescue, plan_search
from covercube.families.likelihood.scouting import Scout
from covercube.families.likelihood.structure import PARAMETER, number_of
from covercube.families.likelihood.workspace import (
    CRUDE_ROW,
    DATA_ROWS,
    EVENT_ROW,
    LOCATION,
    PREDICTORS,
    RESPONSE_ROW,
    Batch,
)
from covercube.fitting.edges import courses
from covercube.fitting.maxima import Maxima, no_maxima
from covercube.fitting.search import without_candidates
from covercube.fitting.status import BOUNDARY, FAILED
from covercube.numerics.arrays import Array, Arrays

# For each sample of the model: its covariates and design columns; or its responses, as t, and which are observed.
Columns = Mapping[str, Arrays]
Responses = Mapping[str, tuple[Array, Array]]
# A count whose mean or probability has a logarithm or a logit beyond this is as good as certain.
_CERTAIN = 25.0
_MOST_PIVOTS = 4


class Fitter:
    """`columns` and `responses` are typical data. The `values` that name parameters are guesses.

    The kernels' parameters differ from the model's where a linear form is fitted in an orthogonal basis.
    """

    def __init__(
        self,
        model: LikelihoodModel,
        interest: Interest,
        values: Mapping[str, float],
        columns: Columns,
        responses: Responses,
    ) -> None:
        self.model = model
        self.interest = interest
        self.names = model.parameters
        self.settings = {name: value for name, value in values.items() if name not in self.names}
        self.bounds = np.array(list(model.domains.values()), float)
        self.sizes = {name: response.shape[1] for name, (response, _) in responses.items()}
        ends = np.cumsum([0, *self.sizes.values()]).tolist()
        self.spans = dict(zip(self.sizes, map(slice, ends, ends[1:]), strict=True))
        self.compiled = compile_parts(list(model.parts.values()), model.domains)
        self.likelihood = new_likelihood(self.compiled, list(self.sizes.values()))
        self.transform = np.eye(len(self.names))
        self.magnification = 1.0
        self._choose_bases(columns)
        self.covariates = self.stack(columns, 1)
        self.guess = self._in_basis(np.array([values.get(name, np.nan) for name in self.names], float))
        self.constraint = self._new_constraint()
        size = len(self.names)
        self.room = Room(
            tangent=new_tangent(self.likelihood, size, self.constraint.pivot),
            weights=np.zeros((PREDICTORS, PREDICTORS, ends[-1])),
            metric=np.zeros((size, size)),
            direction=np.zeros(size),
        )
        arguments = {formula.name for process in model.fitted.values() for formula in process.arguments.values()}
        whole = [place for place, name in enumerate(self.names) if name in arguments and self._has_natural_domain(name)]
        self.scout = Scout(
            self.compiled,
            list(self.sizes.values()),
            Batch(self.data(responses, columns), self.covariates),
            self.constraint,
            awkward_parameters(self.compiled, self.constraint.bounds, whole),
            self.guess,
            np.isin(self.names, interest.involved),
        )

    def _has_natural_domain(self, name: str) -> bool:
        return self.model.domains[name] == self.model.natural_domains.get(name, (-np.inf, np.inf))

    def values_of(self, sample: str, columns: Columns) -> dict[str, Any]:
        return {**self.settings, **columns[sample]}

    def _choose_bases(self, columns: Columns) -> None:
        """A coefficient that ψ or another variable has too must stay as it is."""
        uses: Counter[str] = Counter(self.interest.involved)
        for part in self.model.parts.values():
            uses.update(self.names[number_of(name)] for name in part.variables if name.startswith(PARAMETER))
            uses.update(name for form in part.forms for name in form.coefficients)
        kept = [name for name, count in uses.items() if count > 1]
        for sample, part in self.model.parts.items():
            for form in part.forms:
                if basis := Basis.where_needed(form, self.values_of(sample, columns), self.sizes[sample], kept):
                    places = [self.names.index(name) for name in basis.order]
                    self.transform[np.ix_(places, places)] = basis.transform
                    self.magnification = max(self.magnification, basis.magnification)

    def _in_basis(self, parameters: Array) -> Array:
        inverse = np.linalg.inv(self.transform)
        is_unknown = (inverse != 0) @ np.isnan(parameters)
        return np.where(is_unknown, np.nan, inverse @ np.nan_to_num(parameters))

    def parameters(self, theta: Array) -> Array:
        """The model's parameters from the kernels', along the last axis."""
        return theta if self.magnification == 1 else np.einsum("...b,ab->...a", theta, self.transform)

    def _new_constraint(self) -> Constraint:
        size = len(self.names)
        pivot = self.names.index(self.interest.pivot)
        address = PLAIN
        constants: list[str] = []
        if not self.interest.is_plain:
            module, constants = compile_interest(self.interest)
            address = module.interest.address
        values = np.array([self.settings[name] for name in constants], float)
        gradient = np.eye(size)[pivot].copy()
        return Constraint(address, values, pivot, self.bounds, np.full(1, np.nan), gradient, np.zeros((size, size)))

    def stack(self, columns: Columns, count: int) -> Array:
        """The covariates as the kernels take them: by sample, row and observation."""
        parts = self.model.parts
        stacked = np.zeros((count, covariate_count(list(parts.values())), sum(self.sizes.values())))
        for sample, part in parts.items():
            values = self.values_of(sample, columns)
            own = stacked[:, :, self.spans[sample]]
            for row, formula in enumerate(part.knowns):
                own[:, row] = formula.evaluate(values)
            first = len(part.knowns)
            for form in part.forms:
                for row, column in enumerate(form.columns(values, self.sizes[sample]).values(), first):
                    own[:, row] = column
                rows = slice(first, first + len(form.coefficients))
                if self.magnification > 1:
                    places = [self.names.index(name) for name in form.coefficients]
                    own[:, rows] = self.transform[np.ix_(places, places)].T @ own[:, rows]
                first = rows.stop
        return stacked

    def data(self, responses: Responses, columns: Columns) -> Array:
        """The responses as the kernels take them."""
        count = len(next(iter(responses.values()))[0])
        data = np.empty((count, DATA_ROWS, sum(self.sizes.values())))
        for sample, (response, is_observed) in responses.items():
            process = self.model.fitted[sample]
            own = data[:, :, self.spans[sample]]
            own[:, RESPONSE_ROW] = response
            own[:, EVENT_ROW] = is_observed
            own[:, CRUDE_ROW] = process.law.crude(response, process.known(self.values_of(sample, columns)))
        return data

    def log_constant(self, batch: Batch, theta: Array) -> float:
        """What the kernels leave out of the first sample's log likelihood."""
        self.describe(batch, _one_point(theta, is_regular=True))
        total = 0.0
        for part, span, own in zip(self.compiled, self.likelihood.spans, self.spans.values(), strict=True):
            total += batches.call_part(part.functions.constant.address, span, self.likelihood.rows)
            response, is_observed = batch.data[0, [RESPONSE_ROW, EVENT_ROW], own]
            total += float(part.law.transform.log_slope(response) @ is_observed)
        return total

    @cached_property
    def full_plan(self) -> Plan:
        return plan_search(self.scout, self.likelihood, np.nan)

    @cached_property
    def constrained_plan(self) -> Plan:
        return self._plan_with_pivot(self.interest.pivot)

    @cached_property
    def _other_plans(self) -> list[Plan]:
        return [self._plan_with_pivot(name) for name in self.interest.other_pivots[: _MOST_PIVOTS - 1]]

    def _plan_with_pivot(self, name: str) -> Plan:
        known = self.guess
        if np.isnan(known).any():
            known = np.where(np.isnan(known), self.scout.generic_points[0], known)
        value = float(np.nan_to_num(self.interest.value(known, self.settings)))
        scout = self.scout
        if name != self.interest.pivot:
            scout = replace(scout, constraint=self.constraint._replace(pivot=self.names.index(name)))
        plan = plan_search(scout, self.likelihood, value, self.interest.has_walls(name))
        # A curved surface can cut a hill with one top in several places.
        return plan._replace(has_one_mode=plan.has_one_mode and len(self.interest.involved) == 1)

    @cached_property
    def guess_is_separated(self) -> bool:
        """Whether the guess makes some count certain, as the last values of an ascent under separation do."""
        counts = [self.spans[name] for name, process in self.model.fitted.items() if process.law.is_discrete]
        if not counts or np.isnan(self.guess).any():
            return False
        self.describe(self.scout.typical, _one_point(self.guess, is_regular=True))
        locations = np.concatenate([self.likelihood.predictors[LOCATION, span] for span in counts])
        return bool((np.abs(locations[np.isfinite(locations)]) > _CERTAIN).any())

    def try_other_pivots(self, batch: Batch, rows: Array, values: Array, found: Maxima, is_open: Array) -> None:
        """Improve the open ones among these constrained maxima, by holding ψ with another of its parameters.

        An ascent stalls where the surface of constant ψ folds back, or branches, as seen from the pivot.
        """
        places = np.flatnonzero(is_open)
        for plan in self._other_plans if len(places) else ():
            again = no_maxima(len(places), len(self.names))
            starts = found.parameters[places]
            batches.maximise_all(plan.objective, plan.search, batch, rows[places], values[places], starts, False, again)
            keep_higher(found, places, again)

    def maximise(
        self, batch: Batch, rows: Array, hints: Array, values: Array | None = None, is_local: bool = False
    ) -> Maxima:
        """With `values`, ψ is held at them. Each row of `hints` is one more start, or the only one, or NaN."""
        found = no_maxima(len(rows), len(self.names))
        plan = self.full_plan if values is None else self.constrained_plan
        values = np.full(len(rows), np.nan) if values is None else values
        hints = np.ascontiguousarray(np.where(np.isfinite(hints).all(axis=1, keepdims=True), hints, np.nan))
        search = without_candidates(plan.search) if is_local else plan.search
        batches.maximise_all(plan.objective, search, batch, rows, values, hints, plan.has_one_mode, found)
        if plan.objective.is_walled and not is_local and len(lost := np.flatnonzero(found.status == FAILED)):
            rescue = plan_rescue(self.scout, plan)
            again = found.take(lost)
            no_hints = np.full_like(hints[lost], np.nan)
            batches.maximise_all(
                rescue.objective, rescue.search, batch, rows[lost], values[lost], no_hints, False, again
            )
            found.put(lost, again)
        return found

    def describe(self, batch: Batch, points: Points, wants_saturated: bool = False) -> Description:
        numbers = {name: np.full(len(points.rows), np.nan) for name in Description._fields if name != "path"}
        out = Description(**numbers, path=np.full(points.theta.shape, np.nan))
        batches.describe_all(self.likelihood, self.constraint, self.room, batch, points, wants_saturated, out)
        return out

    @cached_property
    def units(self) -> Array:
        """The size of each parameter's standard error at an ordinary point."""
        metric = self.metric(self.scout.typical, self.scout.generic_points[0])
        return np.asarray(np.nan_to_num(metric.diagonal() ** -0.5, posinf=0))

    def courses(self, found: Maxima) -> Array:
        return courses(found, self.bounds, self.units if (found.status == BOUNDARY).any() else 0.0)

    def trial_points(self) -> Iterator[Array]:
        """The guess first, since the others take a search."""
        yield self.guess
        yield from self.scout.generic_points

    def metric(self, batch: Batch, theta: Array) -> Array:
        """The natural metric of the first sample, which is singular where the parameters are not identified."""
        self.describe(batch, _one_point(theta, is_regular=False))
        return self.room.metric.copy()

    def conditional_error(self, batch: Batch, parameters: Array, name: str) -> float:
        """About the standard error that one of the model's parameters would have if the others were known."""
        direction = np.linalg.solve(self.transform, np.eye(len(self.names))[self.names.index(name)])
        return float((direction @ self.metric(batch, self._in_basis(parameters)) @ direction) ** -0.5)

    def determinants(self, batch: Batch, rows: Array, fits: Maxima, constrained: Maxima) -> Array:
        out = np.empty(len(rows))
        batches.depart_all(self.likelihood, self.constraint, self.room.tangent, batch, rows, fits, constrained, out)
        return out


def _one_point(theta: Array, is_regular: bool) -> Points:
    """θ for the first sample, with no parameter held."""
    return Points(
        rows=np.zeros(1, int),
        theta=theta[None],
        held=np.zeros((1, len(theta)), bool),
        is_regular=np.array([is_regular]),
    )
