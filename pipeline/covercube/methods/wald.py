"""Wald's interval: an estimate plus or minus a normal quantile times its standard error."""

import numpy as np
from scipy.special import ndtri

from covercube.methods.base import Evidence, Fit, Method, Pieces, Test


def _method(name: str, kind: str, need: str, summary: str) -> Method:
    def answer(test: Test) -> Evidence:
        root = test.wald_root(kind)
        return Evidence.of(test.tail(root), root, test.fit.status[test.rows])

    def solve(fit: Fit, alpha: float) -> Pieces:
        estimate, error = fit.wald(kind)
        rows = np.flatnonzero(np.isfinite(estimate + error))
        reach = -ndtri(alpha / 2) * error[rows]
        return Pieces(rows, estimate[rows] - reach, estimate[rows] + reach)

    return Method(name, summary, need, answer, solve, wald_kind=kind, has_model_estimate=kind != "tsls")


WALD = _method("wald", "observed", "likelihood", "Wald, with the observed information")
WALD_EXPECTED = _method("wald_expected", "expected", "information", "Wald, with the expected information")
WALD_TSLS = _method("wald_tsls", "tsls", "instruments", "Wald, around two-stage least squares")
