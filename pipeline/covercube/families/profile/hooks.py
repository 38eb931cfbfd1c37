"""What the profile fitter's kernels ask of a family's compiled likelihood.

That is a record with the methods `evaluate`, `differentiate`, `metric` and `rounding` of `fitting/objective.py`, and
one for each hook below. It holds one sample at a time. Unless a hook moves θ, it describes the point evaluated last.

The functions here have no bodies of their own. In compiled code, `load(likelihood, ...)` runs the method `load` of the
record's class, and so on. The two classes are in `regression/compiled.py` and `likelihood/compiled.py`.
"""

from typing import Any, NamedTuple

from covercube.families.profile.normal_equations import NormalEquations
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import hook
from covercube.numerics.records import record

Likelihood = Any


@record
class Batch(NamedTuple):
    """Some samples, indexed by sample, variable and observation. One sample's covariates may serve all."""

    data: Array
    covariates: Array


@hook
def load(likelihood: Likelihood, batch: Batch, row: int, is_first: bool) -> None:
    """Make this sample the current one. Covariates that serve all need be copied only for the first."""
    raise NotImplementedError


@hook
def expected_information(likelihood: Likelihood, theta: Array, out: Array) -> None:
    """Fill in the expected information. The other hooks may need `evaluate` again afterwards."""
    raise NotImplementedError


@hook
def reference_information(likelihood: Likelihood, out: Array) -> None:
    """Fill in a matrix of about the information's size, which is singular only where θ is not identified.

    Unlike the information, it keeps its rank on the way to a maximum at infinity.
    """
    raise NotImplementedError


@hook
def resolution(likelihood: Likelihood) -> float:
    """Return the rounding error of one observation's log likelihood, at its largest."""
    raise NotImplementedError


@hook
def fix_directions(likelihood: Likelihood, information: Array) -> None:
    """At the full maximum θ̂, keep the directions V along which φ differentiates l in the sample space.

    Each parameter's direction is divided by the root of its entry in `information`. That factor cancels in Q, and
    keeps the rounding error of its determinants independent of the units.
    """
    raise NotImplementedError


@hook
def canonical_parameter(likelihood: Likelihood, theta: Array, phi: Array, phi_theta: Array) -> None:
    """After `differentiate`, fill in φ(θ), and its derivatives phi_theta[a, b] = ∂φ_a/∂θ_b."""
    raise NotImplementedError


@hook
def fit_start(likelihood: Likelihood, equations: NormalEquations, theta: Array) -> float:
    """Move the linear parameters of a start to their least-squares values, and return l there."""
    raise NotImplementedError


@hook
def fit_subsets(
    likelihood: Likelihood, equations: NormalEquations, best: Array, subsets: Array, starts: Array, logliks: Array
) -> int:
    """For each subset of rows, make a start from `best` that fits those rows closely, and fill in l there.

    Returns the number of starts, which is 0 if this sample can have no further mode.
    """
    raise NotImplementedError


@hook
def relax(likelihood: Likelihood, kink_width: float, margin: float) -> None:
    """Round off each kink over this width, and keep maxima about `margin` inside any constraint. Zeros undo that."""
    raise NotImplementedError
