"""Turn the checks of a model with additive errors into warnings, and into the [simulate_from] of further worlds."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from covercube.families.diagnostics.dependence import (
    FEWEST_CLUSTERS,
    dependent_terms,
    serial_correlation,
    sharing,
    shown_loading,
    slopes_p_value,
    suspect_columns,
    within_loading,
)
from covercube.families.diagnostics.diagnosis import Diagnosis
from covercube.families.diagnostics.residuals import LEAST_FREEDOM, WARNED, Residuals, p_text
from covercube.families.diagnostics.sorting import DataColumns
from covercube.families.diagnostics.tails import Tails, tails
from covercube.families.diagnostics.variances import PERMUTATIONS, unequal_variances
from covercube.families.diagnostics.wording import (
    MOST_SUSPECTS,
    NEIGHBOURS,
    leverage_warnings,
    serial_warning,
    sharing_warning,
    unused_name,
)
from covercube.families.diagnostics.worlds import World
from covercube.methods.base import Robustness
from covercube.numerics.arrays import Array, Arrays
from covercube.numerics.grouping import Grouping

# Below this p-value a robust method is preferred, even if the usual one holds with the variances as fitted.
_DOUBTED = 0.05
# Groups share more than the model's clusters account for if the excess is this many standard errors.
_UNEXPLAINED = 4
_NO_CLUSTER_METHOD = "Only the coefficients of a linear mean have intervals that allow for clusters."
# An effect that differs between clusters is left open below this p-value.
_OPEN = 0.1
_SMALLEST_P = 1 / (PERMUTATIONS + 1)


@dataclass
class Examiner:
    """`keys` are those of a study at the estimate. `scale` is the formula of the scale in it."""

    residuals: Residuals
    keys: Mapping[str, Any]
    scale: str
    # The names that the study's formulas use.
    taken: Collection[str]
    # The cluster that the model names, with its groups.
    clusters: tuple[str, Grouping] | None
    columns: DataColumns
    # The columns that the model uses as categories.
    categories: Arrays
    # Whether the model's errors are normal, and whether it could have correlated ones.
    is_normal: bool
    has_time: bool
    # Whether the model has methods that allow for unequal variances and clusters.
    has_robust: bool
    # How to fit the same mean under a law that is skewed to the right, where there is one.
    skewed_law: str = ""
    warnings: list[str] = field(default_factory=list)
    worlds: list[World] = field(default_factory=list)
    calls_for: Robustness = Robustness.NONE
    untried: str = ""
    # Later worlds keep the unequal variances: these keys of [simulate_from] and [covariates], and this scale.
    _truth: dict[str, str] = field(default_factory=dict)
    _covariates: dict[str, Any] = field(default_factory=dict)
    _row_scale: Array | float = 1.0

    def examine(self) -> Diagnosis:
        if self.residuals.regressors.freedom < LEAST_FREEDOM:
            calls_for = Robustness.CLUSTERS if self.clusters else Robustness.NONE
            return Diagnosis(calls_for=calls_for, scope="There are too few residuals to check the model.")
        self._check_variances()
        self.warnings += leverage_warnings(self.residuals)
        even = self.residuals.divided(self._row_scale * np.ones(len(self.residuals.values)))
        if self.clusters:
            self.calls_for = Robustness.CLUSTERS
            self._add_clusters(even, *self.clusters, "" if self.has_robust else _NO_CLUSTER_METHOD)
        is_grouped = self._check_columns(even) or self.clusters is not None
        # Clusters that lie together would pass for serial correlation, and a few large ones for tails.
        if not is_grouped:
            self._check_neighbours(even)
        if self.is_normal:
            self._check_tails(even, is_simulated=not is_grouped)
        scope = "The checks cannot show that the mean is right."
        return Diagnosis(self.warnings, self.worlds, self.calls_for, scope, self.untried)

    def _add_world(
        self, name: str, description: str, remedy: str, truth: Mapping[str, str], covariates: Mapping[str, Any]
    ) -> None:
        keys = {
            **self.keys,
            "simulate_from": {**self.keys.get("simulate_from", {}), **self._truth, **truth},
            "covariates": {**self.keys["covariates"], **self._covariates, **covariates},
        }
        self.worlds.append(World(name, description, keys, remedy))

    def _check_variances(self) -> None:
        if not (found := unequal_variances(self.residuals)):
            return
        self._row_scale = found.scale
        name = unused_name("row_scale", self.taken)
        self._truth = {"scale": f"({self.scale}) * {name}"}
        self._covariates = {name: np.round(found.scale, 6).tolist()}
        factor = found.scale.max() / found.scale.min()
        spread = f"standard deviations that change with {found.index}, by a factor of {factor:.1f}"
        remedy = "In a model file, let the scale depend on a covariate."
        self._add_world("variances", spread, remedy, {}, {})
        if found.p_value < _DOUBTED:
            self.calls_for = Robustness.VARIANCES
        if found.p_value < 2 * WARNED:
            advice = "Use a robust interval, or a model of the scale." if self.has_robust else remedy
            self.warnings.append(
                f"The variances differ ({p_text(found.p_value, _SMALLEST_P)}): the residuals show {spread}. {advice}"
            )

    def _add_clusters(self, even: Residuals, name: str, groups: Grouping, remedy: str, is_new: bool = False) -> None:
        """A part that each cluster shares; and one along the estimate's weights, if the residuals show more there."""
        labels = unused_name("found_cluster", self.taken)
        covariates: dict[str, Any] = {labels: groups.codes.tolist()} if is_new else {}
        truth = {"cluster": labels} if is_new else {}
        prefix = "other_" if is_new and self.clusters else ""
        # Where the model has a term for each cluster, the unequal variances must not make it seem to have none.
        is_absorbed = sharing(self.residuals, groups).upper == 0
        if not is_absorbed and (share := sharing(even, groups).upper) > 0:
            description = f'clusters by "{name}" that share {100 * share:.0f}% of the variance'
            correlation = {"cluster_correlation": f"{share:.3f}"}
            self._add_world(f"{prefix}clusters", description, remedy, truth | correlation, covariates)
        if (loading := within_loading(self.residuals, groups)) is None:
            return
        loading = shown_loading(self.residuals, groups, loading)
        slopes = sharing(even, groups, loading)
        if slopes.upper > 0 and min(slopes.p_value, slopes_p_value(even, groups, loading)) < _OPEN:
            column = unused_name("row_loading", self.taken)
            truth |= {"cluster_correlation": f"{slopes.upper:.3f}", "cluster_loading": column}
            covariates |= {column: np.round(loading, 6).tolist()}
            description = f'an effect that differs between the clusters of "{name}"'
            self._add_world(f"{prefix}slopes", description, remedy, truth, covariates)

    def _check_columns(self, even: Residuals) -> bool:
        suspects = suspect_columns(even, self.columns.groups)
        terms = dependent_terms(self.residuals, even, self.categories)
        if self.clusters:
            _, clusters = self.clusters
            suspects = [one for one in suspects if not _is_explained(even, clusters, one.groups)]
            terms = [one for one in terms if not _is_nested(one.groups, clusters)]
        for name, groups, found in suspects[:MOST_SUSPECTS]:
            self.warnings.append(sharing_warning(name, groups, found, self._cluster_remedy(name)))
        for name, _, found in terms[:MOST_SUSPECTS]:
            self.warnings.append(
                f'Rows with the same "{name}" have dependent errors, though the model has a term for it '
                f"({p_text(found.p_value)}). In a panel that is usual: {self._cluster_remedy(name)}."
            )
        if clustered := [one for one in (*suspects, *terms) if one.groups.count >= FEWEST_CLUSTERS]:
            name, groups, _ = clustered[0]
            remedy = f"Audit again with --cluster {_quoted(name)}." if self.has_robust else _NO_CLUSTER_METHOD
            self._add_clusters(even, name, groups, remedy, is_new=True)
        return bool(suspects or terms)

    def _cluster_remedy(self, name: str) -> str:
        return f"audit again with --cluster {_quoted(name)}" if self.has_robust else "no interval here allows for that"

    def _check_neighbours(self, even: Residuals) -> None:
        correlation, p_value = serial_correlation(even, self.columns)
        if not p_value < WARNED:
            return
        remedy = (
            'add correlation = "ar1(rho)" to a model file' if self.has_time else "cluster them by stretches of time"
        )
        self.warnings.append(serial_warning(correlation, p_value, remedy))
        if self.has_time:
            description = f"neighbouring errors with the correlation {correlation:.2f}"
            truth = {"correlation": f"ar1({correlation:.3f})"}
            order = np.argsort(self.residuals.row_numbers)
            covariates = {**self.keys["covariates"], **self._covariates}
            in_time = {name: _reordered(entry, order) for name, entry in covariates.items()}
            self._add_world("serial", description, f"Mend the mean, or {remedy}.", truth, in_time)
        else:
            self.untried = NEIGHBOURS

    def _check_tails(self, even: Residuals, is_simulated: bool) -> None:
        found = tails(even)
        if not found.p_value < WARNED:
            return
        worst = np.abs(even.errors).argmax()
        remedy = self._remedy_for(found)
        self.warnings.append(
            f"The residuals are not normal (skewness {found.skewness:.2g}, excess kurtosis {found.kurtosis:.2g}, "
            f"{p_text(found.p_value, _SMALLEST_P)}). Check row {self.residuals.row_numbers[worst]}, whose response is "
            f"{self.residuals.responses[worst]:.4g}. {remedy}".strip()
        )
        if is_simulated:
            self._add_world("tails", f"errors shaped like {found.law}", remedy, {"errors": found.law}, {})

    def _remedy_for(self, found: Tails) -> str:
        """It must estimate the same mean. A transformed response does not, nor do heavy tails under skewness."""
        if not found.is_skewed:
            return 'In a model file, errors = "student(5)" allows for heavy tails and estimates the same mean.'
        return self.skewed_law if found.skewness > 0 else ""


def _reordered(entry: Any, order: Array) -> Any:
    """A covariate that is a list of numbers or of labels, with its rows in this order."""
    if isinstance(entry, Mapping):
        return {**entry, "values": _reordered(entry["values"], order)}
    return [entry[place] for place in order.tolist()]


def _is_nested(groups: Grouping, clusters: Grouping) -> bool:
    return Grouping(groups.codes * clusters.count + clusters.codes).count == groups.count


def _is_explained(even: Residuals, clusters: Grouping, groups: Grouping) -> bool:
    """Whether the groups share no more than their overlap with the model's own clusters accounts for.

    Each cluster's part of a group's sum is then independent of the others', whatever its variance.
    """
    cells = Grouping(groups.codes * clusters.count + clusters.codes)
    parts = cells.sums(even.errors)
    owners = Grouping(cells.sums(groups.codes) / cells.sizes)
    crossed = np.sum(owners.sums(parts) ** 2) - parts @ parts
    variance = 2 * (np.sum(owners.sums(parts**2) ** 2) - np.sum(parts**4))
    return _is_nested(groups, clusters) or not crossed > _UNEXPLAINED * np.sqrt(variance)


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f'"{name}"'
