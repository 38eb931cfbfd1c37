"""Do rows share their errors: within groups, or with their neighbours?"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr

from covercube.families.diagnostics.residuals import LEAST_FREEDOM, WARNED, Residuals
from covercube.families.diagnostics.sorting import DataColumns, is_sorted_by
from covercube.numerics.arrays import Array, Arrays
from covercube.numerics.grouping import Grouping

_MOST_CORRELATION = 0.95
# A column can mark clusters if they have this many rows on average.
_LEAST_SIZE = 1.5
# A correlation, or a rise in the estimate's variance, counts above this.
_NOTABLE = 0.1
# Errors are dependent within groups only if the groups' squared sums are this many times the rows' squares.
_CLEARLY_LARGER = 1.5
# Below this share of its usual size, a trace is rounding error.
_NEGLIGIBLE = 1e-8
# A group's residuals show its effect if the fit leaves this share of it. Of two treated clusters, each keeps half.
_LEAST_SEEN = 0.25
# A column with fewer groups is a term that the model lacks, rather than its clusters.
FEWEST_CLUSTERS = 5


@dataclass(frozen=True)
class Sharing:
    """The share of the variance that a group has in common: as estimated, and two standard errors above that."""

    p_value: float
    correlation: float
    upper: float


class Suspect(NamedTuple):
    """A column, its groups, and what those share."""

    name: str
    groups: Grouping
    shared: Sharing


def sharing(residuals: Residuals, groups: Grouping, loading: Array | None = None, absorbed: int = 0) -> Sharing:
    """From S = Σ_g (Σ loading × e)², by the method of moments.

    With B = W'MW for the loadings W, E S = σ² [(1 - ρ) tr B + ρ tr B²] and E e'e = σ² [(1 - ρ) ν + ρ tr B].
    `absorbed` counts the means that were taken from the residuals beforehand.
    """
    design = residuals.regressors
    errors = residuals.errors
    loading = np.ones(len(errors)) if loading is None else loading
    first, second = (float(trace[0]) for trace in design.traces(loading[None], groups))
    freedom = design.freedom - absorbed
    excess = second - first**2 / freedom
    if not (first > _NEGLIGIBLE * len(errors) and excess > _NEGLIGIBLE * second):
        # The model's own terms take up all that the groups share.
        return Sharing(1.0, 0.0, 0.0)
    ratio = float(np.sum(groups.sums(loading * errors) ** 2) / (errors @ errors))
    above = freedom * ratio - first
    correlation = float(np.clip(above / (second - first + ratio * (freedom - first)), -1, _MOST_CORRELATION))
    # Without sharing, the ratio has the mean and the variance of a χ² with these degrees of freedom, rescaled.
    spread = first**2 / excess * (freedom + 2) / freedom
    p_value = float(chdtrc(spread, spread * ratio * freedom / first))
    # S itself has about (tr B)² / tr B² degrees of freedom. Raise its mean, and keep the rows' own variance.
    raised = ((1 - correlation) * first + correlation * second) * (1 + 2 * math.sqrt(2 * second) / first)
    shared = max(raised - (1 - correlation) * first, 0) / second
    return Sharing(p_value, max(correlation, 0.0), min(shared / (shared + 1 - correlation), _MOST_CORRELATION))


def suspect_columns(residuals: Residuals, columns: Arrays, loading: Array | None = None) -> list[Suspect]:
    """The columns whose groups share their residuals, the surest first. Rows without a label are one group.

    `loading` is how far each residual moves with its group's effect, if they do not all move alike.
    """
    rows = len(residuals.values)
    found = []
    for name, labels in columns.items():
        groups = Grouping(np.nan_to_num(labels, nan=np.inf))
        if 1 < groups.count <= rows / _LEAST_SIZE and not _follows_from(residuals.responses, groups):
            found.append(Suspect(name, groups, sharing(residuals, groups, loading)))
    suspects = [one for one in found if one.shared.p_value * len(found) < WARNED and _matters(residuals, one)]
    return sorted(suspects, key=lambda one: (one.shared.p_value, -one.groups.count))


def within_loading(residuals: Residuals, groups: Grouping) -> Array | None:
    """The part of the estimate's weights that varies within groups, with a mean square of 1; None if that is slight."""
    if (weights := residuals.weights) is None:
        return None
    within = weights - groups.means(weights)
    return within / np.sqrt(np.mean(within**2)) if within @ within > _NOTABLE / 2 * weights @ weights else None


