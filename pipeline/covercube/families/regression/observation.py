"""Fit a regression to real data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from covercube.datafiles.source import CompleteRows, DataSource
from covercube.errors import InputError, listing, located
from covercube.families.base import Cell, Observation, Options, plausible_values, require_settings
from covercube.families.diagnostics.data_columns import DataColumns
from covercube.families.reading import (
    Reader,
    as_covariates,
    finite,
    require_finite_terms,
    require_positive_at_bounds,
    require_rows,
    with_groupings,
)
from covercube.families.regression import equivariance
from covercube.families.regression.closed_form import ClosedFormDesign
from covercube.families.regression.design import RegressionDesign
from covercube.families.regression.diagnostics import diagnose, world_keys
from covercube.families.regression.drawn import DrawnSamples
from covercube.families.regression.identification import require_identified, require_separate_terms
from covercube.families.regression.model import RegressionModel
from covercube.families.regression.process import Process
from covercube.families.regression.samples import RegressionSamples
from covercube.fitting.status import Status
from covercube.formulas.parsing import HIDDEN, Formula
from covercube.formulas.terms import has_kink, is_factor
from covercube.numerics.arrays import Array, Arrays


def observe(
    model: RegressionModel, source: DataSource, settings: Mapping[str, float], interest: str, options: Options
) -> Observation:
    response, data = read(model, source, settings)
    data = with_groupings(data, source, model.groupings)
    used = [*_names(model, [model.fitted]), *model.groupings]
    model.require_enough(n := len(response))
    values = {**settings, "n": n}
    columns = model.columns(values, {name: column for name, column in data.columns.items() if name in used})
    with located(source.name):
        ends = {name: model.ends(name) for name in model.parameters}
        require_positive_at_bounds("the scale", model.fitted.scale, ends, values | columns, data.row_numbers)
    fitting = _Fitting(model, Cell(values.get(interest, np.nan), values), options, interest, columns, response, data)
    samples, level = fitting.in_closed_form() if model.has_closed_form else fitting.by_search()
    samples.design.is_observed = True
    samples.design.coded = data.levels
    samples.design.row_numbers = data.row_numbers
    if samples.status[0] == Status.FAILED:
        raise InputError(
            "the likelihood has no maximum that could be found: it may grow without limit, as when the mean fits "
            "the data exactly, or to 13 digits. Check the model, give a parameter a domain, or give starting values "
            "in [settings]. If a covariate lies far from 0, as a year does, subtract a constant from it."
        )
    estimates = {name: float(value[0]) for name, value in samples.estimates.items()}
    others = [name for name in model.parameters if name != interest]

    def replica_at(thetas: list[float]) -> dict[str, Any]:
        simulated = _names(model, [model.fitted, model.true])
        nuisance = samples.nuisance_table(thetas, others)
        constants = {name: value for name, value in settings.items() if name not in estimates}
        return {
            "model": {**model.table, "interest": interest},
            "simulate_from": model.truth,
            "settings": {name: value for name, value in constants.items() if name in simulated and name != "n"},
            "nuisance": nuisance,
            "covariates": as_covariates(data),
            "grid": {"theta": nuisance.get("theta", []), "n": [n]},
        }

    thetas = plausible_values(estimates[interest], float(samples.errors["observed"][0]), *samples.bounds)
    has_ancillary = samples.design.has_information or options.ancillary != "information_ratio"
    coefficients = model.linear_terms.coefficients
    is_equivariant = not (model.truth or equivariance.refusal(model, values))
    return Observation(
        samples,
        interest,
        {options.ancillary: float(samples.ancillary[0])} if has_ancillary and samples.status[0] == Status.OK else {},
        baseline_keys=lambda needs: replica_at(thetas),
        centre={"theta": estimates[interest]},
        diagnostics={"n": n, **_cluster_count(samples), "log_likelihood": level},
        notes=data.notes + _kinks(model),
        diagnose=lambda: diagnose(
            model,
            values | estimates,
            Formula.symbol(interest),
            response,
            data.row_numbers,
            DataColumns.of(source, data),
        ),
        world_keys=lambda world: world_keys(model, replica_at(thetas[2:3]), world),
        nuisance=sorted(others, key=lambda name: name in coefficients),
        inert=others if is_equivariant else _inert(model),
        responses={model.response: response},
        conditional_coverage=(lambda pieces: samples.configurations.coverage(pieces)) if is_equivariant else None,
    )


@dataclass(frozen=True)
class _Fitting:
    """Each way gives the fitted sample and its log likelihood."""

    model: RegressionModel
    cell: Cell
    options: Options
    interest: str
    columns: Arrays
    response: Array
    data: CompleteRows

    @property
    def _rounding(self) -> dict[str, float]:
        stored = self.data.rounding
        return stored | {HIDDEN + name: error for name, error in stored.items() if HIDDEN + name in self.columns}

    def in_closed_form(self) -> tuple[DrawnSamples, float]:
        fitted = self.model.fitted
        values = {**self.cell.values, **self.columns, **dict.fromkeys(self.model.parameters, 1.0)}
        rows = self.data.row_numbers
        finite("[model] mean", fitted.mean, values, rows)
        if not (is_positive := finite("[model] scale", fitted.scale, values, rows) > 0).all():
            raise InputError(
                f"[model] scale is not positive in row {listing(rows[~is_positive])}, so the likelihood has no "
                "maximum. Change the formula, or remove such rows."
            )
        design = ClosedFormDesign(self.model, self.cell, self.options, self.interest, self.columns)
        require_separate_terms(design, [self.columns], "by these data", self._rounding)
        samples = design.fit({"response": self.response[None]}, range(1))
        estimates = {name: float(value[0]) for name, value in samples.estimates.items()}
        design.cell = Cell(estimates[self.interest], {**self.cell.values, **estimates})
        return samples, float(samples.log_likelihood[0])

    def by_search(self) -> tuple[DrawnSamples, float]:
        design = self._design(self.cell)
        points = _generic_points(design)
        _require_defined(design, points, self.columns, self.data.row_numbers)
        require_identified(design, points, [self.columns], "by these data", self._rounding)
        drawn = {"response": self.response[None]}
        # A first fit tells the search where to hold the interest parameter; its profile may reveal a higher mode.
        first = RegressionSamples(design, drawn, range(1), np.nan)
        if first.status[0] != Status.FAILED:
            estimates = {name: float(value[0]) for name, value in first.estimates.items()}
            design = self._design(Cell(estimates[self.interest], {**self.cell.values, **estimates}))
        samples = RegressionSamples(design, drawn, range(1), np.nan)
        is_free = np.isinf(design.bounds).all(axis=1) & ~np.isin(design.names, self.model.linear_terms.coefficients)
        samples.search_further(np.flatnonzero(is_free).tolist())
        return samples, float(samples.maxima.level[0] + self.cell.n * design.law.log_constant)

    def _design(self, cell: Cell) -> RegressionDesign:
        return RegressionDesign(self.model, cell, self.options, self.interest, self.columns, self.response)


def _cluster_count(samples: DrawnSamples) -> dict[str, float]:
    return {"clusters": clusters.count} if (clusters := samples.design.clusters) else {}


def _inert(model: RegressionModel) -> list[str]:
    """A linear mean's coefficients move the samples, and a factor of the scale stretches them. Intervals follow."""
    if model.truth.keys() & {"mean", "scale"} or set(model.fitted.mean.names) & (
        set(model.parameters) - set(model.linear_terms.coefficients)
    ):
        return []
    factors = [name for name in model.fitted.scale.names if is_factor(name, model.fitted.scale)]
    return [*model.linear_terms.coefficients, *(name for name in factors if name in model.parameters)]


