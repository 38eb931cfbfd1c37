"""Fitted regression samples, and their evidence against a value of the interest parameter."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from covercube.families.base import Samples
from covercube.families.regression.batches import Batch
from covercube.families.regression.fitter import RegressionFitter
from covercube.fitting.maxima import Maxima
from covercube.fitting.status import Status
from covercube.methods.base import Fit, Method, Rows, Scan, Test
from covercube.numerics import precision
from covercube.numerics.arrays import EPSILON, Array, Arrays

# A constrained maximum that is this much above the full one shows that the search has missed a mode.
_HIGHER = 1e-9
# An interest parameter whose last move was this share of its stretched coordinate has not settled.
_MOVING = 1e-4
# Within this many standard errors of the estimate, at least, the corrections to r are interpolated.
_WINDOW = 0.01
# The square of an estimate beyond this, or beyond its inverse, is near the end of double precision's range.
_LARGEST = 1e120
# A set is sought at these multiples of the standard error: closely at first, then without end.
_OUTWARD = np.concatenate([np.arange(0.25, 5, 0.25), 5 * 1.2 ** np.arange(14), 64 * 4.0 ** np.arange(10)])
_ROUGHLY_OUTWARD = np.concatenate([[1, 2, 3], 4.5 * 2.0 ** np.arange(4), 64 * 32.0 ** np.arange(4)])


class RegressionSamples(Samples):
    design: RegressionFitter

    def __init__(self, design: RegressionFitter, drawn: Arrays, replications: range, value: float) -> None:
        """`value` is tested at once, since its constrained maximum is one more start for the full one."""
        self.design = design
        self.replications = replications
        self.value = value
        covariates = drawn.get("covariates", design.covariates)
        self.batch = Batch(np.ascontiguousarray(drawn["response"]), np.ascontiguousarray(covariates))
        everyone = np.arange(len(self.batch.responses))
        self.maxima = design.maximise(self.batch, everyone)
        if not np.isnan(value):
            self.at_value = self.constrain(everyone, np.full(len(everyone), value))
            self.improve(everyone, self.at_value)
        self._describe()

    def constrain(self, rows: Array, values: Array) -> Maxima:
        """Where there are several starts, the full maximum is one more."""
        hints = None
        if len(self.design.constrained_plan.search.candidates) > 1:
            hints = self.maxima.parameters[rows]
            hints[:, self.design.interest_index] = values
        return self.design.maximise(self.batch, rows, values, hints)

    def improve(self, rows: Array, constrained: Maxima) -> None:
        """Search again from each constrained maximum that is higher than the full one."""
        higher = (constrained.level > self.maxima.level[rows] + _HIGHER) & (constrained.status != Status.FAILED)
        if higher.any():
            found = self.design.maximise(self.batch, rows[higher], hints=constrained.parameters[higher])
            self.maxima.put(rows[higher], found)
            self._describe()

    def _describe(self) -> None:
        design = self.design
        observed, expected, resolution = design.describe(self.batch, self.maxima)
        self.errors = {"observed": np.sqrt(observed), "expected": np.sqrt(expected)}
        # The rounding error of each sample's log likelihood.
        self.noise = resolution * np.sqrt(design.cell.n)
        self.window = precision.window(self.noise, _WINDOW)
        self.status = self.maxima.status
        self.ancillary = expected / observed if design.has_information else np.where(np.isnan(observed), np.nan, 0.0)
        # If the interest parameter was still moving when the likelihood had settled, it is at its edge.
        lower, upper = design.bounds[design.interest_index]
        moving = (self.status == Status.BOUNDARY) & (np.abs(self.maxima.drift) > _MOVING)
        edge = np.where(self.maxima.drift > 0, upper, lower)
        self.estimate = np.where(moving, edge, self.estimates[design.interest])

    @property
    def domain(self) -> list[list[float]]:
        return [self.design.bounds[self.design.interest_index].tolist()]

    @property
    def estimates(self) -> Arrays:
        found = self.maxima.status != Status.FAILED
        return self.design.parameters(np.where(found[:, None], self.maxima.parameters, np.nan))

    def doubts(self) -> list[str]:
        doubts = precision.lost_digits(
            np.fmax.reduce(self.noise), "The response is so large beside its scale", "Subtract a constant from it."
        )
        if basis := self.design.basis:
            doubts += precision.lost_digits(
                EPSILON * basis.magnification, "The terms of the mean cancel so nearly", "Centre the covariates."
            )
        for name, values in self.estimates.items():
            size = np.abs(values[(self.status == Status.OK) & (values != 0)])
            if ((size > _LARGEST) | (size < 1 / _LARGEST)).any():
                doubts.append(
                    f"The estimate of {name} is near the end of double precision's range, so p-values and sets "
                    "may be wrong. Change the units or the origin of the data."
                )
        return doubts

    def columns(self, rows: slice | int) -> Arrays:
        covariates = np.broadcast_to(
            self.batch.covariates, (len(self.batch.responses), *self.batch.covariates.shape[1:])
        )
        return {name: covariates[rows, index] for index, name in enumerate(self.design.columns)}

    def data(self, rows: slice) -> Arrays:
        return {self.design.model.response: self.batch.responses[rows], **self.columns(rows)}

    def test(self, values: Array | float, rows: Rows = slice(None)) -> "RegressionTest":
        return RegressionTest(self, values, rows)

    def wald(self, kind: str) -> tuple[Array, Array]:
        return self.estimate, self.errors[kind]

    def survey(self, method: Method, alpha: float) -> tuple[Fit, Scan]:
        lower, upper = self.design.bounds[self.design.interest_index]
        centre = self.estimates[self.design.interest][:, None]
        error = self.errors["observed"][:, None]
        # Without a standard error, the estimate's own size sets the steps.
        error = np.where(np.isnan(error), np.where(centre == 0, 1, np.abs(centre) / 20), error)
        outward = _ROUGHLY_OUTWARD if method.resamples else _OUTWARD
        parts = [centre]
        for sign, room in ((-1, centre - lower), (1, upper - centre)):
            # Steps shrink toward a finite edge.
            squeezed = -room * np.expm1(-np.minimum(error * outward / room, 20))
            parts.append(centre + sign * np.where(np.isfinite(room), squeezed, error * outward))
        modes = self.maxima.modes
        modes = np.where(np.abs(modes - centre) > 0.1 * error, modes, np.nan)
        steps = (0,) if method.resamples else (-4, -2, -1, 0, 1, 2, 4)
        parts += [modes + step * error for step in steps]
        # The way back from an edge lies among the values that the search starts from.
        others = np.unique(self.design.full_plan.search.candidates[:, self.design.interest_index])
        others = np.append(others, np.linspace(lower, upper, 18) if np.isfinite(upper - lower) else [])
        parts.append(np.tile(others[:: len(others) // (4 if method.resamples else 60) + 1], (len(centre), 1)))
        values = np.concatenate(parts, axis=1)
        rows, columns = np.nonzero((values > lower) & (values < upper) & np.isfinite(centre))
        return self, Scan(rows, values[rows, columns], np.full(len(rows), lower), np.full(len(rows), upper))


class RegressionTest(Test):
    fit: RegressionSamples

    @cached_property
    def _indices(self) -> Array:
        return np.arange(len(self.fit.batch.responses))[self.rows]

    @cached_property
    def constrained(self) -> Maxima:
        if np.ndim(self.values) == 0 and self.values == self.fit.value:
            return self.fit.at_value.take(self.rows)
        return self.fit.constrain(self._indices, self.values * np.ones(len(self._indices)))

    @cached_property
    def status(self) -> Array:
        return np.maximum(self.fit.status[self.rows], self.constrained.status)

    @cached_property
    def root(self) -> Array:
        drop = np.maximum(self.fit.maxima.level[self.rows] - self.constrained.level, 0)
        return np.where(self.status == Status.FAILED, np.nan, np.copysign(np.sqrt(2 * drop), self.offset))

    @cached_property
    def _determinants(self) -> Array:
        return self.fit.design.departures(self.fit.batch, self._indices, self.fit.maxima, self.constrained)

    @property
    def departure(self) -> Array:
        return np.copysign(self._determinants, self.root)

    @property
    def regime(self) -> Array:
        return np.asarray(self._determinants * self.root > 0)

    @property
    def window(self) -> Array:
        return np.asarray(self.fit.window[self.rows] * self.fit.errors["observed"][self.rows])

    @property
    def small_root(self) -> Array:
        return np.asarray(2 * self.fit.window[self.rows])

    def resampled_roots(self) -> Iterator[Array]:
        """Every value that a sample is tested at uses the same errors, so its p-value function is steady."""
        fit = self.fit
        design = self.fit.design
        shape = (design.options.bootstrap_size, design.cell.n)
        for row, theta, status in zip(self._indices, self.constrained.parameters, self.status, strict=True):
            if status == Status.FAILED:
                yield np.empty(0)
                continue
            errors = design.law.draw(design.streams.generator("bootstrap", fit.replications[row]), shape)
            values = {
                **design.cell.values,
                **fit.columns(row),
                **design.parameters(theta),
            }
            covariates = fit.batch.covariates
            drawn = {
                "response": design.model.fitted.respond(values, errors),
                "covariates": covariates[None, row if len(covariates) > 1 else 0],
            }
            value = float(theta[design.interest_index])
            yield RegressionSamples(design, drawn, range(shape[0]), value).test(value).root
