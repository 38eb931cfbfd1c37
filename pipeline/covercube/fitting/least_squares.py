"""Least squares for a batch of samples. Nothing here is n × n.

X = QR, c is the interest's row of (X'X)⁻¹X', h the leverages, and M = I - QQ'.
"""

from functools import cached_property

import numpy as np

from covercube.numerics.arrays import EPSILON, Array, rows_times
from covercube.numerics.grouping import Grouping

# A column is lost to rounding if less than this share of it lies apart from those before it.
_SINGULAR = 1e-14
# A leverage, or an eigenvalue of a cluster's block of QQ', counts as 1 within this.
_NEARLY_ONE = 1e-9
# Residuals below this share of the response are rounding error.
_EXACT_FIT = 1e-13


class Regressors:
    """What follows from X alone. Arrays start with an axis that has one entry, or one for each sample."""

    def __init__(self, matrix: Array, interest: int = 0, clusters: Grouping | None = None) -> None:
        self.n, self.p = matrix.shape[1:]
        self.freedom = self.n - self.p
        self.interest = interest
        self._clusters = clusters
        self.basis, triangle = np.linalg.qr(matrix)
        # The share of each column that lies apart from those before it.
        self.remainders = np.abs(np.diagonal(triangle, axis1=1, axis2=2)) / np.hypot.reduce(triangle, axis=1)
        self.is_singular = ~(self.remainders > _SINGULAR).all(axis=1)
        self.inverse = np.linalg.inv(np.where(self.is_singular[:, None, None], np.eye(self.p), triangle))
        self.inverse[self.is_singular] = np.nan
        self._cluster_weights: dict[float, Array] = {}
        self._freedoms: dict[float, Array] = {}

    @cached_property
    def clusters(self) -> Grouping:
        """Without any, each row is one."""
        return self._clusters or Grouping.singles(self.n)

    @cached_property
    def weights(self) -> Array:
        """c, with which the estimate is c'y."""
        return rows_times(self.inverse[:, self.interest], self.basis.mT)

    @cached_property
    def spread(self) -> Array:
        """√(c'c)."""
        return np.asarray(np.hypot.reduce(self.inverse[:, self.interest], axis=1))

    @cached_property
    def leverage(self) -> Array:
        return np.asarray(np.vecdot(self.basis, self.basis))

    @cached_property
    def slack(self) -> Array:
        """1 - h, and NaN for a row that the fit passes through whatever its response."""
        return np.where(1 - self.leverage > _NEARLY_ONE, 1 - self.leverage, np.nan)

    def cluster_weights(self, power: float) -> Array:
        """M_gg^-power c_g for each cluster g. A singular block has the power of its pseudo-inverse."""
        if power not in self._cluster_weights:
            self._cluster_weights[power] = self._adjusted(power)
        return self._cluster_weights[power]

    def _adjusted(self, power: float) -> Array:
        """With Q_g = U S V', M_gg is I - U S² U', and c_g lies in the span of U."""
        if self.clusters.is_single:
            return np.asarray(np.where(np.isnan(self.slack), 0.0, self.slack**-power) * self.weights)
        adjusted = np.empty_like(self.weights)
        for rows in self.clusters.by_size():
            directions, sizes, _ = np.linalg.svd(np.nan_to_num(self.basis[:, rows]), full_matrices=False)
            slack = 1 - sizes**2
            factors = np.where(slack > _NEARLY_ONE, slack, np.inf) ** -power
            coordinates = (self.weights[:, rows][:, :, None, :] @ directions)[:, :, 0]
            adjusted[:, rows] = (directions @ (factors * coordinates)[..., None])[..., 0]
        return adjusted

    def traces(self, weights: Array, groups: Grouping) -> tuple[Array, Array]:
        """tr B and tr B² for B = W'MW, where column g of W has the weights of group g and is otherwise 0.

        B = diag(d) - P'P, with d_g = w_g'w_g and P = Q'W.
        """
        lengths = groups.sums(weights**2)
        projections = groups.sums(self.basis * weights[:, :, None], axis=1)
        projected = np.vecdot(projections, projections)
        crossed = ((projections.mT @ projections) ** 2).sum(axis=(1, 2))
        return (lengths - projected).sum(axis=1), (lengths * (lengths - 2 * projected)).sum(axis=1) + crossed

    def satterthwaite_freedom(self, power: float) -> Array:
        """(tr B)² / tr B² for the weights M_gg^-power c_g."""
        if power not in self._freedoms:
            first, second = self.traces(self.cluster_weights(power) / self.spread[:, None], self.clusters)
            self._freedoms[power] = first**2 / second
        return self._freedoms[power]

    @cached_property
    def unseen_share(self) -> Array:
        """The share of the estimate's variance that no cluster's residuals can show, were the variances equal."""
        seen, _ = self.traces(self.cluster_weights(0.5) / self.spread[:, None], self.clusters)
        return np.asarray(1 - seen)


class LeastSquares:
    """The fit of each row of `responses`. A sample that the regressors fit exactly has NaN for its scale."""

    def __init__(self, regressors: Regressors, responses: Array) -> None:
        self.regressors = regressors
        basis = regressors.basis
        coordinates = rows_times(responses, basis)
        self.coefficients = rows_times(coordinates, regressors.inverse.mT)
        fitted = rows_times(coordinates, basis.mT)
        self.residuals = np.subtract(responses, fitted, out=fitted)
        length = np.sqrt(np.vecdot(self.residuals, self.residuals))
        # The residuals' relative rounding error.
        self.noise = EPSILON * np.hypot(np.sqrt(np.vecdot(coordinates, coordinates)), length) / length
        # √(e'e).
        self.length = np.where((self.noise < EPSILON / _EXACT_FIT) & ~regressors.is_singular, length, np.nan)

    @property
    def estimate(self) -> Array:
        return self.coefficients[:, self.regressors.interest]

    @cached_property
    def standard_error(self) -> Array:
        """√(c'c e'e / (n - p))."""
        return np.asarray(self.regressors.spread * self.length / np.sqrt(self.regressors.freedom))

    def sandwich_error(self, weights: Array, groups: Grouping | None = None) -> Array:
        """√Σ_g (w_g'e_g)², over rows unless there are groups. NaN where the design makes it 0."""
        scores = weights * self.residuals
        if groups:
            scores = groups.sums(scores)
        error = np.sqrt(np.vecdot(scores, scores))
        return np.where(error > np.maximum(_NEARLY_ONE, 10 * self.noise) * self.standard_error, error, np.nan)
