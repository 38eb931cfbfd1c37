"""Summarise a folder by another statistic, and keep those summaries up with its study. No method runs."""

import copy
import json
import math
import pickle
import uuid
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from covercube.errors import InputError, RunError, notify
from covercube.execution import tasks
from covercube.execution.fanout import FanOut
from covercube.execution.summarise import batches, summarise_on
from covercube.plugins.languages import languages_of
from covercube.plugins.trust import NAME_THE_STUDY
from covercube.results.ledger import Ledger
from covercube.results.opening import RECORD
from covercube.results.reconditioned import VALUES, Reconditioned, compute_values, has_stale_values
from covercube.results.stored import StoredStudy
from covercube.simulation.pilot import SAMPLED_CELLS, round_edges
from covercube.study.statistic import Statistic
from covercube.version import __version__
from covercube_storage import summary, zarr_files
from covercube_storage.folder import FIGURE, GIVEN, digest
from covercube_storage.lock import Lock

# Drawing a sample again is taken to cost as much as summarising this many stored ones.
_DRAWING_COST = 32
# So many files of a function's values are checked before any is used again.
_CHECKED_FILES = 16


@dataclass(frozen=True)
class Reconditioner:
    """Writes the summaries in given/ of a folder that is locked and has all its replications.

    `doubts` are the warnings of the folder's own summary, which each of these repeats.
    """

    stored: StoredStudy
    ledger: Ledger
    fan_out: FanOut
    lock: Lock
    draw: Callable[[Any], bytes]
    doubts: list[str]

    def summarise(self, label: str, statistic: Statistic, edges: list[float] | None) -> Any:
        """Bin the replications by a statistic, write given/LABEL, and return its cube.

        Without `edges`, some are chosen.
        """
        stored = self.stored
        if not statistic.is_stored:
            of_model = [key for key in stored.spec.functions if "[model]" in key]
            stored = replace(stored, spec=stored.spec.reloaded(of_model))
        view = Reconditioned.of(stored, label, statistic, edges)
        errors = self._compute_values(view)
        sampled = np.concatenate([view.ancillaries(cell, 0) for cell in view.spec.spread_cells(SAMPLED_CELLS)])
        if np.isnan(sampled).all():
            view.store.delete(*map(view.key, view.value_files()))
            view.store.remove_if_empty(VALUES, "")
            cause = f" It raised {errors[0]}" if errors else " The model may have no such quantity"
            raise InputError(f'"{statistic.title}" is undefined in every sample that was tried.{cause}.')
        if errors:
            notify(f'"{statistic.title}" raised {errors[0]}. A sample in which it fails counts as undefined.')
        if edges is None:
            is_own = statistic.formula == "ancillary"
            view = Reconditioned.of(stored, label, statistic, stored.spec.edges if is_own else round_edges(sampled))
        ledger = copy.copy(self.ledger)
        ledger.stored = view
        cube = summarise_on(self.fan_out, ledger, self._setup(view), self.lock.require)
        cube.attrs |= self._attributes(view)
        # No summary may stand without its record, or beside that of another statistic.
        view.store.delete(f"{summary.NAME}/{zarr_files.ROOT}")
        view.store.put(RECORD, view.record())
        written = summary.serialise(cube)
        summary.write(view.store, written)
        view.store.delete(*set(view.store.keys(VALUES)) - set(map(view.key, view.value_files())))
        cube = summary.read(view.store)
        assert cube is not None
        written[FIGURE] = self.draw(cube)
        view.store.put(FIGURE, written[FIGURE])
        view.store.put(RECORD, view.record({key: digest(content) for key, content in written.items()}))
        cube.encoding["source"] = view.store.url
        return cube

    def _attributes(self, view: Reconditioned) -> dict[str, str]:
        """Return the attributes in which a reconditioned summary differs from the folder's own."""
        spec = self.stored.spec
        name = spec.ancillary if view.statistic.formula == "ancillary" else view.statistic.title
        return {
            "title": f"{spec.title}; binned again by {name}",
            "study": spec.to_toml(),
            "ancillary": name,
            "reconditioned": view.label,
            "doubts": json.dumps(self.doubts),
        }

    def _setup(self, view: Reconditioned) -> tasks.TaskSetup:
        """Return a setup with a round number of its own, so that every worker opens this view anew."""
        return tasks.TaskSetup(__version__, self.lock.key, self.lock.token, pickle.dumps(view), uuid.uuid4().int)

    def _compute_values(self, view: Reconditioned) -> list[str]:
        """Compute the statistic's missing or stale values on the workers. Return the first error of each batch."""
        if view.statistic.function:
            every = list(view.value_files())
            checked = every[:: math.ceil(len(every) / _CHECKED_FILES)]
            task = (has_stale_values, checked)
            _, is_stale = next(self.fan_out.run_all(self._setup(view), [task], self.lock.require))
            if is_stale:
                notify(f'"{view.statistic.title}" gives other values than it did, so all of it is computed again.')
                view.store.delete(*view.store.keys(VALUES))
        files = batches(list(view.value_files()), _DRAWING_COST * view.most_replications, self.fan_out.workers)
        done = self.fan_out.run_all(self._setup(view), [(compute_values, batch) for batch in files], self.lock.require)
        return [messages[0] for _, messages in done if messages]

    def refresh(self, labels: Collection[str], may_run_files: bool) -> None:
        """Bring these summaries up to date with the folder. One that fails is reported, and does not stop the run."""
        for label in labels:
            try:
                view = Reconditioned.recorded(self.stored, label)
                own = [one for key, one in view.spec.functions.items() if key.startswith("[model]")]
                own += [view.statistic.function] if view.statistic.function else []
                if not may_run_files and not view.statistic.is_stored and own:
                    raise InputError(f"that would run {languages_of(own)} code. {NAME_THE_STUDY}")
                view.statistic.require_defined(self.stored.spec)
                function = view.statistic.function
                statistic = (
                    replace(view.statistic, function=function.loaded_from_folder()) if function else view.statistic
                )
                if statistic.digest != view.digest:
                    notify(f"{GIVEN}/{label}: the code of its statistic has changed, so all of it is computed again.")
                self.summarise(label, statistic, view.spec.edges)
            except (InputError, RunError) as error:
                # Its record then shows that it is of an earlier state of the folder.
                notify(f"{GIVEN}/{label} could not be brought up to date: {error} Recondition the folder again.")
