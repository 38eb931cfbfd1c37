"""Anderson and Rubin's (1949) test: Q_S / k against F(k, ν). Exact, whatever the instruments' strength."""

import numpy as np

from covercube.methods.base import Evidence, Method, Pieces
from covercube.methods.capabilities import INSTRUMENTS, InstrumentFit, InstrumentTest
from covercube.methods.instruments import f_answer, f_bound


def answer(test: InstrumentTest) -> Evidence:
    return f_answer(test, test.fit.roots[0][test.rows] + test.excess, test.fit.spare_instruments)


def solve(fit: InstrumentFit, alpha: float) -> Pieces:
    return fit.below(np.full(fit.roots.shape[1], f_bound(fit, fit.spare_instruments, alpha)))


ANDERSON_RUBIN = Method("anderson_rubin", "Anderson-Rubin", INSTRUMENTS, answer, solve, preference=2)
