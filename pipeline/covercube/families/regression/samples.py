"""Fitted regression samples, and their evidence against a value of the interest parameter."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from covercube.families.base import Samples
from covercube.families.regression import inference
from covercube.families.regression.search import DRIFT, LEVEL, MODES, STATUS
from covercube.methods.base import Fit, Method, Rows, Scan, Status, Test
from covercube.numerics import precision
from covercube.numerics.arrays import EPSILON, Array, Arrays

if TYPE_CHECKING:
    from covercube.families.regression.design import RegressionDesign

# Within this many standard errors of the estimate, at least, the corrections to r are interpolated.
_WINDOW = 0.01
# The square of an estimate beyond this, or beyond its inverse, is near the end of double precision's range.
_LARGEST = 1e120
# A set is sought at these multiples of the standard error: closely at first, then without end.
_OUTWARD = np.concatenate([np.arange(0.25, 5, 0.25), 5 * 1.2 ** np.arange(14), 64 * 4.0 ** np.arange(10)])
_ROUGHLY_OUTWARD = np.concatenate([[1, 2, 3], 4.5 * 2.0 ** np.arange(4), 64 * 32.0 ** np.arange(4)])


class RegressionSamples(Samples):
    design: "RegressionDesign"

    def __init__(self, design: "RegressionDesign", drawn: Arrays, replications: range, value: float) -> None:
        """`value` is tested at once, since its constrained maximum is one more start for the full one."""
        self.design, self.replications, self.value = design, replications, value
        self.responses = np.ascontiguousarray(drawn["response"])
        self.covariates = np.ascontiguousarray(drawn.get("covariates", design.covariates))
        everyone = np.arange(len(self.responses))
        self.maxima = self.maximise(everyone, np.full(len(everyone), np.nan))
        if not np.isnan(value):
            self.at_value = self.constrain(everyone, np.full(len(everyone), value))
            self.improve(everyone, self.at_value)
        self._describe()

    def maximise(self, rows: Array, values: Array, hints: Array | None = None) -> Array:
        design, out = self.design, np.full((len(rows), len(self.design.names) + MODES + 3), np.nan)
        plan = design.plans[int(not np.isnan(values).all())]
        hints = out[:0] if hints is None else hints
        inference.maximise_all(
            design.model, design.work, plan, self.responses, self.covariates, rows, values, hints, out
        )
        return out

    def constrain(self, rows: Array, values: Array) -> Array:
        if len(self.design.plans[1].candidates) == 1:
            return self.maximise(rows, values)
        hints = self.maxima[rows]
        hints[:, self.design.model.interest] = values
        return self.maximise(rows, values, hints)

    def improve(self, rows: Array, constrained: Array) -> None:
        """Search again from each constrained maximum that is higher than the full one."""
        higher = (constrained[:, LEVEL] > self.maxima[rows, LEVEL] + 1e-9) & (constrained[:, STATUS] != Status.FAILED)
        if higher.any():
            self.maxima[rows[higher]] = self.maximise(rows[higher], np.full(higher.sum(), np.nan), constrained[higher])
            self._describe()

    def _describe(self) -> None:
        design = self.design
        observed, expected, resolution = np.empty((3, len(self.maxima)))
        inference.describe_all(
            design.model,
            design.work,
            design.plans[0].free,
            design.moments,
            self.responses,
            self.covariates,
            self.maxima,
            (observed, expected, resolution),
        )
        self.errors = {"observed": np.sqrt(observed), "expected": np.sqrt(expected)}
        # The rounding error of each sample's log likelihood.
        self.noise = resolution * np.sqrt(design.cell.n)
        self.window = precision.window(self.noise, _WINDOW)
        self.status = self.maxima[:, STATUS].astype(np.int8)
        self.ancillary = expected / observed if design.has_information else observed * 0
        # If the interest parameter was still moving when the likelihood had settled, it is at its edge.
        moving = (self.status == Status.BOUNDARY) & (np.abs(self.maxima[:, DRIFT]) > 1e-4)
        edge = design.model.bounds[design.model.interest, (self.maxima[:, DRIFT] > 0).astype(int)]
        self.estimate = np.where(moving, edge, self.estimates[design.interest])

    @property
    def domain(self) -> list[list[float]]:
        return [self.design.model.bounds[self.design.model.interest].tolist()]

    @property
    def estimates(self) -> Arrays:
        found = self.maxima[:, STATUS] != Status.FAILED
        return self.design.parameters(np.where(found[:, None], self.maxima, np.nan))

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
        covariates = np.broadcast_to(self.covariates, (len(self.responses), *self.covariates.shape[1:]))
        return {name: covariates[rows, index] for index, name in enumerate(self.design.columns)}

    def data(self, rows: slice) -> Arrays:
        return {self.design.family.response: self.responses[rows], **self.columns(rows)}

    def test(self, values: Array | float, rows: Rows = slice(None)) -> "RegressionTest":
        return RegressionTest(self, values, rows)

    def wald(self, kind: str) -> tuple[Array, Array]:
        return self.estimate, self.errors[kind]

    def survey(self, method: Method, alpha: float) -> tuple[Fit, Scan]:
        lower, upper = self.design.model.bounds[self.design.model.interest]
        centre, error = self.estimates[self.design.interest][:, None], self.errors["observed"][:, None]
        # Without a standard error, the estimate's own size sets the steps.
        error = np.where(np.isnan(error), np.abs(centre) / 20 + (centre == 0), error)
        outward = _ROUGHLY_OUTWARD if method.rough else _OUTWARD
        parts = [centre]
        for sign, room in ((-1, centre - lower), (1, upper - centre)):
            # Steps shrink toward a finite edge.
            squeezed = -room * np.expm1(-np.minimum(error * outward / room, 20))
            parts.append(centre + sign * np.where(np.isfinite(room), squeezed, error * outward))
        modes = self.maxima[:, len(self.design.names) : LEVEL]
        modes = np.where(np.abs(modes - centre) > 0.1 * error, modes, np.nan)
        parts += [modes + step * error for step in ((0,) if method.rough else (-4, -2, -1, 0, 1, 2, 4))]
        # The way back from an edge lies among the values that the search starts from.
        others = np.unique(self.design.plans[0].candidates[:, self.design.model.interest])
        others = np.append(others, np.linspace(lower, upper, 18) if np.isfinite(upper - lower) else [])
        parts.append(np.tile(others[:: len(others) // (4 if method.rough else 60) + 1], (len(centre), 1)))
        values = np.concatenate(parts, axis=1)
        rows, columns = np.nonzero((values > lower) & (values < upper) & np.isfinite(centre))
        return self, Scan(rows, values[rows, columns], np.full(len(rows), lower), np.full(len(rows), upper))


class RegressionTest(Test):
    fit: RegressionSamples

    @cached_property
    def _indices(self) -> Array:
        return np.arange(len(self.fit.responses))[self.rows]

    @cached_property
    def constrained(self) -> Array:
        if np.ndim(self.values) == 0 and self.values == self.fit.value:
            return np.asarray(self.fit.at_value[self.rows])
        return self.fit.constrain(self._indices, self.values * np.ones(len(self._indices)))

    @cached_property
    def status(self) -> Array:
        return np.maximum(self.fit.status[self.rows], self.constrained[:, STATUS].astype(np.int8))

    @cached_property
    def root(self) -> Array:
        drop = np.maximum(self.fit.maxima[self.rows, LEVEL] - self.constrained[:, LEVEL], 0)
        return np.where(self.status == Status.FAILED, np.nan, np.copysign(np.sqrt(2 * drop), self.offset))

    @cached_property
    def _determinants(self) -> Array:
        fit, design = self.fit, self.fit.design
        size, out = len(design.names), np.empty(len(self._indices))
        inference.depart_all(
            design.model,
            design.work,
            (design.plans[0].free, design.plans[1].free),
            (fit.responses, fit.covariates, self._indices),
            (fit.maxima, np.ascontiguousarray(self.constrained)),
            (np.empty((size, design.cell.n)), np.empty((2, size, size + 1))),
            out,
        )
        return out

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
        fit, design = self.fit, self.fit.design
        shape = (design.options.bootstrap_size, design.cell.n)
        for row, theta, status in zip(self._indices, self.constrained, self.status, strict=True):
            if status == Status.FAILED:
                yield np.empty(0)
                continue
            errors = design.law.draw(design.streams.generator("bootstrap", fit.replications[row]), shape)
            values = {
                **design.cell.values,
                **fit.columns(row),
                **design.parameters(theta),
            }
            drawn = {
                "response": design.family.fitted.respond(values, errors),
                "covariates": fit.covariates[row % len(fit.covariates), None],
            }
            value = float(theta[design.model.interest])
            yield RegressionSamples(design, drawn, range(shape[0]), value).test(value).root
