"""Fitted regression samples, and their evidence against a value of the interest parameter."""

import numpy as np

from covercube.families.profile import LEAST_WINDOW
from covercube.families.regression.batches import Batch
from covercube.families.regression.drawn import DrawnSamples
from covercube.families.regression.fitter import RegressionFitter
from covercube.fitting.edges import courses, inward, limits
from covercube.fitting.maxima import Maxima
from covercube.fitting.status import Status
from covercube.methods.base import Fit, Method, Scan
from covercube.numerics import precision
from covercube.numerics.arrays import Array, Arrays


class RegressionSamples(DrawnSamples):
    design: RegressionFitter

    def __init__(self, design: RegressionFitter, drawn: Arrays, replications: range, value: float) -> None:
        self.design = design
        self.replications = replications
        lower, upper = design.bounds[design.interest_index].tolist()
        self.bounds = (lower, upper)
        self.ends = design.model.ends(design.interest)
        self.responses = np.ascontiguousarray(drawn["response"])
        self.covariates = np.ascontiguousarray(drawn.get("covariates", design.covariates))
        self.batch = Batch(self.responses, self.covariates)
        self.fit_all(value)

    def maximise(self, rows: Array, hints: Array | None = None) -> Maxima:
        return self.design.maximise(
            self.batch, rows, hints=hints if hints is None else inward(hints, self.design.bounds)
        )

    def constrain(self, rows: Array, values: Array) -> Maxima:
        """Where there are several starts, the full maximum is one more."""
        hints = None
        if len(self.design.constrained_plan.search.candidates) > 1:
            hints = self.maxima.parameters[rows]
            hints[:, self.design.interest_index] = values
        return self.design.maximise(self.batch, rows, values, hints)

    def ascend(self, values: Array | None, starts: Array) -> Maxima:
        if values is not None:
            starts[:, self.design.interest_index] = values
        rows = np.zeros(len(starts), int)
        return self.design.maximise(self.batch, rows, values, inward(starts, self.design.bounds), is_local=True)

    @property
    def last_interest(self) -> float:
        return float(self.maxima.parameters[0, self.design.interest_index])

    def describe(self) -> None:
        design = self.design
        points = self.maxima.parameters
        self.status = self.maxima.status
        course = courses(self.maxima, design.bounds)
        edges = limits(points, course, design.bounds)
        held = course != 0
        is_regular = self.status == Status.OK
        # Nuisance parameters on bounds that the model declares leave the information of the others.
        on_declared = held & (edges[:, :, None] == design.declared_ends).any(axis=2)
        has_errors = is_regular | (
            held.any(axis=1) & (held == on_declared).all(axis=1) & ~held[:, design.interest_index]
        )
        described = np.where(has_errors[:, None], points, np.nan)
        observed, expected, _, resolution = design.describe(self.batch, np.arange(len(points)), described, held)
        self.errors = {"observed": np.sqrt(observed), "expected": np.sqrt(expected)}
        # The rounding error of each sample's log likelihood.
        self.noise = resolution * np.sqrt(design.cell.n)
        self.window = precision.window(self.noise, LEAST_WINDOW)
        ratio = expected / observed if design.has_information else np.where(np.isnan(observed), np.nan, 0.0)
        self.ancillary = self.chosen_ancillary(np.where(is_regular, ratio, np.nan))
        is_found = self.status != Status.FAILED
        self._parameters = np.where(is_found[:, None], np.where(on_declared, edges, points), np.nan)
        self.estimate = np.where(is_found, edges[:, design.interest_index], np.nan)

    @property
    def estimates(self) -> Arrays:
        return self.design.parameters(self._parameters.copy())

    def named(self, theta: Array) -> Arrays:
        return self.design.parameters(theta)

    def doubts(self) -> list[str]:
        return self.rounding_doubts(self.noise, self.design.basis.magnification if self.design.basis else 1.0)

    def survey(self, method: Method, alpha: float) -> tuple[Fit, Scan]:
        design = self.design
        centre = np.where(self.status == Status.FAILED, np.nan, self.maxima.parameters[:, design.interest_index])
        error = self.errors["observed"]
        # Without a standard error, the estimate's own size sets the steps.
        error = np.where(np.isnan(error), np.where(centre == 0, 1, np.abs(centre) / 20), error)
        plan = design.full_plan
        if design.model.is_large and len(plan.search.candidates) == 1 and not len(plan.objective.subsets):
            return self, self.scan(self.until_rejected(method, alpha, centre, error))
        starts = plan.search.candidates[:, design.interest_index]
        return self, self.scan(self.everywhere(method, centre, error, self.maxima.modes, starts))

    def determinants(self, rows: Array, constrained: Maxima) -> Array:
        return self.design.departures(self.batch, rows, self.maxima, constrained)

    def score_roots(self, rows: Array, constrained: Maxima) -> Array:
        points = np.where(constrained.status[:, None] == Status.FAILED, np.nan, constrained.parameters)
        held = courses(constrained, self.design.bounds) != 0
        held[:, self.design.interest_index] = False
        described = self.design.describe(self.batch, rows, points, held)
        return np.asarray(described.slope * np.sqrt(described.expected))

    def refit(self, drawn: Arrays, value: float) -> "RegressionSamples":
        return RegressionSamples(self.design, drawn, range(len(drawn["response"])), value)
