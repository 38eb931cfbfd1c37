"""The Bernoulli law: 1 with probability p, and otherwise 0."""

import numpy as np

from covercube.distributions.base import Law
from covercube.numerics.arrays import Array


def _draw(generator: np.random.Generator, shape: tuple[int, int], p: Array) -> Array:
    return generator.binomial(1, p, shape).astype(float)


BERNOULLI = Law("bernoulli", ("p",), draw=_draw)
