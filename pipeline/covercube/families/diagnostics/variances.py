"""Do the variances differ, and how?

Each index is tested by its correlation with e²/(1 - h), as in Koenker's (1981) form of Breusch and Pagan's test. The
law of the largest correlation comes from permuting the residuals, since a skewed index is far from the χ² law.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from covercube.families.diagnostics.residuals import Residuals
from covercube.fitting.least_squares import LeastSquares
from covercube.numerics.arrays import Array

PERMUTATIONS = 1999
# Beyond this many rows the normal law serves in their place.
_MOST_PERMUTED = 3000
# Unequal variances are left open below these p-values: of any index, and of those that make the usual interval short.
_OPEN = 0.1
_OPEN_IF_HARMFUL = 0.1
# No row is given a variance further than this factor from the mean.
_MOST_RATIO = 1000.0
# Scoring stops once no log variance moves by this much.
_SETTLED = 1e-6
_MOST_STEPS = 200
# Two indexes count as one if a singular value is below this share of the largest.
_COLLINEAR = 1e-6
_INFLUENCE = "a row's weight in the estimate"


@dataclass(frozen=True)
class Variances:
    """`scale` has a mean square of 1. `index` names what it follows most."""

    p_value: float
    index: str
    scale: Array


def ranks(values: Array) -> Array:
    """From 0 to 1. Ties share their middle rank."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray((counts.cumsum() - counts / 2)[places] / len(values))


def _standardised(rows: Array) -> Array:
    centred = rows - rows.mean(axis=-1, keepdims=True)
    return np.asarray(centred / centred.std(axis=-1, keepdims=True))


def _rounded(values: Array) -> Array:
    """Rounding error must not break ties."""
    return np.asarray(np.round(values / np.abs(values).max(), 9))


def unequal_variances(residuals: Residuals) -> Variances | None:
    """None unless the residuals leave them open."""
    design = residuals.regressors
    seen = ~np.isnan(design.slack[0])
    indexes = dict(residuals.indexes)
    if residuals.weights is not None:
        indexes[_INFLUENCE] = residuals.weights**2
    indexes = {name: _rounded(index) for name, index in indexes.items() if np.ptp(_rounded(index)[seen]) > 0}
    if not indexes:
        return None
    # Each index is tried as it is, and by its ranks.
    names = [*indexes, *indexes]
    forms = np.array([*indexes.values(), *map(ranks, indexes.values())])
    tested = _standardised(forms[:, seen])

    def correlations(errors: Array) -> Array:
        return np.asarray(_standardised((errors**2 / design.slack)[:, seen]) @ tested.T / np.sqrt(seen.sum()))

    observed = correlations(residuals.errors[None])[0]
    best = int(np.abs(observed).argmax())
    influence = names.index(_INFLUENCE) if _INFLUENCE in names else best
    if design.n > _MOST_PERMUTED:
        p_value = min(2 * len(forms) * ndtr(-abs(observed[best])), 1.0)
        p_harmful = ndtr(-observed[influence])
    else:
        studentised = np.nan_to_num(residuals.errors / np.sqrt(design.slack[0]))
        shuffled = np.random.default_rng(0).permuted(np.tile(studentised, (PERMUTATIONS, 1)), axis=1)
        null = correlations(LeastSquares(design, shuffled).residuals)
        p_value = (1 + np.sum(np.abs(null).max(axis=1) >= abs(observed[best]))) / (PERMUTATIONS + 1)
        p_harmful = (1 + np.sum(null[:, influence] >= observed[influence])) / (PERMUTATIONS + 1)
    is_harmful = _INFLUENCE in names and p_harmful < _OPEN_IF_HARMFUL
    if not (p_value < _OPEN or is_harmful):
        return None
    chosen = forms[[best, influence]] if is_harmful else forms[[best]]
    variance = _log_linear(residuals.errors**2 / design.slack[0], _standardised(chosen).T, seen)
    return Variances(float(p_value), names[best], np.sqrt(variance / variance.mean()))


def _log_linear(squares: Array, indexes: Array, seen: Array) -> Array:
    """Harvey's (1976) variances, exp(a + b'index), by Fisher's scoring on the rows that are `seen`."""
    columns = np.column_stack([np.ones(len(squares)), indexes])
    solver = np.linalg.pinv(columns[seen], rcond=_COLLINEAR)
    shares = squares[seen] / squares[seen].mean()
    logs = np.zeros(len(squares))
    for _ in range(_MOST_STEPS):
        step = columns @ (solver @ (shares * np.exp(-logs[seen]) - 1))
        logs += step / max(2 * np.abs(step).max(), 1)
        if np.abs(step).max() < _SETTLED:
            break
    return np.asarray(np.exp(logs).clip(1 / _MOST_RATIO, _MOST_RATIO))
