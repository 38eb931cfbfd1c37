"""Which interval can be trusted on these data? Simulate samples like them, and see."""

import json
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from covercube.aggregation.measures import MOST_FAILURES, falls_short
from covercube.aggregation.pooling import bin_counts, overall_counts, share
from covercube.errors import listing
from covercube.inference.replica import Replica
from covercube.inference.results import Displayed, Inference
from covercube.methods.registry import METHODS

# A cell with fewer answers in samples like the observed one is not judged.
_FEWEST = 100
_OUTLYING = (
    "Your ancillary is more extreme than any in a trial simulation. So the model fits your data badly, no simulated "
    "sample is really like yours, and what follows may not hold."
)


@dataclass(frozen=True)
class Coverage:
    """A method's coverage in samples like the observed one: at the estimate, and the lowest nearby."""

    at_estimate: float
    at_estimate_se: float
    lowest: float
    lowest_se: float
    overall: float
    holds: bool
    # At the estimate, with the samples that have no answer counted as misses.
    failed_as_missed: float = math.nan
    failed_as_missed_se: float = math.nan
    # The lowest nearby, counted in the same way.
    lowest_failed_as_missed: float = math.nan


def _verdict(coverage: Coverage, level: float) -> str:
    if not coverage.holds:
        return "no"
    return "barely" if coverage.lowest + 3 * coverage.lowest_se < level else "yes"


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
                _verdict(one, self.inference.level),
                self.inference.methods[name].describe_set(),
            ]
            for name, one in self.coverage.items()
        ]
        if any(not one.failed_as_missed >= one.at_estimate for one in self.coverage.values()):
            header.insert(2, "failed as missed")
            for row, one in zip(rows, self.coverage.values(), strict=True):
                row.insert(2, percent(one.failed_as_missed, one.failed_as_missed_se))
        paragraphs = [
            self.advice,
            self.assumptions,
            *self.inference.notes,
            *_errors(self.summary),
            f"The study is in {self.folder}.",
        ]
        below = "\n\n".join(
            textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False) for text in paragraphs
        )
        return self.inference.heading(), [header, *rows], below.split("\n")


def conclude(replica: Replica, inference: Inference, cube: Any, folder: str) -> Audit:
    here = cube.sel({**replica.study.grid, "level": inference.level})
    like = _samples_like(replica, here)
    centre = here.sel(replica.centre)
    coverage = {}
    for name in inference.methods:
        overall = float(centre.marginal_coverage.sel(ci_method=name)) if "marginal_coverage" in cube else math.nan
        coverage[name] = _coverage(like.sel(ci_method=name), replica.centre, inference.level, overall)
    usable = [name for name, result in inference.methods.items() if result.set]
    holding = [name for name in usable if coverage[name].holds]
    best = _choose(holding, coverage, inference) if holding else None
    advice = _advice(best, usable, coverage, inference)
    if replica.is_outlying:
        advice = f"{_OUTLYING} {advice}"
    assumptions = _assumptions(replica)
    if replica.study._spec.edges and (undefined := float(centre.unbinned_count) / cube.attrs["replications"]):
        assumptions += (
            f" Unlike yours, {100 * undefined:.3g}% of the samples at the estimate have no regular maximum, and so no "
            "ancillary. They are not counted here; `covercube show` has their coverage."
        )
    return Audit(inference, coverage, best, advice, assumptions, folder, cube)


def _samples_like(replica: Replica, cube: Any) -> Any:
    """Each cell's counts, pooled over the bins in its window."""
    if not replica.study._spec.edges and not replica.study._spec.given:
        # No sample is unlike the observed one, not even one whose ancillary is undefined.
        return overall_counts(cube)
    windows = [replica.windows[theta] for theta in cube.theta.values.tolist()]
    lower = cube.theta.copy(data=[window.lower for window in windows])
    upper = cube.theta.copy(data=[window.upper for window in windows])
    return bin_counts(cube).where((cube.a_lower >= lower) & (cube.a_upper <= upper), 0).sum("a")


