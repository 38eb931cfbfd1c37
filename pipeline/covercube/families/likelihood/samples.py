"""Fitted samples of the likelihood family."""

from functools import cached_property
from typing import Protocol

import numpy as np

from covercube.families.base import Design
from covercube.families.likelihood.batches import Description, Points
from covercube.families.likelihood.fitter import Fitter
from covercube.families.likelihood.workspace import EVENT_ROW, Batch
from covercube.families.profile import LEAST_WINDOW, ProfiledSamples
from covercube.fitting.edges import inward, limits, stretched, touching, unsettled, unstretched
from covercube.fitting.maxima import Maxima
from covercube.fitting.status import Status
from covercube.methods.base import Fit, Method, Scan
from covercube.numerics import precision
from covercube.numerics.arrays import EPSILON, Array, Arrays

# The data no longer determine ψ if its variance is this many times that by the metric.
_UNDETERMINED = 1e5
# Without a standard error, a set is sought at these steps: of a stretched coordinate, and of the metric's error.
_STRETCHED_STEPS = np.concatenate([np.arange(1.0, 48), 48 * 1.25 ** np.arange(5)])
_NATURAL_STEPS = 2.0 ** np.arange(-9, 8)
_WHOLE_STEPS = np.concatenate([np.arange(0, 12, 0.5), np.arange(12.0, 48, 2)])
# A formula is at a pole, as a ratio with a denominator of 0 is, if it is this large and its error as much larger.
_POLE = 1e9
_SHARES = 0.5 ** np.arange(1, 16)


class Maker(Protocol):
    """What samples need of the design that made them."""

    fitter: Fitter
    ends: list[float]

    def data(self, drawn: Arrays, rows: slice) -> Arrays: ...

    def resample(self, drawn: Arrays, row: int, replication: int, theta: Array) -> Arrays: ...


