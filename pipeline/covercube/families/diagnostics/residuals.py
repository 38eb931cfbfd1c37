"""A fit as a working least-squares problem: near its estimate, any model of a mean is a linear one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from covercube.datafiles.columns import DOUBLE_ROUNDING
from covercube.families.collinearity import combinations
from covercube.fitting.least_squares import LeastSquares, Regressors
from covercube.numerics.arrays import Array

# With fewer degrees of freedom than this, residuals show nothing.
LEAST_FREEDOM = 4
# The relative step of a central difference, and the relative error that it leaves.
_STEP = 1e-6
DIFFERENCE_ERROR = 1e-8


@dataclass(frozen=True)
class Residuals:
    """Pearson's residuals, with the working regressors and the direction of the interest among them."""

    # (response - mean) / scale, with each row's scale under the model.
    values: Array
    # The mean's derivative by each parameter, in a column, divided by the same scale.
    jacobian: Array
    # The interest's derivatives by those parameters, up to a factor. None if the interest is not about the mean.
    gradient: Array | None

    @classmethod
    def of(cls, values: Array, jacobian: Array, gradient: Array | None, error: float = DOUBLE_ROUNDING) -> "Residuals":
        """Build the problem without the columns that add nothing within their relative `error`.

        A parameter at infinity has such a column, and so has one that is not in the mean.
        """
        jacobian = np.nan_to_num(jacobian, posinf=0, neginf=0)
        redundant = dict(combinations(jacobian, np.full(jacobian.shape[1], error))) if jacobian.size else {}
        kept = [column for column in range(jacobian.shape[1]) if column not in redundant]
        if gradient is None or not gradient[kept].any() or not np.isfinite(gradient[kept]).all():
            return cls(values, jacobian[:, kept], None)
        return cls(values, jacobian[:, kept], gradient[kept] / np.abs(gradient[kept]).max())

    @cached_property
    def regressors(self) -> Regressors:
        # A mean without parameters is checked as if it had an intercept.
        matrix = self.jacobian if self.jacobian.size else np.ones((len(self.values), 1))
        return Regressors(matrix[None], self.gradient)

    @cached_property
    def errors(self) -> Array:
        """e: the values, less what least squares on the regressors would still explain."""
        return np.asarray(LeastSquares(self.regressors, self.values[None]).residuals[0])

    @cached_property
    def weights(self) -> Array | None:
        """c = X (X'X)⁻¹ g for the gradient g: how much each row weighs in the estimate of the interest."""
        return None if self.gradient is None else self.regressors.weights[0]

    def divided_by(self, row_scale: Array) -> "Residuals":
        """Return the problem that weighted least squares would solve if the rows had these standard deviations."""
        return replace(self, values=self.values / row_scale, jacobian=self.jacobian / row_scale[:, None])


def derivatives(function: Callable[[Mapping[str, Any]], Any], values: Mapping[str, Any], names: Sequence[str]) -> Array:
    """Differentiate a function of named values by central differences. The last axis has an entry for each name."""
    result = np.empty((*np.shape(function(values)), len(names)))
    for column, name in enumerate(names):
        step = _STEP * (abs(values[name]) or 1.0)
        above = function({**values, name: values[name] + step})
        below = function({**values, name: values[name] - step})
        result[..., column] = (above - below) / (2 * step)
    return result
