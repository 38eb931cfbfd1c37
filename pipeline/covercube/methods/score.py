"""Rao's score test: the slope of l at the constrained maximum, times √[i⁻¹]_ψψ, against the standard normal."""

from covercube.methods.base import Evidence, Method
from covercube.methods.capabilities import EXPECTED_INFORMATION, ScoreTest


def answer(test: ScoreTest) -> Evidence:
    return Evidence.of(test.tail(test.score_root), test.score_root, test.score_status)


SCORE = Method(
    "score",
    "Rao's score test; for a proportion, Wilson's interval",
    EXPECTED_INFORMATION,
    answer,
    has_distant_pieces=True,
)
