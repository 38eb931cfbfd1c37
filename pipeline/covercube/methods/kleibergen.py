"""Kleibergen's (2000, eq. 109 and 129) K / d against F(d, ν), and its bound (Bekker and Kleibergen 2003)."""

import numpy as np

from covercube.methods.base import Evidence, Method, Pieces
from covercube.methods.capabilities import INSTRUMENTS, InstrumentFit, InstrumentTest
from covercube.methods.instruments import f_answer, f_bound


def _method(name: str, summary: str, bounded: bool) -> Method:
    """Make K's method. The `bounded` one multiplies K by ν/n, which suits irrelevant instruments."""

    def deflation(fit: InstrumentFit) -> float:
        return fit.residual_freedom / fit.n if bounded else 1.0

    def answer(test: InstrumentTest) -> Evidence:
        return f_answer(test, test.score * deflation(test.fit), test.dimension)

    def solve(fit: InstrumentFit, alpha: float) -> Pieces | None:
        """K = (Q_S - λ₁)(λ₂ - Q_S) / (λ₁ + λ₂ - Q_S) is small near both extremes of Q_S."""
        if len(fit.roots) > 2:
            # For one coefficient of several, K is not a function of Q_S alone.
            return None
        bound = f_bound(fit, 1, alpha) / deflation(fit)
        if not fit.overidentification:
            return fit.below(np.full(fit.roots.shape[1], bound))
        least, most = fit.roots[:2]
        middle = (least + most + bound) / 2
        spread = np.sqrt(((most - least - bound) / 2) ** 2 - bound * least)
        rejects = (middle > least) & (middle < most) & (spread > 0)
        near = fit.below(np.where(rejects, middle - spread, np.inf))
        return Pieces.gather(near, fit.above(np.where(rejects, middle + spread, np.inf)))

    return Method(name, summary, INSTRUMENTS, answer, solve)


KLEIBERGEN = _method("kleibergen", "Kleibergen's K", bounded=False)
KLEIBERGEN_BOUND = _method("kleibergen_bound", "K with the critical value for irrelevant instruments", bounded=True)
