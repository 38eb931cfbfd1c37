"""Gives the key from which a language seeds its global generators before it calls a user's function."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from covercube.numerics.streams import Streams

_PURPOSE_SUFFIX: ContextVar[str] = ContextVar("purpose_suffix", default="")


def global_key(streams: Streams, purpose: str) -> int:
    """Return a number of 128 bits. Together with the number of a replication, it decides that replication's seed."""
    return streams.key(f"global {purpose}{_PURPOSE_SUFFIX.get()}")


@contextmanager
def other_global_seeds() -> Iterator[None]:
    """Seed the global generators differently inside this context, to find the functions that draw from them."""
    token = _PURPOSE_SUFFIX.set(" again")
    try:
        yield
    finally:
        _PURPOSE_SUFFIX.reset(token)
