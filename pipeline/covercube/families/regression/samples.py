"""What regression samples have however they are fitted: their data, and least squares where the mean is linear."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from covercube.errors import listing
from covercube.families.profile.samples import ProfileSamples, ProfileTest
from covercube.families.regression.design import RegressionDesign
from covercube.families.regression.exact import Configurations
from covercube.fitting.least_squares import LeastSquares
from covercube.fitting.status import Status
from covercube.methods import sandwich
from covercube.methods.base import Method, Pieces, Rows
from covercube.methods.capabilities import EXACT_LAW, ExactTest, LeastSquaresFit, LeastSquaresTest
from covercube.numerics.arrays import Array, Arrays

# Robust errors get a warning if they cannot see this share of the estimate's variance.
_UNSEEN = 0.01
# Beyond this share, their intervals cover less than 90% where they claim 95%.
_MOSTLY_UNSEEN = 0.3
_FEW_CLUSTERS = 5


class RegressionSamples(ProfileSamples, LeastSquaresFit):
    """Fitted samples of a regression. A subclass finds their maxima."""

    design: RegressionDesign

    @property
    def responses(self) -> Array:
        return self.drawn["response"]

    def columns(self, rows: slice | int) -> Arrays:
        return self.design.columns_of(self.drawn, rows)

    @property
    def varying_columns(self) -> Arrays:
        """The covariates, with a row for each sample only if the fitted model's covariates are redrawn."""
        return self.columns(slice(None) if self.design.is_redrawn else slice(1))

    @cached_property
    def least_squares(self) -> LeastSquares:
        design = self.design
        scale = design.scale_by_weights(self.varying_columns)
        responses = self.less_offset() / scale if np.any(scale != 1) else self.less_offset()
        regressors = design.regressors(self.varying_columns, scale) if design.is_redrawn else design.typical_regressors
        return design.least_squares(regressors, responses)

    @property
    def bootstrap_size(self) -> int:
        return self.design.options.bootstrap_size

    def wild_generators(self) -> Callable[[int], np.random.Generator]:
        rewind = self.design.streams.by_replication("wild bootstrap")
        return lambda row: rewind(self.replications[row])

    @cached_property
    def configurations(self) -> Configurations:
        return Configurations(self)

    def solve(self, method: Method, alpha: float) -> Pieces | None:
        return self.configurations.sets(alpha) if method.need is EXACT_LAW else super().solve(method, alpha)

    def test(self, values: Array | float, rows: Rows = slice(None)) -> "RegressionTest":
        return RegressionTest(self, values, rows)

    def less_offset(self) -> Array:
        """Return the responses, less the part of a linear mean that has no parameter."""
        terms = self.design.model.linear_mean
        assert terms is not None
        offset = terms.rest.evaluate(self.design.values | self.varying_columns)
        return self.responses - offset if offset.any() else self.responses

    def chosen_ancillary(self) -> Array:
        """Compute the ancillary that the design's options name."""
        name = self.design.options.ancillary
        if name == "robust_ratio":
            robust = sandwich.cr1(self) if self.design.clusters else sandwich.hc1(self)
            return np.asarray(robust.error / self.least_squares.standard_error)
        if name == "leverage":
            return np.asarray(self.least_squares.regressors.leverage.max(axis=1) * np.ones(len(self.responses)))
        observed, expected = self.errors
        # An infinite expected information makes the ratio 0.
        ratio = (expected / observed) ** 2 if self.design.has_information else 0.0 * observed
        return np.where(self.status == Status.OK, ratio, np.nan)

    def robust_doubts(self) -> list[str]:
        clusters = self.design.clusters
        doubts = []
        if clusters and clusters.count < _FEW_CLUSTERS:
            doubts.append(f"With {clusters.count} clusters, every clustered interval is rough, and CR1 is too short.")
        if clause := self._unseen_variance(_UNSEEN):
            doubts.append(
                f"{clause}. Residuals cannot show that part, so robust intervals are too short, or have no answer."
            )
        return doubts

    def robust_refusal(self) -> str | None:
        is_unseen = self.design.model.is_about_coefficients(self.design.interest) and self._unseen_variance(
            _MOSTLY_UNSEEN
        )
        return "no set is given, since it would be far too short" if is_unseen else None

    def _unseen_variance(self, least: float) -> str:
        """Write a clause on the share of the estimate's variance that no residual shows, if it is above `least`."""
        design = self.design
        regressors = self.least_squares.regressors
        if design.is_redrawn or not (share := float(regressors.unseen_share[0])) > least:
            return ""
        if design.clusters:
            cause = f'single clusters of "{design.model.cluster}", as when only one is treated'
        else:
            cause = f"row {listing(np.sort(design.row_numbers[np.isnan(regressors.slack[0])]))}, with a leverage of 1"
        return f"{100 * share:.0f}% of the variance of {design.interest.name} rests on {cause}"


class RegressionTest(ProfileTest, ExactTest, LeastSquaresTest):
    """A profile's test, with the exact p-value of a linear regression."""

    fit: RegressionSamples

    def exact_p_value(self) -> Array:
        return self.fit.configurations.p_values(self.row_numbers, self.values)