class LikelihoodSamples(ProfiledSamples):
    usable_status = Status.BOUNDARY

    def __init__(self, design: Design, maker: Maker, drawn: Arrays, replications: range, value: float) -> None:
        self.design = design
        self.maker = maker
        self.fitter = fitter = maker.fitter
        self.drawn = drawn
        self.replications = replications
        self.bounds = fitter.interest.bounds(fitter.settings)
        self.ends = maker.ends
        covariates = drawn.get("covariates", fitter.covariates)
        self.batch = Batch(np.ascontiguousarray(drawn["data"]), np.ascontiguousarray(covariates))
        self.fit_all(value)

    def maximise(self, rows: Array, hints: Array | None = None) -> Maxima:
        bounds = self.fitter.bounds
        if hints is None:
            # An ascent from an edge would take it for a maximum, and one from near infinity would not show its way.
            start = self.fitter.guess
            is_inside = not (touching(start, bounds).any() or self.fitter.guess_is_separated)
            hints = np.tile(start if is_inside else np.full(len(bounds), np.nan), (len(rows), 1))
        return self._checked(self.fitter.maximise(self.batch, rows, inward(hints, bounds)))

    def constrain(self, rows: Array, values: Array) -> Maxima:
        """The first start is where the tangent of the constrained maxima leads from a regular full maximum."""
        bounds = self.fitter.bounds
        full = self.maxima.parameters[rows]
        hints = full + self._path[rows] * (values - self.estimate[rows])[:, None]
        hints = np.where((hints <= bounds[:, 0]) | (hints >= bounds[:, 1]), full, hints)
        found = self.fitter.maximise(self.batch, rows, hints, values)
        # Real data are worth a try with every pivot. In a study a sample is, if its ascent has failed or stalled.
        has_stalled = (found.status != Status.OK) & ~self.fitter.courses(found).any(axis=1)
        self.fitter.try_other_pivots(self.batch, rows, values, found, self.is_followed | has_stalled)
        found = self._checked(found, np.isin(values, self.bounds))
        # No values of the other parameters make the data possible, so this one is rejected.
        found.status[(found.level == -np.inf) & (self.status[rows] != Status.FAILED)] = Status.BOUNDARY
        return found

    def ascend(self, values: Array | None, starts: Array) -> Maxima:
        rows = np.zeros(len(starts), int)
        found = self.fitter.maximise(self.batch, rows, inward(starts, self.fitter.bounds), values, is_local=True)
        return self._checked(found, False if values is None else np.isin(values, self.bounds))

    @property
    def last_interest(self) -> float:
        return float(self._reached[0])

    def _checked(self, found: Maxima, is_held_on_edge: Array | bool = False) -> Maxima:
        """Beside a bound other than 0, rounding can hold a parameter still, so that its maximum looks regular."""
        if np.isfinite(self.fitter.bounds).any():
            touches = touching(found.parameters, self.fitter.bounds) != 0
            touches[:, self.fitter.constraint.pivot] &= ~np.asarray(is_held_on_edge)
            found.status[touches.any(axis=1) & (found.status == Status.OK)] = Status.BOUNDARY
        return found

    def _described(self, rows: Array, found: Maxima, held: Array, wants_saturated: bool = False) -> Description:
        points = Points(rows, found.parameters, held, found.status != Status.BOUNDARY)
        described = self.fitter.describe(self.batch, points, wants_saturated)
        for values in described:
            values[found.status == Status.FAILED] = np.nan
        return described

    def _on_edges(self, course: Array) -> Array:
        """A bounded parameter on an edge counts as known. Others go to infinity in combinations, and stay free."""
        return np.asarray((course != 0) & np.isfinite(self.fitter.bounds).any(axis=1))

    def describe(self) -> None:
        fitter = self.fitter
        maxima = self.maxima
        self.status = maxima.status
        course = fitter.courses(maxima)
        name = self.design.options.ancillary
        described = self._described(np.arange(len(course)), maxima, self._on_edges(course), name == "deviance")
        # ψ at the last point of the ascent, which is finite.
        self._reached = np.where(
            self.status == Status.FAILED, np.nan, fitter.interest.value(maxima.parameters, fitter.settings)
        )
        self.estimate = self._reached.copy()
        self.errors = {"observed": np.sqrt(described.observed), "expected": np.sqrt(described.expected)}
        self._natural_error = np.sqrt(described.natural)
        if not fitter.interest.is_plain:
            size = np.abs(self._reached)
            is_pole = ~np.isfinite(size) | ((size > _POLE) & (self.errors["observed"] > _POLE * size))
            self.status[is_pole & (self.status == Status.OK)] = Status.BOUNDARY
            self._reached[is_pole] *= np.inf
        if len(rows := np.flatnonzero(self.status == Status.BOUNDARY)):
            self._describe_edges(rows, course[rows])
        is_regular = self.status == Status.OK
        self._path = np.where(is_regular[:, None], described.path / described.observed[:, None], np.nan)
        self.noise = described.noise
        self.window = precision.window(self.noise, LEAST_WINDOW)
        self.ancillary = self._ancillary(name, described)

    def _describe_edges(self, rows: Array, course: Array) -> None:
        fitter = self.fitter
        found = self.maxima.take(rows)
        estimate = np.clip(fitter.interest.limit(found.parameters, course, fitter.settings), *self.bounds)
        estimate = np.where(np.isinf(self._reached[rows]), self._reached[rows], estimate)
        self.estimate[rows] = estimate
        observed = self.errors["observed"][rows]
        is_on_edge = np.isin(estimate, self.bounds)
        is_determined = (observed > 0) & (observed**2 < _UNDETERMINED * self._natural_error[rows] ** 2)
        # Without a parameter that has a course, the maximum is on a kink or a wall.
        has_errors = course.any(axis=1) & is_determined & ~is_on_edge
        for errors in self.errors.values():
            errors[rows[~has_errors]] = np.nan
        # On a finite edge the expected information has a limit. For a proportion it leaves a single point.
        if (edge := is_on_edge & np.isfinite(estimate)).any():
            free = self._described(rows[edge], found.take(edge), np.zeros_like(course[edge], bool))
            vanishes = free.expected > _UNDETERMINED * free.natural
            self.errors["expected"][rows[edge]] = np.where(vanishes, 0.0, np.sqrt(free.expected))

    def _ancillary(self, name: str, described: Description) -> Array:
        if name == "events":
            return np.asarray(self.batch.data[:, EVENT_ROW].sum(axis=1))
        if name == "deviance":
            return np.asarray(2 * (described.saturated - self.maxima.level))
        # Rounding hides the error of the search, where the two informations are equal.
        return np.asarray(np.round((self.errors["expected"] / self.errors["observed"]) ** 2, 8))

    def ancillary_named(self, name: str) -> Array:
        held = self._on_edges(self.fitter.courses(self.maxima))
        return self._ancillary(name, self._described(np.arange(len(held)), self.maxima, held, True))

    @cached_property
    def estimates(self) -> Arrays:
        fitter = self.fitter
        found = self.maxima
        parameters = fitter.parameters(found.parameters)
        edges = parameters.copy()
        if len(rows := np.flatnonzero(self.status == Status.BOUNDARY)):
            units = np.abs(fitter.transform) @ fitter.units
            course = unsettled(parameters[rows], fitter.parameters(found.moves[rows]), fitter.bounds, units)
            edges[rows] = limits(parameters[rows], course, fitter.bounds)
        edges[self.status == Status.FAILED] = np.nan
        return dict(zip(fitter.names, edges.T, strict=True))

    def named(self, theta: Array) -> Arrays:
        return dict(zip(self.fitter.names, self.fitter.parameters(theta).T, strict=True))

    def doubts(self) -> list[str]:
        cause = "The response is so large beside its spread"
        doubts = precision.lost_digits(np.fmax.reduce(self.noise), cause, "Subtract a constant from it, if you can.")
        return doubts + precision.lost_digits(
            EPSILON * self.fitter.magnification, "The terms of a predictor cancel so nearly", "Centre the covariates."
        )

    def data(self, rows: slice) -> Arrays:
        return self.maker.data(self.drawn, rows)

    def survey(self, method: Method, alpha: float) -> tuple[Fit, Scan]:
        fitter = self.fitter
        error = self.errors["observed"]
        centre = np.where(np.isnan(error), np.nan, self._reached)
        if fitter.full_plan.has_one_mode and fitter.constrained_plan.has_one_mode and fitter.interest.is_plain:
            values = self.until_rejected(method, alpha, centre, error)
        elif fitter.interest.is_plain:
            starts = fitter.full_plan.search.candidates[:, fitter.constraint.pivot]
            values = self.everywhere(method, centre, error, self.maxima.modes, starts)
        else:
            values = self.everywhere(method, centre, error, np.empty((len(centre), 0)), np.zeros(1))
        if np.isnan(error).any():
            values = np.hstack([values, np.where(np.isnan(error)[:, None], self._from_edge(method), np.nan)])
        return self, self.scan(values)

    def _from_edge(self, method: Method) -> Array:
        """Values for samples without a standard error. Beyond the last point of the ascent the profile is flat."""
        reached = self._reached[:, None]
        unless_failed = np.where(self.status == Status.FAILED, np.nan, 1.0)[:, None]
        bounds = np.array(self.bounds)
        natural = np.where(self._natural_error > 0, self._natural_error, np.abs(self._reached) / 20)[:, None]
        parts = [reached * _SHARES, reached + natural * _NATURAL_STEPS, reached - natural * _NATURAL_STEPS]
        parts += [natural * _NATURAL_STEPS, -natural * _NATURAL_STEPS]
        if np.isfinite(bounds).any():
            position = stretched(inward(reached, bounds[None]), bounds)
            parts += [unstretched(position + sign * _STRETCHED_STEPS, bounds) for sign in (-1, 1)]
            parts += [unstretched(sign * _WHOLE_STEPS, bounds) * unless_failed for sign in (-1, 1)]
        elif not self.fitter.interest.is_plain:
            parts += [sign * np.exp(power * _WHOLE_STEPS[:24]) * unless_failed for sign in (-1, 1) for power in (-1, 1)]
        stride = 3 if method.resamples else 1
        values = np.hstack([reached, np.hstack(parts)[:, ::stride]])
        is_beyond = np.where(self.estimate[:, None] == bounds[1], values > reached, values < reached)
        return np.where(np.isin(self.estimate, bounds)[:, None] & is_beyond, np.nan, values)

    def determinants(self, rows: Array, constrained: Maxima) -> Array:
        return self.fitter.determinants(self.batch, rows, self.maxima, constrained)

    def score_roots(self, rows: Array, constrained: Maxima) -> Array:
        """On a bound the statistic is its limit, and where the data are impossible it is infinite."""
        constrained = constrained._replace(parameters=inward(constrained.parameters, self.fitter.bounds))
        held = self._on_edges(self.fitter.courses(constrained))
        held[:, self.fitter.constraint.pivot] = False
        described = self._described(rows, constrained, held)
        return np.where(constrained.level == -np.inf, np.inf, described.slope * np.sqrt(described.expected))

    def resample(self, row: int, theta: Array, value: float) -> "LikelihoodSamples":
        drawn = self.maker.resample(self.drawn, row, self.replications[row], theta)
        return LikelihoodSamples(self.design, self.maker, drawn, range(len(drawn["data"])), value)
