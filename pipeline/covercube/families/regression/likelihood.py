"""The log likelihood of one sample, with its gradient and its observed and expected information."""

import math

from covercube.families.regression.correlation import ALPHA, BETA, GAMMA, set_filter, transposed, whiten
from covercube.families.regression.error_laws import Moments, log_kernel
from covercube.families.regression.workspace import (
    BY_RHO,
    BY_RHO_TWICE,
    CHANGE,
    COVARIATES,
    CROSS,
    CURVE,
    GRADIENT,
    INFORMATION,
    NEXT_STATE,
    OTHER,
    RESIDUAL,
    RESPONSE,
    SCORE,
    SLOPES,
    SPARE,
    STATE,
    STEP,
    WEIGHT,
    Model,
    Work,
)
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import call, helper, inlined
from covercube.numerics.linear import copy, dot


@inlined
def load(work: Work, responses: Array, covariates: Array, row: int) -> None:
    """Make this sample the current one. One set of covariates may serve all."""
    copy(responses[row], work.data[RESPONSE])
    for column in range(covariates.shape[1]):
        copy(covariates[row if len(covariates) > 1 else 0, column], work.data[COVARIATES + column])


@helper
def _whiten_all(model: Model, work: Work) -> float:
    size, series, totals = len(model.bounds), work.series, work.totals
    jacobian, totals[2 * size + 2], totals[2 * size + 3] = set_filter(model.correlation, totals[size + 1], work.filter)
    whiten(work.filter, work.terms[RESIDUAL], work.white[RESIDUAL], series[BY_RHO], series[BY_RHO_TWICE])
    for a in range(size):
        slopes = work.white[SLOPES + a]
        whiten(work.filter, work.terms[SLOPES + a], slopes, series[SPARE + 3 + a], series[SPARE])
        for i in range(len(slopes) if totals[size + 2 + a] else 0):
            slopes[i] += series[BY_RHO, i] * totals[size + 2 + a]
    return jacobian


@inlined
def standardise(model: Model, work: Work, theta: Array) -> float:
    """Compute z and ∂z/∂θ, and return log |∂z/∂y|."""
    call(model.residuals, theta, model.constants, work.data, work.terms, work.data.shape[1])
    return (_whiten_all(model, work) if model.correlation else 0.0) - work.totals[0]


@helper
def evaluate(model: Model, work: Work, theta: Array) -> float:
    """The log likelihood without its constant, or -inf. Leaves z, ∂z/∂θ, S(z) and S'(z) in the workspace."""
    level = standardise(model, work, theta)
    level += log_kernel(model.errors, model.freedom, work.white[RESIDUAL], work.series[SCORE], work.series[CURVE])
    return level if math.isfinite(level) else -math.inf


@helper
def differentiate(model: Model, work: Work, theta: Array) -> None:
    """After `evaluate`: the gradient and the observed information. WEIGHT gets W'S."""
    size, series, white, totals = len(model.bounds), work.series, work.white, work.totals
    gradient, information = work.vectors[GRADIENT], work.matrices[INFORMATION]
    score, curve = series[SCORE], series[CURVE]
    for a in range(size):
        gradient[a] = dot(score, white[SLOPES + a]) - totals[1 + a]
        for b in range(a + 1):
            total = 0.0
            for i in range(len(score)):
                total += curve[i] * white[SLOPES + a, i] * white[SLOPES + b, i]
            information[a, b] = -total
    if model.correlation:
        transposed(work.filter, score, work.data[WEIGHT])
        rho, cross = totals[size + 2 :], work.vectors[CROSS]
        theta[size] = dot(score, series[BY_RHO]) + totals[2 * size + 2]
        twice = dot(score, series[BY_RHO_TWICE]) + totals[2 * size + 3]
        for a in range(size):
            gradient[a] += totals[2 * size + 2] * rho[a]
            cross[a] = dot(score, series[SPARE + 3 + a])
            for b in range(a + 1):
                information[a, b] -= cross[a] * rho[b] + cross[b] * rho[a] + twice * rho[a] * rho[b]
    else:
        copy(score, work.data[WEIGHT])
    call(model.curvature, theta, model.constants, work.data, information, len(score))
    for a in range(size):
        for b in range(a):
            information[b, a] = information[a, b]


