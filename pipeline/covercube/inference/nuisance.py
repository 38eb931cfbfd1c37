"""Make the worlds in which a nuisance parameter is two standard errors from its estimate, and the rest fit best."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from covercube.errors import InputError
from covercube.families.base import Observation, Samples, plausible_values
from covercube.families.diagnostics.worlds import World
from covercube.inference.question import Question
from covercube.methods.inversion import confidence_sets
from covercube.methods.likelihood_root import R

# Each parameter that is varied costs two more studies.
MOST_VARIED = 3
# A world's theta is rounded to this many digits of the range of nearby values.
_DIGITS = 4
# The level at which a profile interval ends where |r| is 2.
_TWO_ERRORS = float(1 - 2 * ndtr(-2))


@dataclass(frozen=True, kw_only=True, eq=False)
class MovedParameter(World):
    """The model is right, but one nuisance parameter is at an end of its interval."""

    # The parameter's part of the world's name, and "low" or "high".
    label: str
    side: str
    # Where the parameter is, in words.
    position: str
    # The values of all the parameters.
    parameters: Mapping[str, float]

    @property
    def name(self) -> str:
        return f"{self.label}-{self.side}"

    @property
    def description(self) -> str:
        return self.position


@np.errstate(all="ignore")
def nuisance_worlds(
    question: Question, observation: Observation, has_own_methods: bool
) -> dict[str, list[MovedParameter]]:
    """Return up to two worlds for each of the nuisance parameters that are likeliest to change a coverage.

    A coefficient that is measured from a base level is not varied, or the worlds would depend on the levels' names.
    In place of all those, the intercept moves alone.
    """
    predictors = question.family.predictors
    worlds: dict[str, list[MovedParameter]] = {}
    if predictors.depends_on_bases("Intercept") and observation.interest != "Intercept":
        for side, parameters in zip(("low", "high"), observation.shifted(), strict=False):
            position = f"every row's linear predictor two standard errors {side}er"
            world = MovedParameter(label="level", side=side, position=position, parameters=parameters)
            worlds.setdefault("Intercept", []).append(world)
    names = [
        name
        for name in observation.nuisance
        if (has_own_methods or name not in observation.inert) and not predictors.depends_on_bases(name)
    ]
    for number, name in enumerate(names[: MOST_VARIED - len(worlds)], start=1):
        # A parameter that cannot be profiled is held at its estimate, and the audit's assumptions say so.
        with suppress(InputError):
            samples = question.observe(name, observation.samples.design.options.seed, None).samples
            # The label is part of a folder's name.
            label = name if re.fullmatch(r"[a-z0-9_]{1,40}", name) else f"parameter{number}"
            for side, value in _ends(samples):
                if points := samples.constrained_points([value]):
                    position = f"{predictors.title(name)} = {value:.3g}"
                    world = MovedParameter(label=label, side=side, position=position, parameters=points[value])
                    worlds.setdefault(name, []).append(world)
    return worlds


def _ends(samples: Samples) -> Iterator[tuple[str, float]]:
    """Yield the low and the high value of a parameter: where |r| is 2, or failing that two standard errors out."""
    estimate = float(samples.estimate[0])
    ((lower, upper),) = samples.domain
    by_error = plausible_values(estimate, float(samples.wald()[1][0]), lower, upper) or [math.nan]
    (pieces,) = confidence_sets(R, samples, [_TWO_ERRORS])
    has_estimate = (pieces.lower <= estimate) & (estimate <= pieces.upper)
    sides = (("low", pieces.lower[has_estimate], by_error[0]), ("high", pieces.upper[has_estimate], by_error[-1]))
    for side, profile_ends, wald_end in sides:
        value = float(profile_ends[0]) if len(profile_ends) and samples.can_test(profile_ends[0]) else wald_end
        if math.isfinite(value) and value != estimate:
            yield side, value


def nuisance_world_keys(observation: Observation, keys: Mapping[str, Any], world: MovedParameter) -> dict[str, Any]:
    """Write the world as the keys of a study with one cell, given the `keys` of the study around the estimate."""
    point = world.parameters
    theta = observation.interest_at(point) if observation.interest_at else point[observation.interest]
    # The random numbers follow from theta, so the search's own error must not show in it.
    if width := np.ptp(keys["grid"]["theta"]):
        theta = round(theta, _DIGITS - math.floor(math.log10(width)))
    names = [*keys["settings"], *(name.strip("`") for name in keys["nuisance"] if name != "theta")]
    settings = keys["settings"] | {name: point[name] for name in names if name in point}
    return {**keys, "settings": settings, "nuisance": {}, "grid": keys["grid"] | {"theta": [theta]}}
