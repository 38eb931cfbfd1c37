"""The true values of a cell, and the ends of ψ's domain that can be such."""

import math
from collections.abc import Mapping
from dataclasses import replace

from covercube.distributions.responses import POSITIVE
from covercube.errors import InputError
from covercube.families.base import Cell
from covercube.families.likelihood.interest import Interest
from covercube.families.likelihood.model import LikelihoodModel
from covercube.families.schema import require_inside
from covercube.formulas.ranges import ANYTHING, range_of


def closed_ends(model: LikelihoodModel, name: str) -> list[float]:
    """A parameter's finite bounds, but for one at which it makes an argument 0 or infinite that must be positive."""
    ends = []
    for end in filter(math.isfinite, model.domains[name]):
        is_proper = True
        for process in model.fitted.values():
            for key, formula in process.arguments.items():
                if process.law.arguments[key] == POSITIVE and name in formula.names:
                    ranges = {other: model.domains.get(other, ANYTHING) for other in formula.names}
                    lower, upper = range_of(formula, ranges | {name: (end, end)})
                    is_proper &= upper > 0 and lower < math.inf
        if is_proper:
            ends.append(end)
    return ends


def testable_ends(model: LikelihoodModel, interest: Interest, settings: Mapping[str, float]) -> list[float]:
    """Those at which the pivot has a bound of its own."""
    # With the pivot's partners free, as in a ratio of two rates, an end is reached in too many ways.
    if len(interest.involved) > 1:
        return []
    constants = {name: value for name, value in settings.items() if name not in model.parameters}
    reached: list[float] = []
    for end in closed_ends(model, interest.pivot):
        reached += replace(interest, domains={**model.domains, interest.pivot: (end, end)}).bounds(constants)
    return [end for end in interest.bounds(constants) if math.isfinite(end) and end in reached]


def true_parameters(model: LikelihoodModel, cell: Cell) -> dict[str, float]:
    interest = model.interest
    if interest is None:
        raise InputError('[model] lacks the key "interest". Name the parameter, or the formula, that is studied.')
    solved = interest.solve(cell.theta, cell.values)
    parameters = {name: cell.values[name] for name in model.parameters if name in cell.values} | solved
    for name, value in parameters.items():
        place = f"[settings] {name}"
        if name in solved:
            place = "[grid] theta" if interest.is_plain else f"at theta = {cell.theta:g}, {name}"
        require_inside(place, value, [list(model.domains[name])], closed_ends(model, name))
    return parameters
