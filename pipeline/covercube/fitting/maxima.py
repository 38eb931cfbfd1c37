"""What a search finds for each of a batch of samples."""

from typing import NamedTuple

import numpy as np

from covercube.fitting.status import FAILED
from covercube.numerics.arrays import Array
from covercube.numerics.records import record

_MOST_MODES = 6


@record
class Maxima(NamedTuple):
    """The highest maximum that has been found for each sample. Each array has a row for each."""

    parameters: Array
    loglik: Array
    status: Array
    # Each parameter's last move, in its stretched coordinate.
    moves: Array
    # The interest parameter at the first few high modes, and then NaN.
    modes: Array

    def take(self, rows: Array | slice) -> "Maxima":
        return Maxima(*(array[rows] for array in self))

    def put(self, rows: Array, found: "Maxima") -> None:
        for array, values in zip(self, found, strict=True):
            array[rows] = values


def no_maxima(count: int, size: int) -> Maxima:
    """Allocate the maxima of `count` samples and `size` parameters, as they stand before any search."""
    return Maxima(
        parameters=np.full((count, size), np.nan),
        loglik=np.full(count, -np.inf),
        status=np.full(count, FAILED, np.int8),
        moves=np.zeros((count, size)),
        modes=np.full((count, _MOST_MODES), np.nan),
    )
