"""Trying parameter values on a few rows of a typical sample, to learn where a search should start."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from covercube.families.likelihood.assembly import CompiledPart, new_likelihood
from covercube.families.likelihood.batches import refine_all
from covercube.families.likelihood.constraint import PLAIN, Constraint
from covercube.families.likelihood.objective import LikelihoodObjective
from covercube.families.likelihood.scoring import new_scoring
from covercube.families.likelihood.structure import FORM
from covercube.families.likelihood.workspace import (
    COVARIATE_ROWS,
    CRUDE_ROW,
    EXTRA,
    LOCATION,
    LOG_SPREAD,
    PREDICTORS,
    Batch,
    Likelihood,
)
from covercube.fitting.edges import stretched, unstretched
from covercube.fitting.starts import SHAPE_ROWS, Shape, ladder, plain_value, spread_candidates
from covercube.numerics.arrays import Array

# The spreads of a candidate lie within this many powers of e of the responses'.
_SPREAD_RANGE = 14.0
# Its locations lie within this many of those spreads of the responses.
_LOCATION_RANGE = 1e3
# Where a law cannot have its linear forms at 0, they start at the first of these that it can have.
_FORM_VALUES = (0.0, 0.5, -0.5, 1e-3, -1e-3, 1e3, -1e3)
# Where that fails in a sample, they are tried at all of these, and the other parameters at this many points.
_SIZES = np.geomspace(1e-5, 1e10, 150)
_RESCUE_VALUES = np.concatenate([_SIZES, -_SIZES, np.linspace(0, 1, 101), 1 - _SIZES[:40]])
_RANDOM_RESCUES = 200
# A wall is sought at this many random points.
_WALL_TRIALS = 200


@dataclass(frozen=True)
class Scout:
    """For samples like the one in `typical`. `guess` holds the parameters' known values, and NaN."""

    compiled: Sequence[CompiledPart]
    sizes: Sequence[int]
    typical: Batch
    constraint: Constraint
    # The parameters that least squares cannot place.
    awkward: Collection[int]
    guess: Array
    # Whether each parameter is in ψ.
    involved: Array

    @property
    def bounds(self) -> Array:
        return self.constraint.bounds

    def objective(self, likelihood: Likelihood, easy: list[int]) -> LikelihoodObjective:
        scoring = new_scoring(easy, len(self.bounds), likelihood.rows.shape[1])
        constraint = self.constraint._replace(target=np.full(1, np.nan))
        return LikelihoodObjective(likelihood, constraint, scoring, np.zeros((0, 0), np.int64), False, 0.0, np.zeros(1))

    @cached_property
    def _thinned(self) -> tuple[Likelihood, Batch]:
        """At evenly spaced rows, different frequencies would look alike."""
        generator = np.random.default_rng(0)
        starts = np.cumsum([0, *self.sizes[:-1]])
        kept = [
            start + np.sort(generator.permutation(n)[:SHAPE_ROWS]) for start, n in zip(starts, self.sizes, strict=True)
        ]
        batch = Batch(*(np.ascontiguousarray(array[:, :, np.concatenate(kept)]) for array in self.typical))
        return new_likelihood(self.compiled, list(map(len, kept))), batch

    def _refined(self, thetas: Array, easy: list[int], value: float = np.nan) -> tuple[Array, Array]:
        """Each start's log likelihood and predictors on the thinned sample, once `easy` have been moved in it."""
        likelihood, batch = self._thinned
        objective = self.objective(likelihood, easy)
        objective.constraint.target[0] = value
        levels = np.empty(len(thetas))
        predictors = np.empty((len(thetas), PREDICTORS, likelihood.rows.shape[1]))
        refine_all(objective, batch, thetas, levels, predictors)
        return levels, predictors

    @cached_property
    def _base(self) -> Array:
        plain = np.array([plain_value(lower, upper) for lower, upper in self.bounds])
        if np.isfinite(self._refined(plain[None].copy(), [])[1]).all():
            return plain
        trials = plain + np.outer(_FORM_VALUES, self._level_direction)
        return np.asarray(trials[np.isfinite(self._refined(trials, [])[1]).sum(axis=(1, 2)).argmax()])

    @cached_property
    def _level_direction(self) -> Array:
        """The coefficients that make each linear form as near 1 as it can be."""
        unit = np.zeros(len(self.bounds))
        start = 0
        for part, size in zip(self.compiled, self.sizes, strict=True):
            for variable, name in enumerate(part.part.variables):
                parameters, rows = np.transpose(part.columns_of(variable))
                if name.startswith(FORM):
                    columns = self.typical.covariates[0, rows - COVARIATE_ROWS, start : start + size]
                    unit[parameters] = np.linalg.lstsq(np.nan_to_num(columns.T), np.ones(size))[0]
            start += size
        return unit

    def rescue_candidates(self) -> Array:
        """Many starts, for samples in which every usual one lies beyond a wall."""
        steps = np.random.default_rng(0).normal(size=(_RANDOM_RESCUES, len(self._base)))
        scattered = unstretched(stretched(self._base, self.bounds) + 3 * steps, self.bounds)
        is_plain = self._level_direction == 0
        levelled = np.where(is_plain, self._base, np.outer(_RESCUE_VALUES, self._level_direction))
        return np.vstack([levelled, np.where(is_plain, scattered, self._base)])

    @cached_property
    def has_walls(self) -> bool:
        """Whether values within the bounds can make a count's mean negative, or its probability exceed 1."""
        if not any(part.law.is_discrete and part.module.BENDS for part in self.compiled):
            return False
        lengths = np.geomspace(0.1, 3, _WALL_TRIALS)[:, None]
        steps = np.random.default_rng(0).normal(size=(_WALL_TRIALS, len(self._base))) * lengths
        thetas = unstretched(stretched(self._base, self.bounds) + steps, self.bounds)
        return bool(np.isnan(self._refined(thetas, [])[1][:, LOCATION]).any())

    def candidates(self, awkward: list[int], easy: list[int], value: float) -> tuple[Array, Array]:
        base = self._base
        if not np.isnan(value) and self.constraint.address != PLAIN:
            # A formula such as a ratio may have no value at the plain point.
            base = np.where(self.involved & (base == 0), self.generic_points[len(self.generic_points) // 3], base)
        if not awkward:
            return base[None], np.zeros((1, 0), int)
        crude = np.nan_to_num(self.typical.data[0, CRUDE_ROW], posinf=0, neginf=0)
        ladders = [ladder(lower, upper, self.typical.covariates[0], crude) for lower, upper in self.bounds[awkward]]
        is_inside = (self.guess > self.bounds[:, 0]) & (self.guess < self.bounds[:, 1])
        known = np.where(is_inside, self.guess, base)[awkward]
        values, neighbours = spread_candidates(self._shape(base, awkward, easy, value), ladders, known)
        candidates = np.tile(base, (len(values), 1))
        candidates[:, awkward] = values
        return candidates, neighbours

    def _shape(self, base: Array, awkward: list[int], easy: list[int], value: float) -> Shape:
        """The predictors, once the easy parameters have done what they can."""
        crude = self._thinned[1].data[0, CRUDE_ROW]
        spread = float(np.std(crude)) or float(np.abs(crude).max()) or 1.0
        sizes = [min(size, SHAPE_ROWS) for size in self.sizes]
        is_discrete = np.repeat([part.law.is_discrete for part in self.compiled], sizes)
        has_spread = np.repeat([LOG_SPREAD in part.free for part in self.compiled], sizes)
        has_extra = np.repeat([EXTRA in part.free for part in self.compiled], sizes)
        unit = np.where(is_discrete, 1.0, spread)

        def shape(values: Array) -> Array:
            thetas = np.tile(base, (len(values), 1))
            thetas[:, awkward] = values
            levels, predictors = self._refined(thetas, easy, value)
            residuals = np.nan_to_num((predictors[:, LOCATION] - crude) / unit, neginf=0)
            log_spreads = (predictors[:, LOG_SPREAD] - np.log(unit))[:, has_spread]
            extras = predictors[:, EXTRA][:, has_extra]
            parts = [np.arcsinh(residuals), 0.4 * np.arcsinh(log_spreads), 0.2 * np.arcsinh(extras)]
            is_absurd = (
                ~np.isfinite(levels)
                | (np.abs(residuals).max(axis=1) > _LOCATION_RANGE)
                | (np.abs(log_spreads).max(axis=1, initial=0) > _SPREAD_RANGE)
            )
            return np.where(is_absurd[:, None], np.nan, np.concatenate(parts, axis=1) / np.sqrt(len(crude)))

        return shape

    @cached_property
    def generic_points(self) -> Array:
        """A few points at which the typical sample has a likelihood, and no parameter has a special value."""
        easy = [index for index in range(len(self.bounds)) if index not in self.awkward]
        candidates, _ = self.candidates(sorted(self.awkward), easy, np.nan)
        points = candidates[:: len(candidates) // 12 + 1].copy()
        unrefined = points.copy()
        self._refined(points, easy)
        position = stretched(points, self.bounds)
        nudges = np.random.default_rng(0).uniform(0.01, 0.05, points.shape) * np.where(position == 0, 1, position)
        return np.concatenate([points, unstretched(position + nudges, self.bounds), unrefined])
