"""Which interval can be trusted on these data? Simulate samples like them, and see."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from covercube.aggregation.measures import falls_short
from covercube.errors import InputError, listing
from covercube.execution.pilot import pilot_ancillaries
from covercube.families.base import Observation
from covercube.inference.infer import Question
from covercube.inference.results import Displayed, Inference
from covercube.study.study import Study

# Without exact conditioning, the bin holds this share of the ancillary's law to each side of the observed value.
_HALF_BIN = 0.125
_PILOT = 2000
_FEWEST = 100
# Among methods that the simulation cannot tell apart, these have the strongest theory.
_PREFERRED = ("exact", "clr", "anderson_rubin", "barndorff_nielsen")


@dataclass(frozen=True)
class Coverage:
    """A method's coverage in samples like the observed one: at the estimate, and the lowest nearby."""

    at_estimate: float
    at_estimate_se: float
    lowest: float
    lowest_se: float
    overall: float
    holds: bool


@dataclass(frozen=True, repr=False)
class Audit(Displayed):
    """Each method's set beside its real coverage. `recommended` is None if no method holds its level."""

    inference: Inference
    coverage: dict[str, Coverage]
    recommended: str | None
    advice: str
    assumptions: str
    folder: str
    summary: Any = field(compare=False)

    def _layout(self) -> tuple[Sequence[str], Sequence[Sequence[str]], Sequence[str]]:
        def percent(value: float, error: float) -> str:
            return "-" if math.isnan(value) else f"{100 * value:.1f} ± {100 * error:.1f}"

        header = ["method", "coverage %", "lowest nearby", "holds", f"{100 * self.inference.level:g}% set"]
        rows = [
            [
                name,
                percent(one.at_estimate, one.at_estimate_se),
                percent(one.lowest, one.lowest_se),
                "no" if not one.holds else "barely" if one.lowest + 3 * one.lowest_se < self.inference.level else "yes",
                self.inference.methods[name].describe_set(),
            ]
            for name, one in self.coverage.items()
        ]
        paragraphs = [self.advice, self.assumptions, *self.inference.notes, f"The study is in {self.folder}."]
        below = "\n\n".join(
            textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False) for text in paragraphs
        )
        return self.inference.heading(), [header, *rows], below.split("\n")


