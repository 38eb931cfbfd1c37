"""The law of a linear regression's errors given the configuration of its residuals (Fisher 1934).

With Q an orthonormal basis of the p regressors and a the standardised residuals, the errors are z = Qb + s a. Given a,

    (b, log s) has the density const × s^(n - p) Π f(z_i).

A *point* is (b, log s). With a known scale, s = 1 and a point is b alone. The fit itself is the point 0.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular
from scipy.special import ndtri

from covercube.distributions.base import ErrorLaw
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import address_of, call, kernel

# The proposal's main part is a multivariate Student law with these degrees of freedom.
_FREEDOM = 4.0
# Under heavy tails this share of it passes near exact fits of p rows, of which there are at most so many.
_RIDGE_SHARE = 0.25
_MOST_RIDGES = 96
# Beyond this log s, z has no digits left. The mass there is below 1e-10.
_FURTHEST = 25.0
# A proposal is moved again only if the last move multiplied its effective points by more than the least gain.
_MOST_ADAPTATIONS = 6
_LEAST_GAIN = 1.02
# Rows whose log volume is this far below the largest are nearly dependent, and make no ridge.
_LOG_VOLUME_RANGE = 15
_MOST_NUMBERS = 2**18


@kernel
def _sum_log_kernels(
    address: int, arguments: Array, errors: Array, score: Array, score_slope: Array, out: Array
) -> None:
    for row in range(len(errors)):
        out[row] = call(address, errors[row], arguments, score, score_slope, errors.shape[1])


@dataclass(frozen=True)
class Pivots:
    """The density of points, given one sample's basis Q and configuration a."""

    basis: Array
    configuration: Array
    law: ErrorLaw
    has_scale: bool

    @property
    def p(self) -> int:
        return int(self.basis.shape[1])

    @property
    def dimension(self) -> int:
        return self.p + 1 if self.has_scale else self.p

    def log_scales(self, points: Array) -> Array:
        return points[:, -1] if self.has_scale else np.zeros(len(points))

    def errors(self, points: Array) -> Array:
        """Return z, with a row for each point."""
        coordinates = np.column_stack([points[:, : self.p], np.exp(self.log_scales(points))])
        return np.asarray(coordinates @ np.vstack([self.basis.T, self.configuration]))

    def _log_kernels(self, errors: Array) -> tuple[Array, Array]:
        """Return Σ log f for each row of errors, and (log f)'' along the last row."""
        score, score_slope = np.empty((2, errors.shape[1]))
        out = np.empty(len(errors))
        _sum_log_kernels(
            address_of(self.law.log_kernel), np.array(self.law.arguments, float), errors, score, score_slope, out
        )
        return out, score_slope

    def log_density(self, points: Array, errors: Array) -> Array:
        log_scales = self.log_scales(points)
        log_density = (len(self.basis) - self.p) * log_scales + self._log_kernels(errors)[0]
        return np.where((np.abs(log_scales) < _FURTHEST) & ~np.isnan(log_density), log_density, -np.inf)

    def covariance_at_fit(self) -> Array:
        """Return the inverse of the observed information. A direction that is nearly flat is taken to be less so."""
        directions = np.column_stack([self.basis, self.configuration])[:, : self.dimension]
        information = -(directions.T * self._log_kernels(self.configuration[None])[1]) @ directions
        if self.has_scale:
            information[-1, -1] += len(self.basis)
        sizes, axes = np.linalg.eigh(information)
        return np.asarray(axes / np.maximum(sizes, 0.1 * self.law.moments.location) @ axes.T)


class Noise(NamedTuple):
    """What a proposal makes points from: standard Student and Cauchy vectors, and uniform numbers."""

    student: Array
    cauchy: Array
    uniform: Array

    @classmethod
    def of(cls, uniform: Array) -> "Noise":
        """Make it from uniform numbers, with three columns more than a point has. Student and Cauchy share some."""
        uniform = uniform.clip(2.0**-53, 1 - 2.0**-53)
        # χ² with four degrees of freedom.
        chi_square = -2 * np.log(uniform[:, -2] * uniform[:, -1])
        rest = uniform[:, 1:-2]
        return cls(ndtri(rest) * np.sqrt(_FREEDOM / chi_square)[:, None], np.tan(np.pi * (rest - 0.5)), uniform[:, 0])

    @classmethod
    def random(cls, generator: np.random.Generator, count: int, dimension: int) -> "Noise":
        return cls.of(generator.random((count, dimension + 3)))

    @classmethod
    def even(cls, count: int, dimension: int) -> "Noise":
        """Make it from Sobol's points. `count` is a power of two."""
        from scipy.stats.qmc import Sobol

        return cls.of(Sobol(dimension + 3, rng=np.random.default_rng(0)).random(count))

    def block(self, number: int, count: int) -> "Noise":
        """Take one block. A block of Sobol's points is even too, and the blocks' errors of integration cancel."""
        start = number * count % len(self.uniform)
        return Noise(*(part[start : start + count] for part in self))


