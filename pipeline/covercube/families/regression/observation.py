"""Fit a regression to real data."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from covercube.datafiles.table import Table
from covercube.errors import InputError, located
from covercube.families.base import Cell, Observation, Options, plausible_values, require_settings
from covercube.families.regression.design import RegressionDesign
from covercube.families.regression.samples import RegressionSamples
from covercube.families.regression.search import LEVEL
from covercube.formulas.parsing import Formula
from covercube.methods.base import Status
from covercube.methods.likelihood_root import R
from covercube.numerics.arrays import Array, Arrays

if TYPE_CHECKING:
    from covercube.families.regression.family import RegressionFamily


def observe(
    family: "RegressionFamily", table: Table, settings: Mapping[str, float], interest: str, options: Options
) -> Observation:
    response, columns, notes = _read(family, table, settings)
    family.require_enough(n := len(response))
    values = {**settings, "n": n}
    cell = Cell(values.get(interest, np.nan), values)
    design = RegressionDesign(family, cell, options, interest, columns, response)
    design.require_identified(_generic_points(design), "by these data")
    drawn = {"response": response[None]}
    # A first fit tells the search where to hold the interest parameter; its profile may reveal a higher mode.
    first = RegressionSamples(design, drawn, range(1), np.nan)
    if first.status[0] != Status.FAILED:
        estimates = {name: float(value[0]) for name, value in first.estimates.items()}
        design = RegressionDesign(
            family, Cell(estimates[interest], values | estimates), options, interest, columns, response
        )
    samples = RegressionSamples(design, drawn, range(1), np.nan)
    scan = samples.survey(R, 0.05)[1]
    if len(scan.rows):
        profile = samples.test(scan.values, scan.rows).constrained
        samples.improve(scan.rows[:1], profile[None, profile[:, LEVEL].argmax()])
    if samples.status[0] == Status.FAILED:
        raise InputError(
            "the likelihood has no maximum that could be found: it may grow without limit, as when the mean fits "
            "the data exactly. Check the model, give a parameter a domain, or give starting values in [settings]."
        )

    estimates = {name: float(value[0]) for name, value in samples.estimates.items()}
    thetas = plausible_values(
        estimates[interest], float(samples.errors["observed"][0]), *design.model.bounds[design.model.interest]
    )
    used = {name for formula in family.fitted.formulas.values() for name in formula.names}
    replica = {
        "model": {**family.table, "interest": interest},
        "settings": {
            name: value for name, value in {**settings, **estimates}.items() if name in used - {interest, *columns}
        },
        "covariates": {name: column.tolist() for name, column in columns.items()},
        "grid": {"theta": thetas, "n": [n]},
    }
    level = float(samples.maxima[0, LEVEL] + n * design.law.log_constant)
    ancillaries = {"information_ratio": float(samples.ancillary[0])} if design.has_information else {}
    return Observation(samples, interest, ancillaries, replica, {"n": n, "log_likelihood": level}, notes)


def _read(
    family: "RegressionFamily", table: Table, settings: Mapping[str, float]
) -> tuple[Array, Arrays, tuple[str, ...]]:
    """The response, which may be a formula in the columns, and every name that is neither estimated nor set."""
    fitted, sources = family.fitted, family.covariates.sources
    known = {*family.parameters, *settings, "n"}
    require_settings(dict.fromkeys((*fitted.freedom.names, *fitted.rho.names), "[model]"), known)
    names = [name for name in dict.fromkeys((*fitted.mean.names, *fitted.scale.names)) if name not in known]
    raw = [family.response]
    if not table.has(family.response, names) and not family.response.isidentifier():
        with located("[model] response"):
            formula = Formula.parse(family.response)
        raw = list(formula.names)
    derived = {name: one for name, one in sources.items() if isinstance(one, Formula) and not table.has(name, raw)}
    inputs = [name for one in derived.values() for name in one.names if name not in (*known, "i")]
    wanted = [name for name in dict.fromkeys([*raw, *names, *inputs]) if name not in derived]
    data, notes = table.complete(wanted, in_sequence=bool(fitted.correlation))
    response = data[family.response] if raw == [family.response] else formula.evaluate(data)
    n = len(data[wanted[0]])
    for name, one in derived.items():
        data[name] = one.evaluate({**settings, "n": n, "i": np.arange(1, n + 1), **data}) * np.ones(n)
    for name, column in {family.response: response, **data}.items():
        if not np.isfinite(column).all():
            raise InputError(
                f'"{name}" is not finite for observation {np.argmin(np.isfinite(column)) + 1}. Correct it.'
            )
    return response, {name: data[name] for name in names}, notes


def _generic_points(design: RegressionDesign) -> list[Array]:
    plan = design.plans[0]
    points = plan.candidates[:: len(plan.candidates) // 12 + 1].copy()
    points[:, plan.linear] = np.random.default_rng(0).uniform(0.5, 1.5, (len(points), len(plan.linear)))
    return [design.guess, *points]
