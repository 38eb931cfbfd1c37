"""r* = r + log(Q/r)/r against the standard normal (Barndorff-Nielsen 1986, 1991)."""

import numpy as np

from covercube.fitting.status import Status
from covercube.methods.base import Evidence, Method
from covercube.methods.capabilities import THIRD_ORDER, ThirdOrderTest
from covercube.methods.third_order import correction
from covercube.numerics.arrays import Array

# The correction may shrink r by all its size, as few degrees of freedom nearly do, but swell it only by this share.
_MOST_GROWTH = 0.5
# A smaller |r| counts as this.
_LEAST_REACH = 0.5


def _shift(root: Array, departure: Array) -> Array:
    """Return r* - r = log(Q/r) / r. It is NaN where Q and r differ in sign, as they can in a curved family."""
    # The logarithm of a negative number takes a slow path; NaN does not.
    ratio = departure / root
    ratio[ratio <= 0] = np.nan
    return np.asarray(np.log(ratio) / root)


def modified_root(test: ThirdOrderTest) -> tuple[Array, Array]:
    """Return r* and its statuses. Where it is undefined, r stands in."""
    shift, status = correction(test, _shift)
    return test.root + shift, status


def has_broken_down(test: ThirdOrderTest) -> Array:
    """Tell where r* - r has moved too far from its value at the estimate to be a refinement of r.

    Theory has it move by a share of order 1/n of r. Beside a zero of Q, or a flat or bimodal likelihood, it explodes.
    """
    shift, status = correction(test, _shift)
    rows = np.arange(len(test.fit.estimate))[test.rows]
    estimates, places = np.unique(rows, return_inverse=True)
    at_estimate, _ = correction(test.moved(test.fit.estimate[estimates], estimates), _shift)
    outward = (shift - at_estimate[places]) * np.sign(test.root)
    reach = np.maximum(np.abs(test.root), _LEAST_REACH)
    return np.asarray((status == Status.OK) & ((outward > _MOST_GROWTH * reach) | (outward < -reach)))


def answer(test: ThirdOrderTest) -> Evidence:
    root, status = modified_root(test)
    return Evidence.of(test.tail(root), root, status)


BARNDORFF_NIELSEN = Method(
    "barndorff_nielsen",
    "Barndorff-Nielsen's r* (also BN, rstar, r*)",
    THIRD_ORDER,
    answer,
    regime=lambda test: test.regime,
    falls_back=True,
    preference=1,
)
