"""Kleibergen's (2000, eq. 94 and 115) likelihood-ratio-based test: (Q_S - λ₁) / d against F(d, ν)."""

from covercube.methods.base import Evidence, Method, Pieces
from covercube.methods.capabilities import INSTRUMENTS, InstrumentFit, InstrumentTest
from covercube.methods.instruments import f_answer, f_bound


def answer(test: InstrumentTest) -> Evidence:
    return f_answer(test, test.excess, test.dimension)


def solve(fit: InstrumentFit, alpha: float) -> Pieces:
    return fit.below(fit.roots[0] + f_bound(fit, 1, alpha))


LIKELIHOOD_RATIO_F = Method(
    "likelihood_ratio_f", "the likelihood ratio, referred to F", INSTRUMENTS, answer, solve, preference=2
)