class Ridges:
    """Sets of p rows. Under heavy tails the density has a ridge, and often a mode, where one of them is fitted exactly.

    A point on a ridge has Cauchy errors in its rows, and a Cauchy log s. So its tails are heavier than the density's.
    """

    def __init__(self, basis: Array) -> None:
        n, p = basis.shape
        if math.comb(n, p) <= _MOST_RIDGES:
            rows = np.array(list(itertools.combinations(range(n), p)), int).reshape(math.comb(n, p), p)
        else:
            # Pivoting picks independent rows, and a random weight on each varies the choice.
            weights = np.random.default_rng(0).lognormal(0, 1, (_MOST_RIDGES // 3, n))
            rows = np.array([qr(basis.T * weight, mode="r", pivoting=True)[1][:p] for weight in weights])
        log_volumes = np.linalg.slogdet(basis[rows])[1]
        usable = log_volumes > log_volumes.max() - _LOG_VOLUME_RANGE
        self.rows = rows[usable]
        self.log_volumes = log_volumes[usable]
        self.inverses = np.linalg.inv(basis[self.rows])
        self.members = np.zeros((n, len(self.rows)))
        np.put_along_axis(self.members, self.rows.T, 1.0, axis=0)


@dataclass(frozen=True)
class Proposal:
    """A law of points that is easy to draw from: a Student law around `centre`, mixed with any ridges."""

    pivots: Pivots
    ridges: Ridges | None
    centre: Array
    root: Array

    @classmethod
    def at_fit(cls, pivots: Pivots, ridges: Ridges | None) -> "Proposal":
        return cls(pivots, ridges, np.zeros(pivots.dimension), np.linalg.cholesky(pivots.covariance_at_fit()))

    def adapted(self, noise: Noise) -> "Proposal":
        """Move the proposal to its weighted points, for as long as that gives more effective ones."""
        best = self
        points, weights = best.weighted(noise)
        for _ in range(_MOST_ADAPTATIONS):
            trial = best.moved(points, weights)
            points, new_weights = trial.weighted(noise)
            gain = effective_count(new_weights) / effective_count(weights)
            if gain > 1:
                best = trial
                weights = new_weights
            if not gain > _LEAST_GAIN:
                break
        return best

    def moved(self, points: Array, weights: Array) -> "Proposal":
        """Take one EM step for a Student law. The old shape counts as a few points, to keep it regular."""
        dimension = self.pivots.dimension
        pulls = weights * (_FREEDOM + dimension) / (_FREEDOM + self._distances(points))
        centre = pulls @ points / pulls.sum()
        shape = ((points - centre).T * pulls) @ (points - centre) / pulls.sum()
        kept = dimension / (dimension + effective_count(weights))
        return replace(
            self, centre=centre, root=np.linalg.cholesky((1 - kept) * shape + kept * self.root @ self.root.T)
        )

    @cached_property
    def _inverse_root(self) -> Array:
        return np.asarray(solve_triangular(self.root, np.eye(len(self.root)), lower=True))

    def _distances(self, points: Array) -> Array:
        standard = (points - self.centre) @ self._inverse_root.T
        return np.asarray(np.einsum("ij,ij->i", standard, standard))

    @property
    def _log_scale_spread(self) -> float:
        return float(np.linalg.norm(self.root[-1]))

    def points(self, noise: Noise) -> Array:
        points = self.centre + noise.student @ self.root.T
        if self.ridges is None:
            return np.asarray(points)
        p = self.pivots.p
        chosen = np.flatnonzero(noise.uniform < _RIDGE_SHARE)
        ridge = (noise.uniform[chosen] / _RIDGE_SHARE * len(self.ridges.rows)).astype(int)
        if self.pivots.has_scale:
            log_scales = self.centre[-1] + self._log_scale_spread * noise.cauchy[chosen, -1]
            points[chosen, -1] = log_scales.clip(-_FURTHEST, _FURTHEST)
        residuals = (
            np.exp(self.pivots.log_scales(points[chosen]))[:, None] * self.pivots.configuration[self.ridges.rows[ridge]]
        )
        points[chosen, :p] = np.einsum("ijk,ik->ij", self.ridges.inverses[ridge], noise.cauchy[chosen, :p] - residuals)
        return np.asarray(points)

    def _log_density(self, points: Array, errors: Array) -> Array:
        half = (_FREEDOM + self.pivots.dimension) / 2
        constant = (
            math.lgamma(half) - math.lgamma(_FREEDOM / 2) - self.pivots.dimension / 2 * math.log(_FREEDOM * math.pi)
        )
        student = constant - np.log(self.root.diagonal()).sum() - half * np.log1p(self._distances(points) / _FREEDOM)
        if self.ridges is None:
            return np.asarray(student)
        on_each = self.ridges.log_volumes - np.log(np.pi * (1 + errors**2)) @ self.ridges.members
        on_ridges = np.exp(on_each) @ np.full(len(self.ridges.rows), 1 / len(self.ridges.rows))
        if self.pivots.has_scale:
            spread = self._log_scale_spread
            on_ridges /= np.pi * spread * (1 + ((points[:, -1] - self.centre[-1]) / spread) ** 2)
        return np.asarray(np.logaddexp(math.log1p(-_RIDGE_SHARE) + student, np.log(_RIDGE_SHARE * on_ridges)))

    @np.errstate(all="ignore")
    def log_ratios(self, points: Array) -> Array:
        """Return the density over the proposal's, in logarithms and up to a constant."""
        parts = []
        for part in np.array_split(points, 1 + len(points) * len(self.pivots.basis) // _MOST_NUMBERS):
            errors = self.pivots.errors(part)
            log_density = self.pivots.log_density(part, errors)
            parts.append(np.where(log_density > -np.inf, log_density - self._log_density(part, errors), -np.inf))
        return np.concatenate(parts)

    def weighted(self, noise: Noise) -> tuple[Array, Array]:
        """Return points, with importance weights that sum to 1."""
        points = self.points(noise)
        ratios = self.log_ratios(points)
        weights = np.exp(ratios - ratios.max())
        return points, weights / weights.sum()


def effective_count(weights: Array) -> float:
    """Return Kish's effective sample size, for weights that sum to 1."""
    return float(1 / (weights @ weights))
