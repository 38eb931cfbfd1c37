"""Regress rows of data on the instruments, after partialling out the controls."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from covercube.families.disturbances import clusters_of
from covercube.families.iv.terms import FixedEffects, Variables
from covercube.numerics.arrays import Array
from covercube.numerics.grouping import Grouping


class Reduced(NamedTuple):
    """The reduced-form fit of each sample and outcome: its coefficients on the instruments' basis, and residuals."""

    coordinates: Array
    residuals: Array


@dataclass(frozen=True)
class InstrumentColumns:
    """Orthonormal bases of the instruments and of the controls.

    Net of the controls, the instruments are `basis` times `triangle`, which is their QR factorisation.
    """

    basis: Array
    triangle: Array
    control_basis: Array
    categories: FixedEffects | None = None
    control_count: int = 0
    clusters: Grouping | None = None

    @classmethod
    def of(cls, variables: Variables, cluster: str | None) -> "InstrumentColumns":
        """Factorise the columns of a data set. `cluster` names the column that marks its clusters."""
        matrix = np.column_stack([*variables.controls.values(), *variables.instruments.values()])
        if variables.has_intercept:
            matrix = np.column_stack([np.ones(len(matrix)), matrix - matrix.mean(axis=0)])
        basis, triangle = np.linalg.qr(matrix)
        controls = matrix.shape[1] - len(variables.instruments)
        return cls(
            np.ascontiguousarray(basis[:, controls:]),
            triangle[controls:, controls:],
            np.ascontiguousarray(basis[:, :controls]),
            variables.categories,
            variables.control_count,
            clusters_of(cluster, variables.data.columns[cluster]) if cluster else None,
        )

    @classmethod
    def without_controls(cls, basis: Array, clusters: Grouping | None = None) -> "InstrumentColumns":
        return cls(basis, np.eye(basis.shape[1]), basis[:, :0], clusters=clusters)

    @property
    def cluster_count(self) -> int:
        """The number of clusters. Without any, each row is one."""
        return self.clusters.count if self.clusters else len(self.basis)

    def reduce(self, outcomes: Array) -> Reduced:
        """Fit the reduced form of `outcomes`, whose axes are sample, variable and observation."""
        if self.categories:
            outcomes = self.categories.residuals(outcomes.reshape(-1, len(self.basis))).reshape(outcomes.shape)
        if self.control_basis.size:
            outcomes = outcomes - outcomes @ self.control_basis @ self.control_basis.T
        coordinates = outcomes @ self.basis
        return Reduced(coordinates, outcomes - coordinates @ self.basis.T)
