"""A linear mean with normal errors and one unknown scale. Everything has a closed form, so nothing is compiled.

The scale is s^k times something known, by which each row is divided. With p coefficients and σ² = e'e/n:

    for a coefficient, z = (estimate - value) / √(c'c e'e):   r² = n log(1 + z²)       Q = √n z (1 + z²)^-(p + 1)/2
    for s, u = σ² / value^2k:                                 r² = n (u - 1 - log u)   Q = √(n/2) (u - 1) u^(p/2)
"""

import math
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from covercube.families.base import Cell, Options
from covercube.families.profile import LEAST_WINDOW
from covercube.families.regression.drawn import DrawnSamples, RegressionTest
from covercube.families.regression.model import RegressionModel
from covercube.families.regression.setting import RegressionSetting
from covercube.fitting.least_squares import LeastSquares, Regressors
from covercube.fitting.maxima import Maxima, no_maxima
from covercube.fitting.status import Status
from covercube.methods.base import Fit, Method, Pieces, Rows, Scan
from covercube.numerics.arrays import Array, Arrays, rows_times

# A Q that underflows must keep its sign.
_TINY = 1e-300


class ClosedFormDesign(RegressionSetting):
    def __init__(self, model: RegressionModel, cell: Cell, options: Options, interest: str, columns: Arrays) -> None:
        super().__init__(model, cell, options, interest, columns)
        assert model.multiplier is not None and model.linear_mean is not None
        self.multiplier = model.multiplier
        self.multiplier_index = self.names.index(self.multiplier)
        self.coefficient_indices = [self.names.index(name) for name in model.linear_mean.coefficients]
        self.covariates = self.stack(columns, 1)
        known = self.known_scale(columns)
        doubled = model.fitted.scale.evaluate({**self.values, **columns, self.multiplier: 2.0})
        self.power = float(np.log2(np.ravel(doubled / known)[0]))
        self.is_weighted = bool(np.any(known != 1))

    def known_scale(self, columns: Arrays) -> Array:
        return np.asarray(self.model.fitted.scale.evaluate({**self.values, **columns, self.multiplier: 1.0}))

    @cached_property
    def weighted_regressors(self) -> Regressors:
        return self.regressors(self.typical, self.known_scale(self.typical))

    def fit(self, drawn: Arrays, replications: range) -> "ClosedFormSamples":
        return ClosedFormSamples(self, drawn, replications)


