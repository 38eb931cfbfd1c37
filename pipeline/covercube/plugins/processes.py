"""Let a user's function start processes of its own on a worker."""

import multiprocessing
import pickle
import sys
from multiprocessing.reduction import ForkingPickler
from operator import attrgetter
from types import FunctionType
from typing import Any

import cloudpickle


def allow_processes() -> None:
    # A Dask nanny makes its worker a daemon, and multiprocessing lets no daemon have children.
    if multiprocessing.current_process().daemon:
        multiprocessing.current_process().daemon = False
    ForkingPickler.reducer_override = _by_value  # type: ignore[method-assign]


def _by_value(pickler: pickle.Pickler, thing: Any) -> Any:
    """A pool is sent functions and classes by name. The user's own came here by value, so they go on that way."""
    if isinstance(thing, FunctionType | type) and not _is_found_by_name(thing):
        return pickle.loads, (cloudpickle.dumps(thing),)
    return NotImplemented


def _is_found_by_name(thing: FunctionType | type) -> bool:
    try:
        return attrgetter(thing.__qualname__)(sys.modules[thing.__module__]) is thing
    except (KeyError, AttributeError):
        return False
