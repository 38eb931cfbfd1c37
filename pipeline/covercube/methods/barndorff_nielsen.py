"""r* = r + log(Q/r)/r against the standard normal (Barndorff-Nielsen 1986, 1991)."""

import numpy as np

from covercube.methods.base import Evidence, Method, Test
from covercube.methods.third_order import correction
from covercube.numerics.arrays import Array


def _shift(root: Array, departure: Array) -> Array:
    # The logarithm of a negative number takes a slow path; NaN does not.
    ratio = departure / root
    ratio[ratio <= 0] = np.nan
    return np.asarray(np.log(ratio) / root)


def modified_root(test: Test) -> tuple[Array, Array]:
    """r* and its statuses."""
    shift, status = correction(test, _shift)
    return test.root + shift, status


def answer(test: Test) -> Evidence:
    root, status = modified_root(test)
    return Evidence.of(test.tail(root), root, status)


BARNDORFF_NIELSEN = Method(
    "barndorff_nielsen", "Barndorff-Nielsen's r* (also BN, rstar, r*)", "departure", answer, erratic=True, preference=1
)
