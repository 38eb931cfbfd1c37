"""What the search asks of the function that it maximises.

An objective is a named tuple of numbers and arrays. Its class has a method for each hook below, written as Numba can
compile it, with the same arguments. The first three are required. Compiled code calls `evaluate(objective, theta)`,
and Numba puts the method of the objective's class in its place.
"""

from typing import Any

from covercube.numerics.arrays import Array
from covercube.numerics.compiling import hook

Objective = Any


@hook
def evaluate(objective: Objective, theta: Array) -> float:
    """Return the log likelihood at θ, or -inf. It may move a parameter that is not free, to meet a constraint.

    The other hooks describe the point that was evaluated last.
    """
    raise NotImplementedError


@hook
def differentiate(objective: Objective, theta: Array, gradient: Array, information: Array) -> None:
    """Fill in the gradient, and minus the matrix of second derivatives."""
    raise NotImplementedError


@hook
def metric(objective: Objective, free: Array, out: Array) -> None:
    """Fill out[free, free] with a positive definite matrix of about the information's size."""
    raise NotImplementedError


@hook
def refine(objective: Objective, theta: Array) -> float:
    """Move a start's parameters to their best values where those are easy to find, and score it."""
    return evaluate(objective, theta)


@hook
def restart(objective: Objective, best: Array, starts: Array, scores: Array) -> int:
    """Fill in further starts and their scores, given the best point so far. Returns how many."""
    return 0


@hook
def smooth(objective: Objective, share: float) -> bool:
    """Round off any kinks over this share of their scale, until 0 restores them. Returns whether there are any."""
    return False


@hook
def has_implicit_constraints(objective: Objective) -> bool:
    """Tell whether the parameter space has constraints beside the bounds, as when a mean must stay positive.

    `smooth` then adds a barrier, which keeps the ascent inside them.
    """
    return False


@hook
def rounding(objective: Objective) -> float:
    """Return the rounding error of the log likelihood, if it is more than that of its last digit."""
    return 0.0


@hook
def is_degenerate(objective: Objective) -> bool:
    """Tell whether the point lies on the way to an infinite likelihood, and so is no maximum."""
    return False
