"""What can give a likelihood several maxima: awkward parameters, kinks, heavy tails, and parts that pull apart."""

from collections.abc import Collection, Sequence

import numpy as np

from covercube.distributions.responses import IDENTITY
from covercube.families.likelihood.assembly import CompiledPart
from covercube.families.likelihood.structure import FORM, KNOWN
from covercube.families.likelihood.workspace import CRUDE_ROW, LOCATION, LOG_SPREAD, Batch
from covercube.fitting.outliers import subsets_of
from covercube.formulas.terms import has_kink
from covercube.numerics.arrays import Array

# A linear form with more coefficients than this gets no ladders, but starts at least squares.
_LONGEST_AWKWARD_FORM = 4
# Beyond this many observations, heavy tails get no starts from outliers.
_MOST_FOR_OUTLIERS = 500


def awkward_parameters(compiled: Sequence[CompiledPart], bounds: Array, whole: Collection[int]) -> set[int]:
    """Those that least squares cannot place. Each of `whole` is a law's whole argument, over all its range."""
    awkward = set()
    for part in compiled:
        for variable in range(len(part.part.variables)):
            parameters = [parameter for parameter, _ in part.columns_of(variable)]
            if len(parameters) <= _LONGEST_AWKWARD_FORM and not _is_easy(part, variable, parameters, bounds, whole):
                awkward.update(parameters)
    return awkward


def _is_easy(
    part: CompiledPart, variable: int, parameters: Sequence[int], bounds: Array, whole: Collection[int]
) -> bool:
    if variable in part.module.UNEVEN and not part.law.is_discrete:
        return False
    if all(parameter in whole for parameter in parameters):
        return True
    is_natural = bounds[parameters[0]].tolist() in ([-np.inf, np.inf], [0, np.inf])
    if variable in part.module.LINEAR and is_natural:
        return True
    # A form that is alone in a link, as in a probit model, moves the location one way.
    name = part.part.variables[variable]
    uses = [formula.names for formula in part.part.arguments if name in formula.names]
    is_alone = all(other == name or other.startswith(KNOWN) for names in uses for other in names)
    return name.startswith(FORM) and is_alone and (part.law.is_discrete or part.law.transform != IDENTITY)


def kink_scale(compiled: Sequence[CompiledPart], typical: Batch) -> float:
    """A kink lies in the units of a covariate or of the response. The smallest spread is safe for all."""
    if not any(has_kink(one, part.part.variables) for part in compiled for one in part.part.arguments):
        return 0.0
    spreads = np.std([typical.data[0, CRUDE_ROW], *typical.covariates[0]], axis=1)
    return float(spreads[spreads > 0].min(initial=1.0))


def starting_subsets(compiled: Sequence[CompiledPart], sizes: Sequence[int], is_held: bool) -> Array:
    """Few points of a part with heavy tails; and each whole part, if parts with their own spreads pull apart."""
    subsets: list[Array] = []
    locations = [part.parameters_in(LOCATION) for part in compiled]
    are_tied = is_held or sum(map(len, locations)) > len(set().union(*locations))
    start = 0
    for part, size, own in zip(compiled, sizes, locations, strict=True):
        if part.law.has_heavy_tails and 0 < len(own) < size <= _MOST_FOR_OUTLIERS:
            subsets += list(start + subsets_of(size, len(own), 32))
        if len(compiled) > 1 and are_tied and LOG_SPREAD in part.free and not part.law.is_discrete:
            subsets.append(np.arange(start, start + size))
        start += size
    width = max(map(len, subsets), default=0)
    padded = [np.pad(subset, (0, width - len(subset)), "edge") for subset in subsets]
    return np.array(padded, np.int64).reshape(len(subsets), width)
