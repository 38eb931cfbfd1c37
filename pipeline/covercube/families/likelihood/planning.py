"""How to search a likelihood: which parameters least squares can place, and where the others start."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from covercube.distributions.responses import IDENTITY
from covercube.families.likelihood.assembly import CompiledPart, new_likelihood
from covercube.families.likelihood.batches import refine_all
from covercube.families.likelihood.constraint import PLAIN, Constraint
from covercube.families.likelihood.objective import LikelihoodObjective
from covercube.families.likelihood.scoring import new_scoring
from covercube.families.likelihood.structure import FORM, KNOWN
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
from covercube.fitting.ascent import new_ascent
from covercube.fitting.edges import stretched, unstretched
from covercube.fitting.outliers import subsets_of
from covercube.fitting.search import Search, new_search
from covercube.fitting.starts import Shape, ladder, plain_value, spread_candidates
from covercube.formulas.terms import has_kink
from covercube.numerics.arrays import Array

# A shape is judged on this many observations of each part.
_MOST_ROWS = 48
_MOST_ASCENTS = 12
# A linear form with more coefficients than this gets no ladders, but starts at least squares.
_LONGEST_AWKWARD_FORM = 4
# The spreads of a candidate lie within this many powers of e of the responses'.
_SPREAD_RANGE = 14.0
# Its locations lie within this many of those spreads of the responses.
_LOCATION_RANGE = 1e3
# Beyond this many observations, heavy tails get no starts from outliers.
_MOST_FOR_OUTLIERS = 500
# Where a law cannot have its linear forms at 0, they start at the first of these that it can have.
_FORM_VALUES = (0.0, 0.5, -0.5, 1e-3, -1e-3, 1e3, -1e3)
# Where that fails in a sample, they are tried at all of these, and the other parameters at this many points.
_SIZES = np.geomspace(1e-5, 1e10, 150)
_RESCUE_VALUES = np.concatenate([_SIZES, -_SIZES, np.linspace(0, 1, 101), 1 - _SIZES[:40]])
_RANDOM_RESCUES = 200
# A wall is sought at this many random points.
_WALL_TRIALS = 200


class Plan(NamedTuple):
    objective: LikelihoodObjective
    search: Search
    # Whether a maximum that is reached from any start is taken for the global one.
    has_one_mode: bool


@dataclass(frozen=True)
class Planner:
    """Plans for samples like the one in `typical`. `guess` holds the parameters' known values, and NaN."""

    compiled: Sequence[CompiledPart]
    sizes: Sequence[int]
    typical: Batch
    constraint: Constraint
    # The parameters that are a law's whole argument, over all its range.
    whole: Collection[int]
    guess: Array
    # Whether each parameter is in ψ.
    involved: Array

    @property
    def _bounds(self) -> Array:
        return self.constraint.bounds

    def plan(self, likelihood: Likelihood, value: float, has_walls: bool = False) -> Plan:
        """`value` is a typical one at which ψ is held, or NaN for the full maximum."""
        is_held = not np.isnan(value)
        free = [index for index in range(len(self._bounds)) if not (is_held and index == self.constraint.pivot)]
        awkward = [index for index in free if index in self._awkward]
        easy = [index for index in free if index not in awkward]
        candidates, neighbours = self._candidates(awkward, easy, value)
        subsets = self._subsets(is_held)
        has_walls = has_walls or self._has_walls
        objective = self._objective(likelihood, easy)._replace(
            subsets=subsets, is_walled=has_walls, kink_scale=self._kink_scale()
        )
        ascents = max(min(1 + 3 * len(awkward), _MOST_ASCENTS), min(len(subsets), 8))
        # Linear parameters that multiply awkward ones form a curved ridge with them.
        ridge = [index for index in easy if awkward and np.isinf(self._bounds[index]).all()]
        ascent = new_ascent(self._bounds, [*easy, *awkward], ridge)
        search = new_search(ascent, self.constraint.pivot, candidates, neighbours, ascents, len(subsets))
        has_one_mode = not (awkward or len(subsets) or has_walls or objective.kink_scale)
        return Plan(objective, search, has_one_mode)

    def _objective(self, likelihood: Likelihood, easy: list[int]) -> LikelihoodObjective:
        scoring = new_scoring(easy, len(self._bounds), likelihood.rows.shape[1])
        constraint = self.constraint._replace(target=np.full(1, np.nan))
        return LikelihoodObjective(likelihood, constraint, scoring, np.zeros((0, 0), np.int64), False, 0.0, np.zeros(1))

    @cached_property
    def _awkward(self) -> set[int]:
        awkward = set()
        for part in self.compiled:
            for variable in range(len(part.part.variables)):
                parameters = [parameter for parameter, _ in part.columns_of(variable)]
                if len(parameters) <= _LONGEST_AWKWARD_FORM and not self._is_easy(part, variable, parameters):
                    awkward.update(parameters)
        return awkward

    def _is_easy(self, part: CompiledPart, variable: int, parameters: Sequence[int]) -> bool:
        if variable in part.module.UNEVEN and not part.law.is_discrete:
            return False
        if all(parameter in self.whole for parameter in parameters):
            return True
        is_natural = self._bounds[parameters[0]].tolist() in ([-np.inf, np.inf], [0, np.inf])
        if variable in part.module.LINEAR and is_natural:
            return True
        # A form that is alone in a link, as in a probit model, moves the location one way.
        name = part.part.variables[variable]
        uses = [formula.names for formula in part.part.arguments if name in formula.names]
        is_alone = all(other == name or other.startswith(KNOWN) for names in uses for other in names)
        return name.startswith(FORM) and is_alone and (part.law.is_discrete or part.law.transform != IDENTITY)

    @cached_property
    def _thinned(self) -> tuple[Likelihood, Batch]:
        """At evenly spaced rows, different frequencies would look alike."""
        generator = np.random.default_rng(0)
        starts = np.cumsum([0, *self.sizes[:-1]])
        kept = [
            start + np.sort(generator.permutation(n)[:_MOST_ROWS]) for start, n in zip(starts, self.sizes, strict=True)
        ]
        batch = Batch(*(np.ascontiguousarray(array[:, :, np.concatenate(kept)]) for array in self.typical))
        return new_likelihood(self.compiled, list(map(len, kept))), batch

    def _refined(self, thetas: Array, easy: list[int], value: float = np.nan) -> tuple[Array, Array]:
        """Each start's log likelihood and predictors on the thinned sample, once `easy` have been moved in it."""
        likelihood, batch = self._thinned
        objective = self._objective(likelihood, easy)
        objective.constraint.target[0] = value
        levels = np.empty(len(thetas))
        predictors = np.empty((len(thetas), PREDICTORS, likelihood.rows.shape[1]))
        refine_all(objective, batch, thetas, levels, predictors)
        return levels, predictors

    @cached_property
    def _base(self) -> Array:
        plain = np.array([plain_value(lower, upper) for lower, upper in self._bounds])
        if np.isfinite(self._refined(plain[None].copy(), [])[1]).all():
            return plain
        trials = plain + np.outer(_FORM_VALUES, self._level_direction)
        return np.asarray(trials[np.isfinite(self._refined(trials, [])[1]).sum(axis=(1, 2)).argmax()])

    @cached_property
    def _level_direction(self) -> Array:
        """The coefficients that make each linear form as near 1 as it can be."""
        unit = np.zeros(len(self._bounds))
        start = 0
        for part, size in zip(self.compiled, self.sizes, strict=True):
            for variable, name in enumerate(part.part.variables):
                parameters, rows = np.transpose(part.columns_of(variable))
                if name.startswith(FORM):
                    columns = self.typical.covariates[0, rows - COVARIATE_ROWS, start : start + size]
                    unit[parameters] = np.linalg.lstsq(np.nan_to_num(columns.T), np.ones(size))[0]
            start += size
        return unit

    def rescue(self, plan: Plan) -> Plan:
        """For samples in which every usual start lies beyond a wall. Many are tried as they are."""
        steps = np.random.default_rng(0).normal(size=(_RANDOM_RESCUES, len(self._base)))
        scattered = unstretched(stretched(self._base, self._bounds) + 3 * steps, self._bounds)
        is_plain = self._level_direction == 0
        levelled = np.where(is_plain, self._base, np.outer(_RESCUE_VALUES, self._level_direction))
        candidates = np.vstack([levelled, np.where(is_plain, scattered, self._base)])
        scoring = plan.objective.scoring._replace(easy=np.zeros(0, np.int64))
        objective = plan.objective._replace(scoring=scoring, subsets=np.zeros((0, 0), np.int64))
        search = new_search(plan.search.ascent, self.constraint.pivot, candidates, np.zeros((len(candidates), 0)), 2)
        return Plan(objective, search, False)

    @cached_property
    def _has_walls(self) -> bool:
        """Whether values within the bounds can make a count's mean negative, or its probability exceed 1."""
        if not any(part.law.is_discrete and part.module.BENDS for part in self.compiled):
            return False
        lengths = np.geomspace(0.1, 3, _WALL_TRIALS)[:, None]
        steps = np.random.default_rng(0).normal(size=(_WALL_TRIALS, len(self._base))) * lengths
        thetas = unstretched(stretched(self._base, self._bounds) + steps, self._bounds)
        return bool(np.isnan(self._refined(thetas, [])[1][:, LOCATION]).any())

    def _kink_scale(self) -> float:
        """A kink lies in the units of a covariate or of the response. The smallest spread is safe for all."""
        if not any(has_kink(one, part.part.variables) for part in self.compiled for one in part.part.arguments):
            return 0.0
        spreads = np.std([self.typical.data[0, CRUDE_ROW], *self.typical.covariates[0]], axis=1)
        return float(spreads[spreads > 0].min(initial=1.0))

    def _subsets(self, is_held: bool) -> Array:
        """Few points of a part with heavy tails; and each whole part, if parts with their own spreads pull apart."""
        subsets: list[Array] = []
        locations = [part.parameters_in(LOCATION) for part in self.compiled]
        are_tied = is_held or sum(map(len, locations)) > len(set().union(*locations))
        start = 0
        for part, size, own in zip(self.compiled, self.sizes, locations, strict=True):
            if part.law.has_heavy_tails and 0 < len(own) < size <= _MOST_FOR_OUTLIERS:
                subsets += list(start + subsets_of(size, len(own), 32))
            if len(self.compiled) > 1 and are_tied and LOG_SPREAD in part.free and not part.law.is_discrete:
                subsets.append(np.arange(start, start + size))
            start += size
        width = max(map(len, subsets), default=0)
        padded = [np.pad(subset, (0, width - len(subset)), "edge") for subset in subsets]
        return np.array(padded, np.int64).reshape(len(subsets), width)

    def _candidates(self, awkward: list[int], easy: list[int], value: float) -> tuple[Array, Array]:
        base = self._base
        if not np.isnan(value) and self.constraint.address != PLAIN:
            # A formula such as a ratio may have no value at the plain point.
            base = np.where(self.involved & (base == 0), self.generic_points[len(self.generic_points) // 3], base)
        if not awkward:
            return base[None], np.zeros((1, 0), int)
        crude = np.nan_to_num(self.typical.data[0, CRUDE_ROW], posinf=0, neginf=0)
        ladders = [ladder(lower, upper, self.typical.covariates[0], crude) for lower, upper in self._bounds[awkward]]
        is_inside = (self.guess > self._bounds[:, 0]) & (self.guess < self._bounds[:, 1])
        known = np.where(is_inside, self.guess, base)[awkward]
        values, neighbours = spread_candidates(self._shape(base, awkward, easy, value), ladders, known)
        candidates = np.tile(base, (len(values), 1))
        candidates[:, awkward] = values
        return candidates, neighbours

    def _shape(self, base: Array, awkward: list[int], easy: list[int], value: float) -> Shape:
        """The predictors, once the easy parameters have done what they can."""
        crude = self._thinned[1].data[0, CRUDE_ROW]
        spread = float(np.std(crude)) or float(np.abs(crude).max()) or 1.0
        sizes = [min(size, _MOST_ROWS) for size in self.sizes]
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
        easy = [index for index in range(len(self._bounds)) if index not in self._awkward]
        candidates, _ = self._candidates(sorted(self._awkward), easy, np.nan)
        points = candidates[:: len(candidates) // 12 + 1].copy()
        unrefined = points.copy()
        self._refined(points, easy)
        position = stretched(points, self._bounds)
        nudges = np.random.default_rng(0).uniform(0.01, 0.05, points.shape) * np.where(position == 0, 1, position)
        return np.concatenate([points, unstretched(position + nudges, self._bounds), unrefined])
