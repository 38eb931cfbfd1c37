"""Run a task on a worker, and compute a block. Each task is a plain function that a test can call without a cluster."""

import pickle
import random
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from covercube.aggregation.tallies import Tally, pack
from covercube.errors import InputError
from covercube.execution.child_processes import allow_children
from covercube.execution.versions import PYTHON, require_same
from covercube.plugins.call_tracking import tracking_calls
from covercube.plugins.problems import ProblemLog
from covercube.plugins.traits import add_traits
from covercube.results.cells import TaskContext
from covercube.results.integrity import REFERENCE_COUNT, IntegrityRecord
from covercube.results.ledger import FinishedWork, Work
from covercube.results.stored import environment
from covercube.simulation.block import compute
from covercube.simulation.results import BlockResults
from covercube.study.spec import Spec
from covercube.study.variables import FIT
from covercube.version import __version__
from covercube_storage import lock
from covercube_storage.errors import Failed
from covercube_storage.store import Store

# Designs hold the kernels' scratch space, so threads must not share them.
_THREAD = threading.local()
# Python has one set of warning filters for a whole process, and a user's function may change them as it runs.
# So its warnings can be counted only if a worker's threads take turns.
_USERS_CODE = threading.Lock()
_DASKS_GENERATOR = random.Random()


@dataclass(frozen=True)
class TaskSetup:
    """What every task of a run carries: the pickled StoredStudy, and the lock that shows the run to be live.

    A task that only reads needs no lock, and has "" for it.
    """

    version: str
    lock: str
    token: str
    stored: bytes
    # A worker opens the study anew when this changes, as the cells' counts do from round to round.
    round: int = 0
    python: str = PYTHON
    # The cluster's folder for temporary files, if it has one.
    scratch: str = ""
    # The name under which the calls of a user's functions are tracked there.
    tracker_name: str = ""


def perform(setup: TaskSetup, task: Callable[..., Any], *arguments: Any) -> Any:
    """Run a task, once it is certain that this worker is in step with the run."""
    worker = f"a worker on {socket.gethostname()}"
    require_same(worker, "Python", PYTHON, setup.python)
    require_same(worker, "covercube", __version__, setup.version)
    if getattr(_THREAD, "setup", None) != (setup.token, setup.round):
        _THREAD.context = TaskContext(pickle.loads(setup.stored))
        _THREAD.setup = (setup.token, setup.round)
    context = _THREAD.context
    store = context.stored.folder.store
    if not (lock.is_held(store, setup.lock, setup.token) if setup.lock else context.stored.folder.manifest()):
        raise InputError(unseen_folder(socket.gethostname(), store.url))
    with np.errstate(all="ignore"), _hosting_users_code(setup) if context.spec.functions else nullcontext():
        return task(context, *arguments)


@contextmanager
def _hosting_users_code(setup: TaskSetup) -> Iterator[None]:
    """Prepare this thread to call a user's functions: alone in its process, tracked, and free to start processes."""
    with _USERS_CODE, tracking_calls(setup.scratch, setup.tracker_name):
        allow_children()
        # Dask's own thread would draw from Python's global generator, between its seeding and its use.
        for name in sys.modules.keys() & {"dask.sizeof", "distributed.utils_comm"}:
            vars(sys.modules[name])["random"] = _DASKS_GENERATOR
        yield


def sees_folder(url: str, key: str, token: str) -> bool:
    """Return whether this worker finds the run's lock in the folder at `url`."""
    with suppress(Failed):
        return lock.is_held(Store(url), key, token)
    return False


def unseen_folder(worker: str, url: str) -> str:
    """Word the error for a worker that does not see the run's folder."""
    return f"the worker on {worker} cannot see this run's folder, {url}. Use a shared file system or an s3:// folder."


@dataclass
class BlockReport:
    """What a block has finished, how long it took, and the work that did not fit in its time."""

    finished: list[FinishedWork]
    left: list[Work]
    seconds: float
    environment: str


def run_block(context: TaskContext, works: Sequence[Work], seconds: float) -> BlockReport:
    """Compute these pieces of work in order, until they are done or `seconds` have passed."""
    began = time.monotonic()
    left = list(works)
    finished: list[FinishedWork] = []
    while left and (not finished or time.monotonic() < began + seconds):
        finished.append(_run_work(context, left[0], began + seconds))
        rest = left.pop(0)._replace(start=finished[-1].work.stop)
        if rest.start < rest.stop:
            left.insert(0, rest)
    return BlockReport(finished, left, time.monotonic() - began, environment())


def _run_work(context: TaskContext, work: Work, deadline: float) -> FinishedWork:
    """Compute one piece of work chunk by chunk, until it is done or the deadline has passed. One chunk always runs."""
    stored = context.stored
    cell, start, end, columns = work
    finished = FinishedWork(work)
    methods = [name for name in columns if name != FIT]
    tallies: dict[str, Tally] = {}
    finished.integrity = {column: IntegrityRecord() for column in columns}
    context.track_cell(cell)
    while start < end and (start == work.start or time.monotonic() < deadline):
        stop = min((start // stored.chunk + 1) * stored.chunk, end)
        results = compute(context.spec, context.design(cell), range(start, stop), methods)
        if stored.keeps_replications:
            for column in columns:
                stored.write(cell, column, start, results.columns[column])
                checksums = stored.checksums(cell, column, start, results.columns[column])
                finished.integrity[column].checksums[start, stop] = checksums
        else:
            context.chunk(cell, results.columns, FIT in columns).add_to(tallies, stored.rules, FIT in columns)
        for column, notes in results.notes.items():
            finished.notes.setdefault(column, ProblemLog()).merge(notes.entries)
        add_traits(finished.traits, results.traits)
        if context.spec.functions:
            _record_references(context.spec, finished.integrity, results, is_first=start == work.start)
        start = stop
    finished.work = work._replace(stop=start)
    finished.tallies = pack(tallies)
    return finished


def _record_references(
    spec: Spec, integrity: dict[str, IntegrityRecord], results: BlockResults, is_first: bool
) -> None:
    """Keep the reference replications and sample digests by which a later run rechecks the user's functions."""
    if is_first:
        for column in integrity.keys() & {FIT, *spec.own_methods}:
            arrays = results.columns[column]
            integrity[column].references = {name: values[..., :REFERENCE_COUNT] for name, values in arrays.items()}
    if FIT in integrity and results.data_digests:
        integrity[FIT].add_digests(results.data_digests, is_first)
