"""A family's likelihood, with ψ held or free, as the objective that `fitting` maximises."""

import math
from typing import NamedTuple

from covercube.families.profile.constraint import Constraint, approach, is_formula_held, meet, restrict
from covercube.families.profile.hooks import Likelihood, fit_start, fit_subsets, relax, resolution
from covercube.families.profile.normal_equations import NormalEquations
from covercube.fitting.objective import differentiate, evaluate, metric, rounding
from covercube.numerics.arrays import Array
from covercube.numerics.records import record

# Past this resolution a scale has shrunk to the rounding error of its response, as on the way to l = +inf.
_COLLAPSED = 2e-3


@record
class ConstrainedLikelihood(NamedTuple):
    """`fitting/objective.py` says what each method does.

    A maximum may lie on a constraint: where a mean reaches 0, or where the pivot reaches a bound. While it is smoothed,
    l then gains `barrier` × the log of the pivot's distance from each finite bound.
    """

    likelihood: Likelihood
    constraint: Constraint
    equations: NormalEquations
    # Each row lists observations that a further start fits closely. A short list repeats its last.
    subsets: Array
    # Whether a maximum can lie on such a constraint.
    needs_barrier: bool
    # The size of what stands inside min, max or abs; 0 without a kink.
    kink_scale: float
    # An array of one.
    barrier: Array
    # The numbers of all the parameters; and scratch space for a gradient that is not needed.
    everything: Array
    unused_gradient: Array

    def evaluate(self, theta: Array) -> float:
        constraint = self.constraint
        if not meet(constraint, theta):
            return -math.inf
        loglik = evaluate(self.likelihood, theta)
        if self.barrier[0]:
            for edge in constraint.bounds[constraint.pivot]:
                if math.isfinite(edge):
                    loglik += self.barrier[0] * math.log(abs(theta[constraint.pivot] - edge))
        return loglik

    def differentiate(self, theta: Array, gradient: Array, information: Array) -> None:
        differentiate(self.likelihood, theta, gradient, information)
        if self.barrier[0]:
            pivot = self.constraint.pivot
            for edge in self.constraint.bounds[pivot]:
                gradient[pivot] += self.barrier[0] / (theta[pivot] - edge)
                information[pivot, pivot] += self.barrier[0] / (theta[pivot] - edge) ** 2
        restrict(self.constraint, gradient, information, True)

    def metric(self, free: Array, out: Array) -> None:
        # A pivot that follows the free parameters adds its own row and column to theirs.
        metric(self.likelihood, self.everything if is_formula_held(self.constraint) else free, out)
        restrict(self.constraint, self.unused_gradient, out, False)

    def refine(self, theta: Array) -> float:
        if not approach(self.constraint, theta):
            return -math.inf
        loglik = fit_start(self.likelihood, self.equations, theta)
        # Least squares keeps a formula constant only to first order.
        return evaluate(self, theta) if is_formula_held(self.constraint) else loglik

    def restart(self, best: Array, starts: Array, scores: Array) -> int:
        if not len(self.subsets):
            return 0
        meet(self.constraint, best)
        count = fit_subsets(self.likelihood, self.equations, best, self.subsets, starts, scores)
        if is_formula_held(self.constraint):
            for index in range(count):
                scores[index] = evaluate(self, starts[index])
        return count

    def smooth(self, share: float) -> bool:
        margin = share if self.needs_barrier else 0.0
        self.barrier[0] = margin if is_formula_held(self.constraint) else 0.0
        if self.needs_barrier or self.kink_scale > 0:
            relax(self.likelihood, share * self.kink_scale, margin)
            return True
        return False

    def has_implicit_constraints(self) -> bool:
        return self.needs_barrier

    def rounding(self) -> float:
        return rounding(self.likelihood)

    def is_degenerate(self) -> bool:
        return resolution(self.likelihood) > _COLLAPSED
