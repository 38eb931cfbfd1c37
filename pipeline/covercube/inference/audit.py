"""What `audit` returns."""

import json
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from covercube.inference.results import Displayed, Inference, finite_or_none
from covercube.inference.verdicts import Coverage, Rate, least
from covercube.methods.titles import names_note, title_of


def _percent(rate: Rate) -> str:
    return "-" if math.isnan(rate.value) else f"{100 * rate.value:.1f} ± {100 * rate.error:.1f}"


@dataclass(frozen=True, repr=False)
class Audit(Displayed):
    """Each method's set beside its real coverage. `recommended` is None unless a method holds in every world."""

    inference: Inference
    coverage: dict[str, Coverage]
    recommended: str | None
    advice: str
    assumptions: str
    folder: str
    summary: Any = field(compare=False)
    warnings: list[str] = field(default_factory=list)
    # The folder of each further world.
    worlds: dict[str, str] = field(default_factory=dict)
    # Those among them in which the model is wrong.
    _departures: Sequence[str] = ()

    def to_dict(self) -> dict[str, Any]:
        """As `audit --json` prints it: None stands for an infinite end or a missing number."""
        methods = {
            name: {
                "set": self.inference.methods[name].set_to_json(),
                "coverage": finite_or_none(one.at_estimate),
                "coverage_se": finite_or_none(one.at_estimate_se),
                "lowest": finite_or_none(one.lowest),
                "lowest_se": finite_or_none(one.lowest_se),
                "verdict": one.verdict,
                "holds": one.holds,
                "worlds": {world: finite_or_none(rate.value) for world, rate in one.by_world.items()},
            }
            for name, one in self.coverage.items()
        }
        return {
            "recommended": self.recommended,
            "advice": self.advice,
            "warnings": self.warnings,
            "methods": methods,
            "interest": self.inference.interest,
            "estimate": finite_or_none(self.inference.estimates[self.inference.interest]),
            "level": self.inference.level,
            "assumptions": self.assumptions,
            "notes": self._notes(),
            "folder": self.folder,
        }

    def to_json(self) -> str:
        return json.dumps(self.to_dict())

    def _notes(self) -> list[str]:
        errors = [
            f'In the simulation, {note["function"]} raised {note["count"]:,} errors like "{note["message"]}".'
            for note in json.loads(self.summary.attrs["notes"])
            if note["kind"] == "error"
        ]
        return [*self.inference.notes, *errors]

    def _layout(self) -> tuple[Sequence[str], Sequence[Sequence[str]], Sequence[str]]:
        has_failures = any(not one.failed_as_missed >= one.at_estimate for one in self.coverage.values())
        header = ["method", "coverage %"]
        if has_failures:
            header.append("failed as missed")
        header += ["lowest nearby", *self._departures, "holds", f"{100 * self.inference.level:g}% set"]
        rows = []
        for name, one in self.coverage.items():
            rates = [Rate(one.at_estimate, one.at_estimate_se)]
            if has_failures:
                rates.append(Rate(one.failed_as_missed, one.failed_as_missed_se))
            rates.append(least([rate for world, rate in one.by_world.items() if world not in self._departures]))
            rates += [one.by_world[world] for world in self._departures]
            rows.append(
                [title_of(name), *map(_percent, rates), one.verdict, self.inference.methods[name].describe_set()]
            )
        paragraphs = [
            self.advice,
            *(f"Warning: {warning}" for warning in self.warnings),
            self.assumptions,
            *self._notes(),
            *names_note(self.coverage),
            f"The study is in {self.folder}.",
        ]
        below = "\n\n".join(
            textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False) for text in paragraphs
        )
        return self.inference.heading(), [header, *rows], below.split("\n")
