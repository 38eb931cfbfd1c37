"""Defines the two errors that covercube raises on purpose, and helps to write their messages."""

import difflib
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Real


class InputError(ValueError):
    """A study, model, data set or option is wrong. The message names the cause and the remedy."""


class RunError(RuntimeError):
    """The input was sound but the work stopped: a cluster was lost, a disk filled, a chunk is damaged."""


def nearest(name: str, known: Iterable[str]) -> str:
    """Return a "Did you mean" question with the closest known name, or "" if none is close."""
    choices = {choice.casefold(): choice for choice in known}
    matches = difflib.get_close_matches(name.casefold()[:100], choices, n=1, cutoff=0.6)
    return f'Did you mean "{choices[matches[0]]}"?' if matches else ""


def suggest(name: str, known: Iterable[str]) -> str:
    """Return the sentence that follows an unknown name in a message: its nearest match, or else the choices."""
    choices = list(dict.fromkeys(known))
    if not choices:
        return "Remove it."
    return nearest(name, choices) or f"Choose from: {listing(choices, 30)}."


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join the items with commas. Those after the first `most` are only counted."""
    words = [f"{item:g}" if isinstance(item, float) else str(item) for item in items]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


def number(value: object, what: str) -> float:
    """Return an argument as a float, or raise InputError. `what` names the argument in the message."""
    if not isinstance(value, Real):
        raise InputError(f"{what} must be one number, not {value!r:.40}.")
    return float(value)


def path_text(value: object, what: str) -> str:
    """Return an argument that is a name or a path as text, or raise InputError. `what` names it in the message."""
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{what} must be a name or a path, not {value!r:.40}.")
    return os.fspath(value)


def notify(message: str) -> None:
    """Tell the user something on standard error, which keeps standard output for results."""
    print(message, file=sys.stderr, flush=True)


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put the file or key in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        if not place or str(error).startswith(f"{place}:"):
            raise
        raise InputError(f"{place}: {error}") from None


def shown(value: object) -> str:
    """Format a level of the grid or a setting, as a person reads it and as a command takes it."""
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.14g}" if isinstance(value, float) else str(value)
