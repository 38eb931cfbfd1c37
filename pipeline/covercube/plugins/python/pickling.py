"""Pickles a user's function with all that it holds, so that a worker can call it without the user's files."""

import functools
import io
import random
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np

from covercube.plugins.python.imports import is_users_module

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
# The type of a function that functools.cache has wrapped. It has no public name.
_CACHED_FUNCTION: Any = type(functools.cache(print))


def pickled(function: Callable[..., Any], user_modules: Mapping[str, ModuleType]) -> bytes:
    """Return the function's pickle. What it uses from `user_modules` goes in by value, since workers may lack them."""
    already_by_value = cloudpickle.list_registry_pickle_by_value()
    modules = [module for name, module in user_modules.items() if name not in already_by_value]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        out = io.BytesIO()
        _Pickler(out).dump(function)
        return out.getvalue()
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


class _Pickler(cloudpickle.Pickler):
    """Pickles as cloudpickle does, except for random generators and cached functions."""

    def reducer_override(self, value: Any) -> Any:
        # A function may hold a generator, as in a frozen SciPy distribution. A copy would start from the same state on
        # every worker, and they would all draw the same samples. So it arrives as the global one, which is seeded.
        if type(value) in GENERATORS:
            return _global_generator, (type(value),)
        # functools.cache would be sent by name, and a worker lacks the user's module.
        if type(value) is _CACHED_FUNCTION and is_users_module(value.__module__):
            return _with_empty_cache, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def _global_generator(kind: type) -> Any:
    """Return a generator of this type that shares its state with NumPy's or Python's global one."""
    if kind is np.random.Generator:
        return np.random.Generator(np.random.get_bit_generator())  # type: ignore[attr-defined]
    # These functions are bound methods of the global generators.
    draw: Any = np.random.random if kind is np.random.RandomState else random.random
    return draw.__self__


def _with_empty_cache(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)
