"""Fall back on r or r* where a higher-order correction breaks down on real data.

A study measures the published formulas as they are. There, Lugannani-Rice is clipped where its tail probability leaves
[0, 1], and both corrections have thin pieces beside each zero of Q. Neither is evidence about the data in hand.
"""

from dataclasses import replace

import numpy as np

from covercube.families.base import Samples
from covercube.fitting.status import Status
from covercube.methods.barndorff_nielsen import BARNDORFF_NIELSEN, has_broken_down
from covercube.methods.base import Evidence, Method, with_fallback
from covercube.methods.capabilities import THIRD_ORDER, ThirdOrderTest
from covercube.methods.confidence_set import ConfidenceSet
from covercube.methods.likelihood_root import R
from covercube.numerics.arrays import Array

# A piece of a set is tried at these shares of its width, within so many standard errors of the estimate.
_SHARES = np.array([1e-4, 0.25, 0.5, 0.75, 1 - 1e-4])
_FURTHEST = 30.0
# The two corrections agree to third order. Where their p-values differ by this factor, as they do where
# Lugannani-Rice is clipped, that is the one to have failed: it adds to a probability, and r* to a root.
_MOST_RATIO = 4.0
# Below this, both may have underflowed.
_TINY = 1e-280


def _disagrees_with_rstar(method: Method, test: ThirdOrderTest) -> Array:
    """Say at which values the method's p-value is several times that of r*, or a small part of it."""
    own, other = (np.maximum(one.answer(test).p_value, _TINY) for one in (method, BARNDORFF_NIELSEN))
    return np.asarray((own > _MOST_RATIO * other) | (other > _MOST_RATIO * own))


def with_fallbacks(method: Method) -> Method:
    """Return the method with r in its place where the correction breaks down, and r* where only its formula does."""

    def answer(test: ThirdOrderTest) -> Evidence:
        found = method.answer(test)
        for fallback, is_needed in (
            (BARNDORFF_NIELSEN, _disagrees_with_rstar(method, test)),
            (R, has_broken_down(test)),
        ):
            other = fallback.answer(test)
            found = Evidence(
                np.where(is_needed, other.p_value, found.p_value),
                np.where(is_needed, other.side, found.side),
                with_fallback(found.status, is_needed),
            )
        return found

    return replace(method, answer=answer)


def without_spurious_pieces(found: ConfidenceSet, set_of_r: ConfidenceSet, estimate: float) -> ConfidenceSet:
    """Keep the pieces that meet the set of r. If none does, keep the one nearest the estimate."""
    kept = [(low, high) for low, high in found if any(low <= upper and lower <= high for lower, upper in set_of_r)]
    nearest = sorted(found, key=lambda piece: max(piece[0] - estimate, estimate - piece[1]))[:1]
    return ConfidenceSet(kept or nearest)


def fallback_for(method: Method, samples: Samples, own: ConfidenceSet, set_of_r: ConfidenceSet) -> Method | None:
    """Return the method to use instead if this one breaks down in its own set or in that of r; else None."""
    estimate, error = (float(part[0]) for part in samples.wald())
    pieces = np.clip([*own, *set_of_r], estimate - _FURTHEST * error, estimate + _FURTHEST * error)
    values = np.array([lower + share * (upper - lower) for lower, upper in pieces for share in _SHARES])
    values = values[[samples.can_test(value) for value in values]]
    if samples.status[0] != Status.OK or not len(values):
        return None
    test = THIRD_ORDER.test_of(samples, values, np.zeros(len(values), int))
    # Where the correction is undefined at a regular maximum, Q has passed through 0 on the way.
    if has_broken_down(test).any() or (method.answer(test).status == Status.FALLBACK).any():
        return R
    is_own = np.array([value in own for value in values])
    return BARNDORFF_NIELSEN if (_disagrees_with_rstar(method, test) & is_own).any() else None
