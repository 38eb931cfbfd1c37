"""Lets a user declare that a Python function takes many samples at once."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])


def vectorised(function: Function) -> Function:
    """Mark a method or ancillary that takes many samples at once.

    Its Sample then holds arrays with one row per replication, and it returns an array of p-values, or a
    pair of arrays of lower and upper limits.
    """
    function.covercube_vectorised = True  # type: ignore[attr-defined]
    return function


def is_vectorised(function: Callable[..., Any]) -> bool:
    """Return whether the function was marked as vectorised, before or after some of its arguments were fixed."""
    if isinstance(function, partial) and is_vectorised(function.func):
        return True
    return bool(getattr(function, "covercube_vectorised", False))
