"""On real data, a correction to r is given only where it has not broken down.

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


def _strays_from_rstar(method: Method, test: ThirdOrderTest) -> Array:
    own, other = (np.maximum(one.answer(test).p_value, _TINY) for one in (method, BARNDORFF_NIELSEN))
    return np.asarray((own > _MOST_RATIO * other) | (other > _MOST_RATIO * own))


def guarded(method: Method) -> Method:
    """The method, but with r where the correction has broken down, and with r* where only its own formula has."""

    def answer(test: ThirdOrderTest) -> Evidence:
        found = method.answer(test)
        for stand_in, is_needed in ((BARNDORFF_NIELSEN, _strays_from_rstar(method, test)), (R, has_broken_down(test))):
            other = stand_in.answer(test)
            found = Evidence(
                np.where(is_needed, other.p_value, found.p_value),
                np.where(is_needed, other.side, found.side),
                with_fallback(found.status, is_needed),
            )
        return found

    return replace(method, answer=answer)


def without_strays(found: ConfidenceSet, of_r: ConfidenceSet, estimate: float) -> ConfidenceSet:
    """The pieces that meet the set of r. If the correction has moved all of them out of that, the nearest."""
    kept = [(low, high) for low, high in found if any(low <= upper and lower <= high for lower, upper in of_r)]
    nearest = sorted(found, key=lambda piece: max(piece[0] - estimate, estimate - piece[1]))[:1]
    return ConfidenceSet(kept or nearest)


def stand_in(method: Method, samples: Samples, own: ConfidenceSet, of_r: ConfidenceSet) -> Method | None:
    """What takes the method's place if it breaks down anywhere in its own set or in that of r; else None."""
    estimate, error = (float(part[0]) for part in samples.wald())
    pieces = np.clip([*own, *of_r], estimate - _FURTHEST * error, estimate + _FURTHEST * error)
    values = np.array([lower + share * (upper - lower) for lower, upper in pieces for share in _SHARES])
    values = values[[samples.can_test(value) for value in values]]
    if samples.status[0] != Status.OK or not len(values):
        return None
    test = THIRD_ORDER.test_of(samples, values, np.zeros(len(values), int))
    # Where the correction is undefined at a regular maximum, Q has passed through 0 on the way.
    if has_broken_down(test).any() or (method.answer(test).status == Status.FALLBACK).any():
        return R
    is_own = np.array([value in own for value in values])
    return BARNDORFF_NIELSEN if (_strays_from_rstar(method, test) & is_own).any() else None
