"""A regression's likelihood as the profile fitter's kernels call it. `profile/hooks.py` says what each method does."""

import math
from typing import NamedTuple

from covercube.distributions.base import Moments
from covercube.families.profile.hooks import Batch
from covercube.families.profile.normal_equations import NormalEquations
from covercube.families.regression.canonical import Directions, canonical, fix_directions_at_fit
from covercube.families.regression.information import InformationWorkspace, fisher_information
from covercube.families.regression.likelihood import (
    WhitenedLikelihood,
    derivatives,
    gauss_newton,
    log_likelihood,
    response_rounding,
    standardise,
)
from covercube.families.regression.starts import Starts, start_from_all_rows, starts_from_subsets
from covercube.families.regression.workspace import KINK_WIDTH
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import kernel
from covercube.numerics.linear import copy
from covercube.numerics.records import record


@record
class CompiledRegression(NamedTuple):
    model: WhitenedLikelihood
    # Those of the errors, and those of normal errors.
    moments: Moments
    normal_moments: Moments
    information_workspace: InformationWorkspace
    directions: Directions
    starts: Starts

    def load(self, batch: Batch, row: int, is_first: bool) -> None:
        inputs = self.model.inputs
        copy(batch.data[row, 0], inputs.response)
        if is_first or len(batch.covariates) > 1:
            own = batch.covariates[row if len(batch.covariates) > 1 else 0]
            for column in range(len(own)):
                copy(own[column], inputs.covariates[column])

    def evaluate(self, theta: Array) -> float:
        return log_likelihood(self.model, theta)

    def differentiate(self, theta: Array, gradient: Array, information: Array) -> None:
        derivatives(self.model, theta, gradient, information)

    def metric(self, free: Array, out: Array) -> None:
        gauss_newton(self.model.errors.slopes, free, out)

    def expected_information(self, theta: Array, out: Array) -> None:
        fisher_information(self.model, self.moments, self.information_workspace, out)

    def reference_information(self, out: Array) -> None:
        fisher_information(self.model, self.normal_moments, self.information_workspace, out)

    def resolution(self) -> float:
        return response_rounding(self.model)

    def rounding(self) -> float:
        return response_rounding(self.model) * math.sqrt(len(self.model.errors.z))

    def fix_directions(self, information: Array) -> None:
        fix_directions_at_fit(self.model, self.directions, information)

    def canonical_parameter(self, theta: Array, phi: Array, phi_theta: Array) -> None:
        canonical(self.model, self.directions, phi, phi_theta)

    def fit_start(self, equations: NormalEquations, theta: Array) -> float:
        return start_from_all_rows(self.model, self.starts, equations, theta)

    def fit_subsets(
        self, equations: NormalEquations, best: Array, subsets: Array, starts: Array, logliks: Array
    ) -> int:
        return starts_from_subsets(self.model, self.starts, equations, best, subsets, starts, logliks)

    def relax(self, kink_width: float, margin: float) -> None:
        self.model.constants[KINK_WIDTH] = kink_width


@kernel
def terms_at(likelihood: WhitenedLikelihood, thetas: Array, out: Array) -> None:
    """Fill each row of `out` with the buffer of Terms at one θ, for the current sample."""
    for index in range(len(thetas)):
        standardise(likelihood, thetas[index])
        copy(likelihood.terms.buffer, out[index])
