"""The log likelihood of one sample and its derivatives, by the chain rule through the predictors A.

With J = ∂A/∂θ, each row's score u and information w in A give the gradient Σ u J and the information Σ J'wJ - u ∂²A.
"""

import math

from covercube.families.likelihood.workspace import (
    COVARIATE_ROWS,
    DATA_ROWS,
    LOCATION,
    LOG_SPREAD,
    PREDICTORS,
    RESPONSE_ROW,
    Batch,
    Likelihood,
)
from covercube.numerics.arrays import EPSILON, Array
from covercube.numerics.compiling import call, helper
from covercube.numerics.linear import copy, fill, quick_dot, weighted_dot

# The metric keeps this much where a row has no information: on a count under separation, on a spread in an exact fit.
_LEAST_WEIGHT = 1e-3


@helper
def load(likelihood: Likelihood, batch: Batch, row: int, is_first: bool) -> None:
    """Make this sample the current one. Covariates that serve all are copied for the first alone."""
    for index in range(DATA_ROWS):
        copy(batch.data[row, index], likelihood.rows[index])
    if is_first or len(batch.covariates) > 1:
        own = batch.covariates[row if len(batch.covariates) > 1 else 0]
        for index in range(len(own)):
            copy(own[index], likelihood.rows[COVARIATE_ROWS + index])


@helper
def run(likelihood: Likelihood, address: int, index: int, theta: Array) -> float:
    """Call a generated function on the part with this number."""
    rows = likelihood.rows
    return call(address, theta, likelihood.spans[index], rows, rows, rows.shape[1])


@helper
def predict(likelihood: Likelihood, theta: Array) -> None:
    """The predictors and their slopes."""
    rows = likelihood.rows
    last_form = last_start = -1
    for entry in likelihood.entries:
        form = rows[entry.form][entry.start : entry.stop]
        column = rows[entry.column][entry.start : entry.stop]
        coefficient = theta[entry.parameter]
        if entry.form != last_form or entry.start != last_start:
            fill(form, 0.0)
        for i in range(len(form)):
            form[i] += coefficient * column[i]
        last_form = entry.form
        last_start = entry.start
    for index, part in enumerate(likelihood.parts):
        run(likelihood, part.predict, index, theta)
        for place, term in enumerate(likelihood.terms[part.first_term : part.last_term]):
            slope = rows[term.slope][part.start : part.stop]
            column = rows[term.column][part.start : part.stop]
            out = likelihood.slopes[place][part.start : part.stop]
            for i in range(len(out)):
                out[i] = slope[i] * column[i]


@helper
def log_likelihood(likelihood: Likelihood, theta: Array) -> float:
    """After `predict`: l without its constant, or -inf. It leaves each row's score and information."""
    level = 0.0
    for index, part in enumerate(likelihood.parts):
        level += run(likelihood, part.density, index, theta)
    return level if math.isfinite(level) else -math.inf


@helper
def chain_vector(likelihood: Likelihood, vector: Array, slopes: Array, out: Array) -> None:
    """Σ vector × J, for the terms' values in `slopes`."""
    fill(out, 0.0)
    for part in likelihood.parts:
        start, stop = part.start, part.stop
        for place, term in enumerate(likelihood.terms[part.first_term : part.last_term]):
            out[term.parameter] += quick_dot(vector[term.predictor][start:stop], slopes[place][start:stop])


@helper
def chain_matrix(likelihood: Likelihood, matrix: Array, left: Array, is_symmetric: bool, out: Array) -> None:
    """Σ left' × matrix × J. If it `is_symmetric`, half the sums are spared."""
    for row in out:
        fill(row, 0.0)
    for part in likelihood.parts:
        start, stop = part.start, part.stop
        terms = likelihood.terms[part.first_term : part.last_term]
        for first, one in enumerate(terms):
            for second in range(first + 1 if is_symmetric else len(terms)):
                other = terms[second]
                weights = matrix[one.predictor, other.predictor][start:stop]
                total = weighted_dot(weights, left[first][start:stop], likelihood.slopes[second][start:stop])
                out[one.parameter, other.parameter] += total
                if is_symmetric and first != second:
                    out[other.parameter, one.parameter] += total


@helper
def derivatives(likelihood: Likelihood, theta: Array, gradient: Array, information: Array) -> None:
    """After `log_likelihood`: the gradient and the observed information."""
    chain_vector(likelihood, likelihood.vector, likelihood.slopes, gradient)
    chain_matrix(likelihood, likelihood.matrix, likelihood.slopes, True, information)
    if len(likelihood.bends):
        for index, part in enumerate(likelihood.parts):
            run(likelihood, part.curvature, index, theta)
    rows = likelihood.rows
    for bend in likelihood.bends:
        start, stop = bend.start, bend.stop
        total = weighted_dot(rows[bend.bend][start:stop], rows[bend.left][start:stop], rows[bend.right][start:stop])
        information[bend.first, bend.second] -= total
        if bend.first != bend.second:
            information[bend.second, bend.first] -= total


@helper
def natural_metric(likelihood: Likelihood, weights: Array, out: Array) -> None:
    """After `log_likelihood`: a positive definite matrix of about the information's size. `weights` is diagonal."""
    for part in likelihood.parts:
        for i in range(part.start, part.stop):
            for k in range(PREDICTORS):
                weights[k, k, i] = abs(likelihood.matrix[k, k, i])
            if part.is_discrete:
                weights[LOCATION, LOCATION, i] = max(weights[LOCATION, LOCATION, i], _LEAST_WEIGHT)
            else:
                weights[LOCATION, LOCATION, i] = math.exp(-2 * likelihood.predictors[LOG_SPREAD, i])
                weights[LOG_SPREAD, LOG_SPREAD, i] = max(weights[LOG_SPREAD, LOG_SPREAD, i], _LEAST_WEIGHT)
    chain_matrix(likelihood, weights, likelihood.slopes, True, out)


@helper
def resolution(likelihood: Likelihood) -> float:
    """After `predict`: the rounding error of a row's log likelihood, at its largest."""
    worst = 0.0
    for part in likelihood.parts:
        largest = 1e-100
        narrowest = math.inf
        for i in range(part.start, part.stop):
            largest = max(largest, abs(likelihood.rows[RESPONSE_ROW, i]))
            narrowest = min(narrowest, likelihood.predictors[LOG_SPREAD, i])
        # A count multiplies a logarithm, and a continuous response is divided by its spread.
        worst = max(worst, largest * (1 + math.log1p(largest) if part.is_discrete else math.exp(-narrowest)))
    return EPSILON * worst
