"""Fit real data, and describe the study that simulates data like them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from covercube.errors import InputError, listing
from covercube.families.base import Cell, Observation, Options, plausible_values, require_settings
from covercube.families.likelihood.design import LikelihoodDesign
from covercube.families.likelihood.diagnostics import diagnose, world_keys
from covercube.families.likelihood.fitter import Fitter
from covercube.families.likelihood.identification import require_identified
from covercube.families.likelihood.model import LikelihoodModel
from covercube.families.likelihood.real_data import RealData
from covercube.families.likelihood.samples import LikelihoodSamples
from covercube.families.likelihood.simulation import Simulator
from covercube.families.likelihood.truth import testable_ends
from covercube.fitting.status import Status
from covercube.methods.inversion import confidence_sets
from covercube.methods.likelihood_root import R

# Without a standard error, an audit tries the values at which |r| is 1/2, 1, 3/2 and 2.
_LEVELS = (0.383, 0.683, 0.866, 0.954)


def observe(data: RealData, interest_name: str, options: Options) -> Observation:
    responses = data.checked_responses()
    table, covariates, truth = data.as_study(interest_name)
    model = LikelihoodModel(table, covariates, truth)
    interest = model.interest
    assert interest is not None
    values = {**data.settings, "n": data.n}
    require_settings(dict.fromkeys(interest.formula.names, "the interest"), [*values, *model.parameters])
    simulator = Simulator(model, values, options.seed)
    typical = simulator.covariates(np.random.default_rng(0), 1)
    columns = simulator.columns(typical)

    def fitted(guesses: Mapping[str, float]) -> LikelihoodSamples:
        fitter = Fitter(model, interest, guesses, columns, responses)
        require_identified(fitter, [columns], "by these data", data.rounding)
        cell = Cell(np.nan, values)
        design = LikelihoodDesign(cell, options, fitter, simulator, {}, typical, testable_ends(model, interest, values))
        return design.fit({"data": fitter.scout.typical.data}, range(1))

    samples = fitted(values)
    has_one_mode = samples.fitter.full_plan.has_one_mode
    # A first fit tells the search where to hold ψ, and its profile may reveal a higher mode.
    if samples.status[0] == Status.OK and not has_one_mode:
        samples = fitted(values | _reached(samples))
    fitter = samples.fitter
    if not (has_one_mode and interest.is_plain):
        samples.search_further(
            [place for place in sorted(fitter.scout.awkward) if np.isinf(fitter.bounds[place]).all()]
        )
    if samples.status[0] == Status.FAILED:
        raise InputError(
            "the likelihood has no maximum that could be found: it may grow without limit, as when a sample's values "
            "are all equal, or the model fits them exactly. Check the model, give a parameter a domain, or give "
            "starting values in [settings]."
        )

    others = [name for name in model.parameters if name != interest.pivot]
    nuisance = samples.nuisance_table(_nearby(samples), others)
    thetas = nuisance.get("theta", [])
    formulas = [formula for process in (*model.fitted.values(), *model.true.values()) for formula in process.formulas]
    used = {*model.inputs(formulas), *interest.formula.names, *model.covariates.symbols}
    constants = used - {*covariates, *model.parameters, "n"}
    settings = {name: value for name, value in values.items() if name in constants}
    replica: dict[str, Any] = {
        "model": table,
        "simulate_from": truth,
        "settings": settings,
        "nuisance": nuisance,
        "covariates": covariates,
        "grid": {"theta": thetas, "n": [data.n]},
    }
    level = samples.maxima.level[0] + samples.fitter.log_constant(samples.batch, samples.maxima.parameters[0])
    diagnostics = {"n": sum(simulator.sizes.values()), "log_likelihood": float(level)}
    ancillaries = {name: float(samples.ancillary_named(name)[0]) for name in _worth_showing(model, options)}
    ancillaries = {name: value for name, value in ancillaries.items() if not np.isnan(value)}
    centre = float(np.clip(samples.estimate[0], min(thetas, default=0), max(thetas, default=0)))
    nearest = min(thetas, key=lambda theta: abs(theta - centre), default=centre)
    at_estimate = replica | {"grid": {"theta": [nearest], "n": [data.n]}}
    return Observation(
        samples,
        interest.name,
        ancillaries,
        baseline_keys=lambda needs: replica,
        centre={"theta": centre},
        diagnostics=diagnostics,
        notes=data.notes + model.predictors.notes() + _edge_notes(samples),
        diagnose=lambda: diagnose(model, values | _reached(samples), *data.for_checks(next(iter(model.fitted)))),
        world_keys=lambda world: world_keys(model, at_estimate, world),
        # A variance or a shape has a bound, and matters more than a coefficient.
        nuisance=sorted(others, key=lambda name: bool(np.isinf(model.domains[name]).all())),
        shifted=lambda: _shifted(samples, centre),
        interest_at=lambda point: float(interest.formula.evaluate({**values, **point})),
    )


def _worth_showing(model: LikelihoodModel, options: Options) -> list[str]:
    names = [options.ancillary]
    if all(process.law.is_discrete for process in model.fitted.values()):
        names.append("deviance")
    if any(process.is_censored for process in model.fitted.values()):
        names.append("events")
    return list(dict.fromkeys(names))


def _reached(samples: LikelihoodSamples) -> dict[str, float]:
    """The estimates, with the last values of the ascent in place of infinite ones."""
    last = samples.fitter.parameters(samples.maxima.parameters[0])
    estimates = np.array([values[0] for values in samples.estimates.values()])
    return dict(zip(samples.fitter.names, np.where(np.isfinite(estimates), estimates, last).tolist(), strict=True))


def _shifted(samples: LikelihoodSamples, theta: float) -> list[dict[str, float]]:
    """Around the best values at this value of ψ. Moving the intercept alone moves every level of a category alike."""
    if not (point := samples.constrained_points([theta]).get(theta)):
        return []
    error = samples.fitter.conditional_error(samples.batch, np.array(list(point.values())), "Intercept")
    return [point | {"Intercept": point["Intercept"] + steps * error} for steps in (-2, 2) if np.isfinite(error)]


def _nearby(samples: LikelihoodSamples) -> list[float]:
    """The true values of ψ for an audit."""
    if thetas := plausible_values(float(samples.estimate[0]), float(samples.errors["observed"][0]), *samples.bounds):
        return thetas
    ends = np.concatenate([[*pieces.lower, *pieces.upper] for pieces in confidence_sets(R, samples, _LEVELS)])
    return sorted({float(f"{end:.4g}") for end in ends if samples.bounds[0] < end < samples.bounds[1]})


def _edge_notes(samples: LikelihoodSamples) -> tuple[str, ...]:
    fitter = samples.fitter
    estimates = {name: float(values[0]) for name, values in samples.estimates.items()}
    edges = {name: value for name, value in estimates.items() if value in fitter.model.domains[name]}
    separated = [name for name in edges if np.isinf(fitter.model.domains[name]).all()]
    notes = []
    if separated:
        verb = "has" if len(separated) == 1 else "have"
        notes.append(
            f"{listing(separated)} {verb} no finite estimate, since the likelihood keeps rising. That is separation: "
            "some terms predict some rows perfectly, as when a group has no events."
        )
    if bounded := [f"{name} = {value:g}" for name, value in edges.items() if name not in separated]:
        notes.append(f"The maximum is on the edge of the domain, at {listing(bounded)}.")
    if not edges and samples.status[0] == Status.BOUNDARY and fitter.full_plan.objective.is_walled:
        return (
            "At the maximum a fitted mean is 0 or a fitted probability is 0 or 1, so there is no standard error. A log "
            "or logit link avoids that; so does a domain, if one parameter is what reaches the limit.",
        )
    if edges and np.isfinite(samples.errors["observed"][0]):
        notes.append("Wald's interval takes that as known.")
    elif edges:
        notes.append(f"So {fitter.interest.name} has no standard error. The set of r reaches as far as the data allow.")
    return (" ".join(notes),) if notes else ()