class ClosedFormSamples(DrawnSamples):
    """Levels of the likelihood are measured from its maximum, so r needs no subtraction."""

    design: ClosedFormDesign

    def __init__(self, design: ClosedFormDesign, drawn: Arrays, replications: range) -> None:
        self.design = design
        self.replications = replications
        self.responses = drawn["response"]
        self.covariates = drawn.get("covariates", design.covariates)
        self.is_about_scale = design.interest == design.multiplier
        self.bounds = (0.0 if self.is_about_scale else -math.inf, math.inf)
        self.ends = design.model.ends(design.interest)
        self.fit_all(np.nan)

    @cached_property
    def weighted(self) -> LeastSquares:
        design = self.design
        if not design.is_weighted:
            return self.least_squares
        columns = self.varying_columns
        scale = design.known_scale(columns)
        regressors = design.regressors(columns, scale) if design.is_redrawn else design.weighted_regressors
        return LeastSquares(regressors, self.less_offset() / scale)

    @cached_property
    def sigma(self) -> Array:
        return np.asarray(self.weighted.length / math.sqrt(self.design.cell.n))

    def _maxima(self, coefficients: Array, sigma: Array, level: Array) -> Maxima:
        design = self.design
        found = no_maxima(len(sigma), len(design.names))
        is_found = (sigma >= 0) & ~np.isnan(level)
        found.parameters[:, design.coefficient_indices] = coefficients
        found.parameters[:, design.multiplier_index] = sigma ** (1 / design.power)
        found.parameters[~is_found] = np.nan
        found.level[is_found] = level[is_found]
        found.status[is_found] = Status.OK
        return found

    def maximise(self, rows: Array, hints: Array | None = None) -> Maxima:
        return self._maxima(self.weighted.coefficients[rows], self.sigma[rows], np.zeros(len(rows)))

    def constrain(self, rows: Array, values: Array) -> Maxima:
        n = self.design.cell.n
        coefficients = self.weighted.coefficients[rows]
        if self.is_about_scale:
            sigma = np.where(values > 0, values, np.nan) ** self.design.power
            excess = (self.sigma[rows] / sigma) ** 2 - 1
            drop = n / 2 * (excess - np.log1p(excess))
            return self._maxima(coefficients, sigma, -drop)
        regressors = self.weighted.regressors
        # The interest's column of (X'X)⁻¹, over its diagonal entry.
        direction = regressors.inverse[:, regressors.interest] / regressors.spread[:, None]
        path = rows_times(direction, regressors.inverse.mT) / regressors.spread[:, None]
        gap = self.estimate[rows] - values
        square = self._standardised(rows, values) ** 2
        coefficients = coefficients - gap[:, None] * (path[rows] if len(path) > 1 else path)
        found = self._maxima(coefficients, self.sigma[rows] * np.sqrt(1 + square), -n / 2 * np.log1p(square))
        found.parameters[:, self.design.interest_index] = values
        return found

    def _standardised(self, rows: Array, values: Array) -> Array:
        """z."""
        return np.asarray(
            (self.estimate[rows] - values) / self.errors["observed"][rows] / math.sqrt(self.design.cell.n)
        )

    def _variance_ratio(self, rows: Array, constrained: Maxima) -> Array:
        """u."""
        values = constrained.parameters[:, self.design.multiplier_index]
        return np.asarray((self.estimate[rows] / values) ** (2 * self.design.power))

    def describe(self) -> None:
        design = self.design
        self.status = self.maxima.status
        self.estimate = self.maxima.parameters[:, design.interest_index].copy()
        if self.is_about_scale:
            error = self.estimate / abs(design.power) / math.sqrt(2 * design.cell.n)
        else:
            error = self.sigma * self.weighted.regressors.spread
        self.errors = {"observed": error, "expected": error}
        self.window = np.full(len(error), LEAST_WINDOW)
        self.ancillary = self.chosen_ancillary(np.where(self.status == Status.OK, 1.0, np.nan))

    @property
    def log_likelihood(self) -> Array:
        n = self.design.cell.n
        known = np.log(self.design.known_scale(self.varying_columns) * np.ones((1, n))).sum(axis=1)
        return np.asarray(-n * (np.log(self.sigma) + (1 + math.log(2 * math.pi)) / 2) - known)

    @property
    def estimates(self) -> Arrays:
        return self.named(self.maxima.parameters.copy())

    def named(self, theta: Array) -> Arrays:
        return {name: theta[..., index] for index, name in enumerate(self.design.names)}

    def doubts(self) -> list[str]:
        regressors = self.weighted.regressors
        least = regressors.remainders[~regressors.is_singular].min(initial=1)
        return self.rounding_doubts(np.where(self.status == Status.OK, self.weighted.noise, 0), 1 / least)

    def determinants(self, rows: Array, constrained: Maxima) -> Array:
        n = self.design.cell.n
        p = self.weighted.regressors.p
        if self.is_about_scale:
            ratio = self._variance_ratio(rows, constrained)
            size = math.sqrt(n / 2) * np.abs(ratio - 1) * ratio ** (p / 2)
        else:
            z = self._standardised(rows, constrained.parameters[:, self.design.interest_index])
            size = math.sqrt(n) * np.abs(z) * (1 + z**2) ** (-(p + 1) / 2)
        gap = self.estimate[rows] - constrained.parameters[:, self.design.interest_index]
        return np.asarray(np.clip(size, _TINY, 1 / _TINY) * np.sign(gap))

    def score_roots(self, rows: Array, constrained: Maxima) -> Array:
        n = self.design.cell.n
        if self.is_about_scale:
            excess = self._variance_ratio(rows, constrained) - 1
            return np.asarray(math.copysign(math.sqrt(n / 2), self.design.power) * excess)
        z = self._standardised(rows, constrained.parameters[:, self.design.interest_index])
        return np.asarray(math.sqrt(n) * z / np.sqrt(1 + z**2))

    def within(self, root: float) -> Pieces | None:
        if self.is_about_scale:
            return None
        n = self.design.cell.n
        rows = np.flatnonzero(self.status == Status.OK)
        reach = self.errors["observed"][rows] * math.sqrt(n * math.expm1(root**2 / n))
        return Pieces(rows, self.estimate[rows] - reach, self.estimate[rows] + reach)

    def survey(self, method: Method, alpha: float) -> tuple[Fit, Scan]:
        no_modes = np.empty((len(self.estimate), 0))
        return self, self.scan(self.everywhere(method, self.estimate, self.errors["observed"], no_modes, np.empty(0)))

    def test(self, values: Array | float, rows: Rows = slice(None)) -> "ClosedFormTest":
        return ClosedFormTest(self, values, rows)

    def refit(self, drawn: Arrays, value: float) -> "ClosedFormSamples":
        return ClosedFormSamples(self.design, drawn, range(len(drawn["response"])))


class ClosedFormTest(RegressionTest):
    def tail(self, root: Array) -> Array:
        """The usual table would have to be compiled."""
        return np.asarray(2 * ndtr(-np.abs(root)))
