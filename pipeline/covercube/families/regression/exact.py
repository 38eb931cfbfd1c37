"""Fisher's (1934) and Fraser's (1979) exact interval for a linear regression, given the residuals' configuration.

Rows are divided by the known part of their scale. With least-squares estimates and residuals e, the *pivot* is

    (estimate - value) / (√(c'c) |e|)   for a coefficient; without |e| if the scale is known
    log |e| - log σ(value)              for the scale's parameter

Its law given the configuration is free of the parameters, and the interval has equal tails under it.
"""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any, Protocol

import numpy as np
from scipy.special import chdtr, chdtrc, chdtri, ndtr, ndtri, stdtr, stdtrit

from covercube.distributions.normal import NormalErrors
from covercube.families.base import Integral
from covercube.families.regression.equivariance import scale_factor_of
from covercube.families.regression.pivots import Noise, Pivots, Proposal, Ridges, effective_count
from covercube.families.regression.rejection import Sampler, normal_errors
from covercube.fitting.least_squares import LeastSquares
from covercube.fitting.status import Status
from covercube.methods.base import Pieces
from covercube.numerics.arrays import Array

# A law is kept as its quantiles at these normal scores.
_SCORES = np.linspace(-6, 6, 481)
# The points of an integral: for each sample of a study; and for real data, as far as so many errors allow.
_FEW_POINTS = 2**11
_MANY_POINTS = 2**20
_MOST_ERRORS = 2**25
_ADAPTING_POINTS = 2**13
_POOL = 2**17
# A sample of a study takes twice the points until this many are effective, or it has the most.
_ENOUGH = 500
_MOST_ROUGH_POINTS = 2**15
# A law in closed form counts as an integral with this many effective points.
_CLOSED_FORM_WORTH = 1e15


class PivotLaw(Protocol):
    """The laws of the pivots of a batch, in terms of normal scores."""

    def scores(self, rows: Array, pivots: Array) -> Array: ...

    def quantiles(self, rows: Array, score: float) -> Array: ...


class _Tabulated:
    """A law of the pivot that is kept as a row of quantiles: one for each sample, or one for all."""

    def __init__(self, table: Array, worth: float = math.nan) -> None:
        self._table = table
        self.worth = worth

    def scores(self, rows: Array, pivots: Array) -> Array:
        if len(self._table) == 1:
            return np.interp(pivots, self._table[0], _SCORES)
        return np.array([np.interp(pivot, self._table[row], _SCORES) for row, pivot in zip(rows, pivots, strict=True)])

    def quantiles(self, rows: Array, score: float) -> Array:
        found = np.array([np.interp(score, _SCORES, quantiles) for quantiles in self._table])
        return found[rows] if len(found) > 1 else np.full(len(rows), found[0])


class _Normal:
    """The pivot's law under normal errors. It is free of the configuration, and gives the t, χ² or z interval."""

    worth = _CLOSED_FORM_WORTH

    def __init__(self, freedom: float, is_about_scale: bool) -> None:
        self._freedom = freedom
        self._is_about_scale = is_about_scale

    def scores(self, rows: Array, pivots: Array) -> Array:
        freedom = self._freedom
        if math.isinf(freedom):
            return pivots
        if not self._is_about_scale:
            return np.asarray(-np.sign(pivots) * ndtri(stdtr(freedom, -np.abs(pivots) * math.sqrt(freedom))))
        squares = np.exp(2 * pivots)
        return np.where(squares < freedom, ndtri(chdtr(freedom, squares)), -ndtri(chdtrc(freedom, squares)))

    def quantiles(self, rows: Array, score: float) -> Array:
        freedom = self._freedom
        if math.isinf(freedom):
            return np.full(len(rows), score)
        if self._is_about_scale:
            return np.full(len(rows), math.log(chdtri(freedom, ndtr(-score))) / 2)
        return np.full(len(rows), stdtrit(freedom, ndtr(score)) / math.sqrt(freedom))


@lru_cache(maxsize=1)
def _pool(dimension: int) -> Noise:
    """Return the Sobol points from which each sample of a study takes a block."""
    return Noise.even(_POOL, dimension)


