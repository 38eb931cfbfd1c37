"""The likelihood as the profile fitter's kernels call it. `profile/hooks.py` says what each method does."""

import math
from typing import NamedTuple

import numpy as np

from covercube.families.likelihood.canonical import canonical, fix_directions_at_fit
from covercube.families.likelihood.likelihood import (
    call_on_part,
    derivatives,
    fisher_information,
    load_sample,
    log_likelihood,
    positive_information,
    predict,
    row_rounding,
)
from covercube.families.likelihood.starts import WorkingProblem, fit_goals
from covercube.families.likelihood.workspace import EXTRA, KINK_WIDTH, PREDICTORS, RESPONSE_ROW, RowLikelihood
from covercube.families.profile.hooks import Batch
from covercube.families.profile.normal_equations import NormalEquations
from covercube.fitting.outliers import REWEIGHTINGS, REWEIGHTINGS_FROM_SUBSET, SHRINKAGE_FROM_SUBSET
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper, kernel
from covercube.numerics.linear import copy, fill
from covercube.numerics.records import record

# The weight of the observations that a start is to fit closely, where the others have 1.
_EMPHASIS = 1e6


@record
class CompiledRows(NamedTuple):
    model: RowLikelihood
    working: WorkingProblem
    # Scratch space for `positive_information`.
    weights: Array
    # J(θ̂), laid out as `model.slopes` is.
    fitted_slopes: Array

    def load(self, batch: Batch, row: int, is_first: bool) -> None:
        load_sample(self.model, batch, row, is_first)

    def evaluate(self, theta: Array) -> float:
        return log_likelihood(self.model, theta)

    def differentiate(self, theta: Array, gradient: Array, information: Array) -> None:
        derivatives(self.model, theta, gradient, information)

    def metric(self, free: Array, out: Array) -> None:
        positive_information(self.model, self.weights, out)

    def expected_information(self, theta: Array, out: Array) -> None:
        fisher_information(self.model, theta, out)

    def reference_information(self, out: Array) -> None:
        positive_information(self.model, self.weights, out)

    def resolution(self) -> float:
        return row_rounding(self.model)

    def rounding(self) -> float:
        return row_rounding(self.model) * math.sqrt(self.model.rows.shape[1])

    def fix_directions(self, information: Array) -> None:
        fix_directions_at_fit(self.model, information, self.fitted_slopes)

    def canonical_parameter(self, theta: Array, phi: Array, phi_theta: Array) -> None:
        canonical(self.model, self.fitted_slopes, theta, phi, phi_theta)

    def fit_start(self, equations: NormalEquations, theta: Array) -> float:
        fit_goals(self.model, self.working, equations, theta, 1.0, REWEIGHTINGS)
        return log_likelihood(self.model, theta)

    def fit_subsets(
        self, equations: NormalEquations, best: Array, subsets: Array, starts: Array, logliks: Array
    ) -> int:
        for index, rows in enumerate(subsets):
            for row in rows:
                self.working.emphasis[row] = _EMPHASIS
            start = starts[index]
            copy(best, start)
            fit_goals(self.model, self.working, equations, start, SHRINKAGE_FROM_SUBSET, REWEIGHTINGS_FROM_SUBSET)
            logliks[index] = log_likelihood(self.model, start)
            fill(self.working.emphasis, 1.0)
        return len(subsets)

    def relax(self, kink_width: float, margin: float) -> None:
        for span in self.model.spans:
            span[KINK_WIDTH] = kink_width
        _move_counts(self.model, margin)


@helper
def _move_counts(likelihood: RowLikelihood, margin: float) -> None:
    """Put each count that is 0, or its largest, this far inside, so that no mean is drawn to the end of its range.

    Rounding first undoes any earlier move.
    """
    counts = likelihood.rows[RESPONSE_ROW]
    for part in likelihood.parts:
        if part.is_discrete:
            for i in range(part.start, part.stop):
                count = np.rint(counts[i])
                counts[i] = count
                if count == 0.0:
                    counts[i] += margin
                if count == likelihood.predictors[EXTRA, i]:
                    counts[i] -= margin


@kernel
def predictors_at(likelihood: RowLikelihood, batch: Batch, thetas: Array, out: Array) -> None:
    """Fill `out` with the predictors of the first sample at each θ."""
    load_sample(likelihood, batch, 0, True)
    for index in range(len(thetas)):
        predict(likelihood, thetas[index])
        for k in range(PREDICTORS):
            copy(likelihood.predictors[k], out[index, k])


@kernel
def law_totals(likelihood: RowLikelihood, batch: Batch, thetas: Array, saturated: Array, constant: Array) -> None:
    """For each sample at its own θ, add up the saturated model's l without its constant, and that constant."""
    no_output = likelihood.expected.rows
    for row in range(len(thetas)):
        load_sample(likelihood, batch, row, row == 0)
        predict(likelihood, thetas[row])
        for index, part in enumerate(likelihood.parts):
            saturated[row] += call_on_part(likelihood, part.saturated, index, thetas[row], no_output)
            constant[row] += call_on_part(likelihood, part.constant, index, thetas[row], no_output)
