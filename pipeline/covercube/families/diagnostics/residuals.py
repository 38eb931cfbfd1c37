"""A fit as the checks see it: near its estimate, any model of a mean is a linear one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from covercube.datafiles.columns import DOUBLE_ROUNDING
from covercube.families.collinearity import combinations
from covercube.fitting.least_squares import LeastSquares, Regressors
from covercube.numerics.arrays import Array, Arrays

# A finding below this p-value is a warning. With four kinds of test, sound data get one about once in fifty.
WARNED = 0.005
# With fewer degrees of freedom than this, residuals show nothing.
LEAST_FREEDOM = 4
# The relative step of a central difference, and the relative error that it leaves.
_STEP = 1e-6
DIFFERENCE_ERROR = 1e-8


@dataclass(frozen=True)
class Residuals:
    """`values` and the mean's `slopes` by each parameter are divided by each row's scale under the model."""

    values: Array
    slopes: Array
    # The column of `slopes` that belongs to the interest; None if it is not a parameter of the mean.
    interest: int | None
    responses: Array
    # What a variance might depend on, under the names that a warning can use.
    indexes: Arrays
    row_numbers: Array

    @classmethod
    def of(
        cls,
        values: Array,
        slopes: Array,
        interest: int | None,
        responses: Array,
        indexes: Arrays,
        row_numbers: Array,
        error: float = DOUBLE_ROUNDING,
    ) -> "Residuals":
        """Without the slopes that add nothing within their relative `error`, as those of a parameter at infinity."""
        slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
        redundant = dict(combinations(slopes, np.full(slopes.shape[1], error))) if slopes.size else {}
        kept = [place for place in range(slopes.shape[1]) if place not in redundant]
        place = kept.index(interest) if interest in kept else None
        return cls(values, slopes[:, kept], place, responses, indexes, row_numbers)

    @cached_property
    def regressors(self) -> Regressors:
        # A mean without parameters is checked as if it had an intercept.
        slopes = self.slopes if self.slopes.size else np.ones((len(self.values), 1))
        return Regressors(slopes[None], self.interest or 0)

    @cached_property
    def errors(self) -> Array:
        """The values, less what least squares on the slopes would still explain."""
        return np.asarray(LeastSquares(self.regressors, self.values[None]).residuals[0])

    @property
    def weights(self) -> Array | None:
        """c: how much each row weighs in the estimate of the interest."""
        return None if self.interest is None else self.regressors.weights[0]

    def divided(self, scale: Array) -> "Residuals":
        return replace(self, values=self.values / scale, slopes=self.slopes / scale[:, None])


def slopes_of(mean: Callable[[dict[str, float]], Array], estimates: Mapping[str, float], names: Sequence[str]) -> Array:
    """The derivatives of the mean by these parameters, by central differences."""
    slopes = np.empty((len(mean({})), len(names)))
    for place, name in enumerate(names):
        step = _STEP * (abs(estimates[name]) or 1.0)
        slopes[:, place] = (mean({name: estimates[name] + step}) - mean({name: estimates[name] - step})) / (2 * step)
    return slopes


def p_text(p_value: float, floor: float = 1e-4) -> str:
    return f"p = {p_value:.1g}" if p_value > floor else f"p ≤ {floor:.1g}"
