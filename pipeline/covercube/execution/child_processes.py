"""Let a user's function start processes of its own on a worker."""

import multiprocessing
import os
import pickle
import signal
import sys
from functools import cache
from multiprocessing.reduction import ForkingPickler
from operator import attrgetter
from types import FunctionType
from typing import Any

import cloudpickle

from covercube.execution.process_groups import lead_group


@cache
def allow_children() -> None:
    """Prepare this worker, once, so that multiprocessing works in a user's function."""
    # A Dask nanny makes its worker a daemon, and multiprocessing lets no daemon have children.
    if multiprocessing.current_process().daemon:
        multiprocessing.current_process().daemon = False
        lead_group()
    if sys.platform != "win32":
        # A pool ends its processes by SIGTERM, which a forked copy of `dask worker` would catch.
        os.register_at_fork(after_in_child=lambda: signal.signal(signal.SIGTERM, signal.SIG_DFL))
    ForkingPickler.reducer_override = _by_value  # type: ignore[method-assign]


def _by_value(pickler: pickle.Pickler, thing: Any) -> Any:
    """Pickle by value the functions and classes that cannot be imported.

    multiprocessing sends them by name, but the user's own came to this worker by value.
    """
    if isinstance(thing, FunctionType | type) and not _is_found_by_name(thing):
        return pickle.loads, (cloudpickle.dumps(thing),)
    return NotImplemented


def _is_found_by_name(thing: FunctionType | type) -> bool:
    try:
        return attrgetter(thing.__qualname__)(sys.modules[thing.__module__]) is thing
    except (KeyError, AttributeError):
        return False