def _names(model: RegressionModel, processes: Sequence[Process]) -> list[str]:
    names = [name for process in processes for _, formula in process.formulas for name in formula.names]
    return model.predictors.inputs(names)


def read(model: RegressionModel, source: DataSource, settings: Mapping[str, float]) -> tuple[Array, CompleteRows]:
    """The response, and every name that is neither estimated nor set. Without a column n, that counts the rows."""
    known = {*model.parameters, *settings, "n"}
    for process in (model.fitted, model.true):
        shared = process.shared.correlation.names if process.shared else ()
        require_settings(dict.fromkeys((*process.error_names, *process.rho.names, *shared), process.section), known)
    known -= set(model.predictors.bare)
    used = _names(model, [model.fitted, model.true])
    if "n" in used and source.has("n", [model.response, *(name for name in used if name not in known)]):
        known.discard("n")
    names = [name for name in used if name not in known]
    in_sequence = bool(model.fitted.correlation or model.true.correlation)
    reader = Reader(source, settings, model.covariates, model.roles, in_sequence)
    responses, data = reader.read({"[model] response": model.response}, names)
    if len(weightless := _weightless_rows(model, settings, data, in_sequence)):
        responses, data = replace(reader, source=source.without(weightless)).read(
            {"[model] response": model.response}, names
        )
        data = replace(data, notes=(*data.notes, f"Dropped row {listing(weightless)}, whose weight is 0, as lm does."))
    require_finite_terms(model.predictors, {**settings, **data.columns}, data.row_numbers)
    constants = [name for name in _names(model, [model.fitted]) if name not in (*model.parameters, *names)]
    notes = data.notes + reader.shadowed(constants, [model.response, *names]) + model.predictors.notes()
    return responses["[model] response"], replace(data, notes=notes)


