"""The uniform law between two ends."""

import numpy as np

from covercube.distributions.base import Law
from covercube.numerics.arrays import Array


def _draw(generator: np.random.Generator, shape: tuple[int, int], lower: Array, upper: Array) -> Array:
    return generator.uniform(lower, upper, shape)


UNIFORM = Law("uniform", ("lower", "upper"), draw=_draw)
