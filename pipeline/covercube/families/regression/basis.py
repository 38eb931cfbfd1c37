"""Orthogonal columns in place of linear terms that are nearly collinear, as the powers of a calendar year are.

The kernels solve normal equations, which square the condition number. So they fit Σ φ h with H = G T in place of
Σ β g. T is unit triangular with the interest parameter last, so β = T φ leaves that parameter as it is. No method
depends on how the nuisance parameters are written.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from covercube.families.collinearity import unit_columns
from covercube.formulas.parsing import Formula
from covercube.formulas.terms import only_term, with_products
from covercube.numerics.arrays import Array, Arrays

# Columns are replaced if one has less than this share of its length apart from those before it.
_NEARLY_COLLINEAR = 1e-2


@dataclass(frozen=True)
class LinearTerms:
    """The mean as Σ β g + rest, over the coefficients β that are unbounded and appear nowhere else."""

    coefficients: Sequence[str]
    linear: Formula
    rest: Formula

    def term(self, coefficient: str) -> Formula:
        """β g."""
        return only_term(self.linear, coefficient, self.coefficients)

    def columns(self, values: Mapping[str, Any]) -> Arrays:
        """Each coefficient's g."""
        ones = np.ones(int(values["n"]))
        return {name: self.term(name).evaluate({**values, name: 1.0}) * ones for name in self.coefficients}


@dataclass(frozen=True)
class Basis:
    terms: LinearTerms
    # The coefficients in the order of T's rows and columns.
    order: Sequence[str]
    transform: Array
    # How many times the rounding error of a column G is magnified in H.
    magnification: float

    @classmethod
    def where_needed(cls, terms: LinearTerms, values: Mapping[str, Any], interest: str) -> "Basis | None":
        """`values` holds one sample's covariates, and the settings."""
        if len(terms.coefficients) < 2:
            return None
        columns = terms.columns(values)
        order = sorted(columns, key=lambda name: name == interest)
        matrix = np.column_stack([columns[name].ravel() for name in order])
        if not np.isfinite(matrix).all():
            return None
        remainders = np.abs(np.asarray(np.linalg.qr(unit_columns(matrix), mode="r")).diagonal())
        if not 0 < remainders.min() < _NEARLY_COLLINEAR:
            return None
        triangle = np.asarray(np.linalg.qr(matrix, mode="r"))
        return cls(terms, order, np.linalg.inv(triangle / triangle.diagonal()[:, None]), 1 / remainders.min())

    @property
    def names(self) -> list[str]:
        """Those of the columns of H. No formula can hold a backtick in a name."""
        return [f"`{index}" for index in range(len(self.order))]

    @property
    def mean(self) -> Formula:
        return with_products(self.terms.rest, dict(zip(self.order, self.names, strict=True)))

    def columns(self, values: Mapping[str, Any]) -> Arrays:
        original = self.terms.columns(values)
        matrix = np.stack(np.broadcast_arrays(*(original[name] for name in self.order)), axis=-1)
        return dict(zip(self.names, np.moveaxis(matrix @ self.transform, -1, 0), strict=True))

    def coefficients(self, fitted: Mapping[str, Any]) -> dict[str, Any]:
        """β from φ."""
        return dict(zip(self.order, self.transform @ np.array([fitted[name] for name in self.order]), strict=True))
