"""Independent draws of the errors given the residuals' configuration, by rejection under a bound that is checked."""

import math

import numpy as np

from covercube.errors import RunError
from covercube.families.regression.pivots import Noise, Pivots, Proposal
from covercube.numerics.arrays import Array

_PILOT = 2**15
# The highest ratios of the pilot are improved by a random search, in steps of these sizes.
_SEARCHED = 128
_STEP_SIZES = np.repeat([1.0, 0.5, 0.2, 0.1, 0.03], 40)
_MARGIN = math.log(1.25)
_LEAST_ACCEPTED = 2e-4
_MOST_AT_ONCE = 2**16
_BINS = "Use [ancillary] edges in place of like."


class Sampler:
    """A rejection sampler. Its bound on the density ratio is found by a pilot sample and a random search."""

    def __init__(self, proposal: Proposal) -> None:
        self._proposal = proposal
        generator = np.random.default_rng(0)
        points = self._points(generator, _PILOT)
        ratios = proposal.log_ratios(points)
        self.log_bound = self._highest_ratio(points[np.argsort(ratios)[-_SEARCHED:]], generator) + _MARGIN
        self.accepted_share = float(np.exp(ratios - self.log_bound).mean())
        if not self.accepted_share > _LEAST_ACCEPTED:
            raise RunError(
                f"samples like these data cannot be drawn: fewer than 1 in {1 / _LEAST_ACCEPTED:,.0f} proposals would "
                f"be accepted, as with many coefficients under heavy tails. {_BINS}"
            )

    def _points(self, generator: np.random.Generator, count: int) -> Array:
        return self._proposal.points(Noise.random(generator, count, self._proposal.pivots.dimension))

    def _highest_ratio(self, points: Array, generator: np.random.Generator) -> float:
        """Return the highest log ratio that is found from these points."""
        ratios = self._proposal.log_ratios(points)
        for size in _STEP_SIZES / math.sqrt(points.shape[1]):
            trials = points + size * generator.standard_normal(points.shape) @ self._proposal.root.T
            found = self._proposal.log_ratios(trials)
            points = np.where((found > ratios)[:, None], trials, points)
            ratios = np.maximum(found, ratios)
        return float(ratios.max())

    def errors(self, generator: np.random.Generator, count: int) -> Array:
        accepted: list[Array] = []
        while (lacking := count - sum(len(part) for part in accepted)) > 0:
            points = self._points(generator, min(math.ceil(1.1 * (lacking + 8) / self.accepted_share), _MOST_AT_ONCE))
            excess = self._proposal.log_ratios(points) - self.log_bound
            if not excess.max() <= 0:
                raise RunError(
                    "the bound of the sampler for [ancillary] like has failed, so its draws would be biased, and the "
                    f"run stops. That can happen under very heavy tails, or with tied data. {_BINS}"
                )
            accepted.append(points[generator.random(len(points)) < np.exp(excess)])
        return self._proposal.pivots.errors(np.concatenate(accepted)[:count])


def normal_errors(pivots: Pivots, generator: np.random.Generator, count: int) -> Array:
    """Draw such errors under a normal law. Then b is standard normal, and s²|a|² is χ²(n - p) apart from it."""
    points = generator.standard_normal((count, pivots.p))
    if pivots.has_scale:
        squares = generator.chisquare(len(pivots.basis) - pivots.p, count) / (
            pivots.configuration @ pivots.configuration
        )
        points = np.column_stack([points, np.log(squares) / 2])
    return pivots.errors(points)