@helper
def gauss_newton(gauss: Array, z_slopes: Array, free: Array) -> None:
    """Σ ∂z ∂z' for the free parameters."""
    for row in range(len(free)):
        for column in range(row + 1):
            a, b = free[row], free[column]
            gauss[a, b] = gauss[b, a] = dot(z_slopes[a], z_slopes[b])


@helper
def expected_information(model: Model, work: Work, moments: Moments) -> None:
    """After `evaluate`: the expected information, in matrices[OTHER].

    The score is Σ S(z_t) M_t + (S(z_t) z_t + 1) B_t, where B_t is fixed and M_t is known before time t.
    """
    size, n = len(model.bounds), work.data.shape[1]
    terms, out = work.terms, work.matrices[OTHER]
    location, scale = work.series[SPARE + 3 : SPARE + 3 + size], work.series[SPARE + 3 + size :]
    for a in range(size):
        for i in range(n):
            scale[a, i] = -terms[SLOPES + size + a, i]
            location[a, i] = terms[SLOPES + a, i] - terms[RESIDUAL, i] * scale[a, i]
        for b in range(size):
            out[a, b] = 0.0
    if model.correlation:
        _add_memory(work, size, moments, location, scale)
    for a in range(size):
        for b in range(a + 1):
            total = moments.location * (out[a, b] + dot(location[a], location[b])) + moments.scale * dot(
                scale[a], scale[b]
            )
            if moments.mixed:
                total += moments.mixed * (dot(location[a], scale[b]) + dot(location[b], scale[a]))
            out[a, b] = out[b, a] = total


@helper
def _add_memory(work: Work, size: int, moments: Moments, location: Array, scale: Array) -> None:
    """Turn `location` into E M and `scale` into B, and add Σ Cov(M_t) to matrices[OTHER].

    The state (u, z, the random part of each ∂z/∂θ) is linear in the last u, the last z, its own last
    value and the new error, so its mean and covariance follow a recursion.
    """
    rho, state, following = work.totals[size + 2 :], work.matrices[STATE], work.matrices[NEXT_STATE]
    mean, from_u, from_z, load = (
        work.vectors[CROSS],
        work.vectors[STEP],
        work.vectors[CHANGE],
        work.vectors[GRADIENT],
    )
    for a in range(size + 2):
        mean[a] = from_u[a] = from_z[a] = 0.0
        for b in range(size + 2):
            state[a, b] = 0.0
    for a in range(size):
        whiten(work.filter, location[a], location[a], work.series[SPARE], work.series[SPARE])
    for t in range(len(work.filter)):
        row = work.filter[t]
        from_u[0], from_z[0], load[0], load[1] = (
            -row[BETA] / row[ALPHA],
            -row[GAMMA] / row[ALPHA],
            1 / row[ALPHA],
            1.0,
        )
        for a in range(size):
            load[a + 2] = scale[a, t] = scale[a, t] + rho[a] * row[ALPHA + 1] / row[ALPHA]
            earlier = work.terms[SLOPES + size + a, max(t - 1, 0)]
            from_u[a + 2] = rho[a] * row[BETA + 1] - row[BETA] * (scale[a, t] + earlier)
            from_z[a + 2] = rho[a] * row[GAMMA + 1] - row[GAMMA] * scale[a, t]
        u_mean, z_mean = mean[0], mean[1]
        for a in range(size + 2):
            own = row[GAMMA] if a > 1 else 0.0
            mean[a] = from_u[a] * u_mean + from_z[a] * z_mean + own * mean[a]
            if a > 1:
                location[a - 2, t] += mean[a]
            mean[a] += load[a] * moments.mean
            for b in range(size + 2):
                following[a, b] = from_u[a] * state[0, b] + from_z[a] * state[1, b] + own * state[a, b]
        for a in range(size + 2):
            for b in range(size + 2):
                known = from_u[b] * following[a, 0] + from_z[b] * following[a, 1]
                known += row[GAMMA] * following[a, b] if b > 1 else 0.0
                state[a, b] = known + moments.variance * load[a] * load[b]
                if min(a, b) > 1:
                    work.matrices[OTHER, a - 2, b - 2] += known
