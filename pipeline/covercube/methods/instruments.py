"""The F distribution, to which several of the weak-instrument methods refer their statistics."""

import numpy as np
from scipy.special import fdtri

from covercube.methods.base import Evidence
from covercube.methods.capabilities import InstrumentFit, InstrumentTest
from covercube.numerics.arrays import Array
from covercube.numerics.tails import f_tail


def f_answer(test: InstrumentTest, statistic: Array, freedom: int) -> Evidence:
    """Refer statistic / freedom to F(freedom, ν)."""
    p_value = f_tail(freedom, test.fit.residual_freedom)(np.sqrt(statistic))
    return Evidence.of(p_value, test.offset, test.status)


def f_bound(fit: InstrumentFit, freedom: int, alpha: float) -> float:
    """Return the value of such a statistic whose p-value is alpha."""
    return float(freedom * fdtri(freedom, fit.residual_freedom, 1 - alpha))
