"""The audit's checks of a likelihood with one sample: overdispersion, leverage, and rows that share their errors."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc

from covercube.distributions.registry import LAWS
from covercube.distributions.responses import Disturbed, ResponseLaw
from covercube.families.diagnostics.dependence import (
    FEWEST_CLUSTERS,
    serial_correlation,
    sharing,
    suspect_columns,
    within_loading,
)
from covercube.families.diagnostics.diagnosis import Diagnosis
from covercube.families.diagnostics.residuals import (
    DIFFERENCE_ERROR,
    LEAST_FREEDOM,
    WARNED,
    Residuals,
    p_text,
    slopes_of,
)
from covercube.families.diagnostics.sorting import DataColumns
from covercube.families.diagnostics.wording import (
    MOST_SUSPECTS,
    NEIGHBOURS,
    leverage_warnings,
    serial_warning,
    sharing_warning,
    unused_name,
)
from covercube.families.diagnostics.worlds import World
from covercube.families.likelihood.model import LikelihoodModel
from covercube.fitting.least_squares import LeastSquares
from covercube.numerics.arrays import Array, Arrays
from covercube.numerics.grouping import Grouping

# Overdispersion is left open below this p-value.
_OPEN = 0.05
_MOST_SPREAD = 3.0
# A row is fitted without error if its variance is below this share of the largest.
_NO_VARIANCE = 1e-9
_FOR_UNLIMITED = "Use the negative binomial law, which estimates the same means."
_FOR_LIMITED = (
    "No interval here allows for that in log odds. A robust one from least squares on the proportions does, but it is "
    "for a difference in risk."
)
_NO_METHOD = "no interval here allows for that: reduce each group to one row"


def examine(
    model: LikelihoodModel,
    values: dict[str, Any],
    responses: Array,
    row_numbers: Array,
    keys: dict[str, Any],
    columns: DataColumns,
) -> Diagnosis:
    """`values` has the settings, the columns and finite estimates. `keys` are those of a study at the estimate."""
    (process, *more) = model.fitted.values()
    law = next(law for law in LAWS if law.name == process.law_name)
    moments = law.mean_and_variance
    if more or model.truth or process.is_censored or not moments or law.arguments != tuple(process.arguments):
        return Diagnosis()
    ones = np.ones(len(responses))

    def at(point: dict[str, float]) -> tuple[Array, Array]:
        mean, variance = moments(*process.known(values | point).values())
        return np.ravel(mean) * ones, np.ravel(variance) * ones

    mean, variance = at({})
    # A row that is fitted without error, as under separation, has nothing to show.
    scale = np.where(variance > _NO_VARIANCE * variance.max(), np.sqrt(variance), np.inf)
    slopes = slopes_of(lambda point: at(point)[0], values, model.parameters) / scale[:, None]
    name = model.interest.name if model.interest else None
    interest = model.parameters.index(name) if name in model.parameters else None
    residuals = Residuals.of((responses - mean) / scale, slopes, interest, responses, {}, row_numbers, DIFFERENCE_ERROR)
    if residuals.regressors.freedom < LEAST_FREEDOM or not residuals.errors.any():
        return Diagnosis(scope="There are too few residuals to check the model.")
    known = {key: np.ravel(argument) * ones for key, argument in process.known(values).items()}
    return _Fit(model, keys, law.name, process.law, known, mean, scale, residuals).examination(columns)


@dataclass(frozen=True)
class _Fit:
    """The law's arguments, the mean and the standard deviation of each row at the estimate; and Pearson's residuals."""

    model: LikelihoodModel
    keys: dict[str, Any]
    law_name: str
    law: ResponseLaw
    arguments: Arrays
    mean: Array
    scale: Array
    residuals: Residuals

    def examination(self, columns: DataColumns) -> Diagnosis:
        disturbed = self.law.disturbed(self.arguments)
        warnings = leverage_warnings(self.residuals)
        worlds: list[World] = []
        untried = ""
        if disturbed and np.any(disturbed.own_share):
            found = self._check_dispersion(disturbed)
            warnings += found.warnings
            worlds += found.worlds
        # With this loading, a column that the model's own terms take up has nothing to show.
        loading = disturbed.slope / self.scale if disturbed else np.ones(len(self.mean))
        suspects = suspect_columns(self.residuals, columns.groups, loading / math.sqrt(np.mean(loading**2)))
        warnings += [sharing_warning(*suspect, _NO_METHOD) for suspect in suspects[:MOST_SUSPECTS]]
        clustered = [suspect for suspect in suspects if suspect.groups.count >= FEWEST_CLUSTERS]
        if clustered and disturbed:
            worlds.append(self._clustered_world(disturbed, clustered[0].name, clustered[0].groups))
        elif clustered:
            untried = f'clusters by "{clustered[0].name}"'
        shares = self.residuals.responses / self.law.largest(self.arguments)
        correlation, p_value = serial_correlation(self.residuals, columns, [shares])
        if p_value < WARNED and not suspects:
            warnings.append(serial_warning(correlation, p_value, "no interval here allows for that"))
            untried = NEIGHBOURS
        return Diagnosis(warnings, worlds, scope="The checks cannot show that the model is right.", untried=untried)

    def _check_dispersion(self, disturbed: Disturbed) -> Diagnosis:
        residuals = self.residuals
        n = len(self.mean)
        size = (int(np.clip(2e6 // n, 50, 1000)), n)
        simulated = (self.law.draw(np.random.default_rng(0), size, *self.arguments.values()) - self.mean) / self.scale
        weights = (disturbed.slope / self.scale) ** 2 * disturbed.own_share
        p_value, noise_variance = _overdispersion(residuals, simulated, weights)
        times = residuals.errors @ residuals.errors / residuals.regressors.freedom
        description = f"{times:.2g} times the variance that the {self.law_name} law allows"
        remedy = _FOR_UNLIMITED if np.all(np.isinf(self.law.largest(self.arguments))) else _FOR_LIMITED
        warnings = []
        worlds = []
        if p_value < _OPEN:
            spread = _spread(disturbed, noise_variance, weights**2)
            keys = _disturbed(self.model, self.keys, disturbed, spread)
            worlds.append(World("overdispersion", description, keys, remedy))
        if p_value < 2 * WARNED:
            warnings.append(f"The counts are overdispersed ({p_text(p_value)}): they have {description}. {remedy}")
        return Diagnosis(warnings, worlds)

    def _clustered_world(self, disturbed: Disturbed, name: str, groups: Grouping) -> World:
        residuals = self.residuals
        loading = disturbed.slope / self.scale
        size_of_loading = math.sqrt(np.mean(loading**2))
        share = sharing(residuals, groups, loading / size_of_loading).correlation
        spread = _spread(disturbed, share * float(np.mean(residuals.errors**2)) / size_of_loading**2, loading**4)
        # A term for each group would take up an effect that is constant within them.
        is_between = within_loading(residuals, groups) is None
        as_a_term = "" if is_between else ". Or add the column as a category, which gives the effect within a group"
        remedy = f'Reduce each group of "{name}" to one row, by its sum or mean{as_a_term}.'
        keys = _disturbed(self.model, self.keys, disturbed, spread, groups)
        return World("clusters", f'clusters by "{name}"', keys, remedy)


def _overdispersion(residuals: Residuals, simulated: Array, weights: Array) -> tuple[float, float]:
    """The score test's p-value, by a χ² law with the simulated moments of Σ w e²; and the noise's variance."""
    if not weights.any():
        return 1.0, 0.0
    design = residuals.regressors
    null = LeastSquares(design, simulated).residuals ** 2 @ weights
    observed = residuals.errors**2 @ weights
    freedom = 2 * null.mean() ** 2 / null.var()
    noise_variance = max(observed - null.mean(), 0) / (weights**2 @ np.nan_to_num(design.slack[0]) ** 2)
    return float(chdtrc(freedom, freedom * observed / null.mean())), float(noise_variance)


def _spread(disturbed: Disturbed, noise_variance: float, weights: Array) -> float:
    """The spread at which the rows' noise has this variance, on weighted average."""
    from scipy.optimize import brentq

    def excess(spread: float) -> float:
        return float(np.sum(weights * (disturbed.noise_variance(spread) - noise_variance)))

    return float(brentq(excess, 0, _MOST_SPREAD)) if excess(_MOST_SPREAD) > 0 else _MOST_SPREAD


def _disturbed(
    model: LikelihoodModel, keys: dict[str, Any], disturbed: Disturbed, spread: float, groups: Grouping | None = None
) -> dict[str, Any]:
    """The keys of a study in which each row's mean, or each group's, has noise."""
    (sample,) = model.fitted
    taken = {*keys["covariates"], *keys["settings"], *model.parameters, *model.predictors.predictors}
    names = {key: unused_name(f"row_{key}", taken) for key in (*disturbed.columns, "noise", "cluster")}
    covariates: dict[str, Any] = {names[key]: column.tolist() for key, column in disturbed.columns.items()}
    noise = {"draw": "normal(0, 1)", "redraw": True}
    if groups:
        covariates[names["cluster"]] = groups.codes.tolist()
        noise["per"] = names["cluster"]
    law = disturbed.law.format(**names, spread=f"{spread:.4g}")
    return keys | {
        "covariates": keys["covariates"] | covariates | {names["noise"]: noise},
        "simulate_from": {"samples": {sample: {"distribution": law}}},
    }
