"""The beta law, f(y) ∝ y^(a - 1) (1 - y)^(b - 1)."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from covercube.distributions.base import Law
from covercube.distributions.gamma import GammaResponse
from covercube.distributions.responses import (
    FRACTION,
    LOGIT,
    POSITIVE,
    Expression,
    Information,
    Predictors,
    ResponseLaw,
    Values,
)
from covercube.numerics.arrays import Array


def _shapes(at: Predictors) -> tuple[Expression, Expression]:
    """Return the shapes a and b that the predictors stand for."""
    from sympy import exp

    from covercube.formulas.symbolic import expit

    total = exp(-2 * at.log_spread)
    return total * expit(at.location), total * expit(-at.location)


class BetaResponse(ResponseLaw):
    """A beta response, for t = logit y. The predictors are the logit of the mean, and -log √(a + b)."""

    arguments: ClassVar[Mapping[str, Values]] = {"a": POSITIVE, "b": POSITIVE}
    support = FRACTION
    transform = LOGIT

    def draw(self, generator: np.random.Generator, size: tuple[int, int], *arguments: Array) -> Array:
        """Draw logit y, using the fact that the odds y / (1 - y) are a ratio of independent gamma variables."""
        log_first, log_second = (GammaResponse().draw(generator, size, shape, np.ones(1)) for shape in arguments)
        return np.asarray(log_first - log_second)

    def predictors(self, positives: frozenset[Expression], *arguments: Expression) -> Predictors:
        from sympy import expand_mul

        from covercube.formulas.links import log_odds, log_of

        a, b = arguments
        # In mean × precision + (1 - mean) × precision, the mean cancels.
        total = expand_mul(a, deep=False) + expand_mul(b, deep=False)
        return Predictors(log_odds(a, b, positives), -log_of(total, positives) / 2)

    def log_density(self, t: Expression, at: Predictors) -> Expression:
        from covercube.formulas.tails import log_beta_tail

        return log_beta_tail.log_density(*_shapes(at), t)

    def log_survival(self, t: Expression, at: Predictors) -> Expression:
        from covercube.formulas.tails import log_beta_tail

        return log_beta_tail(*_shapes(at), t, 0, 0)

    def information(self, at: Predictors) -> Information:
        from covercube.formulas.symbolic import psi

        a, b = _shapes(at)
        shared = psi(1, a + b)
        return Information([a, b], [[psi(1, a) - shared, -shared], [-shared, psi(1, b) - shared]])


def _draw(generator: np.random.Generator, shape: tuple[int, int], a: Array, b: Array) -> Array:
    return generator.beta(a, b, shape)


def _mean_and_variance(a: float, b: float) -> tuple[float, float]:
    return a / (a + b), a * b / ((a + b) ** 2 * (a + b + 1))


BETA = Law("beta", ("a", "b"), draw=_draw, mean_and_variance=_mean_and_variance, response=BetaResponse())
