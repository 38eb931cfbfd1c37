"""Summarise what a stopped or running study has stored. This takes no lock, and writes nothing."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from covercube.errors import RunError, listing
from covercube.execution.fanout import Task
from covercube.execution.summarise import summarise
from covercube.results.ledger import Ledger
from covercube.results.partial import PartialContext
from covercube.results.progress import Progress, progress_of
from covercube.results.stored import StoredStudy, storage_errors
from covercube_storage.errors import Damaged
from covercube_storage.folder import Folder

# A live run deletes staging files as it goes, and the reading then starts again.
_ATTEMPTS = 5


@np.errstate(all="ignore")
def partial_summary(url: str) -> Any:
    """Return the summary cube of the replications that an unfinished folder has."""
    folder = Folder(url)
    with storage_errors(url):
        for _ in range(_ATTEMPTS - 1):
            manifest = folder.manifest() or {}
            try:
                cube = _summary_so_far(folder)
            except Damaged:
                continue
            latest = folder.manifest() or {}
            if all(latest.get(key) == manifest.get(key) for key in ("study", "layout", "epochs")):
                return cube
        return _summary_so_far(folder)


def _summary_so_far(folder: Folder) -> Any:
    ledger = Ledger(StoredStudy.require(folder))
    stored = ledger.stored = replace(ledger.stored, traits=ledger.traits())
    progress = progress_of(ledger)
    if not any(progress.by_method.values()):
        raise RunError(f"{folder.name} has no summary yet, and no finished replication. It is {progress.state}.")
    context = PartialContext(ledger)

    def run_here(tasks: Sequence[Task]) -> Iterator[tuple[Task, Any]]:
        return ((task, task[0](context, *task[1:])) for task in tasks)

    cube = summarise(ledger, run_here)
    cube.attrs |= {"doubts": json.dumps(stored.doubts), "out_of_date": _warning(stored, progress)}
    cube.encoding["source"] = stored.url
    return cube


def _warning(stored: StoredStudy, progress: Progress) -> str:
    """Word what every table and figure of the partial summary says."""
    replacing = f" It is replacing the results of {listing(stored.replacing)}." if stored.replacing else ""
    advice = "" if progress.running else " Run the study again to finish it."
    return (
        f"Partial results: the folder has an unfinished run, with {progress.done:,} of {progress.total:,} "
        f"replications stored.{replacing}{advice}"
    )
