"""Run a task on a worker. Each task is a plain function that a test can call without a cluster."""

import pickle
import random
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from covercube.errors import InputError
from covercube.execution.child_processes import allow_children
from covercube.execution.versions import PYTHON, require_same
from covercube.plugins.call_tracking import tracking_calls
from covercube.results.cells import TaskContext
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
