"""Give a fit with instruments to the checks, and write their worlds as studies of this family."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from covercube.families.diagnostics.checks import run_checks
from covercube.families.diagnostics.data_columns import DataColumns
from covercube.families.diagnostics.diagnosis import Diagnosis
from covercube.families.diagnostics.fitted_model import Clusters, FittedModel
from covercube.families.diagnostics.residuals import Residuals
from covercube.families.diagnostics.study_keys import with_errors_of
from covercube.families.diagnostics.worlds import World
from covercube.families.iv.model import ModelTable
from covercube.families.iv.samples import InstrumentSamples
from covercube.families.iv.terms import Variables
from covercube.numerics.arrays import Array


def diagnose(model: ModelTable, data: Variables, samples: InstrumentSamples, columns: DataColumns) -> Diagnosis:
    """Check the residuals of two-stage least squares, whose regressors are the controls and the first stage's fit."""
    if samples.regressors > 1:
        return Diagnosis(scope="With several endogenous regressors, the residuals are not checked.")
    design = samples.design.columns
    reduced = samples.design.reduced(samples.drawn, samples.replications)
    # The response and the endogenous regressor, net of the controls.
    outcomes = reduced.residuals[0] + reduced.coordinates[0] @ design.basis.T
    errors = np.array([1, -samples.sandwich.two_stage[0]]) @ outcomes
    if design.categories:
        errors = _with_equal_variances(errors, design.categories.level_sizes)
    first_stage = design.basis @ reduced.coordinates[0, 1]
    regressors = np.column_stack([design.control_basis, first_stage])
    # The interest is the coefficient of the last regressor.
    gradient = np.append(np.zeros(design.control_basis.shape[1]), 1.0)
    indexes = {f'"{name}"': column for name, column in (data.controls | data.instruments).items()}
    fit = FittedModel(
        Residuals.of(errors, regressors, gradient),
        responses=data.outcomes[model.response],
        row_numbers=data.data.row_numbers,
        columns=columns,
        assumption="the instruments are valid",
        variance_indexes=indexes | {"the first stage's fit": first_stage},
        categories={name: data.data.columns[name] for name in data.category_names},
        clusters=Clusters(model.cluster, design.clusters) if model.cluster and design.clusters else None,
        has_robust_methods=True,
    )
    return run_checks(fit)


def world_keys(keys: Mapping[str, Any], world: World) -> dict[str, Any]:
    """Write a world as the keys of a study, given the `keys` of one that draws rows with the model's own errors."""
    return with_errors_of(world, keys, scale="1", taken=())


def _with_equal_variances(errors: Array, level_sizes: Array) -> Array:
    """Undo the shrinking of residuals by fixed effects: within a level of m rows, they have the variance 1 - 1/m.

    A row that is alone in its level has no residual, and takes another row's at random.
    """
    is_alone = level_sizes == 1
    rescaled = errors * np.sqrt(level_sizes / np.maximum(level_sizes - 1, 1))
    rescaled[is_alone] = np.random.default_rng(0).choice(rescaled[~is_alone], is_alone.sum())
    return np.asarray(rescaled)
