"""Give a fitted likelihood of one sample to the checks, and write their worlds as studies of this family."""

import ast
import keyword
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from covercube.distributions.normal import NORMAL
from covercube.distributions.registry import LAWS
from covercube.families.diagnostics.checks import run_checks
from covercube.families.diagnostics.data_columns import DataColumns
from covercube.families.diagnostics.diagnosis import Diagnosis
from covercube.families.diagnostics.fitted_model import FittedLaw, FittedModel
from covercube.families.diagnostics.mean_and_scale import MeanAndScale, as_toml
from covercube.families.diagnostics.residuals import DIFFERENCE_ERROR, Residuals, derivatives
from covercube.families.diagnostics.study_keys import WorldCovariates
from covercube.families.diagnostics.worlds import (
    ClusteredErrors,
    ClusteredMeans,
    ErrorWorld,
    HeavyTailedErrors,
    RandomMeanWorld,
    SerialErrors,
    SkewedErrors,
    UnequalVariances,
    World,
)
from covercube.families.likelihood.model import LikelihoodModel
from covercube.formulas.parsing import Formula, parse_call
from covercube.formulas.terms import substituted
from covercube.numerics.arrays import Array

# A row is fitted without error if its variance is below this share of the largest.
_NO_VARIANCE = 1e-9
# Where a covariate holds the whole error, the normal law around it keeps this share of the variance, as it cannot
# have none.
_VANISHING = "1e-12"
_STANDARD_NORMAL = {"draw": "normal(0, 1)", "redraw": True}


def diagnose(
    model: LikelihoodModel, values: Mapping[str, Any], responses: Array, row_numbers: Array, columns: DataColumns
) -> Diagnosis:
    """Check a fit to real data. `values` has the settings, n and finite estimates."""
    process, *other_samples = model.fitted.values()
    if other_samples or model.truth or process.is_censored:
        return Diagnosis()
    if process.law_name == NORMAL.name:
        return _diagnose_normal(model, values, responses, row_numbers, columns)
    fit = _fitted_by_moments(model, values, responses, row_numbers, columns)
    return run_checks(fit) if fit else Diagnosis()


def _diagnose_normal(
    model: LikelihoodModel, values: Mapping[str, Any], responses: Array, row_numbers: Array, columns: DataColumns
) -> Diagnosis:
    """Check a normal law as the regression that it is. The remedies are a regression's too, so say how to write one."""
    assert model.interest is not None
    ((sample, process),) = model.fitted.items()
    mean_text, variance_text = _normal_arguments(model)
    form = MeanAndScale(
        mean=process.arguments["mean"],
        scale=substituted(Formula.parse("sqrt(var)"), {"var": process.arguments["var"]}),
        parameters=model.parameters,
        predictors=model.predictors,
        has_normal_errors=True,
        response=sample,
        mean_text=mean_text,
        linear=model.table.get("linear", {}),
    )
    diagnosis = run_checks(form.fitted(values, model.interest.formula, responses, row_numbers, columns))
    if not diagnosis.worlds:
        return diagnosis
    as_regression = (
        "Robust and clustered intervals, and the keys errors and correlation, need this model written as a regression. "
        f'In place of its family and samples, write family = "regression"; response = {as_toml(sample)}; '
        f"mean = {as_toml(mean_text)}; scale = {as_toml(f'sqrt({variance_text})')}."
    )
    return replace(diagnosis, before_remedies=as_regression)


def _fitted_by_moments(
    model: LikelihoodModel, values: Mapping[str, Any], responses: Array, row_numbers: Array, columns: DataColumns
) -> FittedModel | None:
    """Describe the fit by the law's mean and variance. Return None for a law that does not give them."""
    assert model.interest is not None
    (process,) = model.fitted.values()
    law = next(law for law in LAWS if law.name == process.law_name)
    mean_and_variance = law.mean_and_variance
    if not mean_and_variance or law.arguments != tuple(process.arguments):
        return None
    n = len(responses)

    def arguments_at(point: Mapping[str, Any]) -> dict[str, Array]:
        return {name: formula.evaluate(point) * np.ones(n) for name, formula in process.arguments.items()}

    def mean_at(point: Mapping[str, Any]) -> Array:
        return np.asarray(mean_and_variance(*arguments_at(point).values())[0])

    at_estimate = {**values, **model.predictors.columns(values, columns.used, n)}
    arguments = arguments_at(at_estimate)
    mean, variance = map(np.asarray, mean_and_variance(*arguments.values()))
    # A row that is fitted without error, as under separation, has nothing to show.
    scale = np.where(variance > _NO_VARIANCE * variance.max(), np.sqrt(variance), np.inf)
    jacobian = derivatives(mean_at, at_estimate, model.parameters) / scale[:, None]
    gradient = derivatives(model.interest.formula.evaluate, values, model.parameters)
    return FittedModel(
        Residuals.of((responses - mean) / scale, jacobian, gradient, DIFFERENCE_ERROR),
        responses,
        row_numbers,
        columns,
        assumption="the model is right",
        law=FittedLaw(law.name, process.law, arguments, mean, scale),
    )


