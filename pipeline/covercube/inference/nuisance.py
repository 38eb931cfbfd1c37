"""The model with another parameter two standard errors from its estimate, and the rest as they then fit best."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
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
_TWO_ERRORS = float(1 - 2 * ndtr(-2))


@np.errstate(all="ignore")
def nuisance_worlds(
    question: Question, observation: Observation, keys: Mapping[str, Any], has_own_methods: bool
) -> dict[str, list[World]]:
    """By parameter. `keys` are those of the study around the estimate.

    A coefficient that is measured from a base level is not varied, or the worlds would depend on the levels' names.
    In place of all those, the intercept moves alone.
    """
    predictors = question.family.predictors
    names = [name for name in observation.nuisance if has_own_methods or name not in observation.inert]
    worlds: dict[str, list[World]] = {}
    if predictors.depends_on_bases("Intercept") and observation.interest != "Intercept":
        for side, point in zip(("low", "high"), observation.shifted(), strict=False):
            description = f"every row's linear predictor two standard errors {side}er"
            world = World(f"level-{side}", description, _keys_at(observation, keys, point))
            worlds.setdefault("Intercept", []).append(world)
    names = [name for name in names if not predictors.depends_on_bases(name)]
    for place, name in enumerate(names[: MOST_VARIED - len(worlds)]):
        # The audit's assumptions name the parameters that could be varied.
        with suppress(InputError):
            samples = question.observe(name, observation.samples.design.options.seed, None).samples
            folder = name if re.fullmatch(r"[a-z0-9_]{1,40}", name) else f"parameter{place + 1}"
            for side, value in _ends(samples):
                points = samples.constrained_points([value])
                if points:
                    point = points[value]
                    world = World(
                        f"{folder}-{side}",
                        f"{predictors.title(name)} = {value:.3g}",
                        _keys_at(observation, keys, point),
                    )
                    worlds.setdefault(name, []).append(world)
    return worlds


def _ends(samples: Samples) -> Iterator[tuple[str, float]]:
    """Where |r| is 2; or failing that, two standard errors out."""
    estimate = float(samples.estimate[0])
    ((lower, upper),) = samples.domain
    by_error = plausible_values(estimate, float(samples.wald()[1][0]), lower, upper) or [math.nan]
    (pieces,) = confidence_sets(R, samples, [_TWO_ERRORS])
    own = (pieces.lower <= estimate) & (estimate <= pieces.upper)
    for side, ends, other in (("low", pieces.lower[own], by_error[0]), ("high", pieces.upper[own], by_error[-1])):
        value = float(ends[0]) if len(ends) and samples.can_test(ends[0]) else other
        if math.isfinite(value) and value != estimate:
            yield side, value


def _keys_at(observation: Observation, keys: Mapping[str, Any], point: Mapping[str, float]) -> dict[str, Any]:
    theta = observation.interest_at(point) if observation.interest_at else point[observation.interest]
    # The random numbers follow from theta, so the search's own error must not show in it.
    if reach := np.ptp(keys["grid"]["theta"]):
        theta = round(theta, _DIGITS - math.floor(math.log10(reach)))
    names = [*keys["settings"], *(name.strip("`") for name in keys["nuisance"] if name != "theta")]
    settings = keys["settings"] | {name: point[name] for name in names if name in point}
    return {**keys, "settings": settings, "nuisance": {}, "grid": keys["grid"] | {"theta": [theta]}}
