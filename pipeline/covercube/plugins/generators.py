"""Make a user's function repeat itself, whichever of NumPy's and Python's generators it draws from."""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from numpy.random import bit_generator

from covercube.numerics.streams import Streams

# NumPy's global seed has 32 bits. An odd step visits them all, so no two replications of a cell share one.
_STEP = 0x9E3779B9
_VARIANT: ContextVar[str] = ContextVar("variant", default="")


@contextmanager
def global_seeds(streams: Streams, purpose: str) -> Iterator[Callable[[int], None]]:
    """Gives a function that seeds the global generators for one replication. Their states are put back afterwards."""
    key = streams.key(f"global {purpose}{_VARIANT.get()}")

    def seed(replication: int) -> None:
        np.random.seed((key + _STEP * replication) % 2**32)
        random.seed(key + replication)

    states = np.random.get_state(legacy=False), random.getstate()
    # This is where default_rng() gets its entropy when it is given no seed.
    entropy = bit_generator.randbits  # type: ignore[attr-defined]
    bit_generator.randbits = _global_bits  # type: ignore[attr-defined]
    try:
        yield seed
    finally:
        bit_generator.randbits = entropy  # type: ignore[attr-defined]
        np.random.set_state(states[0])
        random.setstate(states[1])


def _global_bits(count: int) -> int:
    return int.from_bytes(np.random.bytes(count // 8), "little")


@contextmanager
def other_global_seeds() -> Iterator[None]:
    """Within this, only a function that draws from the global generators gives other results."""
    token = _VARIANT.set(" again")
    try:
        yield
    finally:
        _VARIANT.reset(token)
