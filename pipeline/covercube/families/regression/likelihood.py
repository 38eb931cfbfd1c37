"""The log likelihood of one sample, l = Σ log f(z) - Σ log scale + log det W, with its two derivatives.

u = (y - mean) / scale are the residuals. z = W u are the independent errors, whose density is f: W undoes a correlation
ρ, and is the identity without one. S = d log f / dz.
"""

import math
from typing import NamedTuple

from covercube.families.regression.correlation import set_filter, transposed, whiten
from covercube.families.regression.workspace import BY_RHO, Errors, Inputs, Terms, Whitening
from covercube.numerics.arrays import EPSILON, Array
from covercube.numerics.compiling import call, helper
from covercube.numerics.linear import copy, dot, unordered_dot, weighted_dot
from covercube.numerics.records import record


@record
class WhitenedLikelihood(NamedTuple):
    """A compiled model at one cell, and its current sample."""

    # The addresses of the model's two generated functions, and of the error law's `log_kernel`.
    residuals: int
    curvature: int
    log_kernel: int
    constants: Array
    law_arguments: Array
    correlation: int
    inputs: Inputs
    terms: Terms
    errors: Errors
    whitening: Whitening


@helper
def _whiten_all(correlation: int, terms: Terms, errors: Errors, whitening: Whitening) -> float:
    """Compute z and ∂z/∂θ from u and ∂u/∂θ. Returns log det W."""
    log_determinant, slope, second = set_filter(correlation, terms.rho[0], whitening.filter)
    whitening.log_determinant_slopes[0] = slope
    whitening.log_determinant_slopes[1] = second
    whiten(whitening.filter, terms.residual, errors.z, whitening.z_by_rho, whitening.z_by_rho_twice)
    for a in range(len(errors.slopes)):
        whiten(
            whitening.filter, terms.residual_slopes[a], errors.slopes[a], whitening.slopes_by_rho[a], whitening.unused
        )
        if terms.rho_slopes[a]:
            for i in range(len(errors.z)):
                errors.slopes[a, i] += whitening.z_by_rho[i] * terms.rho_slopes[a]
    return log_determinant


@helper
def standardise(likelihood: WhitenedLikelihood, theta: Array) -> float:
    """Compute z and ∂z/∂θ, and return log |∂z/∂y|."""
    terms = likelihood.terms
    call(likelihood.residuals, theta, likelihood.constants, likelihood.inputs.buffer, terms.buffer, len(terms.residual))
    log_determinant = 0.0
    if likelihood.correlation:
        log_determinant = _whiten_all(likelihood.correlation, terms, likelihood.errors, likelihood.whitening)
    return log_determinant - terms.total_log_scale[0]


@helper
def add_log_kernel(likelihood: WhitenedLikelihood, log_jacobian: float, z: Array) -> float:
    """Return log_jacobian + Σ log f(z), or -inf. It also fills in S and dS/dz."""
    errors = likelihood.errors
    loglik = log_jacobian + call(
        likelihood.log_kernel, z, likelihood.law_arguments, errors.score, errors.score_slope, len(z)
    )
    return loglik if math.isfinite(loglik) else -math.inf


@helper
def log_likelihood(likelihood: WhitenedLikelihood, theta: Array) -> float:
    """Return l without its constant, or -inf."""
    return add_log_kernel(likelihood, standardise(likelihood, theta), likelihood.errors.z)


@helper
def _through_errors(errors: Errors, total_log_scale_slopes: Array, gradient: Array, information: Array) -> None:
    """Fill in the gradient Σ S ∂z - Σ ∂log scale, and the lower triangle of -Σ (dS/dz) ∂z ∂zᵀ."""
    for a in range(len(gradient)):
        gradient[a] = unordered_dot(errors.score, errors.slopes[a]) - total_log_scale_slopes[a]
        for b in range(a + 1):
            information[a, b] = -weighted_dot(errors.score_slope, errors.slopes[a], errors.slopes[b])


@helper
def _through_rho(score: Array, rho_slopes: Array, whitening: Whitening, gradient: Array, information: Array) -> float:
    """Add what the dependence of W on ρ contributes. Returns ∂l/∂ρ."""
    slope, second = whitening.log_determinant_slopes[0], whitening.log_determinant_slopes[1]
    twice = dot(score, whitening.z_by_rho_twice) + second
    cross = whitening.cross
    for a in range(len(gradient)):
        gradient[a] += slope * rho_slopes[a]
        cross[a] = dot(score, whitening.slopes_by_rho[a])
        for b in range(a + 1):
            information[a, b] -= (
                cross[a] * rho_slopes[b] + cross[b] * rho_slopes[a] + twice * rho_slopes[a] * rho_slopes[b]
            )
    return dot(score, whitening.z_by_rho) + slope


@helper
def derivatives(likelihood: WhitenedLikelihood, theta: Array, gradient: Array, information: Array) -> None:
    """After `log_likelihood`, fill in the gradient and the observed information.

    With subscripts for derivatives, ∂²l/∂θ_a∂θ_b is the sum of three parts:
      `_through_errors`: Σ (dS/dz) z_a z_b
      `_through_rho`:    SᵀW_ρ (u_a ρ_b + u_b ρ_a) + (SᵀW_ρρ u + (log det W)_ρρ) ρ_a ρ_b
      `curvature`:       Σ (WᵀS) u_ab - Σ (log scale)_ab + (∂l/∂ρ) ρ_ab
    The generated `curvature` finds WᵀS among the inputs, and ∂l/∂ρ among the constants.
    """
    inputs = likelihood.inputs
    score = likelihood.errors.score
    _through_errors(likelihood.errors, likelihood.terms.total_log_scale_slopes, gradient, information)
    if likelihood.correlation:
        transposed(likelihood.whitening.filter, score, inputs.residual_score)
        by_rho = _through_rho(score, likelihood.terms.rho_slopes, likelihood.whitening, gradient, information)
        likelihood.constants[BY_RHO] = by_rho
    else:
        copy(score, inputs.residual_score)
    call(likelihood.curvature, theta, likelihood.constants, inputs.buffer, information, len(score))
    for a in range(len(gradient)):
        for b in range(a):
            information[b, a] = information[a, b]


@helper
def gauss_newton(slopes: Array, free: Array, out: Array) -> None:
    """Fill in Σ ∂z ∂z' for the free parameters."""
    for row in range(len(free)):
        for column in range(row + 1):
            a, b = free[row], free[column]
            out[a, b] = out[b, a] = unordered_dot(slopes[a], slopes[b])


@helper
def response_rounding(likelihood: WhitenedLikelihood) -> float:
    """After `standardise`, return the rounding error of a response, in units of its scale, at its largest."""
    worst = 0.0
    for i in range(len(likelihood.inputs.response)):
        worst = max(worst, likelihood.terms.inverse_scale[i] * max(abs(likelihood.inputs.response[i]), 1e-100))
    return EPSILON * worst
