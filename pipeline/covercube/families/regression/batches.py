"""The kernels that Python calls, each a loop over a batch of samples."""

import math
from typing import NamedTuple

from covercube.distributions.base import Moments
from covercube.families.regression.departure import Tangent, departure
from covercube.families.regression.information import Expectation, expected_information
from covercube.families.regression.likelihood import (
    Likelihood,
    derivatives,
    load,
    log_likelihood,
    resolution,
    standardise,
)
from covercube.families.regression.objective import RegressionObjective
from covercube.fitting.ascent import Ascent
from covercube.fitting.maxima import Maxima
from covercube.fitting.search import Search, climb, maximise
from covercube.fitting.status import OK
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper, kernel
from covercube.numerics.linear import copy, factorise, hold, solve


class Batch(NamedTuple):
    """A row for each sample. One row of covariates may serve all."""

    responses: Array
    covariates: Array


class Description(NamedTuple):
    """For each fit, the interest parameter's variance by each information, l's slope in it, and the resolution."""

    observed: Array
    expected: Array
    slope: Array
    resolution: Array


@kernel
def maximise_all(
    objective: RegressionObjective,
    search: Search,
    batch: Batch,
    rows: Array,
    values: Array,
    hints: Array,
    found: Maxima,
) -> None:
    """Maximise for each of `rows`, with the interest parameter at its value unless that is NaN.

    Each row of `hints`, if there are any, is one more start.
    """
    for index, row in enumerate(rows):
        load(objective.likelihood.inputs, batch.responses, batch.covariates, row)
        maximise(objective, search, values[index], found, index)
        if len(hints):
            climb(objective, search, hints[index], found, index)


@helper
def _variance(room: Ascent, interest: int, held: Array) -> float:
    """The interest parameter's entry of the inverse of `room.information`."""
    hold(room.information, held)
    if not factorise(room.information, room.free, room.factor):
        return math.nan
    for a in room.free:
        room.gradient[a] = 1.0 if a == interest else 0.0
    return solve(room.factor, room.free, room.gradient, room.step)


@kernel
def describe_all(
    likelihood: Likelihood,
    moments: Moments,
    ascent: Ascent,
    interest: int,
    expectation: Expectation,
    batch: Batch,
    rows: Array,
    points: Array,
    held: Array,
    out: Description,
) -> None:
    """Fill `out` at each point. `ascent` is one with every parameter free, and lends its arrays."""
    for index, row in enumerate(rows):
        if not math.isnan(points[index, interest]):
            load(likelihood.inputs, batch.responses, batch.covariates, row)
            log_likelihood(likelihood, points[index])
            out.resolution[index] = resolution(likelihood)
            derivatives(likelihood, points[index], ascent.gradient, ascent.information)
            out.slope[index] = ascent.gradient[interest]
            out.observed[index] = _variance(ascent, interest, held[index])
            expected_information(likelihood, moments, expectation, ascent.information)
            out.expected[index] = _variance(ascent, interest, held[index])


@kernel
def depart_all(
    likelihood: Likelihood,
    room: Tangent,
    everything: Array,
    nuisance: Array,
    interest: int,
    batch: Batch,
    rows: Array,
    fits: Maxima,
    constrained: Maxima,
    out: Array,
) -> None:
    """Q up to its sign for each of `rows`. `fits` is by sample, and `constrained` by entry of `rows`."""
    for index, row in enumerate(rows):
        out[index] = math.nan
        if fits.status[row] == OK and constrained.status[index] == OK:
            load(likelihood.inputs, batch.responses, batch.covariates, row)
            out[index] = departure(
                likelihood, room, fits.parameters[row], constrained.parameters[index], everything, nuisance, interest
            )


@kernel
def information_at(likelihood: Likelihood, moments: Moments, room: Expectation, theta: Array, out: Array) -> None:
    """The expected information for the current sample's design."""
    standardise(likelihood, theta)
    expected_information(likelihood, moments, room, out)


@kernel
def terms_at(likelihood: Likelihood, thetas: Array, out: Array) -> None:
    """The buffer of Terms at each θ, for the current sample."""
    for index in range(len(thetas)):
        standardise(likelihood, thetas[index])
        copy(likelihood.terms.buffer, out[index])
