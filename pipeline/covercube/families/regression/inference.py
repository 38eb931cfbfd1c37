"""Kernels over a batch of samples: the fit, and r and Q (Fraser, Reid and Wu 1999)."""

import math

from covercube.families.regression.ascent import FAILED, OK, resolution
from covercube.families.regression.correlation import colour, whiten
from covercube.families.regression.error_laws import Moments
from covercube.families.regression.likelihood import differentiate, evaluate, expected_information, load
from covercube.families.regression.search import LEVEL, STATUS, Plan, climb, maximise
from covercube.families.regression.workspace import (
    CHANGE,
    CURVE,
    FACTOR,
    INFORMATION,
    OTHER,
    PRECISION,
    SCORE,
    SLOPES,
    SPARE,
    START,
    STEP,
    WEIGHT,
    Model,
    Work,
)
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper, kernel
from covercube.numerics.linear import copy, dot, factorise, log_determinant, solve


@helper
def _variance(work: Work, information: Array, free: Array, interest: int) -> float:
    """The interest parameter's entry of the inverse information."""
    unit = work.vectors[CHANGE]
    for a in free:
        unit[a] = a == interest
    if not factorise(information, free, work.matrices[FACTOR]):
        return math.nan
    return solve(work.matrices[FACTOR], free, unit, work.vectors[STEP])


@helper
def _restore(model: Model, work: Work, result: Array) -> None:
    """Recompute everything at a maximum, with the observed information in the parameters as named."""
    theta = work.vectors[START]
    copy(result[: len(model.bounds)], theta)
    evaluate(model, work, theta)
    differentiate(model, work, theta)


@kernel
def maximise_all(
    model: Model,
    work: Work,
    plan: Plan,
    responses: Array,
    covariates: Array,
    rows: Array,
    values: Array,
    hints: Array,
    out: Array,
) -> None:
    """Maximise for each of `rows`, with the interest parameter at its value unless that is NaN.

    Each row of `hints`, if there are any, is one more start.
    """
    for index, row in enumerate(rows):
        load(work, responses, covariates, row)
        best = out[index]
        best[LEVEL], best[STATUS] = -math.inf, FAILED
        maximise(model, work, plan, values[index], best)
        if len(hints):
            climb(model, work, plan, hints[index], best)


@helper
def _canonical(model: Model, work: Work, directions: Array, out: Array) -> None:
    """After `_restore`: φ = V' ∂l/∂y in the last column of `out`, and ∂φ/∂θ in the others."""
    size, series, weights = len(model.bounds), work.series, work.data[WEIGHT]
    for a in range(size):
        scaled = white = series[SPARE]
        for i in range(len(scaled)):
            scaled[i] = directions[a, i] * work.terms[PRECISION, i]
        by_rho = 0.0
        if model.correlation:
            white = series[SPARE + 1]
            whiten(work.filter, scaled, white, series[SPARE + 2], series[SPARE + 3])
            by_rho = dot(series[SCORE], series[SPARE + 2])
        out[a, size] = dot(weights, scaled)
        for b in range(size):
            total = by_rho * work.totals[size + 2 + b]
            for i in range(len(scaled)):
                total += white[i] * series[CURVE, i] * work.white[SLOPES + b, i]
                total -= weights[i] * scaled[i] * work.terms[SLOPES + size + b, i]
            out[a, b] = total


@helper
def _log_information(work: Work, free: Array) -> float:
    """log det j over the free parameters."""
    total = 0.0 if factorise(work.matrices[INFORMATION], free, work.matrices[FACTOR]) else math.nan
    for index in range(len(free)):
        total += math.log(work.matrices[FACTOR, index, index])
    return total


@kernel
def describe_all(
    model: Model,
    work: Work,
    free: Array,
    moments: Moments,
    responses: Array,
    covariates: Array,
    fits: Array,
    out: tuple[Array, Array, Array],
) -> None:
    """The interest parameter's variance by the observed and by the expected information, and the `resolution`."""
    observed, expected, resolutions = out
    for row in range(len(fits)):
        observed[row] = expected[row] = resolutions[row] = math.nan
        if fits[row, STATUS] == OK:
            load(work, responses, covariates, row)
            _restore(model, work, fits[row])
            resolutions[row] = resolution(work)
            observed[row] = _variance(work, work.matrices[INFORMATION], free, model.interest)
            expected_information(model, work, moments)
            expected[row] = _variance(work, work.matrices[OTHER], free, model.interest)


@kernel
def information_at(model: Model, work: Work, moments: Moments, theta: Array, out: Array) -> None:
    """The expected information for the current sample's design."""
    evaluate(model, work, theta)
    expected_information(model, work, moments)
    for a in range(len(out)):
        copy(work.matrices[OTHER, a, : len(out)], out[a])


@kernel
def depart_all(
    model: Model,
    work: Work,
    free: tuple[Array, Array],
    samples: tuple[Array, Array, Array],
    maxima: tuple[Array, Array],
    room: tuple[Array, Array],
    out: Array,
) -> None:
    """det D / det φ_θ(θ̂) × √(det j(θ̂) / det j_λλ(θ̃)), which is Q up to its sign."""
    (responses, covariates, rows), (fits, constrained), (directions, canonical) = samples, maxima, room
    size = len(model.bounds)
    for index, row in enumerate(rows):
        out[index] = math.nan
        if fits[row, STATUS] != OK or constrained[index, STATUS] != OK:
            continue
        load(work, responses, covariates, row)
        _restore(model, work, fits[row])
        log_ratio = _log_information(work, free[0])
        for a in range(size):
            # V = ∂y/∂θ with z fixed, up to a sign that cancels.
            copy(work.white[SLOPES + a], directions[a])
            if model.correlation:
                colour(work.filter, directions[a], directions[a])
            # Its length cancels too. In standard errors, the pivots of the determinants do not depend on the units.
            error = 1 / math.sqrt(work.matrices[INFORMATION, a, a])
            for i in range(directions.shape[1]):
                directions[a, i] *= error / work.terms[PRECISION, i]
        _canonical(model, work, directions, canonical[0])
        _restore(model, work, constrained[index])
        log_ratio -= _log_information(work, free[1])
        _canonical(model, work, directions, canonical[1])
        for a in range(size):
            canonical[1, a, model.interest] = canonical[0, a, size] - canonical[1, a, size]
        sign_above, log_above = log_determinant(canonical[1])
        sign_below, log_below = log_determinant(canonical[0])
        out[index] = sign_above / sign_below * math.exp(log_above - log_below + log_ratio / 2)


@kernel
def shapes_at(model: Model, work: Work, thetas: Array, terms: Array, totals: Array) -> None:
    """What the generated function gives at each θ, for the current sample."""
    for index in range(len(thetas)):
        evaluate(model, work, thetas[index])
        copy(work.totals, totals[index])
        for row in range(terms.shape[1]):
            copy(work.terms[row], terms[index, row])
