"""Fit a regression to real data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from covercube.datafiles.source import CompleteRows, DataSource
from covercube.errors import InputError
from covercube.families.base import Cell, Observation, Options, plausible_values, require_settings
from covercube.families.reading import Reader, as_covariates, require_finite_terms, require_rows
from covercube.families.regression.design import RegressionDesign
from covercube.families.regression.identification import require_identified
from covercube.families.regression.model import RegressionModel
from covercube.families.regression.process import Process
from covercube.families.regression.samples import RegressionSamples
from covercube.fitting.status import Status
from covercube.formulas.parsing import HIDDEN
from covercube.formulas.terms import has_kink
from covercube.numerics.arrays import Array, Arrays


def observe(
    model: RegressionModel, source: DataSource, settings: Mapping[str, float], interest: str, options: Options
) -> Observation:
    response, data = read(model, source, settings)
    used = _names(model, [model.fitted])
    model.require_enough(n := len(response))
    values = {**settings, "n": n}
    columns = model.columns(values, {name: column for name, column in data.columns.items() if name in used})
    cell = Cell(values.get(interest, np.nan), values)
    design = RegressionDesign(model, cell, options, interest, columns, response)
    points = _generic_points(design)
    _require_defined(design, points, columns, data.row_numbers)
    rounding = data.rounding | {
        HIDDEN + name: error for name, error in data.rounding.items() if HIDDEN + name in columns
    }
    require_identified(design, points, [columns], "by these data", rounding)
    drawn = {"response": response[None]}
    # A first fit tells the search where to hold the interest parameter; its profile may reveal a higher mode.
    first = RegressionSamples(design, drawn, range(1), np.nan)
    if first.status[0] != Status.FAILED:
        estimates = {name: float(value[0]) for name, value in first.estimates.items()}
        design = RegressionDesign(
            model, Cell(estimates[interest], values | estimates), options, interest, columns, response
        )
    samples = RegressionSamples(design, drawn, range(1), np.nan)
    design.coded = data.levels
    samples.improve_along_profile()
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
    simulated = _names(model, [model.fitted, model.true])
    nuisance = samples.nuisance_table(thetas, [name for name in model.parameters if name != interest])
    constants = {
        name: value for name, value in {**settings, **estimates}.items() if name == "theta" or name not in nuisance
    }
    replica = {
        "model": {**model.table, "interest": interest},
        "simulate_from": model.truth,
        "settings": {name: value for name, value in constants.items() if name in simulated and name != interest},
        "nuisance": nuisance,
        "covariates": as_covariates(data),
        "grid": {"theta": nuisance.get("theta", []), "n": [n]},
    }
    level = float(samples.maxima.level[0] + n * design.law.log_constant)
    has_ratio = design.has_information and samples.status[0] == Status.OK
    ancillaries = {"information_ratio": float(samples.ancillary[0])} if has_ratio else {}
    centre = {"theta": estimates[interest], "n": n}
    notes = data.notes + _kinks(model)
    return Observation(samples, interest, ancillaries, replica, centre, {"n": n, "log_likelihood": level}, notes)


def _names(model: RegressionModel, processes: Sequence[Process]) -> list[str]:
    names = [name for process in processes for _, formula in process.formulas for name in formula.names]
    return model.predictors.inputs(names)


def read(model: RegressionModel, source: DataSource, settings: Mapping[str, float]) -> tuple[Array, CompleteRows]:
    """The response, and every name that is neither estimated nor set."""
    known = {*model.parameters, *settings, "n"}
    for process in (model.fitted, model.true):
        require_settings(dict.fromkeys((*process.error_names, *process.rho.names), process.section), known)
    known -= set(model.predictors.bare)
    names = [name for name in _names(model, [model.fitted, model.true]) if name not in known]
    in_sequence = bool(model.fitted.correlation or model.true.correlation)
    reader = Reader(source, settings, model.covariates, model.roles, in_sequence)
    responses, data = reader.read({"[model] response": model.response}, names)
    require_finite_terms(model.predictors, {**settings, **data.columns}, data.row_numbers)
    constants = [name for name in _names(model, [model.fitted]) if name not in (*model.parameters, *names)]
    notes = data.notes + reader.shadowed(constants, [model.response, *names]) + model.predictors.notes()
    return responses["[model] response"], replace(data, notes=notes)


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
