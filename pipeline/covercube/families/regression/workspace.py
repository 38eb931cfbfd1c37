"""The arrays in which kernels work on one sample, and how they lie in the generated functions' two buffers."""

from typing import NamedTuple

import numpy as np

from covercube.families.regression.correlation import FILTER_WIDTH
from covercube.numerics.arrays import Array
from covercube.numerics.records import record

# The generated functions read rows of length n from one buffer. The covariates' rows follow these two.
RESPONSE_ROW, RESIDUAL_SCORE_ROW, FIRST_COVARIATE_ROW = 0, 1, 2
# `residuals` writes rows of length n to another: these two, then ∂u/∂θ and ∂log scale/∂θ, a row for each parameter.
# After the rows come Σ log scale, its gradient, ρ and its gradient.
RESIDUAL_ROW, INVERSE_SCALE_ROW, FIRST_SLOPE_ROW = 0, 1, 2
# After the model's settings come two more constants, here counted from the end: the width over which the kinks of
# the mean are rounded off, and ∂l/∂ρ, by which `curvature` weights the second derivatives of ρ.
EXTRA_CONSTANTS = 2
KINK_WIDTH = -2
BY_RHO = -1
# In place of the number of a parameter that multiplies the scale, if there is none.
NO_MULTIPLIER = -1


@record
class Inputs(NamedTuple):
    """The current sample. The other arrays are views of `buffer`."""

    buffer: Array
    response: Array
    # ∂l/∂u = WᵀS, by which `curvature` weights the second derivatives of u.
    residual_score: Array
    covariates: Array


@record
class Terms(NamedTuple):
    """The model's formulas at a point θ. The other arrays are views of `buffer`; a single number has length 1."""

    buffer: Array
    # u = (y - mean) / scale, and 1 / scale.
    residual: Array
    inverse_scale: Array
    residual_slopes: Array
    log_scale_slopes: Array
    total_log_scale: Array
    total_log_scale_slopes: Array
    rho: Array
    rho_slopes: Array


@record
class Errors(NamedTuple):
    """z = W u, where W undoes the correlation. Without any, `z` and `slopes` are the arrays of Terms."""

    z: Array
    slopes: Array
    # S = (log f)' and dS/dz, at z.
    score: Array
    score_slope: Array


@record
class Whitening(NamedTuple):
    """W, and how things change with ρ through it."""

    filter: Array
    z_by_rho: Array
    z_by_rho_twice: Array
    # ∂W/∂ρ ∂u/∂θ, and its product with S.
    slopes_by_rho: Array
    cross: Array
    # The two derivatives of log det W.
    log_determinant_slopes: Array
    # For a derivative that is not needed.
    unused: Array


def new_inputs(covariates: int, n: int) -> Inputs:
    buffer = np.zeros((FIRST_COVARIATE_ROW + covariates, n))
    return Inputs(buffer, buffer[RESPONSE_ROW], buffer[RESIDUAL_SCORE_ROW], buffer[FIRST_COVARIATE_ROW:])


def terms_length(size: int, n: int) -> int:
    return (FIRST_SLOPE_ROW + 2 * size) * n + 2 * (1 + size)


def view_terms(buffer: Array, size: int, n: int) -> Terms:
    """Cut a buffer into the arrays of Terms. Its last axis has `terms_length` entries. Any axes before it are kept."""
    count = FIRST_SLOPE_ROW + 2 * size
    rows = buffer[..., : count * n].reshape(*buffer.shape[:-1], count, n)
    residual_slopes, log_scale_slopes = np.split(rows[..., FIRST_SLOPE_ROW:, :], 2, axis=-2)
    totals = np.split(buffer[..., count * n :], [1, 1 + size, 2 + size], axis=-1)
    return Terms(
        buffer, rows[..., RESIDUAL_ROW, :], rows[..., INVERSE_SCALE_ROW, :], residual_slopes, log_scale_slopes, *totals
    )


def new_errors(terms: Terms, correlated: bool) -> Errors:
    score, score_slope = np.zeros_like(terms.residual), np.zeros_like(terms.residual)
    if correlated:
        return Errors(np.zeros_like(terms.residual), np.zeros_like(terms.residual_slopes), score, score_slope)
    return Errors(terms.residual, terms.residual_slopes, score, score_slope)


def new_whitening(size: int, n: int) -> Whitening:
    return Whitening(
        filter=np.zeros((n, FILTER_WIDTH)),
        z_by_rho=np.zeros(n),
        z_by_rho_twice=np.zeros(n),
        slopes_by_rho=np.zeros((size, n)),
        cross=np.zeros(size),
        log_determinant_slopes=np.zeros(2),
        unused=np.zeros(n),
    )
