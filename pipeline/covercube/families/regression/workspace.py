"""The compiled model, and the arrays in which kernels work on one sample."""

from typing import NamedTuple

import numpy as np

from covercube.numerics.arrays import Array

# Rows of `data`. The covariates follow.
RESPONSE, WEIGHT, COVARIATES = 0, 1, 2
# Rows of `terms`: u = (y - mean)/scale and 1/scale; then ∂u/∂θ, and then ∂log scale/∂θ, a row per parameter.
RESIDUAL, PRECISION, SLOPES = 0, 1, 2
# Rows of `series`: S(z), S'(z), ∂z/∂ρ, ∂²z/∂ρ² and three spare ones.
SCORE, CURVE, BY_RHO, BY_RHO_TWICE, SPARE = range(5)
# Rows of `vectors` and `matrices`.
GRADIENT, CROSS, STEP, POSITION, TRIAL, PIVOTS, CANDIDATE, START, CHANGE, LAST_STEP = range(10)
INFORMATION, FACTOR, GAUSS, OTHER, STATE, NEXT_STATE = range(6)


class Model(NamedTuple):
    residuals: int
    curvature: int
    constants: Array
    errors: int
    freedom: float
    correlation: int
    # Each parameter's lower and upper bound.
    bounds: Array
    interest: int


class Work(NamedTuple):
    data: Array
    terms: Array
    # Σ log scale, its gradient, ρ, its gradient, and then two derivatives in ρ of log det W.
    totals: Array
    # z = W u in row 0, where W undoes the correlation; ∂z/∂θ from row SLOPES. Without correlation, `terms`.
    white: Array
    series: Array
    filter: Array
    vectors: Array
    matrices: Array


def new_work(model: Model, covariates: int, n: int) -> Work:
    size = len(model.bounds)
    rows = SLOPES + 2 * size
    buffer = np.zeros(rows * n + 2 * size + 4)
    terms = buffer[: rows * n].reshape(rows, n)
    return Work(
        data=np.zeros((COVARIATES + covariates, n)),
        terms=terms,
        totals=buffer[rows * n :],
        white=np.zeros((SLOPES + size, n)) if model.correlation else terms,
        series=np.zeros((SPARE + 3 + 2 * size, n)),
        filter=np.zeros((n if model.correlation else 0, 9)),
        vectors=np.zeros((LAST_STEP + 1, size + 2)),
        matrices=np.zeros((NEXT_STATE + 1, size + 2, size + 2)),
    )
