"""Does a user's simulator give a fresh sample in each replication, and the same one when it is asked again?"""

import random
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from dask.tokenize import tokenize

from covercube.errors import InputError
from covercube.plugins.generators import global_seeds
from covercube.plugins.simulator import CustomDesign

# A discrete model may repeat a sample, so only a long run of one sample counts.
_REPEATS = 100
# A simulator that varies in no cell is given so many more draws, or seconds, to show a rare event.
_LAST_CHANCE = 10_000
_PATIENCE = 3.0
_USE_THE_GENERATOR = "Draw from the generator that it is given, and seed nothing inside it."
_SEEDS_A_GLOBAL = (
    "The simulator seeds NumPy's global generator, or Python's, so what it draws from that is identical in every "
    f"sample. {_USE_THE_GENERATOR}"
)
_DOES_NOT_REPEAT = (
    "The simulator gives another sample when it is asked for the same replication again. Unless they differ only in "
    "something such as the time, it has randomness of its own: its results cannot be repeated, and a method that is "
    "added later sees other samples. Draw from the generator that it is given."
)


def randomness_doubts(designs: Sequence[CustomDesign]) -> list[str]:
    """For these cells of one study. Raises InputError if the simulator gives one sample over and over."""
    constant = [design for design in designs if not _varies(design, _REPEATS)]
    for design in constant:
        # A count whose probability is 0 draws nothing either.
        if _has_fractions(design.data(range(1), "pilot")[0]) and not _draws(design):
            raise _one_sample(design)
    if constant and len(constant) == len(designs):
        if not any(_varies(design, _LAST_CHANCE, _PATIENCE / len(designs)) for design in designs):
            raise _one_sample(designs[0])
        constant = []
    doubts = [
        f"The simulator gave identical samples {_REPEATS} times running at {design.place}. That is right only if the "
        "model has one likely sample there."
        for design in constant
    ]
    varying = next((design for design in designs if design not in constant), None)
    if varying and _token(varying, 0) != _token(varying, 0):
        doubts.append(_DOES_NOT_REPEAT)
    if varying and _seeds_a_global(varying):
        doubts.append(_SEEDS_A_GLOBAL)
    return doubts


def _one_sample(design: CustomDesign) -> InputError:
    return InputError(
        f"[model] simulate gives identical samples over and over at {design.place}, so no coverage would mean "
        f"anything. {_USE_THE_GENERATOR}"
    )


def _token(design: CustomDesign, replication: int) -> str:
    return str(tokenize(design.data(range(replication, replication + 1), "pilot")[0]))


def _varies(design: CustomDesign, count: int, seconds: float = _PATIENCE) -> bool:
    deadline = time.monotonic() + seconds
    first = _token(design, 0)
    start = 1
    while start < count and (start < 8 or time.monotonic() < deadline):
        if any(tokenize(sample) != first for sample in design.data(range(start, min(2 * start, count)), "pilot")):
            return True
        start *= 2
    return False


def _has_fractions(sample: Any) -> bool:
    if isinstance(sample, dict | list | tuple):
        return any(map(_has_fractions, sample.values() if isinstance(sample, dict) else sample))
    with suppress(TypeError, ValueError):
        return bool((np.asarray(sample, float) % 1 > 0).any())
    return hasattr(sample, "columns") and _has_fractions(dict(sample))


class _Watched:
    """Stands in for the generator, and notes whether it is used."""

    def __init__(self, generator: np.random.Generator) -> None:
        self._generator = generator
        self.is_used = False

    def __getattr__(self, name: str) -> Any:
        self.is_used = True
        return getattr(self._generator, name)


def _draws(design: CustomDesign) -> bool:
    """Whether it asks its generator for anything, or a global generator that it has not seeded."""
    watched: Any = _Watched(design.streams.generator("pilot"))
    with global_seeds(design.streams, "pilot") as seed:
        seed(0)
        untouched = _next_globals()
        seed(0)
        try:
            design.sample(watched, 0)
        except InputError:
            # It has passed the stand-in to a library, which takes only a real generator.
            return True
        return watched.is_used or (_next_globals() != untouched and not _seeds_a_global(design))


def _next_globals() -> tuple[float, float]:
    return np.random.random(), random.random()


def _seeds_a_global(design: CustomDesign) -> bool:
    """Whether a global generator ends up in one state, whatever its state before."""
    rewind = design.streams.by_replication("pilot")
    following = []
    with global_seeds(design.streams, "pilot") as seed:
        for replication in (1, 2):
            seed(replication)
            design.sample(rewind(replication), replication)
            following.append(_next_globals())
    return any(first == second for first, second in zip(*following, strict=True))
