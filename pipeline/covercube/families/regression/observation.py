"""Fit a regression to real data."""

import ast
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from covercube.datafiles.columns import DOUBLE_ROUNDING
from covercube.datafiles.source import CompleteRows, DataSource
from covercube.errors import InputError, listing, located
from covercube.families.base import Cell, Observation, Options, plausible_values, require_settings
from covercube.families.regression.design import RegressionDesign
from covercube.families.regression.identification import require_identified
from covercube.families.regression.model import RegressionModel
from covercube.families.regression.process import Process, blame
from covercube.families.regression.samples import RegressionSamples
from covercube.fitting.status import Status
from covercube.formulas.parsing import Formula
from covercube.formulas.terms import has_kink
from covercube.methods.likelihood_root import R
from covercube.numerics.arrays import Array


def observe(
    model: RegressionModel, source: DataSource, settings: Mapping[str, float], interest: str, options: Options
) -> Observation:
    response, data = _read(model, source, settings)
    used = _names([model.fitted])
    columns = {name: column for name, column in data.columns.items() if name in used}
    model.require_enough(n := len(response))
    values = {**settings, "n": n}
    cell = Cell(values.get(interest, np.nan), values)
    design = RegressionDesign(model, cell, options, interest, columns, response)
    points = _generic_points(design)
    _require_defined(design, points, data)
    require_identified(design, points, [columns], "by these data", data.rounding)
    drawn = {"response": response[None]}
    # A first fit tells the search where to hold the interest parameter; its profile may reveal a higher mode.
    first = RegressionSamples(design, drawn, range(1), np.nan)
    if first.status[0] != Status.FAILED:
        estimates = {name: float(value[0]) for name, value in first.estimates.items()}
        design = RegressionDesign(
            model, Cell(estimates[interest], values | estimates), options, interest, columns, response
        )
    samples = RegressionSamples(design, drawn, range(1), np.nan)
    scan = samples.survey(R, 0.05)[1]
    if len(scan.rows):
        profile = samples.test(scan.values, scan.rows).constrained
        samples.improve(scan.rows[:1], profile.take(np.array([profile.level.argmax()])))
    if samples.status[0] == Status.FAILED:
        raise InputError(
            "the likelihood has no maximum that could be found: it may grow without limit, as when the mean fits "
            "the data exactly, or to 13 digits. Check the model, give a parameter a domain, or give starting values "
            "in [settings]. If a covariate lies far from 0, as a year does, subtract a constant from it."
        )

    estimates = {name: float(value[0]) for name, value in samples.estimates.items()}
    thetas = plausible_values(
        estimates[interest], float(samples.errors["observed"][0]), *design.bounds[design.interest_index]
    )
    simulated = _names([model.fitted, model.true])
    replica = {
        "model": {**model.table, "interest": interest},
        "simulate_from": model.truth,
        "settings": {
            name: value for name, value in {**settings, **estimates}.items() if name in simulated and name != interest
        },
        "covariates": {name: column.tolist() for name, column in data.columns.items()},
        "grid": {"theta": thetas, "n": [n]},
    }
    level = float(samples.maxima.level[0] + n * design.law.log_constant)
    ancillaries = {"information_ratio": float(samples.ancillary[0])} if design.has_information else {}
    centre = {"theta": estimates[interest], "n": n}
    notes = data.notes + _kinks(model)
    return Observation(samples, interest, ancillaries, replica, centre, {"n": n, "log_likelihood": level}, notes)


def _names(processes: Sequence[Process]) -> list[str]:
    formulas = [formula for process in processes for _, formula in process.formulas]
    return list(dict.fromkeys(name for formula in formulas for name in formula.names))


def _read(model: RegressionModel, source: DataSource, settings: Mapping[str, float]) -> tuple[Array, CompleteRows]:
    """The response, which may be a formula in the columns, and every name that is neither estimated nor set."""
    known = {*model.parameters, *settings, "n"}
    for process in (model.fitted, model.true):
        require_settings(dict.fromkeys((*process.error_names, *process.rho.names), process.section), known)
    names = [name for name in _names([model.fitted, model.true]) if name not in known]
    response = Formula(ast.Name(model.response), (model.response,))
    if not source.has(model.response, names) and not model.response.isidentifier():
        with located("[model] response"):
            response = Formula.parse(model.response)
    derived = {
        name: origin
        for name, origin in model.covariates.sources.items()
        if isinstance(origin, Formula) and not source.has(name, response.names)
    }
    inputs = [name for formula in derived.values() for name in formula.names if name not in (*known, "i")]
    wanted = [name for name in dict.fromkeys([*response.names, *names, *inputs]) if name not in derived]
    data = source.complete(wanted, in_sequence=bool(model.fitted.correlation or model.true.correlation))
    n = len(data.row_numbers)
    values: dict[str, Any] = {**settings, "n": n, "i": np.arange(1, n + 1), **data.columns}
    rounding = dict(data.rounding)
    for name, formula in derived.items():
        values[name] = _finite(f"[covariates] {name}", formula, values, data.row_numbers)
        rounding[name] = max([DOUBLE_ROUNDING, *(rounding.get(part, 0) for part in formula.names)])
    shadowed = [name for name in _names([model.fitted]) if name in settings and name not in model.parameters]
    notes = data.notes + tuple(
        f'"{name}" is taken from [settings], not from the column of that name.'
        for name in shadowed
        if source.has(name, wanted)
    )
    columns = {name: values[name] for name in names}
    responses = _finite("[model] response", response, values, data.row_numbers)
    return responses, CompleteRows(columns, data.row_numbers, rounding, notes)


def _finite(place: str, formula: Formula, values: Mapping[str, Any], row_numbers: Array) -> Array:
    column = formula.evaluate(values) * np.ones(len(row_numbers))
    _require_rows(np.isfinite(column), place, formula, values, row_numbers)
    return np.asarray(column)


def _require_rows(valid: Array, place: str, formula: Formula, values: Mapping[str, Any], row_numbers: Array) -> None:
    if not valid.all():
        raise InputError(
            f"{place} has no value in row {listing(row_numbers[~valid])}{blame(formula, values, int(valid.argmin()))}. "
            "Change the formula, or remove such rows."
        )


def _require_defined(design: RegressionDesign, points: Sequence[Array], data: CompleteRows) -> None:
    """Refuse rows in which the mean or the scale is undefined whatever the parameters."""
    fitted = design.model.fitted
    bounds = design.bounds
    ordinary = np.array([np.clip(value, *bounds.T) for value in (0.7, -0.7)])
    trials = [
        {**design.values, **data.columns, **dict(zip(design.names, point, strict=True))}
        for point in (*ordinary, *points)
    ]
    for key, formula in (("mean", fitted.mean), ("scale", fitted.scale)):
        valid = np.zeros(len(data.row_numbers), bool)
        for values in trials:
            valid |= np.isfinite(formula.evaluate(values))
        if valid.any():
            _require_rows(valid, f"[model] {key}", formula, trials[0], data.row_numbers)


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
