"""The warnings that every family gives in the same words."""

from collections.abc import Collection

import numpy as np

from covercube.errors import listing
from covercube.families.diagnostics.dependence import FEWEST_CLUSTERS, Sharing
from covercube.families.diagnostics.residuals import Residuals, p_text
from covercube.numerics.grouping import Grouping

# A leverage is high above this, and above this many times the mean.
_HIGH_LEVERAGE = 0.5
_TIMES_THE_MEAN = 3.0
MOST_SUSPECTS = 3
NEIGHBOURS = "a correlation between neighbouring rows"
_AS_A_TERM = "If it is a predictor, and no consequence of the one in question, add it as a term."


def unused_name(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name


def leverage_warnings(residuals: Residuals) -> list[str]:
    design = residuals.regressors
    leverage = design.leverage[0]
    rows = np.flatnonzero(leverage > max(_HIGH_LEVERAGE, _TIMES_THE_MEAN * design.p / design.n))
    if not len(rows):
        return []
    rows = rows[np.argsort(residuals.row_numbers[rows])]
    return [
        f"Row {listing(residuals.row_numbers[rows])} has a high leverage, "
        f"{listing(f'{value:.2f}' for value in leverage[rows])}: the fit follows such a row, so its residual says "
        "little of its error. Check it, and fit again without it."
    ]


def sharing_warning(name: str, groups: Grouping, found: Sharing, remedy: str) -> str:
    """`remedy` is what to do if the groups are clusters."""
    opening = (
        f'Rows with the same "{name}" share their residuals (correlation {found.correlation:.2f} in '
        f"{groups.count:,} groups, {p_text(found.p_value)}), and the model does not use that column."
    )
    if groups.count < FEWEST_CLUSTERS:
        return f"{opening} {_AS_A_TERM}"
    return f"{opening} If its groups are subjects, sites or the like, {remedy}. {_AS_A_TERM}"


def serial_warning(correlation: float, p_value: float, remedy: str) -> str:
    return (
        f"Neighbouring rows have correlated residuals ({correlation:.2f}, {p_text(p_value)}). If the rows are in "
        f"order of time, {remedy}. If they are sorted by a covariate, the mean has the wrong shape."
    )
