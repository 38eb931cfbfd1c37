"""Q = det[φ(θ̂) - φ(θ̃), φ_λ(θ̃)] / det φ_θ(θ̂) × √(det j(θ̂) / det j_λλ(θ̃)), for φ = Σ (each row's term) × J(θ̂)."""

import math
from typing import NamedTuple

import numpy as np

from covercube.families.likelihood.constraint import PLAIN, Constraint, interest_at, restrict, restrict_columns
from covercube.families.likelihood.likelihood import (
    chain_matrix,
    chain_vector,
    derivatives,
    log_likelihood,
    predict,
    run,
)
from covercube.families.likelihood.workspace import FITTED_ROWS, PREDICTORS, Likelihood
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper
from covercube.numerics.linear import copy, log_determinant, log_factored_determinant
from covercube.numerics.records import record


@record
class Tangent(NamedTuple):
    """The parameters by number, and the arrays in which Q is worked out."""

    everything: Array
    nuisance: Array
    gradient: Array
    information: Array
    factor: Array
    # J(θ̂) by term. Each is divided by its parameter's √j, which cancels in Q and frees the pivots of units.
    fitted_slopes: Array
    # φ and φ_θ at the full and at the constrained maximum.
    full_phi: Array
    full_slopes: Array
    constrained_phi: Array
    constrained_slopes: Array


def new_tangent(likelihood: Likelihood, size: int, pivot: int) -> Tangent:
    return Tangent(
        everything=np.arange(size),
        nuisance=np.delete(np.arange(size), pivot),
        fitted_slopes=np.zeros_like(likelihood.slopes),
        **{name: np.zeros(size) for name in ("gradient", "full_phi", "constrained_phi")},
        **{name: np.zeros((size, size)) for name in ("information", "factor", "full_slopes", "constrained_slopes")},
    )


@helper
def differentiate_at(likelihood: Likelihood, room: Tangent, theta: Array) -> None:
    predict(likelihood, theta)
    log_likelihood(likelihood, theta)
    derivatives(likelihood, theta, room.gradient, room.information)


@helper
def _keep_fitted(likelihood: Likelihood, room: Tangent) -> None:
    for k in range(PREDICTORS):
        copy(likelihood.predictors[k], likelihood.rows[FITTED_ROWS + k])
    for part in likelihood.parts:
        for place, term in enumerate(likelihood.terms[part.first_term : part.last_term]):
            error = 1 / math.sqrt(room.information[term.parameter, term.parameter])
            slopes = likelihood.slopes[place][part.start : part.stop]
            kept = room.fitted_slopes[place][part.start : part.stop]
            for i in range(len(kept)):
                kept[i] = slopes[i] * error


@helper
def _canonical(likelihood: Likelihood, room: Tangent, theta: Array, phi: Array, slopes: Array) -> None:
    """φ and φ_θ at the point that was predicted last."""
    for index, part in enumerate(likelihood.parts):
        run(likelihood, part.canonical, index, theta)
    chain_vector(likelihood, likelihood.vector, room.fitted_slopes, phi)
    chain_matrix(likelihood, likelihood.matrix, room.fitted_slopes, False, slopes)


@helper
def departure(likelihood: Likelihood, constraint: Constraint, room: Tangent, full: Array, constrained: Array) -> float:
    """Q up to its sign, for the current sample."""
    differentiate_at(likelihood, room, full)
    log_ratio = log_factored_determinant(room.information, room.everything, room.factor)
    _keep_fitted(likelihood, room)
    _canonical(likelihood, room, full, room.full_phi, room.full_slopes)
    differentiate_at(likelihood, room, constrained)
    _canonical(likelihood, room, constrained, room.constrained_phi, room.constrained_slopes)
    if constraint.address != PLAIN:
        interest_at(constraint, constrained)
        restrict(constraint, room.gradient, room.information, True)
        restrict_columns(constraint, room.constrained_slopes)
    log_ratio -= log_factored_determinant(room.information, room.nuisance, room.factor)
    for a in range(len(full)):
        room.constrained_slopes[a, constraint.pivot] = room.full_phi[a] - room.constrained_phi[a]
    sign_above, log_above = log_determinant(room.constrained_slopes)
    sign_below, log_below = log_determinant(room.full_slopes)
    return sign_above / sign_below * math.exp(log_above - log_below + log_ratio / 2)