def world_keys(model: LikelihoodModel, keys: Mapping[str, Any], world: World) -> dict[str, Any]:
    """Write a world as the keys of a study, given the `keys` of the study at the estimate.

    This family draws each response independently, given the covariates. So what rows share is a redrawn covariate.
    """
    (sample,) = model.fitted
    taken = {sample, *keys["settings"], *model.parameters, *model.predictors.predictors}
    covariates = WorldCovariates(keys["covariates"], taken)
    if isinstance(world, RandomMeanWorld):
        distribution = _with_random_mean(world, covariates)
    else:
        assert isinstance(world, ErrorWorld)
        distribution = _with_errors(world, covariates, *_normal_arguments(model))
    truth = {"samples": {sample: {"distribution": distribution}}}
    return {**keys, "covariates": covariates.table, "simulate_from": truth}


def _with_random_mean(world: RandomMeanWorld, covariates: WorldCovariates) -> str:
    """Return the response's distribution in this world, and add the covariates that it uses."""
    names = {key: covariates.add(f"row_{key}", column.tolist()) for key, column in world.mixture.columns.items()}
    effect: dict[str, Any] = dict(_STANDARD_NORMAL)
    if isinstance(world, ClusteredMeans):
        effect["per"] = covariates.add("row_cluster", world.groups.codes.tolist())
    return world.mixture.law.format(**names, noise=covariates.add("row_noise", effect), spread=f"{world.spread:.4g}")


def _with_errors(world: ErrorWorld, covariates: WorldCovariates, mean: str, variance: str) -> str:
    """Return the distribution of a normal model's response in this world, and add the covariates that it uses."""
    if world.row_scale is not None:
        variance = f"({variance}) * {covariates.add_rounded('row_scale', world.row_scale)}^2"

    def normal_around(error: str, variance_share: str) -> str:
        return f"normal({mean} + sqrt({variance}) * {error}, {variance_share} * ({variance}))"

    match world:
        case UnequalVariances():
            return f"normal({mean}, {variance})"
        case ClusteredErrors():
            cluster = covariates.add("found_cluster", world.groups.codes.tolist())
            effect = covariates.add("cluster_effect", {**_STANDARD_NORMAL, "per": cluster})
            if world.loading is not None:
                effect = f"{covariates.add_rounded('row_loading', world.loading)} * {effect}"
            correlation = f"{world.correlation:.3f}"
            return normal_around(f"sqrt({correlation}) * {effect}", f"(1 - {correlation})")
        case SerialErrors():
            covariates.reorder(world.time_order)
            error = covariates.add("row_error", {**_STANDARD_NORMAL, "ar1": round(world.correlation, 3)})
            return normal_around(error, _VANISHING)
        case SkewedErrors():
            error = covariates.add("row_error", {"draw": f"gamma({world.shape}, 1)", "redraw": True})
            return normal_around(f"({error} - {world.shape}) / sqrt({world.shape})", _VANISHING)
        case HeavyTailedErrors():
            return f"student({mean}, sqrt({variance}), {world.df})"
    raise NotImplementedError(f"There are no study keys for {type(world).__name__}.")


def _normal_arguments(model: LikelihoodModel) -> tuple[str, str]:
    """Return the mean and the variance of a normal model as text, with its linear predictors under their names."""
    (table,) = model.table["samples"].values()
    _, arguments = parse_call(table["distribution"], {NORMAL.name: NORMAL.arguments})
    return _as_text(arguments["mean"]), _as_text(arguments["var"])


def _as_text(formula: Formula) -> str:
    """Write a formula so that it can be read again: a name that is not Python's needs its backticks."""
    odd_names = [name for name in formula.names if not name.isidentifier() or keyword.iskeyword(name)]
    quoted = substituted(formula, {name: Formula.symbol(f"`{name}`") for name in odd_names})
    return ast.unparse(quoted.tree)