def shown_loading(residuals: Residuals, groups: Grouping, loading: Array) -> Array:
    """The loading, but no larger in any group than in those whose residuals can show their own effect.

    The fit passes through the effect of a lone treated cluster. All that is known of its spread is that of the others.
    """
    lengths = groups.sums(loading**2)
    fitted = groups.sums(residuals.regressors.basis[0] * loading[:, None], axis=0)
    is_seen = np.vecdot(fitted, fitted) < (1 - _LEAST_SEEN) * lengths
    if not is_seen.any():
        return loading
    sizes = np.sqrt(lengths / groups.sizes)
    largest = sizes[is_seen].max()
    capped = loading * (largest / np.maximum(sizes, largest))[groups.codes]
    return np.asarray(capped / np.sqrt(np.mean(capped**2)))


def slopes_p_value(residuals: Residuals, groups: Grouping, loading: Array) -> float:
    """Of an effect that differs between the groups, along a loading that varies only within them.

    Each group's mean is removed first, since large shifts between groups would hide it.
    """
    values = residuals.values - groups.means(residuals.values)
    slopes = residuals.slopes - groups.means(residuals.slopes.T).T
    varies = np.linalg.norm(slopes, axis=0) > _NEGLIGIBLE * np.linalg.norm(residuals.slopes, axis=0)
    within = Residuals.of(values, slopes[:, varies], None, residuals.responses, {}, residuals.row_numbers, _NEGLIGIBLE)
    if within.regressors.freedom - groups.count < LEAST_FREEDOM:
        return 1.0
    return sharing(within, groups, loading, groups.count).p_value


def dependent_terms(residuals: Residuals, even: Residuals, categories: Arrays) -> list[Suspect]:
    """The model's own categories within whose levels the errors go with the estimate's weights, the surest first.

    A term for each level removes a shift, but not a trend or a slow drift. `even` is free of unequal variances.
    """
    found = []
    for name, labels in categories.items():
        groups = Grouping(labels)
        if groups.count < FEWEST_CLUSTERS or (loading := within_loading(residuals, groups)) is None:
            continue
        slopes = sharing(even, groups, loading)
        scores = loading * residuals.errors
        # Variances that the check of them has missed would raise both of these alike.
        is_larger = np.sum(groups.sums(scores) ** 2) > _CLEARLY_LARGER * scores @ scores
        if is_larger and slopes.p_value * len(categories) < WARNED:
            found.append(Suspect(name, groups, slopes))
    return sorted(found, key=lambda one: one.shared.p_value)


def _matters(residuals: Residuals, suspect: Suspect) -> bool:
    """In many rows the slightest sharing shows. It counts if it is large, or adds much to the estimate's variance."""
    correlation = suspect.shared.correlation
    if (weights := residuals.weights) is None or correlation > _NOTABLE:
        return True
    return bool(correlation * (np.sum(suspect.groups.sums(weights) ** 2) / (weights @ weights) - 1) > _NOTABLE)


def _follows_from(responses: Array, groups: Grouping) -> bool:
    """Whether the groups are stretches of the response's own range, as the classes of a grade are."""
    order = np.lexsort((groups.codes, responses))
    return bool(np.count_nonzero(np.diff(groups.codes[order])) == groups.count - 1)


def serial_correlation(residuals: Residuals, columns: DataColumns, keys: Sequence[Array] = ()) -> tuple[float, float]:
    """The residuals' correlation at lag 1, less its mean under independence, and its one-sided p-value.

    There is none if the rows were sorted by the response, or by one of the `keys` that follow from it.
    """
    order = np.argsort(residuals.row_numbers)
    if any(is_sorted_by(key, columns, order) for key in (residuals.responses, *keys)):
        return 0.0, 1.0
    design = residuals.regressors
    errors = residuals.errors[order]
    basis = design.basis[0][order]
    excess = errors[1:] @ errors[:-1] / (errors @ errors) + np.sum(basis[1:] * basis[:-1]) / design.freedom
    return float(min(excess, _MOST_CORRELATION)), float(ndtr(-excess * math.sqrt(design.freedom + 2)))
