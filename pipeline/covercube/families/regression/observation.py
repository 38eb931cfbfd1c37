"""Fit a regression to real data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from covercube.datafiles.source import CompleteRows, DataSource
from covercube.errors import InputError, listing, located
from covercube.families.base import Cell, Observation, Options, require_settings
from covercube.families.diagnostics.data_columns import DataColumns
from covercube.families.profile.interest import Interest
from covercube.families.profile.observation import (
    NearbyStudy,
    fit_thoroughly,
    log_likelihood_of,
    require_defined_interest,
    require_maximum,
    search_notes,
)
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
from covercube.families.regression.equation import RegressionEquation
from covercube.families.regression.identification import require_identified_regression
from covercube.families.regression.model import RegressionModel
from covercube.families.regression.samples import RegressionSamples
from covercube.families.regression.searched import SearchedRegressionDesign, SearchedRegressionSamples
from covercube.fitting.status import Status
from covercube.formulas.parsing import HIDDEN, Formula
from covercube.formulas.terms import is_factor
from covercube.numerics.arrays import Array, Arrays

# A value of a parameter at which few formulas are undefined.
_ORDINARY = 0.7


def observe(
    model: RegressionModel, source: DataSource, settings: Mapping[str, float], interest: Interest, options: Options
) -> Observation:
    response, data = read(model, source, settings)
    data = with_groupings(data, source, model.groupings)
    used = [*_names(model, [model.fitted]), *model.groupings]
    model.require_enough(n := len(response))
    values = {**settings, "n": n}
    require_defined_interest(interest, values)
    columns = model.columns(values, {name: column for name, column in data.columns.items() if name in used})
    with located(source.name):
        ends = {name: model.closed_ends(name) for name in model.parameters}
        require_positive_at_bounds("the scale", model.fitted.scale, ends, values | columns, data.row_numbers)
    cell = Cell(values.get(interest.name, np.nan), values)
    fitting = _Fitting(model, cell, options, interest, columns, response, data)
    samples, loglik, notes = fitting.in_closed_form() if model.has_closed_form(interest) else fitting.by_search()
    estimates = {name: float(value[0]) for name, value in samples.estimates.items()}
    design = samples.design
    design.is_observed = True
    design.coded = data.levels
    design.row_numbers = data.row_numbers
    design.cell = Cell(float(samples.estimate[0]), values | estimates)

    simulated = {*_names(model, [model.fitted, model.true]), *interest.formula.names} - {*model.parameters, "n"}
    tables = {
        "model": {**model.table, "interest": interest.name},
        "simulate_from": model.truth,
        "settings": {name: value for name, value in settings.items() if name in simulated},
        "covariates": as_covariates(data),
    }
    nearby = NearbyStudy(samples, tables)
    has_ancillary = design.has_information or options.ancillary != "information_ratio"
    is_equivariant = not (model.truth or equivariance.refusal(model, interest, values))
    return Observation(
        samples,
        interest.name,
        {options.ancillary: float(samples.ancillary[0])} if has_ancillary and samples.status[0] == Status.OK else {},
        baseline_keys=lambda needs: nearby.keys,
        centre=nearby.centre,
        diagnostics={
            "n": n,
            **({"clusters": design.clusters.count} if design.clusters else {}),
            "log_likelihood": loglik,
        },
        notes=data.notes + notes,
        diagnose=lambda: diagnose(
            model, values | estimates, interest.formula, response, data.row_numbers, DataColumns.of(source, data)
        ),
        world_keys=lambda world: world_keys(model, nearby.keys_at_estimate, world),
        nuisance=sorted(nearby.others, key=lambda name: name in model.linear_terms.coefficients),
        inert=nearby.others if is_equivariant else _inert(model, interest),
        interest_at=lambda point: float(interest.formula.evaluate({**values, **point})),
        interest_parameters=() if interest.is_plain else interest.pivots,
        interest_is_linear=interest.is_linear,
        responses={model.response: response},
        conditional_coverage=(lambda pieces: samples.configurations.coverage(pieces)) if is_equivariant else None,
    )


@dataclass(frozen=True)
class _Fitting:
    """The two ways to fit real data. Each gives the fitted sample, its log likelihood, and notes on the fit."""

    model: RegressionModel
    cell: Cell
    options: Options
    interest: Interest
    columns: Arrays
    response: Array
    data: CompleteRows

    def _require_identified(self, design: RegressionDesign) -> None:
        stored = self.data.rounding
        rounding = stored | {HIDDEN + name: error for name, error in stored.items() if HIDDEN + name in self.columns}
        require_identified_regression(design, [self.columns], "by these data", rounding)

    def in_closed_form(self) -> tuple[RegressionSamples, float, tuple[str, ...]]:
        fitted = self.model.fitted
        values = {**self.cell.values, **self.columns, **dict.fromkeys(self.model.parameters, 1.0)}
        rows = self.data.row_numbers
        finite("[model] mean", fitted.mean, values, rows)
        if not (is_positive := finite("[model] scale", fitted.scale, values, rows) > 0).all():
            raise InputError(
                f"[model] scale is not positive in row {listing(rows[~is_positive])}, so the likelihood has no "
                "maximum. Change the formula, or remove such rows."
            )
        design = ClosedFormDesign(self.model, self.cell, self.options, self.interest, self.cell.values, self.columns)
        self._require_identified(design)
        samples = design.fit_at({"response": self.response[None]}, range(1), np.nan)
        require_maximum(samples)
        return samples, float(samples.log_likelihood[0]), ()

    def by_search(self) -> tuple[RegressionSamples, float, tuple[str, ...]]:
        def fit_from(guesses: Mapping[str, float]) -> SearchedRegressionSamples:
            values = {**self.cell.values, **guesses}
            design = SearchedRegressionDesign(
                self.model, self.cell, self.options, self.interest, values, self.columns, self.response
            )
            if not guesses:
                _require_defined(design, self.data.row_numbers)
                self._require_identified(design)
            return design.fit_at({"response": self.response[None]}, range(1), np.nan)

        samples = fit_thoroughly(fit_from)
        require_maximum(samples)
        return samples, log_likelihood_of(samples), search_notes(samples)


def _inert(model: RegressionModel, interest: Interest) -> list[str]:
    """List the parameters on which no coverage depends, since every interval moves and stretches with the samples.

    A linear mean's coefficients only move them, and a factor of the scale only stretches them.
    """
    coefficients = model.linear_terms.coefficients
    is_linear = not set(model.fitted.mean.names) & (set(model.parameters) - set(coefficients))
    is_contrast = interest.is_plain or (interest.is_linear and model.is_about_coefficients(interest))
    if model.truth.keys() & {"mean", "scale"} or not (is_linear and is_contrast):
        return []
    factors = [name for name in model.fitted.scale.names if is_factor(name, model.fitted.scale)]
    return [*coefficients, *(name for name in factors if name in model.parameters)]


def _names(model: RegressionModel, processes: Sequence[RegressionEquation]) -> list[str]:
    """List the parameters, covariates and settings that these formulas use."""
    names = [name for process in processes for _, formula in process.formulas for name in formula.names]
    return model.predictors.inputs(names)


def read(model: RegressionModel, source: DataSource, settings: Mapping[str, float]) -> tuple[Array, CompleteRows]:
    """Read the response, and every name that is neither estimated nor set. Without a column n, that counts the rows."""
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
    """List the rows whose weight is 0. Refuse weights that are negative, or that leave nothing.

    With correlated errors no row can be left out.
    """
    rows = data.row_numbers
    text = model.table.get("weights", 1)
    weights = finite("weights", Formula.parse(text), {**settings, "n": len(rows), **data.columns}, rows)
    if (wrong := weights <= 0 if in_sequence or not weights.any() else weights < 0).any():
        raise InputError(
            f'the weight "{text}" is {weights[wrong][0]:g} in row {listing(rows[wrong])}, but must be positive. '
            "Correct the data."
        )
    return np.asarray(np.sort(rows[weights == 0]))


def _require_defined(design: SearchedRegressionDesign, row_numbers: Array) -> None:
    """Refuse rows in which the mean or the scale is undefined whatever the parameters."""
    fitted = design.model.fitted
    fitter = design.fitter
    ordinary = [np.clip(value, *fitter.bounds.T) for value in (_ORDINARY, -_ORDINARY)]
    points = [*ordinary, *map(fitter.objective.parameters, fitter.trial_points())]
    trials = [{**design.values, **design.typical, **dict(zip(design.names, point, strict=True))} for point in points]
    for key, formula in (("mean", fitted.mean), ("scale", fitted.scale)):
        valid = np.zeros(len(row_numbers), bool)
        for values in trials:
            valid |= np.isfinite(formula.evaluate(values))
        if valid.any():
            require_rows(valid, f"[model] {key}", formula, trials[0], row_numbers)