def replica_study(
    question: Question,
    observation: Observation,
    inference: Inference,
    methods: Sequence[Any],
    replications: int | None,
    seed: int,
) -> Study:
    """A study of the user's own design, given the observed ancillary or in a bin around it."""
    samples = observation.samples
    if samples.status[0] or not observation.replica["grid"]["theta"]:
        raise InputError(
            "the maximum is at the edge of the domain or at infinity, so there is no fitted model to simulate from. "
            "Write a study with plausible true values instead."
        )
    name, a = samples.design.options.ancillary, float(samples.ancillary[0])
    study = Study(
        **observation.replica,
        title=f"Audit of {inference.interest}",
        methods=methods,
        levels=[inference.level],
        replications=replications or (2000 if "bootstrap" in inference.methods else 3 * question.family.chunk // 2),
        seed=seed,
        ancillary={"name": name},
    )
    spec = study._spec
    if not spec.family.refusal("given", spec.cell(spec.spread(1)[0])):
        return study.replace(ancillary={"name": name, "given": [a]})
    pilot, edges = np.sort(pilot_ancillaries(spec, _PILOT)), []
    if len(pilot) and np.ptp(pilot) > 1e-7 * np.abs(pilot).mean():
        share = np.searchsorted(pilot, a) / len(pilot)
        ends = [end for end in (share - _HALF_BIN, share + _HALF_BIN) if 0 < end < 1]
        edges = sorted({float(f"{edge:.6g}") for edge in np.quantile(pilot, ends)})
    return study.replace(ancillary={"name": name, "edges": edges})


def conclude(study: Study, observation: Observation, inference: Inference, cube: Any, folder: str) -> Audit:
    spec, a = study._spec, float(observation.samples.ancillary[0])
    here = cube.sel({**spec.grid, "level": inference.level})
    place = int(
        np.abs(cube.a.values - a).argmin() if spec.given else np.searchsorted(cube.a_upper.values, a, side="right")
    )
    like = here.isel(a=place)
    centre = {name: values[len(values) // 2] for name, values in spec.grid.items()}
    coverage = {name: _coverage(like.sel(ci_method=name), centre, inference.level) for name in inference.methods}
    usable = [name for name, result in inference.methods.items() if result.set and result.status != "failed"]
    holding = [name for name in usable if coverage[name].holds]
    best = _choose(holding, coverage, inference) if holding else None
    return Audit(
        inference,
        coverage,
        best,
        _advice(best, usable, coverage, inference),
        _assumptions(study, like, a),
        folder,
        cube,
    )


def _coverage(cube: Any, centre: dict[str, float], level: float) -> Coverage:
    values, errors = (
        cube.coverage.where(cube.answered_count >= _FEWEST).values.ravel(),
        cube.coverage_se.values.ravel(),
    )
    middle = cube.sel(centre)
    overall = float(middle.marginal_coverage) if "marginal_coverage" in cube else math.nan
    if np.isnan(values).all():
        return Coverage(float(middle.coverage), float(middle.coverage_se), math.nan, math.nan, overall, False)
    worst = np.nanargmin(values)
    short = falls_short(values, np.maximum(cube.answered_count.values.ravel(), 1), level, len(values))
    holds = not short.any() and float(cube.failure_rate.max()) < 0.1
    return Coverage(
        float(middle.coverage),
        float(middle.coverage_se),
        float(values[worst]),
        float(errors[worst]),
        overall,
        holds,
    )


def _choose(names: Sequence[str], coverage: dict[str, Coverage], inference: Inference) -> str:
    """By coverage alone, and among equals by fewest pieces. Choosing the shortest set would itself cost coverage."""

    def error(name: str) -> float:
        one = coverage[name]
        return max(abs(one.at_estimate - inference.level), abs(one.lowest - inference.level))

    least = min(map(error, names))
    close = [name for name in names if error(name) <= least + coverage[name].at_estimate_se]
    return min(
        close, key=lambda name: (len(inference.methods[name].set or ()), [*_PREFERRED, name].index(name), error(name))
    )


def _advice(best: str | None, usable: Sequence[str], coverage: dict[str, Coverage], inference: Inference) -> str:
    level, judged = (
        f"{100 * inference.level:g}%",
        [name for name in usable if not math.isnan(coverage[name].lowest)],
    )
    if not judged:
        return "Too few simulated samples were like yours to judge any method. Ask for more replications."
    short = [f"{name} ({100 * coverage[name].lowest:.1f}%)" for name in judged if not coverage[name].holds]
    if best is None:
        closest = max(judged, key=lambda name: coverage[name].lowest)
        return (
            f"No method holds {level} for samples like yours. The closest is {closest}, "
            f"{inference.methods[closest].set}, which "
            f"covers as little as {100 * coverage[closest].lowest:.1f}%. Report it with that figure, "
            "or audit a higher level."
        )
    return (
        f"Report {best}: {inference.methods[best].set}. "
        f"For samples like yours it covers {100 * coverage[best].at_estimate:.1f}% "
        f"of the time, and at least {100 * coverage[best].lowest:.1f}% at the nearby values."
    ) + f" These fall short of {level}: {listing(short, 20)}." * bool(short)


def _assumptions(study: Study, like: Any, a: float) -> str:
    spec = study._spec
    if spec.given:
        samples = f"exactly your {spec.ancillary} ancillary, {a:.4g}"
    elif spec.edges:
        between = f"{float(like.a_lower):.4g} and {float(like.a_upper):.4g}"
        samples = f"the {spec.ancillary} ancillary between {between} (yours is {a:.4g})"
    else:
        samples = "any ancillary, since this model has none that varies"
    swept = " and ".join(
        f"{'the parameter' if name == 'theta' else name} from {values[0]:g} to {values[-1]:g}"
        for name, values in spec.grid.items()
        if len(values) > 1
    )
    return (
        "This assumes that the model is right, its error law included, and that the other parameters equal their "
        f"estimates. Samples like yours have your design and {samples}. Nearby means {swept}."
    )
