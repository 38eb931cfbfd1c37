"""What the weak-instrument methods ask of an instrumental-variables fit."""

from typing import Protocol

import numpy as np
from scipy.special import fdtri

from covercube.methods.base import Evidence, Pieces, Rows
from covercube.numerics.arrays import Array
from covercube.numerics.tails import f_tail


class InstrumentFit(Protocol):
    n: int
    residual_freedom: int
    # The number of instruments less the coefficients that are not tested, and less all coefficients.
    spare_instruments: int
    overidentification: int
    # The roots λ₁ ≤ λ₂ ≤ ... of |A - λS| = 0, one row each.
    roots: Array

    def below(self, bound: Array) -> Pieces:
        """The sets {β: Q_S(β) ≤ bound}."""

    def above(self, bound: Array) -> Pieces:
        """The sets {β: Q_S(β) ≥ bound}."""


class InstrumentTest(Protocol):
    fit: InstrumentFit
    rows: Rows
    dimension: int
    offset: Array
    status: Array
    # Q_S - λ₁, free of cancellation, and Kleibergen's K.
    excess: Array
    score: Array


def f_answer(test: InstrumentTest, statistic: Array, freedom: int) -> Evidence:
    """Refer statistic / freedom to F(freedom, ν)."""
    p_value = f_tail(freedom, test.fit.residual_freedom)(np.sqrt(statistic))
    return Evidence.of(p_value, test.offset, test.status)


def f_bound(fit: InstrumentFit, freedom: int, alpha: float) -> float:
    """The value of such a statistic whose p-value is alpha."""
    return float(freedom * fdtri(freedom, fit.residual_freedom, 1 - alpha))
