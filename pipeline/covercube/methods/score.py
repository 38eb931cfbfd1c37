"""Rao's score test: the slope of l at the constrained maximum, times √[i⁻¹]_ψψ, against the standard normal."""

from typing import Protocol

from covercube.methods.base import Evidence, Method
from covercube.numerics.arrays import Array


class ScoredTest(Protocol):
    score_root: Array
    # Whether the constrained maximum is regular. The test needs no other.
    score_status: Array

    def tail(self, root: Array) -> Array: ...


def answer(test: ScoredTest) -> Evidence:
    return Evidence.of(test.tail(test.score_root), test.score_root, test.score_status)


SCORE = Method("score", "Rao's score test; for a proportion, Wilson's interval", "slope", answer, strays=True)
