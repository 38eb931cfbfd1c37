"""Tell the parameters that least squares can place from the nonlinear ones, which may give several modes."""

from collections.abc import Collection, Sequence

import numpy as np

from covercube.distributions.responses import IDENTITY
from covercube.families.likelihood.assembly import CompiledPart
from covercube.families.likelihood.structure import FORM, KNOWN
from covercube.numerics.arrays import Array

# A linear form with more coefficients than this gets no grid of starts, but starts at least squares.
_LONGEST_NONLINEAR_FORM = 4


def nonlinear_parameters(compiled: Sequence[CompiledPart], bounds: Array, whole: Collection[int]) -> set[int]:
    """Find those that least squares cannot place. Each of `whole` is a law's whole argument, over all its range."""
    nonlinear = set()
    for part in compiled:
        for variable in range(len(part.part.variables)):
            parameters = [parameter for parameter, _ in part.columns_of(variable)]
            if len(parameters) <= _LONGEST_NONLINEAR_FORM and not _is_linear(part, variable, parameters, bounds, whole):
                nonlinear.update(parameters)
    return nonlinear


def _is_linear(
    part: CompiledPart, variable: int, parameters: Sequence[int], bounds: Array, whole: Collection[int]
) -> bool:
    """Tell whether a variable moves the predictors linearly, or at least always in one direction."""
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