def _weightless_rows(
    model: RegressionModel, settings: Mapping[str, float], data: CompleteRows, in_sequence: bool
) -> Array:
    """Refuse weights that are negative, or that leave nothing. With correlated errors no row can be left out."""
    rows = data.row_numbers
    text = model.table.get("weights", 1)
    weights = finite("weights", Formula.parse(text), {**settings, "n": len(rows), **data.columns}, rows)
    if (wrong := weights <= 0 if in_sequence or not weights.any() else weights < 0).any():
        raise InputError(
            f'the weight "{text}" is {weights[wrong][0]:g} in row {listing(rows[wrong])}, but must be positive. '
            "Correct the data."
        )
    return np.asarray(np.sort(rows[weights == 0]))


def _require_defined(design: RegressionDesign, points: Sequence[Array], columns: Arrays, row_numbers: Array) -> None:
    """Refuse rows in which the mean or the scale is undefined whatever the parameters."""
    fitted = design.model.fitted
    bounds = design.bounds
    ordinary = np.array([np.clip(value, *bounds.T) for value in (0.7, -0.7)])
    trials = [
        {**design.values, **columns, **dict(zip(design.names, point, strict=True))} for point in (*ordinary, *points)
    ]
    for key, formula in (("mean", fitted.mean), ("scale", fitted.scale)):
        valid = np.zeros(len(row_numbers), bool)
        for values in trials:
            valid |= np.isfinite(formula.evaluate(values))
        if valid.any():
            require_rows(valid, f"[model] {key}", formula, trials[0], row_numbers)


def _kinks(model: RegressionModel) -> tuple[str, ...]:
    if has_kink(model.fitted.mean, model.parameters):
        return (
            "The mean has a kink that moves with a parameter. The theory of r* and Lugannani-Rice assumes none, "
            "so audit them before you rely on them.",
        )
    return ()


def _generic_points(design: RegressionDesign) -> list[Array]:
    candidates = design.full_plan.search.candidates
    linear = design.full_plan.objective.least_squares.linear
    points = candidates[:: len(candidates) // 12 + 1].copy()
    points[:, linear] = np.random.default_rng(0).uniform(0.5, 1.5, (len(points), len(linear)))
    return [design.guess, *points]
