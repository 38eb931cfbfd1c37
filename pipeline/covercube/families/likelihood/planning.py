"""How to search a likelihood: which parameters move together, from which starts, and in how many ascents."""

from typing import NamedTuple

import numpy as np

from covercube.families.likelihood.objective import LikelihoodObjective
from covercube.families.likelihood.obstacles import kink_scale, starting_subsets
from covercube.families.likelihood.scouting import Scout
from covercube.families.likelihood.workspace import Likelihood
from covercube.fitting.ascent import new_ascent
from covercube.fitting.search import Search, new_search
from covercube.fitting.starts import ascents_for


class Plan(NamedTuple):
    objective: LikelihoodObjective
    search: Search
    # Whether a maximum that is reached from any start is taken for the global one.
    has_one_mode: bool


def plan_search(scout: Scout, likelihood: Likelihood, value: float, has_walls: bool = False) -> Plan:
    """`value` is a typical one at which ψ is held, or NaN for the full maximum."""
    is_held = not np.isnan(value)
    pivot = scout.constraint.pivot
    free = [index for index in range(len(scout.bounds)) if not (is_held and index == pivot)]
    awkward = [index for index in free if index in scout.awkward]
    easy = [index for index in free if index not in awkward]
    candidates, neighbours = scout.candidates(awkward, easy, value)
    subsets = starting_subsets(scout.compiled, scout.sizes, is_held)
    has_walls = has_walls or scout.has_walls
    objective = scout.objective(likelihood, easy)._replace(
        subsets=subsets, is_walled=has_walls, kink_scale=kink_scale(scout.compiled, scout.typical)
    )
    ascents = max(ascents_for(len(awkward)), min(len(subsets), 8))
    # Linear parameters that multiply awkward ones form a curved ridge with them.
    ridge = [index for index in easy if awkward and np.isinf(scout.bounds[index]).all()]
    ascent = new_ascent(scout.bounds, [*easy, *awkward], ridge)
    search = new_search(ascent, pivot, candidates, neighbours, ascents, len(subsets))
    has_one_mode = not (awkward or len(subsets) or has_walls or objective.kink_scale)
    return Plan(objective, search, has_one_mode)


def plan_rescue(scout: Scout, plan: Plan) -> Plan:
    """For samples in which `plan` failed at a wall. Its starts are tried as they are, without least squares."""
    candidates = scout.rescue_candidates()
    scoring = plan.objective.scoring._replace(easy=np.zeros(0, np.int64))
    objective = plan.objective._replace(scoring=scoring, subsets=np.zeros((0, 0), np.int64))
    search = new_search(plan.search.ascent, scout.constraint.pivot, candidates, np.zeros((len(candidates), 0)), 2)
    return Plan(objective, search, False)