def _quantile_row(pivots: Array, weights: Array) -> Array:
    """Return the quantiles of weighted pivots. Each tail is summed from its own end, so that it keeps its digits."""
    order = np.argsort(pivots)
    order = order[weights[order] > 0]
    weights = weights[order]
    below = np.cumsum(weights) - weights / 2
    above = np.cumsum(weights[::-1])[::-1] - weights / 2
    lower = _SCORES < 0
    ordered = pivots[order]
    return np.append(
        np.interp(ndtr(_SCORES[lower]), below, ordered), np.interp(-ndtr(-_SCORES[~lower]), -above, ordered)
    )


class Configurations:
    """A batch of RegressionSamples, each with its configuration."""

    def __init__(self, samples: Any) -> None:
        self._samples = samples
        self._design = design = samples.design
        self.scale_factor = scale_factor_of(design.model, design.cell.values)
        self._is_about_scale = self.scale_factor is not None and self.scale_factor.parameter == design.interest.name
        columns = samples.varying_columns
        values = design.values | columns | ({self.scale_factor.parameter: 1.0} if self.scale_factor else {})
        self._known_scale = design.model.fitted.scale.evaluate(values) * np.ones((1, design.cell.n))
        self._responses = samples.less_offset() / self._known_scale
        self._fit: LeastSquares = design.least_squares(design.regressors(columns, self._known_scale), self._responses)
        self._is_normal = isinstance(design.law, NormalErrors)
        self._is_usable = (samples.status != Status.FAILED) & np.isfinite(self._unit)

    @cached_property
    def _unit(self) -> Array:
        """|e|, or 1 if the scale is known."""
        return self._fit.length if self.scale_factor else np.ones(len(self._responses))

    def pivots(self, row: int) -> Pivots:
        """Return the law of one sample's errors, around its maximum-likelihood fit. Any fit gives the same."""
        estimates = {name: values[row] for name, values in self._estimates.items()}
        values = self._design.values | self._samples.columns(row) | estimates
        fitted = self._design.model.fitted
        residuals = (self._samples.responses[row] - fitted.mean.evaluate(values)) / fitted.scale.evaluate(values)
        basis = self._fit.regressors.basis
        return Pivots(basis[row if len(basis) > 1 else 0], residuals, self._design.law, self.scale_factor is not None)

    @cached_property
    def _estimates(self) -> dict[str, Array]:
        return dict(self._samples.estimates)

    def _ridges(self, pivots: Pivots) -> Ridges | None:
        if math.isinf(pivots.law.tail_freedom):
            return None
        return Ridges(pivots.basis) if self._design.is_redrawn else self._shared_ridges

    @cached_property
    def _shared_ridges(self) -> Ridges:
        return Ridges(self._fit.regressors.basis[0])

    def _pivot_at(self, row: int, pivots: Pivots, points: Array) -> Array:
        """Return the pivot of the errors Qb + s a, for each point (b, log s)."""
        along = pivots.configuration @ pivots.basis
        length = np.linalg.norm(pivots.configuration - pivots.basis @ along)
        log_scales = pivots.log_scales(points)
        if self._is_about_scale:
            return np.asarray(log_scales + np.log(length))
        regressors = self._fit.regressors
        own = row if len(regressors.inverse) > 1 else 0
        direction = regressors.direction[own] / regressors.spread[own]
        gap = points[:, : pivots.p] @ direction * np.exp(-log_scales) + along @ direction
        return np.asarray(gap / length if self.scale_factor else gap)

    def _rough_row(self, row: int) -> Array:
        """Find the quantiles of one sample's pivot, by importance sampling with as few points as will do."""
        if not self._is_usable[row]:
            return np.full(len(_SCORES), np.nan)
        pivots = self.pivots(row)
        number = self._samples.replications[row]
        pool = _pool(pivots.dimension)
        count = _FEW_POINTS
        proposal = Proposal.at_fit(pivots, self._ridges(pivots))
        points, weights = proposal.weighted(pool.block(number, count))
        while effective_count(weights) < _ENOUGH and count < _MOST_ROUGH_POINTS:
            proposal = proposal.moved(points, weights)
            count *= 2
            points, weights = proposal.weighted(pool.block(number, count))
        return _quantile_row(self._pivot_at(row, pivots, points), weights)

    @cached_property
    def _proposal(self) -> Proposal:
        """The importance sampler's proposal, adapted to the first sample."""
        pivots = self.pivots(0)
        return Proposal.at_fit(pivots, self._ridges(pivots)).adapted(Noise.even(_ADAPTING_POINTS, pivots.dimension))

    def _fine_points(self) -> tuple[Array, Array]:
        pivots = self._proposal.pivots
        count = np.clip(2 ** int(math.log2(_MOST_ERRORS / len(pivots.basis))), _ADAPTING_POINTS, _MANY_POINTS)
        return self._proposal.weighted(Noise.even(int(count), pivots.dimension))

    @cached_property
    def fine_law(self) -> _Normal | _Tabulated:
        """The law of the first sample's pivot, from as many points as can be afforded."""
        if self._is_normal:
            return _Normal(self._fit.regressors.freedom if self.scale_factor else math.inf, self._is_about_scale)
        if not self._is_usable[0]:
            return _Tabulated(np.full((1, len(_SCORES)), np.nan))
        points, weights = self._fine_points()
        quantiles = _quantile_row(self._pivot_at(0, self._proposal.pivots, points), weights)
        return _Tabulated(quantiles[None], effective_count(weights))

    @cached_property
    def _law(self) -> PivotLaw:
        design = self._design
        if design.cell.like:
            return design.like.fine_law
        if self._is_normal or design.is_observed:
            return self.fine_law
        return _Tabulated(np.array([self._rough_row(row) for row in range(len(self._responses))]))

    def _scores(self, rows: Array, values: Array | float) -> Array:
        """Return the normal score of each sample's pivot at its value, under the pivot's law."""
        if self.scale_factor and self._is_about_scale:
            pivots = np.log(self._unit[rows]) - self.scale_factor.log_sigma(values)
        else:
            pivots = (self._fit.estimate[rows] - values) / self._errors[rows]
        return np.where(self._is_usable[rows], self._law.scores(rows, pivots), np.nan)

    @cached_property
    def _errors(self) -> Array:
        return np.asarray(self._fit.regressors.spread * self._unit)

    def p_values(self, rows: Array, values: Array | float) -> Array:
        return np.asarray(2 * ndtr(-np.abs(self._scores(rows, values))))

    def sets(self, alpha: float) -> Pieces:
        rows = np.flatnonzero(self._is_usable)
        quantiles = np.array([self._law.quantiles(rows, score) for score in (ndtri(alpha / 2), -ndtri(alpha / 2))])
        if self.scale_factor and self._is_about_scale:
            ends = self.scale_factor.value(np.log(self._unit[rows]) - quantiles)
        else:
            ends = self._fit.estimate[rows] - quantiles * self._errors[rows]
        return Pieces(rows, ends.min(axis=0), ends.max(axis=0))

    @np.errstate(all="ignore")
    def coverage(self, pieces: Sequence[tuple[float, float]]) -> Integral:
        """Return the conditional coverage of an equivariant method that gives this set for the first sample."""
        ends = np.clip(np.array(pieces, float).reshape(-1, 2), *self._samples.bounds)
        below = ndtr(self._scores(np.zeros(ends.size, int), ends.ravel())).reshape(-1, 2)
        return Integral(float(np.abs(below[:, 1] - below[:, 0]).sum()), self.fine_law.worth)

    @cached_property
    def _sampler(self) -> Sampler:
        return Sampler(self._proposal)

    def draw_errors(self, generator: np.random.Generator, count: int) -> Array:
        """Draw errors given the first sample's configuration."""
        if self._is_normal:
            return normal_errors(self.pivots(0), generator, count)
        return self._sampler.errors(generator, count)

    def even_errors(self, count: int) -> Array:
        """Make such errors, with the pivot at the middles of `count` equal parts of its law."""
        pivots = self.pivots(0)
        scores = ndtri((np.arange(count) + 0.5) / count)
        wanted = np.concatenate([self.fine_law.quantiles(np.zeros(1, int), score) for score in scores])
        points = np.zeros((count, pivots.dimension))
        shift = wanted - self._pivot_at(0, pivots, points)
        if self._is_about_scale:
            points[:, -1] = shift
        else:
            # The pivot is linear in b, and b moves along its gradient.
            origin = self._pivot_at(0, pivots, points[:1])
            gradient = self._pivot_at(0, pivots, np.eye(pivots.dimension)[: pivots.p]) - origin
            points[:, : pivots.p] = np.outer(shift, gradient / (gradient @ gradient))
        return pivots.errors(points)
