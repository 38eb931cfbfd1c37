"""Summarise a folder by another statistic, and keep those summaries up with its study. No method runs."""

import json
import pickle
import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from covercube.errors import InputError, RunError, notify
from covercube.execution import tasks
from covercube.execution.fanout import FanOut
from covercube.execution.summarise import batches, summarise
from covercube.results import reconditioned
from covercube.results.ledger import Ledger
from covercube.results.reconditioned import GIVEN, RECORD, VALUES, Reconditioned, compute_values
from covercube.results.stored import Stored
from covercube.simulation.pilot import SAMPLED_CELLS, round_edges
from covercube.study.statistic import Statistic
from covercube.version import __version__
from covercube_storage import summary
from covercube_storage.lock import Lock

FIGURE = "coverage.png"
# Drawing a sample again is taken to cost as much as summarising this many stored ones.
_DRAWING_COST = 32


@dataclass(frozen=True)
class Reconditioner:
    """For a folder that is locked and has all its replications. `doubts` are those of its own summary."""

    stored: Stored
    ledger: Ledger
    fan_out: FanOut
    lock: Lock
    draw: Callable[[Any], bytes]
    doubts: list[str]

    def summarise(self, label: str, statistic: Statistic, edges: list[float] | None) -> Any:
        stored = self.stored
        if not statistic.is_stored:
            of_model = [key for key in stored.spec.functions if "[model]" in key]
            stored = replace(stored, spec=stored.spec.reloaded(of_model))
        view = Reconditioned.of(stored, label, statistic, edges)
        errors = self._compute_values(view)
        trial = np.concatenate([view.ancillaries(cell, 0) for cell in view.spec.spread(SAMPLED_CELLS)])
        if np.isnan(trial).all():
            view.place.delete(*map(view.key, view.files()))
            view.place.remove_if_empty(VALUES, "")
            cause = f" It raised {errors[0]}" if errors else " The model may have no such quantity"
            raise InputError(f'"{statistic.title}" is undefined in every sample that was tried.{cause}.')
        if errors:
            notify(f'"{statistic.title}" raised {errors[0]}. A sample in which it fails counts as undefined.')
        if edges is None:
            is_own = statistic.formula == "ancillary"
            view = Reconditioned.of(stored, label, statistic, stored.spec.edges if is_own else round_edges(trial))
        cube = summarise(view, self.ledger, self.fan_out, self._job(view), self.lock.require)
        cube.attrs |= self._attributes(view)
        summary.write(view.place, summary.serialise(cube))
        view.place.put(RECORD, view.record())
        view.place.delete(*set(view.place.keys(VALUES)) - set(map(view.key, view.files())))
        cube = summary.read(view.place)
        assert cube is not None
        view.place.put(FIGURE, self.draw(cube))
        cube.encoding["source"] = view.place.url
        return cube

    def _attributes(self, view: Reconditioned) -> dict[str, str]:
        spec = self.stored.spec
        name = spec.ancillary if view.statistic.formula == "ancillary" else view.statistic.title
        return {
            "title": f"{spec.title}; binned again by {name}",
            "study": spec.to_toml(),
            "ancillary": name,
            "reconditioned": view.label,
            "doubts": json.dumps(self.doubts),
        }

    def _job(self, view: Reconditioned) -> tasks.Job:
        """A worker opens the study anew for each round."""
        return tasks.Job(__version__, self.lock.key, self.lock.token, pickle.dumps(view), uuid.uuid4().int)

    def _compute_values(self, view: Reconditioned) -> list[str]:
        files = batches(list(view.files()), _DRAWING_COST * view.most_replications, self.fan_out.workers)
        done = self.fan_out.run_all(self._job(view), [(compute_values, batch) for batch in files], self.lock.require)
        return [messages[0] for _, messages in done if messages]

    def refresh(self) -> None:
        for label in reconditioned.labels(self.stored):
            try:
                view = Reconditioned.recorded(self.stored, label)
                view.statistic.require_defined(self.stored.spec)
                function = view.statistic.function
                statistic = replace(view.statistic, function=function.loaded()) if function else view.statistic
                if statistic.mark != view.mark:
                    notify(f"{GIVEN}/{label}: the code of its statistic has changed, so all of it is computed again.")
                self.summarise(label, statistic, view.spec.edges)
            except (InputError, RunError) as error:
                self._mark_outdated(label, error)

    def _mark_outdated(self, label: str, error: Exception) -> None:
        notify(f"{GIVEN}/{label} could not be brought up to date: {error} Recondition the folder again.")
        place = Reconditioned.of(self.stored, label, Statistic(), None).place
        if (cube := summary.read(place)) is not None:
            doubt = "The study has been run again since this summary was made. Recondition its folder again."
            cube.attrs["doubts"] = json.dumps([*self.doubts, doubt])
            summary.write(place, summary.serialise(cube))
