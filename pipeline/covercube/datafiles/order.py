"""An order of the rows that depends neither on their order in the file nor on the names of levels."""

from collections.abc import Sequence

import numpy as np

from covercube.numerics.arrays import Array

# Each round tells apart the levels whose rows differ in what the round before told apart.
_ROUNDS = 3


def standard_order(amounts: Sequence[Array], categories: Sequence[Array]) -> Array:
    """The rows' places, sorted by the amounts, and then by what the other rows of each of their levels hold.

    Levels that this cannot tell apart are as good as interchangeable. They keep the order of their codes.
    """
    codes = [np.unique(column, return_inverse=True)[1] for column in categories]
    kinds = _ranks([*amounts, *(np.bincount(code)[code] for code in codes)])
    for _ in range(_ROUNDS if codes else 0):
        # Whole numbers add up to the same in any order. With random ones, different sets of rows have different sums.
        marks = np.random.default_rng(0).integers(2**31, size=kinds.max() + 1)[kinds]
        kinds = _ranks([kinds, *(np.bincount(code, marks)[code] for code in codes)])
    return np.argsort(_ranks([kinds, *sorted(codes, key=np.max)]), kind="stable")


def _ranks(keys: Sequence[Array]) -> Array:
    """Rows with equal keys have equal ranks. The first key counts most."""
    order = np.lexsort(keys[::-1])
    is_new = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
    ranks = np.empty(len(order), int)
    ranks[order] = np.append(0, np.cumsum(is_new))
    return ranks
