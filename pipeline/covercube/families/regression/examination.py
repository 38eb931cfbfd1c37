"""A fitted regression's residuals, for the audit's checks."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from covercube.families.base import Examination
from covercube.families.checks.examiner import Examiner
from covercube.families.checks.residuals import Residuals, slopes_of
from covercube.families.checks.variances import ranks
from covercube.families.regression.drawn import DrawnSamples
from covercube.formulas.parsing import HIDDEN
from covercube.methods.base import Robustness
from covercube.numerics.arrays import Arrays


def examine(samples: DrawnSamples, keys: dict[str, Any], others: Arrays) -> Examination:
    """`keys` are those of a study at the estimate, and `others` the columns that the model does not use."""
    design = samples.design
    model = design.model
    calls_for = Robustness.CLUSTERS if model.cluster else Robustness.NONE
    if model.fitted.correlation:
        return Examination(
            calls_for=calls_for, scope="The residuals of a model with correlated errors are not checked."
        )
    if model.truth:
        return Examination(
            calls_for=calls_for, scope="The residuals are not checked, since [simulate_from] says what the truth is."
        )
    examiner = Examiner(
        _residuals(samples),
        keys,
        scale=model.table["scale"],
        taken={*model.uses, *model.parameters, *keys["covariates"], *model.predictors.predictors},
        clusters=(model.cluster, design.clusters) if model.cluster and design.clusters else None,
        others=others,
        categories={name: column for name, column in samples.columns(0).items() if name in model.predictors.levels},
        is_normal=model.fitted.errors == "normal",
        has_time=True,
        has_robust=model.linear_mean is not None and design.interest in model.linear_mean.coefficients,
    )
    return examiner.examine()


def _residuals(samples: DrawnSamples) -> Residuals:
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
    indexes = {f'"{name.removeprefix(HIDDEN)}"': column for name, column in columns.items() if name in used}
    return Residuals.of(
        errors,
        slopes / scale[:, None],
        names.index(design.interest) if design.interest in names else None,
        samples.responses[0],
        indexes | {"the fitted mean": mean},
        design.row_numbers,
    )
