"""Give a fitted regression to the checks, and write their worlds as studies of a regression."""

from collections.abc import Mapping
from typing import Any

from covercube.families.diagnostics.checks import run_checks
from covercube.families.diagnostics.data_columns import DataColumns
from covercube.families.diagnostics.diagnosis import Diagnosis
from covercube.families.diagnostics.fitted_model import Clusters
from covercube.families.diagnostics.mean_and_scale import MeanAndScale
from covercube.families.diagnostics.study_keys import with_errors_of
from covercube.families.diagnostics.worlds import World
from covercube.families.disturbances import clusters_of
from covercube.families.regression.model import RegressionModel
from covercube.formulas.parsing import Formula
from covercube.numerics.arrays import Array


def diagnose(
    model: RegressionModel,
    values: Mapping[str, Any],
    interest: Formula,
    responses: Array,
    row_numbers: Array,
    columns: DataColumns,
) -> Diagnosis:
    """Check a fit to real data. `values` has the settings, n and the estimates."""
    clusters = None
    if model.cluster:
        clusters = Clusters(model.cluster, clusters_of(model.cluster, columns.used[model.cluster]))
    if model.fitted.correlation:
        scope = "The residuals of a model with correlated errors are not checked."
        return Diagnosis(scope=scope, has_clusters=clusters is not None)
    if model.truth:
        scope = "The residuals are not checked, since [simulate_from] says what the truth is."
        return Diagnosis(scope=scope, has_clusters=clusters is not None)
    form = MeanAndScale(
        mean=model.fitted.mean,
        scale=model.fitted.scale,
        parameters=model.parameters,
        predictors=model.predictors,
        has_normal_errors=model.fitted.errors == "normal",
        response=model.response,
        mean_text=model.table["mean"],
        linear=model.table.get("linear", {}),
        has_weights=bool(model.table.get("weights")),
    )
    return run_checks(form.fitted(values, interest, responses, row_numbers, columns, clusters))


def world_keys(model: RegressionModel, keys: Mapping[str, Any], world: World) -> dict[str, Any]:
    """Write a world as the keys of a study, given the `keys` of the study at the estimate."""
    taken = {*model.uses, *model.parameters, *model.predictors.predictors}
    return with_errors_of(world, keys, model.scale, taken)
