"""The Weibull law, S(y) = exp(-(y / scale)^shape). Minus its logarithm has a Gumbel law."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from covercube.distributions.base import Law
from covercube.distributions.gumbel import GumbelErrors
from covercube.distributions.responses import (
    LOGARITHM,
    POSITIVE,
    Expression,
    LocationScale,
    Predictors,
    Values,
)
from covercube.numerics.arrays import Array


class WeibullResponse(LocationScale):
    """A Weibull response, for t = log y. That has the location log(scale) and the scale 1 / shape."""

    arguments: ClassVar[Mapping[str, Values]] = {"shape": POSITIVE, "scale": POSITIVE}
    support = POSITIVE
    transform = LOGARITHM

    def draw(self, generator: np.random.Generator, size: tuple[int, int], *arguments: Array) -> Array:
        shape, scale = arguments
        return np.asarray(np.log(scale) + np.log(generator.standard_exponential(size)) / shape)

    def predictors(self, positives: frozenset[Expression], *arguments: Expression) -> Predictors:
        from covercube.formulas.links import log_of

        shape, scale = arguments
        return Predictors(log_of(scale, positives), -log_of(shape, positives))

    def standard_log_density(self, z: Expression, at: Predictors) -> Expression:
        return z + self.standard_log_survival(z, at)

    def standard_log_survival(self, z: Expression, at: Predictors) -> Expression:
        from sympy import exp

        return -exp(z)

    def standard_information(self) -> tuple[float, float, float]:
        gumbel = GumbelErrors().moments
        return gumbel.location, -gumbel.mixed, gumbel.scale


WEIBULL = Law("weibull", response=WeibullResponse())
