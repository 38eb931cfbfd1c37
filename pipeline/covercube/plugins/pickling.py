"""A user's function as bytes, with all that it holds, for a worker that lacks the user's files."""

import functools
import io
import random
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np

from covercube.plugins.imports import is_users_module

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_CACHE: Any = type(functools.cache(print))


def _global_generator(kind: type) -> Any:
    if kind is np.random.Generator:
        return np.random.Generator(np.random.get_bit_generator())  # type: ignore[attr-defined]
    draw: Any = np.random.random if kind is np.random.RandomState else random.random
    return draw.__self__


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


class _Pickler(cloudpickle.Pickler):
    """A generator that a function holds, as a frozen SciPy distribution does, arrives as the global one.

    A copy of it would start from the same state on every worker, and they would all draw the same samples.
    """

    def reducer_override(self, value: Any) -> Any:
        if type(value) in GENERATORS:
            return _global_generator, (type(value),)
        # functools.cache would be sent by name, and a worker lacks the user's module.
        if type(value) is _CACHE and is_users_module(value.__module__):
            return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def pickled(function: Callable[..., Any]) -> bytes:
    out = io.BytesIO()
    _Pickler(out).dump(function)
    return out.getvalue()
