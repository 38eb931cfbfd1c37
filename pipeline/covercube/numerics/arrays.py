"""Names for the array types used throughout."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from covercube.errors import InputError

Array = NDArray[Any]
Arrays = dict[str, Array]
# The relative spacing of doubles.
EPSILON = 2.0**-52


def as_numbers(values: Any, what: str) -> Array:
    try:
        return np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a number or an array of numbers, not {values!r:.40}.") from None


def rows_times(rows: Array, matrices: Array) -> Array:
    """Each row times its matrix, or times the only one.

    One product of all the rows would round differently as their number changes, and with it a grown study's results.
    """
    return np.asarray((rows[:, None, :] @ matrices)[:, 0])
