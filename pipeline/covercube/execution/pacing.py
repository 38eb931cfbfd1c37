"""Compute replications in short steps, so that a block can end on time however slow a fit turns out to be."""

import math
from typing import NamedTuple

from covercube.plugins.sample import GROUP_SIZE
from covercube.study.spec import Spec

_STEP_SECONDS = 0.25
# One quick step may be a fluke, such as a fit that fails at once. So the next is at most this many times as large.
_MOST_GROWTH = 16
_MOST_GROWTH_OF_SLOW_FITS = 2
# A part of a group is made this many times as long as the work that must be done for the whole group.
_SECONDS_PER_GROUP_SECOND = 10
_LEAST_MEASURED_SECONDS = 1e-4


class Timing(NamedTuple):
    """How long some replications took.

    A vectorised function sees a whole group, though a step may want only a part. So some work is done for all of a
    group's samples. That takes `per_group` seconds, and `wasted` is what was spent on samples that were not wanted.
    """

    replications: int
    seconds: float
    wasted: float = 0.0
    per_group: float = 0.0

    @property
    def speed(self) -> float:
        """The replications in a second, without the waste."""
        return self.replications / max(self.seconds - self.wasted, _LEAST_MEASURED_SECONDS)

    def worthwhile_size(self, seconds: float) -> float:
        """Return the replications that take this long, or up to a whole group if fewer would waste too much."""
        return max(self.speed * seconds, min(self.speed * _SECONDS_PER_GROUP_SECOND * self.per_group, GROUP_SIZE))


def cautious_size(spec: Spec) -> int | None:
    """Return the replications to begin with if one of them may take seconds. Otherwise return None."""
    own = [spec.functions[name] for name in spec.own_methods]
    has_slow_method = spec.sets or any(method.resamples or method.refits for method in spec.built_in_methods)
    if has_slow_method or spec.family.is_slow or not all(function.is_vectorised for function in own):
        return 1
    if spec.functions:
        return GROUP_SIZE if spec.has_vectorised_function else 1
    return None


def aligned_stop(start: int, size: float) -> int:
    """Return the end of at most `size` replications from `start`, at a round number.

    Segments of random numbers, batches and groups are all powers of two, so little of any is then computed twice.
    """
    whole = max(math.floor(size), 1)
    unit = 1 << (whole.bit_length() - 1)
    return (start + whole) // unit * unit


class Pace:
    """The size of the next step in one cell. It is below 1 if a single replication takes longer than a step should."""

    def __init__(self, size: int) -> None:
        self._size = float(size)

    def stop(self, start: int) -> int:
        """Return where the step that begins at `start` is to end."""
        return aligned_stop(start, self._size)

    def adapt(self, step: Timing) -> None:
        growth = _MOST_GROWTH_OF_SLOW_FITS if self._size < 1 else GROUP_SIZE if step.per_group else _MOST_GROWTH
        self._size = min(step.worthwhile_size(_STEP_SECONDS), growth * min(self._size, step.replications))
