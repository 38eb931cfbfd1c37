"""A regression's canonical parameter φ, which Q is made of (Fraser, Reid and Wu 1999; `profile/departure.py`).

φ(θ) = Vᵀ ∂l/∂y. The directions V = ∂y/∂θ say how the responses would move with the parameters, at θ̂, if the
standardised errors z stayed fixed. The notation is that of `likelihood.py`.
"""

import math
from typing import NamedTuple

import numpy as np

from covercube.families.regression.correlation import colour, whiten
from covercube.families.regression.likelihood import WhitenedLikelihood
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper
from covercube.numerics.linear import copy, dot
from covercube.numerics.records import record


@record
class Directions(NamedTuple):
    """The directions V, and the arrays in which φ is worked out."""

    # V, with a row for each parameter.
    by_parameter: Array
    # For one such row: v = V_a / scale, W v, and (∂W/∂ρ) v.
    scaled: Array
    white: Array
    white_by_rho: Array


def new_directions(size: int, n: int) -> Directions:
    return Directions(np.zeros((size, n)), scaled=np.zeros(n), white=np.zeros(n), white_by_rho=np.zeros(n))


@helper
def fix_directions_at_fit(likelihood: WhitenedLikelihood, work: Directions, information: Array) -> None:
    """Keep V_a = -scale W⁻¹ ∂z/∂θ_a at the current point, times the factor -1 / √j_aa, which cancels in Q."""
    for a, direction in enumerate(work.by_parameter):
        copy(likelihood.errors.slopes[a], direction)
        if likelihood.correlation:
            colour(likelihood.whitening.filter, direction, direction)
        unit = 1 / math.sqrt(information[a, a])
        for i in range(len(direction)):
            direction[i] *= unit / likelihood.terms.inverse_scale[i]


@helper
def canonical(likelihood: WhitenedLikelihood, work: Directions, phi: Array, phi_theta: Array) -> None:
    """Fill in φ and φ_θ at the point whose derivatives were taken last.

    ∂l/∂y = WᵀS / scale, and `residual_score` holds WᵀS. With v = V_a / scale, φ_a = SᵀW v, and
    ∂φ_a/∂θ_b = Sᵀ(∂W/∂ρ) v ∂ρ/∂θ_b + Σ (W v) (dS/dz) ∂z/∂θ_b - Σ (WᵀS) v ∂log scale/∂θ_b.
    """
    terms = likelihood.terms
    errors = likelihood.errors
    residual_score = likelihood.inputs.residual_score
    scaled = work.scaled
    white = work.white if likelihood.correlation else scaled
    for a in range(len(phi)):
        for i in range(len(scaled)):
            scaled[i] = work.by_parameter[a, i] * terms.inverse_scale[i]
        by_rho = 0.0
        if likelihood.correlation:
            whiten(likelihood.whitening.filter, scaled, white, work.white_by_rho, likelihood.whitening.unused)
            by_rho = dot(errors.score, work.white_by_rho)
        phi[a] = dot(residual_score, scaled)
        for b in range(len(phi)):
            total = by_rho * terms.rho_slopes[b]
            for i in range(len(scaled)):
                total += white[i] * errors.score_slope[i] * errors.slopes[b, i]
                total -= residual_score[i] * scaled[i] * terms.log_scale_slopes[b, i]
            phi_theta[a, b] = total
