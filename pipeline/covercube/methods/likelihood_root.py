"""The likelihood-ratio interval: r = sign(θ̂ - θ) √(2 (l(θ̂) - l(θ))) against the standard normal."""

from scipy.special import ndtri

from covercube.methods.base import Evidence, Fit, Method, Pieces
from covercube.methods.capabilities import LIKELIHOOD, LikelihoodTest


def answer(test: LikelihoodTest) -> Evidence:
    return Evidence.of(test.tail(test.root), test.root, test.status)


def solve(fit: Fit, alpha: float) -> Pieces | None:
    return fit.within(-ndtri(alpha / 2))


R = Method("r", "the signed root of the likelihood ratio", LIKELIHOOD, answer, solve)
