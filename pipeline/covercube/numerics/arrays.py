"""Defines the array types used throughout, and two small operations on arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from covercube.errors import InputError

Array = NDArray[Any]
Arrays = dict[str, Array]
# The relative spacing of doubles.
EPSILON = 2.0**-52


def as_numbers(values: Any, what: str) -> Array:
    """Convert a user's input to an array of floats. `what` names the input in the error message."""
    try:
        return np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a number or an array of numbers, not {values!r:.40}.") from None


def rows_times(rows: Array, matrices: Array) -> Array:
    """Multiply each row vector by its own matrix, or by a single matrix that all rows share.

    One product of all the rows would round differently as their number changes, and with it a grown study's results.
    """
    return np.asarray((rows[:, None, :] @ matrices)[:, 0])
