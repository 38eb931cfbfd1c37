"""The likelihood-ratio interval: r = sign(θ̂ - θ) √(2 (l(θ̂) - l(θ))) against the standard normal."""

from covercube.methods.base import Answer, Method, Test
from covercube.numerics.tails import chi_tail


def answer(test: Test) -> Answer:
    return Answer.of(chi_tail(test.dimension)(test.root), test.root, test.status)


R = Method("r", "the signed root of the likelihood ratio", "likelihood", answer)
