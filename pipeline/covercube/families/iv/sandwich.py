"""The robust covariance of the instruments' coefficients, for one endogenous regressor.

The response is replaced by (y - centre x) / scale, whose residuals are uncorrelated with those of x and as large. Then
β = centre + scale tan(angle), g is cos δ - sin π, and sin δ + cos π stands for π in D. That changes no statistic, and
nothing cancels as β goes to infinity.
"""

from typing import NamedTuple

import numpy as np

from covercube.families.base import MOST_NUMBERS
from covercube.families.iv.columns import InstrumentColumns, Reduced
from covercube.fitting.sandwich import sandwich_covariance, small_sample_factor
from covercube.methods.capabilities import RobustStatistics
from covercube.numerics.arrays import Array, rows_times

# The covariance is singular if its smallest eigenvalue is below this share of its largest.
_SINGULAR = 1e-12


class Sandwich(NamedTuple):
    """The robust moments of a batch, and what follows from them at any β. Each array has a row for each sample."""

    centre: Array
    scale: Array
    # δ and π, and their covariance by variable, instrument, variable and instrument. That is I where it is singular.
    coefficients: Array
    covariance: Array
    is_singular: Array
    effective_f: Array
    two_stage: Array
    two_stage_error: Array

    @classmethod
    def of(cls, columns: InstrumentColumns, reduced: Reduced) -> "Sandwich":
        """Compute the moments from the regressions of the response and the regressor on the instruments."""
        n, k = columns.basis.shape
        response, regressor = np.moveaxis(reduced.residuals, 1, 0)
        delta, pi = np.moveaxis(reduced.coordinates, 1, 0)
        centre = np.vecdot(response, regressor) / np.vecdot(regressor, regressor)
        response = response - centre[:, None] * regressor
        scale = np.sqrt(np.vecdot(response, response) / np.vecdot(regressor, regressor))
        response /= scale[:, None]
        delta = (delta - centre[:, None] * pi) / scale[:, None]

        instruments = np.ascontiguousarray(columns.basis.T)
        # The instruments are orthonormal, so a row's influence on their coefficients is its values times its residual.
        influence = np.concatenate([residuals[:, None] * instruments for residuals in (response, regressor)], axis=1)
        factor = small_sample_factor(n, k + columns.control_count, columns.cluster_count)
        covariance = factor * sandwich_covariance(influence, columns.clusters)
        strength = np.vecdot(pi, pi)
        effective_f = strength / np.trace(covariance[:, k:, k:], axis1=1, axis2=2)
        sizes = np.linalg.eigvalsh(np.nan_to_num(covariance))
        is_singular = ~(sizes[:, 0] > _SINGULAR * sizes[:, -1])
        covariance[is_singular] = np.eye(2 * k)

        slope = np.vecdot(pi, delta) / strength
        structural = response - slope[:, None] * regressor + rows_times(delta - slope[:, None] * pi, instruments)
        # The working problem of 2SLS has the first stage's fitted values for X, and the structural residuals for e.
        influence = (rows_times(pi, instruments) * structural)[:, None]
        factor = small_sample_factor(n, 1 + columns.control_count, columns.cluster_count)
        error = np.sqrt(factor * sandwich_covariance(influence, columns.clusters)[:, 0, 0]) / strength
        return cls(
            centre,
            scale,
            np.stack([delta, pi], axis=1),
            covariance.reshape(-1, 2, k, 2, k),
            is_singular,
            effective_f,
            centre + scale * slope,
            scale * error,
        )

    def angles(self, values: Array, rows: Array) -> Array:
        return np.asarray(np.arctan((values - self.centre[rows]) / self.scale[rows]))

    def values(self, angles: Array, rows: Array) -> Array:
        return np.asarray(self.centre[rows] + self.scale[rows] * np.tan(angles))

    def statistics(self, angles: Array, rows: Array) -> RobustStatistics:
        anderson_rubin, slope, length, rank = self._forms(angles, rows)
        k = self.coefficients.shape[2]
        kleibergen = anderson_rubin if k == 1 else slope**2 / length
        return RobustStatistics(anderson_rubin, kleibergen, rank, k)

    def slopes(self, angles: Array, rows: Array) -> Array:
        """Return g'WD, which is minus half the slope of AR by the angle."""
        return np.asarray(self._forms(angles, rows)[1])

    def _forms(self, angles: Array, rows: Array) -> Array:
        """Return g'Wg, g'WD, D'WD and the rank statistic."""
        step = max(MOST_NUMBERS // self.covariance[0].size, 1)
        parts = [self._some_forms(angles[at : at + step], rows[at : at + step]) for at in range(0, len(rows), step)]
        return np.where(self.is_singular[rows], np.nan, np.hstack([np.empty((4, 0)), *parts]))

    def _some_forms(self, angles: Array, rows: Array) -> Array:
        tested = np.stack([np.cos(angles), -np.sin(angles)], axis=1)
        across = np.stack([np.sin(angles), np.cos(angles)], axis=1)
        covariance = self.covariance[rows]

        def block(left: Array, right: Array) -> Array:
            weights = left[:, :, None] * right[:, None, :]
            return np.asarray((covariance * weights[:, :, None, :, None]).sum(axis=(1, 3)))

        g = rows_times(tested, self.coefficients[rows])
        weight = np.linalg.inv(block(tested, tested))
        cross = block(across, tested)
        weighted = np.matvec(weight, g)
        d = rows_times(across, self.coefficients[rows]) - np.matvec(cross, weighted)
        spread = block(across, across) - cross @ weight @ cross.mT
        rank = np.vecdot(d, np.linalg.solve(spread, d[:, :, None])[:, :, 0])
        return np.array([np.vecdot(g, weighted), np.vecdot(d, weighted), np.vecdot(d, np.matvec(weight, d)), rank])