def _coverage(counts: Any, centre: dict[str, float], level: float, overall: float) -> Coverage:
    middle = counts.sel(centre)
    at_estimate, at_estimate_se = map(float, share(middle.covered, middle.answered))
    strict, strict_se = map(float, share(middle.covered, middle.samples))
    values, errors = (part.values.ravel() for part in share(counts.covered, counts.answered))
    answered = counts.answered.values.ravel()
    judged = np.flatnonzero(answered >= _FEWEST)
    if not len(judged):
        return Coverage(at_estimate, at_estimate_se, math.nan, math.nan, overall, False, strict, strict_se)
    worst = judged[values[judged].argmin()]
    short = falls_short(values[judged], answered[judged], level, len(values))
    fails_often = (counts.failed >= MOST_FAILURES * counts.samples) & (counts.samples >= _FEWEST)
    holds = not short.any() and not fails_often.any()
    lowest = float(values[worst])
    lowest_se = float(errors[worst])
    strictest = float(share(counts.covered, counts.samples)[0].values.ravel()[judged].min())
    return Coverage(at_estimate, at_estimate_se, lowest, lowest_se, overall, holds, strict, strict_se, strictest)


def _errors(cube: Any) -> list[str]:
    """What a user's own methods raised in the simulation."""
    return [
        f'In the simulation, {note["function"]} raised {note["count"]:,} errors like "{note["message"]}".'
        for note in json.loads(cube.attrs["notes"])
        if note["kind"] == "error"
    ]


def _choose(names: Sequence[str], coverage: dict[str, Coverage], inference: Inference) -> str:
    """By coverage alone, and among equals by fewest pieces. Choosing the shortest set would itself cost coverage."""

    def error(name: str) -> float:
        one = coverage[name]
        return max(abs(one.at_estimate - inference.level), abs(one.lowest - inference.level))

    least = min(map(error, names))
    close = [name for name in names if error(name) <= least + coverage[name].at_estimate_se]

    def merit(name: str) -> tuple[int, int, float]:
        preference = METHODS[name].preference if name in METHODS else 0
        return len(inference.methods[name].set or ()), -preference, error(name)

    return min(close, key=merit)


def _advice(best: str | None, usable: Sequence[str], coverage: dict[str, Coverage], inference: Inference) -> str:
    level = f"{100 * inference.level:g}%"
    judged = [name for name in usable if not math.isnan(coverage[name].lowest)]
    if all(np.isnan(one.at_estimate) and one.failed_as_missed == 0 for one in coverage.values()):
        return "No method gave an answer in the simulation."
    if not judged:
        return "Too few simulated samples were like yours to judge any method. Ask for more replications."
    short = [_shortfall(name, coverage[name]) for name in judged if not coverage[name].holds]
    if best is None:
        closest = max(judged, key=lambda name: coverage[name].lowest_failed_as_missed)
        return (
            f"No method holds {level} for samples like yours. The closest is {closest}, "
            f"{inference.methods[closest].set}, which "
            f"covers as little as {100 * coverage[closest].lowest_failed_as_missed:.1f}%. Report it with that figure, "
            "or audit a higher level."
        )
    advice = (
        f"Report {best}: {inference.methods[best].set}. "
        f"For samples like yours it covers {100 * coverage[best].at_estimate:.1f}% "
        f"of the time, and at least {100 * coverage[best].lowest:.1f}% at the nearby values."
    )
    return f"{advice} These fall short of {level}: {listing(short, 20)}." if short else advice


def _shortfall(name: str, coverage: Coverage) -> str:
    if coverage.lowest_failed_as_missed < coverage.lowest:
        return f"{name} ({100 * coverage.lowest_failed_as_missed:.1f}% with its failures)"
    return f"{name} ({100 * coverage.lowest:.1f}%)"


def _assumptions(replica: Replica) -> str:
    spec = replica.study._spec
    window = replica.windows[replica.centre["theta"]]
    if spec.given:
        samples = f"exactly your {spec.ancillary} ancillary, {window.observed:.4g}"
    elif spec.edges:
        between = f"{window.lower:.4g} and {window.upper:.4g}"
        samples = f"the {spec.ancillary} ancillary between {between} (yours is {window.observed:.4g})"
    else:
        samples = "any ancillary, since this model has none that varies"
    if len(set(replica.windows.values())) > 1 and spec.edges:
        samples += " at the estimate. It is measured again at each nearby value, in your data as in the simulation"
    truth = "the model is right, its error law included"
    if spec.simulate_from:
        changes = listing(f'{key} = "{value}"' for key, value in spec.simulate_from.items())
        truth = f"the data come from the model with {changes}, as [simulate_from] says"
    swept = " and ".join(
        f"{'the parameter' if name == 'theta' else name} from {values[0]:g} to {values[-1]:g}"
        for name, values in spec.grid.items()
        if len(values) > 1
    )
    others = "take the values that fit your data best at each true value" if spec.nuisance else "equal their estimates"
    return (
        f"This assumes that {truth}, and that the other parameters {others}. "
        f"Samples like yours have your design and {samples}. Nearby means {swept}."
    )
