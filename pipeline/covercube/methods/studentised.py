"""Methods that refer (estimate - value) / standard error to Student's t."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from scipy.special import stdtrit

from covercube.fitting.least_squares import LeastSquares
from covercube.methods.base import Evidence, Method, Pieces, Robustness, Studentised, Test
from covercube.numerics.tails import student_tails


class LinearFit(Protocol):
    """A fit whose mean is linear in its parameters."""

    @property
    def least_squares(self) -> LeastSquares: ...


def studentised_method(
    name: str,
    summary: str,
    need: str,
    studentise: Callable[[Any], Studentised],
    robustness: Robustness,
    preference: int = 0,
) -> Method:
    def answer(test: Test) -> Evidence:
        estimate, error, freedom = studentise(test.fit)
        ratio = (estimate[test.rows] - test.values) / error[test.rows]
        freedom = np.ravel(freedom)
        p_value = student_tails(ratio, freedom if len(freedom) == 1 else freedom[test.rows])
        return Evidence.of(p_value, ratio, np.zeros(len(ratio), np.int8))

    def solve(fit: Any, alpha: float) -> Pieces:
        estimate, error, freedom = studentise(fit)
        reach = -stdtrit(freedom, alpha / 2) * error
        rows = np.flatnonzero(np.isfinite(estimate + reach))
        return Pieces(rows, estimate[rows] - reach[rows], estimate[rows] + reach[rows])

    return Method(
        name,
        summary,
        need,
        answer,
        solve,
        preference=preference,
        robustness=robustness,
        studentise=studentise,
        has_model_estimate=False,
    )
