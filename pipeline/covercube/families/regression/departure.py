"""Q for a regression (Fraser, Reid and Wu 1999): det D / det φ_θ(θ̂) × √(det j(θ̂) / det j_λλ(θ̃)).

φ = V' ∂l/∂y, where V = ∂y/∂θ at θ̂ with z fixed. D is φ_θ(θ̃) with φ(θ̂) - φ(θ̃) in the interest parameter's column.
"""

import math
from typing import NamedTuple

import numpy as np

from covercube.families.regression.correlation import colour, whiten
from covercube.families.regression.likelihood import Likelihood, derivatives, log_likelihood
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper
from covercube.numerics.linear import copy, dot, log_determinant, log_factored_determinant
from covercube.numerics.records import record


@record
class Tangent(NamedTuple):
    """The arrays in which Q is worked out."""

    gradient: Array
    information: Array
    factor: Array
    # V, a row for each parameter; and one such row over the scale, whitened, and that by ρ.
    directions: Array
    scaled: Array
    white: Array
    white_by_rho: Array
    # φ and φ_θ at the full and at the constrained maximum.
    full_phi: Array
    full_slopes: Array
    constrained_phi: Array
    constrained_slopes: Array


def new_tangent(size: int, n: int) -> Tangent:
    return Tangent(
        directions=np.zeros((size, n)),
        **{name: np.zeros(n) for name in ("scaled", "white", "white_by_rho")},
        **{name: np.zeros(size) for name in ("gradient", "full_phi", "constrained_phi")},
        **{name: np.zeros((size, size)) for name in ("information", "factor", "full_slopes", "constrained_slopes")},
    )


@helper
def _log_information(likelihood: Likelihood, room: Tangent, theta: Array, free: Array) -> float:
    """Evaluate the likelihood at θ, and return log det j over the free parameters."""
    log_likelihood(likelihood, theta)
    derivatives(likelihood, theta, room.gradient, room.information)
    return log_factored_determinant(room.information, free, room.factor)


@helper
def _set_directions(likelihood: Likelihood, room: Tangent) -> None:
    """V_a = -scale W⁻¹ ∂z/∂θ_a, here times -1 / √j_aa.

    That factor cancels in Q, and makes the determinants' pivots independent of the units.
    """
    for a, direction in enumerate(room.directions):
        copy(likelihood.errors.slopes[a], direction)
        if likelihood.correlation:
            colour(likelihood.whitening.filter, direction, direction)
        error = 1 / math.sqrt(room.information[a, a])
        for i in range(len(direction)):
            direction[i] *= error / likelihood.terms.precision[i]


@helper
def _canonical(likelihood: Likelihood, room: Tangent, phi: Array, slopes: Array) -> None:
    """φ and φ_θ at the point whose derivatives were taken last.

    With v = V_a / scale (`scaled`), W v (`white`) and W'S (`weight`): φ_a = S'W v, and
    ∂φ_a/∂θ_b = S'(∂W/∂ρ) v ∂ρ/∂θ_b + Σ (W v) (dS/dz) ∂z/∂θ_b - Σ (W'S) v ∂log scale/∂θ_b.
    """
    terms = likelihood.terms
    errors = likelihood.errors
    weight = likelihood.inputs.weight
    scaled = room.scaled
    white = room.white if likelihood.correlation else scaled
    for a in range(len(phi)):
        for i in range(len(scaled)):
            scaled[i] = room.directions[a, i] * terms.precision[i]
        by_rho = 0.0
        if likelihood.correlation:
            whiten(likelihood.whitening.filter, scaled, white, room.white_by_rho, likelihood.whitening.discard)
            by_rho = dot(errors.score, room.white_by_rho)
        phi[a] = dot(weight, scaled)
        for b in range(len(phi)):
            total = by_rho * terms.rho_slopes[b]
            for i in range(len(scaled)):
                total += white[i] * errors.curve[i] * errors.slopes[b, i]
                total -= weight[i] * scaled[i] * terms.log_scale_slopes[b, i]
            slopes[a, b] = total


@helper
def departure(
    likelihood: Likelihood,
    room: Tangent,
    full: Array,
    constrained: Array,
    everything: Array,
    nuisance: Array,
    interest: int,
) -> float:
    """Q up to its sign, for the current sample. `everything` and `nuisance` list parameters by number."""
    log_ratio = _log_information(likelihood, room, full, everything)
    _set_directions(likelihood, room)
    _canonical(likelihood, room, room.full_phi, room.full_slopes)
    log_ratio -= _log_information(likelihood, room, constrained, nuisance)
    _canonical(likelihood, room, room.constrained_phi, room.constrained_slopes)
    for a in range(len(full)):
        room.constrained_slopes[a, interest] = room.full_phi[a] - room.constrained_phi[a]
    sign_above, log_above = log_determinant(room.constrained_slopes)
    sign_below, log_below = log_determinant(room.full_slopes)
    return sign_above / sign_below * math.exp(log_above - log_below + log_ratio / 2)
