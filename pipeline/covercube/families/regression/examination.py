"""A fitted regression's residuals, for the audit's checks."""

import json
from typing import Any

import numpy as np
from scipy.special import ndtri

from covercube.datafiles.columns import DOUBLE_ROUNDING
from covercube.families.design_matrix import columns_of_all_levels
from covercube.families.diagnostics.diagnosis import Diagnosis
from covercube.families.diagnostics.examiner import Examiner
from covercube.families.diagnostics.residuals import DIFFERENCE_ERROR, Residuals, slopes_of
from covercube.families.diagnostics.sorting import DataColumns
from covercube.families.diagnostics.variances import ranks
from covercube.families.diagnostics.wording import unused_name
from covercube.families.regression.drawn import DrawnSamples
from covercube.families.regression.model import RegressionModel
from covercube.formulas.parsing import HIDDEN
from covercube.methods.base import Robustness

_FITTED = "the fitted mean"


def examine(samples: DrawnSamples, keys: dict[str, Any], columns: DataColumns) -> Diagnosis:
    """`keys` are those of a study at the estimate."""
    design = samples.design
    model = design.model
    calls_for = Robustness.CLUSTERS if model.cluster else Robustness.NONE
    if model.fitted.correlation:
        return Diagnosis(calls_for=calls_for, scope="The residuals of a model with correlated errors are not checked.")
    if model.truth:
        return Diagnosis(
            calls_for=calls_for, scope="The residuals are not checked, since [simulate_from] says what the truth is."
        )
    residuals = _residuals(samples, columns)
    examiner = Examiner(
        residuals,
        keys,
        scale=model.scale,
        taken={*model.uses, *model.parameters, *keys["covariates"], *model.predictors.predictors},
        clusters=(model.cluster, design.clusters) if model.cluster and design.clusters else None,
        columns=columns,
        categories={name: columns.used[name] for name in model.predictors.categories},
        is_normal=model.fitted.errors == "normal",
        has_time=True,
        has_robust=model.linear_mean is not None and design.interest in model.linear_mean.coefficients,
        skewed_law=_gamma_law(model, design.interest, residuals),
    )
    return examiner.examine()


def _gamma_law(model: RegressionModel, interest: str, residuals: Residuals) -> str:
    """How to fit the same mean under a gamma law; "" if it is not positive, or is not what the interest is about."""
    is_positive = (residuals.responses > 0).all() and (residuals.indexes[_FITTED] > 0).all()
    if not is_positive or model.table.get("weights") or interest not in model.fitted.mean.names:
        return ""
    opening = "A gamma law allows for the skewness, and estimates the same mean:"
    if list(model.fitted.mean.names) == ["Intercept", f"{HIDDEN}Intercept"]:
        return f'{opening} use the formula "{model.response} ~ 1" with --law gamma --interest "exp(Intercept)".'
    shape = unused_name("shape", [*model.uses, *model.parameters])
    parameters = [name for name in model.table["parameters"] if name in model.fitted.mean.names]
    keys = ['family = "likelihood"', f"parameters = {json.dumps([*parameters, shape], ensure_ascii=False)}"]
    keys += [f"linear.{name} = {_quoted(text)}" for name, text in model.table.get("linear", {}).items()]
    law = f"gamma(shape={shape}, rate={shape} / ({model.table['mean']}))"
    keys.append(f"samples.{_quoted(model.response)}.distribution = {_quoted(law)}")
    return f"{opening} write a model file whose [model] has {'; '.join(keys)}."


def _quoted(text: str) -> str:
    """As TOML takes it."""
    return json.dumps(text, ensure_ascii=False)


def _residuals(samples: DrawnSamples, data: DataColumns) -> Residuals:
    design = samples.design
    model = design.model
    ones = np.ones(design.cell.n)
    columns = samples.columns(0)
    estimates = {name: float(values[0]) for name, values in samples.estimates.items()}
    values: dict[str, Any] = {**design.cell.values, **columns, **estimates}
    mean = model.fitted.mean.evaluate(values) * ones
    scale = model.fitted.scale.evaluate(values) * ones
    names = [name for name in model.parameters if name in model.fitted.mean.names]
    if model.linear_mean:
        slopes = np.column_stack(list(model.linear_mean.columns(values, design.cell.n).values()))
    else:
        slopes = slopes_of(lambda point: model.fitted.mean.evaluate(values | point) * ones, estimates, names)
    errors = (samples.responses[0] - mean) / scale
    if model.fitted.errors != "normal":
        # An outlier that the law allows for must not pass for a large variance.
        errors = ndtri(ranks(errors))
    used = {*model.fitted.mean.names, *model.fitted.scale.names}
    indexes = {f'"{name}"': column for name, column in columns.items() if name in used and not name.startswith(HIDDEN)}
    for predictor in model.predictors.predictors.values():
        for column in columns_of_all_levels(predictor, model.predictors.coding):
            indexes[f'"{column.name}"'] = column.evaluate({**design.cell.values, **data.used}) * ones
    return Residuals.of(
        errors,
        slopes / scale[:, None],
        names.index(design.interest) if design.interest in names else None,
        samples.responses[0],
        indexes | {_FITTED: mean},
        design.row_numbers,
        DOUBLE_ROUNDING if model.linear_mean else DIFFERENCE_ERROR,
    )
