"""The study behind an audit: the user's own design, and the bins that hold samples like theirs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from covercube.errors import InputError
from covercube.families.base import Observation
from covercube.inference.infer import Question, describe_tie
from covercube.inference.results import Inference
from covercube.methods.registry import resamples
from covercube.methods.ties import tied_estimates
from covercube.numerics.arrays import Array
from covercube.simulation.pilot import pilot_ancillaries
from covercube.study.study import Study

# Without exact conditioning, a window holds this share of the ancillary's law to each side of the observed value.
_HALF_WINDOW = 0.125
_PILOT = 2000
_RESAMPLED_REPLICATIONS = 2000


@dataclass(frozen=True)
class Window:
    """The observed ancillary, and the values from `lower` up to `upper` that count as like it."""

    observed: float
    lower: float
    upper: float


@dataclass(frozen=True)
class Replica:
    """`windows` has an entry for each true value, since the strength of instruments is measured at that value."""

    study: Study
    centre: dict[str, float]
    windows: dict[float, Window]
    # Whether the observed ancillary lies beyond all those of a trial simulation.
    is_outlying: bool = False


def replicate(
    question: Question,
    observation: Observation,
    inference: Inference,
    methods: Sequence[Any],
    replications: int | None,
    seed: int,
) -> Replica:
    samples = observation.samples
    if not observation.replica["grid"]["theta"]:
        raise InputError(
            "the maximum is on a kink, at the domain's edge or at infinity, so it has no standard error from which to "
            "choose nearby values. Write a study with plausible true values instead."
        )
    with np.errstate(all="ignore"):
        if twins := tied_estimates(samples):
            raise InputError(f"there is no one fitted model to simulate from. {describe_tie(observation, twins)}")
    name = samples.design.options.ancillary
    is_slow = any(map(resamples, inference.methods))
    study = Study(
        **observation.replica,
        title=f"Audit of {inference.interest}",
        methods=methods,
        levels=[inference.level],
        replications=replications or (_RESAMPLED_REPLICATIONS if is_slow else 3 * question.family.chunk // 2),
        seed=seed,
        ancillary={"name": name},
    )
    spec = study._spec
    centre = {
        axis: min(values, key=lambda value: abs(value - observation.centre[axis])) for axis, values in spec.grid.items()
    }
    observed = {theta: float(samples.ancillary_at(theta)[0]) for theta in spec.grid["theta"]}
    if not spec.family.refusal("given", spec.cell(spec.spread(1)[0])):
        study = study.replace(ancillary={"name": name, "given": [observed[centre["theta"]]]})
        (a,) = study._spec.axes["a"]
        return Replica(study, centre, dict.fromkeys(observed, Window(a, a, a)))
    pilot = np.sort(pilot_ancillaries(spec, _PILOT))
    windows = {theta: _window(pilot, a) for theta, a in observed.items()}
    edges = {end for window in windows.values() for end in (window.lower, window.upper) if math.isfinite(end)}
    is_outlying = bool(edges) and not pilot[0] <= observed[centre["theta"]] <= pilot[-1]
    return Replica(study.replace(ancillary={"name": name, "edges": sorted(edges)}), centre, windows, is_outlying)


def _window(pilot: Array, a: float) -> Window:
    if np.isnan(a) or not len(pilot) or np.ptp(pilot) <= 1e-7 * np.abs(pilot).mean():
        return Window(a, -math.inf, math.inf)
    rank = np.searchsorted(pilot, a) / len(pilot)
    lower = np.quantile(pilot, rank - _HALF_WINDOW) if rank > _HALF_WINDOW else -math.inf
    upper = np.quantile(pilot, rank + _HALF_WINDOW) if rank < 1 - _HALF_WINDOW else math.inf
    lower, upper = float(f"{lower:.6g}"), float(f"{upper:.6g}")
    # An ancillary that varies by rounding alone tells no samples apart.
    return Window(a, lower, upper) if lower < upper else Window(a, -math.inf, math.inf)
