"""How to search a regression's likelihood: which parameters are easy, and where the others start."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from covercube.distributions.base import ErrorLaw
from covercube.families.regression.batches import terms_at
from covercube.families.regression.likelihood import Likelihood
from covercube.families.regression.objective import NO_MULTIPLIER, RegressionObjective, new_least_squares
from covercube.families.regression.workspace import view_terms
from covercube.fitting.ascent import new_ascent
from covercube.fitting.outliers import subsets_of
from covercube.fitting.search import Search, new_search
from covercube.fitting.starts import SHAPE_ROWS, Shape, ascents_for, ladder, plain_value, spread_candidates
from covercube.numerics.arrays import Array

# The scales of a candidate lie within this many powers of e of their typical size, or twice that without a multiplier.
_SCALE_RANGE = 9.0
# Tails as heavy as a Student law's with this many degrees of freedom get more starts from outliers.
_VERY_HEAVY = 2.5
# Choosing candidates takes a tenth of a second, and a cell is set up several times on its way to a run.
_CANDIDATES: dict[tuple[object, ...], tuple[Array, Array]] = {}
_MOST_KEPT = 256


class Roles(NamedTuple):
    """The parameters in which the mean is jointly linear, and one that only multiplies the scale."""

    linear: list[int]
    multiplier: int
    is_power: bool


class Plan(NamedTuple):
    objective: RegressionObjective
    search: Search


@dataclass(frozen=True)
class Planner:
    """Plans for samples like `response` and `covariates`. `guess` holds the parameters' known values, and NaN."""

    likelihood_of: Callable[[int], Likelihood]
    law: ErrorLaw
    roles: Roles
    bounds: Array
    interest: int
    response: Array
    covariates: Array
    guess: Array
    has_kink: bool

    def plan(self, likelihood: Likelihood, fixed: bool) -> Plan:
        """With `fixed`, the interest parameter does not move."""
        n = len(self.response)
        free = [index for index in range(len(self.bounds)) if not (fixed and index == self.interest)]
        linear = [index for index in free if index in self.roles.linear]
        multipliers = [index for index in free if index == self.roles.multiplier]
        awkward = [index for index in free if index not in (*linear, *multipliers)]
        base = np.array([plain_value(lower, upper) for lower, upper in self.bounds])
        base[linear] = 0.0
        if fixed and not np.isnan(self.guess[self.interest]):
            base[self.interest] = self.guess[self.interest]
        inputs = (likelihood.constants, self.bounds, self.guess, self.response, self.covariates)
        key = (likelihood.residuals, likelihood.correlation, tuple(free), *map(_digest, inputs))
        if (found := _CANDIDATES.get(key)) is None:
            if len(_CANDIDATES) >= _MOST_KEPT:
                _CANDIDATES.clear()
            found = _CANDIDATES[key] = self._candidates(base, awkward, linear, is_scaled=bool(multipliers))
        candidates, neighbours = found

        ascents = ascents_for(len(awkward))
        subsets = np.zeros((0, 0), np.int64)
        is_plain = not awkward and bool(multipliers) and self._is_unbounded(linear)
        if linear and math.isfinite(self.law.tail_freedom) and not (is_plain and self.law.has_one_mode(n)):
            is_very_heavy = self.law.tail_freedom <= _VERY_HEAVY
            subsets = subsets_of(n, len(linear), 64 if is_very_heavy else 16)
            ascents = max(ascents, 8 if is_very_heavy else 2)
        objective = RegressionObjective(
            likelihood=likelihood,
            least_squares=new_least_squares(linear, self.bounds, n),
            multiplier=multipliers[0] if multipliers else NO_MULTIPLIER,
            is_power=self.roles.is_power,
            plain_multiplier=float(base[self.roles.multiplier]),
            tail_freedom=float(self.law.tail_freedom),
            subsets=subsets,
            kink_scale=self._kink_scale(),
        )
        # Linear parameters that multiply awkward ones form a curved ridge with them.
        ascent = new_ascent(self.bounds, free=[*linear, *multipliers, *awkward], ridge=linear if awkward else [])
        return Plan(objective, new_search(ascent, self.interest, candidates, neighbours, ascents, len(subsets)))

    def _kink_scale(self) -> float:
        """A kink lies in the units of a covariate or of the response. The smallest spread is safe for all."""
        spreads = np.std([self.response, *self.covariates], axis=1)
        return float(spreads[spreads > 0].min()) if self.has_kink and spreads.any() else 0.0

    def _is_unbounded(self, linear: list[int]) -> bool:
        """Whether no domain restricts the linear parameters or the multiplier."""
        natural = [0.0 if self.roles.is_power else -math.inf, math.inf]
        return bool(np.isinf(self.bounds[linear]).all()) and self.bounds[self.roles.multiplier].tolist() == natural

    def _candidates(self, base: Array, awkward: list[int], linear: list[int], is_scaled: bool) -> tuple[Array, Array]:
        if not awkward:
            return base[None], np.zeros((1, 0), int)
        ladders = [ladder(lower, upper, self.covariates, self.response) for lower, upper in self.bounds[awkward]]
        known = np.where(np.isnan(self.guess), base, self.guess)[awkward]
        values, neighbours = spread_candidates(self._shape(base, awkward, linear, is_scaled), ladders, known)
        candidates = np.tile(base, (len(values), 1))
        candidates[:, awkward] = values
        return candidates, neighbours

    def _shape(self, base: Array, awkward: list[int], linear: list[int], is_scaled: bool) -> Shape:
        """The mean, the scale and the correlation, but for what the linear parameters and the multiplier can undo."""
        n = len(self.response)
        # At evenly spaced rows, different frequencies would look alike.
        rows = np.union1d(np.random.default_rng(0).permutation(n)[:SHAPE_ROWS], [0, n - 1])
        likelihood = self.likelihood_of(len(rows))
        likelihood.inputs.covariates[:] = self.covariates[:, rows]
        typical = float(np.sqrt(np.mean(self.response**2))) or 1.0
        spread = float(np.std(self.response)) or typical

        def shape(values: Array) -> Array:
            thetas = np.tile(base, (len(values), 1))
            thetas[:, awkward] = values
            buffers = np.empty((len(values), len(likelihood.terms.buffer)))
            terms_at(likelihood, thetas, buffers)
            terms = view_terms(buffers, len(base), len(rows))
            log_scale = -np.log(terms.precision)
            log_scale -= log_scale.mean(axis=1, keepdims=True) if is_scaled else np.log(spread)
            # With a response of 0 the residual is minus the part of the mean that no linear parameter multiplies.
            offset = terms.residual / terms.precision / typical
            parts = [
                np.arcsinh(offset) / np.sqrt(len(rows)),
                0.4 * np.arcsinh(log_scale) / np.sqrt(len(rows)),
                0.3 * np.arctanh(0.98 * terms.rho),
                *_orthonormal([terms.residual_slopes[:, index] / terms.precision for index in linear]),
            ]
            is_absurd = (
                (np.abs(log_scale).max(axis=1) > (_SCALE_RANGE if is_scaled else 2 * _SCALE_RANGE))
                | (np.abs(offset).max(axis=1) > 1e3)
                | (np.abs(terms.rho[:, 0]) >= 1)
                | ~np.isfinite(terms.residual + terms.precision).all(axis=1)
                | ~np.isfinite(terms.residual_slopes).all(axis=(1, 2))
            )
            return np.where(is_absurd[:, None], np.nan, np.concatenate(parts, axis=1))

        return shape


def _digest(array: Array) -> bytes:
    return hashlib.sha256(array.tobytes()).digest()


def _orthonormal(columns: list[Array]) -> list[Array]:
    """Gram-Schmidt for each row of the arrays on its own; NaN where a column adds nothing."""
    basis: list[Array] = []
    for column in columns:
        column = column / np.abs(column).max(axis=1, keepdims=True)
        for other in basis:
            column = column - other * (other * column).sum(axis=1, keepdims=True)
        length = np.linalg.norm(column, axis=1, keepdims=True)
        basis.append(column / np.where(length > 1e-7, length, np.nan))
    return basis
