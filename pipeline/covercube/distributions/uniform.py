"""The uniform law between two ends."""

import numpy as np

from covercube.distributions.base import Law
from covercube.numerics.arrays import Array


def _draw(generator: np.random.Generator, shape: tuple[int, int], lower: Array, upper: Array) -> Array:
    return generator.uniform(lower, upper, shape)


def _mean_and_variance(lower: float, upper: float) -> tuple[float, float]:
    return (lower + upper) / 2, (upper - lower) ** 2 / 12


UNIFORM = Law("uniform", ("lower", "upper"), draw=_draw, mean_and_variance=_mean_and_variance)
