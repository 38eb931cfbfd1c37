"""The kernels that Python calls, each a loop over a batch of samples."""

import math
from typing import NamedTuple

from covercube.families.likelihood.constraint import Constraint, interest_at
from covercube.families.likelihood.departure import Tangent, departure, differentiate_at
from covercube.families.likelihood.likelihood import chain_matrix, load, natural_metric, run
from covercube.families.likelihood.objective import LikelihoodObjective, noise, refined
from covercube.families.likelihood.workspace import PREDICTORS, Batch, Likelihood
from covercube.fitting.maxima import Maxima
from covercube.fitting.outliers import REWEIGHTINGS
from covercube.fitting.search import Search, climb, maximise
from covercube.fitting.status import OK
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import call, helper, kernel
from covercube.numerics.linear import copy, factorise, hold, solve
from covercube.numerics.records import record

# At an irregular maximum this share of the metric is added to an information, which may have lost its rank.
_RIDGE = 1e-8


class Points(NamedTuple):
    """Values of θ, each for the sample in `rows`. The `held` parameters count as known."""

    rows: Array
    theta: Array
    held: Array
    is_regular: Array


class Description(NamedTuple):
    """At each point: ψ's variance by the observed and the expected information and, if irregular, by the metric."""

    observed: Array
    expected: Array
    natural: Array
    # The slope of l in ψ, l of the saturated model, and the rounding error of l.
    slope: Array
    saturated: Array
    noise: Array
    # j⁻¹ ∂ψ/∂θ, along which the constrained maximum sets out.
    path: Array


@record
class Room(NamedTuple):
    tangent: Tangent
    weights: Array
    metric: Array
    direction: Array


@kernel
def maximise_all(
    objective: LikelihoodObjective,
    search: Search,
    batch: Batch,
    rows: Array,
    values: Array,
    hints: Array,
    has_one_mode: bool,
    found: Maxima,
) -> None:
    """Maximise for each of `rows`, with ψ at its value unless that is NaN.

    A row of `hints` without NaN is the first start, and the only one if it leads to the one regular maximum.
    """
    for index, row in enumerate(rows):
        load(objective.likelihood, batch, row, index == 0)
        objective.constraint.target[0] = values[index]
        if not math.isnan(hints[index, 0]):
            climb(objective, search, hints[index], found, index)
        if not (has_one_mode and found.status[index] == OK):
            maximise(objective, search, math.nan, found, index)


@kernel
def refine_all(objective: LikelihoodObjective, batch: Batch, thetas: Array, levels: Array, predictors: Array) -> None:
    """Refine each start on the first sample, and give its log likelihood and its predictors."""
    load(objective.likelihood, batch, 0, True)
    for index in range(len(thetas)):
        levels[index] = refined(objective, thetas[index], 1.0, REWEIGHTINGS)
        for k in range(PREDICTORS):
            copy(objective.likelihood.predictors[k], predictors[index, k])


@helper
def _variance(room: Room, information: Array, held: Array, is_regular: bool, out: Array) -> float:
    """g'j⁻¹g for the direction g, with j⁻¹g in `out`. It overwrites j."""
    if not is_regular:
        for a in range(len(held)):
            for b in range(len(held)):
                information[a, b] += _RIDGE * room.metric[a, b]
    hold(information, held)
    if not factorise(information, room.tangent.everything, room.tangent.factor):
        return math.nan
    return solve(room.tangent.factor, room.tangent.everything, room.direction, out)


@kernel
def describe_all(
    likelihood: Likelihood,
    constraint: Constraint,
    room: Room,
    batch: Batch,
    points: Points,
    wants_saturated: bool,
    out: Description,
) -> None:
    """It leaves the last irregular point's metric in the room."""
    tangent = room.tangent
    for index, row in enumerate(points.rows):
        theta = points.theta[index]
        held = points.held[index]
        is_regular = points.is_regular[index]
        load(likelihood, batch, row, index == 0)
        differentiate_at(likelihood, tangent, theta)
        interest_at(constraint, theta)
        for a in range(len(theta)):
            room.direction[a] = 0.0 if held[a] else constraint.gradient[a]
        out.slope[index] = tangent.gradient[constraint.pivot] / constraint.gradient[constraint.pivot]
        out.noise[index] = noise(likelihood)
        if not is_regular:
            natural_metric(likelihood, room.weights, room.metric)
        out.observed[index] = _variance(room, tangent.information, held, is_regular, out.path[index])
        saturated = 0.0
        for place, part in enumerate(likelihood.parts):
            run(likelihood, part.expected, place, theta)
            saturated += run(likelihood, part.saturated, place, theta) if wants_saturated else math.nan
        out.saturated[index] = saturated
        chain_matrix(likelihood, likelihood.matrix, likelihood.slopes, True, tangent.information)
        out.expected[index] = _variance(room, tangent.information, held, is_regular, tangent.gradient)
        if not is_regular:
            out.natural[index] = _variance(room, room.metric, held, True, tangent.gradient)


@kernel
def depart_all(
    likelihood: Likelihood,
    constraint: Constraint,
    room: Tangent,
    batch: Batch,
    rows: Array,
    fits: Maxima,
    constrained: Maxima,
    out: Array,
) -> None:
    """Q up to its sign for each of `rows`. `fits` is by sample, and `constrained` by entry of `rows`."""
    is_first = True
    for index, row in enumerate(rows):
        out[index] = math.nan
        if fits.status[row] == OK and constrained.status[index] == OK:
            load(likelihood, batch, row, is_first)
            out[index] = departure(likelihood, constraint, room, fits.parameters[row], constrained.parameters[index])
            is_first = False


@kernel
def call_part(address: int, span: Array, rows: Array) -> float:
    """One of a law's functions, at the predictors that the buffer holds."""
    return call(address, span, span, rows, rows, rows.shape[1])
