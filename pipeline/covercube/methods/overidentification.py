"""Tests of the over-identifying restrictions. They test the model, so they give no set for β."""

import numpy as np

from covercube.methods.base import Evidence, Method
from covercube.methods.capabilities import OVERIDENTIFIED, InstrumentTest
from covercube.methods.instruments import f_answer
from covercube.numerics.tails import chi_tail


def _by_f(test: InstrumentTest) -> Evidence:
    """Refer λ₁ / (k - p) to F(k - p, ν) (Kleibergen 2000, eq. 91)."""
    return f_answer(test, test.fit.roots[0][test.rows], test.fit.overidentification)


def _by_likelihood_ratio(test: InstrumentTest) -> Evidence:
    """Refer n log(1 + λ₁/ν) to χ²(k - p)."""
    fit = test.fit
    statistic = fit.n * np.log1p(fit.roots[0][test.rows] / fit.residual_freedom)
    return Evidence.of(chi_tail(fit.overidentification)(np.sqrt(statistic)), test.offset, test.status)


OVERIDENTIFICATION = Method(
    "overidentification", "test of the over-identifying restrictions", OVERIDENTIFIED, _by_f, has_set=False
)
OVERIDENTIFICATION_LR = Method(
    "overidentification_lr",
    "the same by the likelihood ratio",
    OVERIDENTIFIED,
    _by_likelihood_ratio,
    has_set=False,
)
