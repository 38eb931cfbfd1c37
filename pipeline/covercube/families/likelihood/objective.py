"""The likelihood as an objective for `fitting`, with or without its constraint.

A maximum may lie on a wall, where a mean reaches 0 or the constraint can no longer be met. `smooth` then keeps the
ascent off it, by moving each count a little from its limit and by a barrier on the pivot's bounds.
"""

import math
from typing import NamedTuple

import numpy as np

from covercube.families.likelihood.constraint import Constraint, approach, is_curved, meet, restrict
from covercube.families.likelihood.likelihood import derivatives, log_likelihood, natural_metric, predict, resolution
from covercube.families.likelihood.scoring import Scoring, fit_goals
from covercube.families.likelihood.workspace import CORNER_WIDTH, EXTRA, RESPONSE_ROW, Likelihood
from covercube.fitting.outliers import REWEIGHTINGS, REWEIGHTINGS_FROM_SUBSET, SHRINKAGE_FROM_SUBSET
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper
from covercube.numerics.linear import copy, fill
from covercube.numerics.records import record

# Past this resolution a spread has shrunk to the rounding error of its response, as on the way to l = +inf.
_COLLAPSED = 2e-3
_EMPHASIS = 1e6


@record
class LikelihoodObjective(NamedTuple):
    likelihood: Likelihood
    constraint: Constraint
    scoring: Scoring
    # Each row lists observations that a further start fits closely. A short list repeats its last.
    subsets: Array
    is_walled: bool
    # The size of what stands inside min, max or abs; 0 without a kink.
    kink_scale: float
    # The barrier's weight, as an array of one.
    barrier: Array

    def evaluate(self, theta: Array) -> float:
        return _evaluate(self, theta)

    def differentiate(self, theta: Array, gradient: Array, information: Array) -> None:
        derivatives(self.likelihood, theta, gradient, information)
        if is_curved(self.constraint):
            pivot = self.constraint.pivot
            if self.barrier[0]:
                for edge in self.constraint.bounds[pivot]:
                    gradient[pivot] += self.barrier[0] / (theta[pivot] - edge)
                    information[pivot, pivot] += self.barrier[0] / (theta[pivot] - edge) ** 2
            restrict(self.constraint, gradient, information, True)

    def metric(self, free: Array, out: Array) -> None:
        natural_metric(self.likelihood, self.scoring.weights, out)
        if is_curved(self.constraint):
            restrict(self.constraint, self.scoring.right, out, False)

    def refine(self, theta: Array) -> float:
        return refined(self, theta, 1.0, REWEIGHTINGS)

    def restart(self, best: Array, starts: Array, scores: Array) -> int:
        for index, rows in enumerate(self.subsets):
            for row in rows:
                self.scoring.emphasis[row] = _EMPHASIS
            copy(best, starts[index])
            scores[index] = refined(self, starts[index], SHRINKAGE_FROM_SUBSET, REWEIGHTINGS_FROM_SUBSET)
            fill(self.scoring.emphasis, 1.0)
        return len(self.subsets)

    def smooth(self, share: float) -> bool:
        for span in self.likelihood.spans:
            span[CORNER_WIDTH] = share * self.kink_scale
        if self.is_walled:
            self.barrier[0] = share
            _move_counts(self.likelihood, share)
        return self.is_walled or self.kink_scale > 0

    def has_walls(self) -> bool:
        return self.is_walled

    def rounding(self) -> float:
        return noise(self.likelihood)

    def is_degenerate(self) -> bool:
        return resolution(self.likelihood) > _COLLAPSED


@helper
def noise(likelihood: Likelihood) -> float:
    """The rounding error of the log likelihood."""
    return resolution(likelihood) * math.sqrt(likelihood.rows.shape[1])


@helper
def _evaluate(objective: LikelihoodObjective, theta: Array) -> float:
    constraint = objective.constraint
    if not meet(constraint, theta):
        return -math.inf
    predict(objective.likelihood, theta)
    level = log_likelihood(objective.likelihood, theta)
    if objective.barrier[0] and is_curved(constraint):
        for edge in constraint.bounds[constraint.pivot]:
            if math.isfinite(edge):
                level += objective.barrier[0] * math.log(abs(theta[constraint.pivot] - edge))
    return level


@helper
def refined(objective: LikelihoodObjective, theta: Array, shrinkage: float, reweightings: np.int64) -> float:
    if not approach(objective.constraint, theta):
        return -math.inf
    fit_goals(objective.likelihood, objective.constraint, objective.scoring, theta, shrinkage, reweightings)
    return _evaluate(objective, theta)


@helper
def _move_counts(likelihood: Likelihood, share: float) -> None:
    """Put each count that is 0, or its largest, this far inside. Rounding first undoes any earlier move."""
    counts = likelihood.rows[RESPONSE_ROW]
    for part in likelihood.parts:
        if part.is_discrete:
            for i in range(part.start, part.stop):
                count = np.rint(counts[i])
                counts[i] = count
                if count == 0.0:
                    counts[i] += share
                if count == likelihood.predictors[EXTRA, i]:
                    counts[i] -= share
