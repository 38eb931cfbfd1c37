"""The tail probability F = Φ(r) + φ(r) (1/r - 1/Q), clipped to [0, 1] (Lugannani and Rice 1980)."""

import math

import numpy as np

from covercube.methods.base import Evidence, Method
from covercube.methods.capabilities import THIRD_ORDER, ThirdOrderTest
from covercube.methods.third_order import correction
from covercube.numerics.arrays import Array


def _gap(root: Array, departure: Array) -> Array:
    """Return 1/r - 1/Q. It is NaN where Q and r differ in sign."""
    product = departure * root
    product[product <= 0] = np.nan
    return np.asarray((departure - root) / product)


def answer(test: ThirdOrderTest) -> Evidence:
    gap, status = correction(test, _gap)
    root = test.root
    sign = np.copysign(1.0, root)
    # Twice the tail on r's own side, which keeps its accuracy when it is tiny.
    doubled = test.tail(root) - math.sqrt(2 / math.pi) * np.exp(-0.5 * root * root) * sign * gap
    return Evidence.of(np.maximum(np.minimum(doubled, 2 - doubled), 0), sign * (1 - doubled), status)


LUGANNANI_RICE = Method(
    "lugannani_rice",
    "Lugannani-Rice (also LR, never the likelihood ratio)",
    THIRD_ORDER,
    answer,
    regime=lambda test: test.regime,
    falls_back=True,
)
