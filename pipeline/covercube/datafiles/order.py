"""Finds a canonical order of the rows, which depends neither on their order in the file nor on the names of levels."""

from collections.abc import Sequence

import numpy as np

from covercube.numerics.arrays import Array

# Each round tells apart the levels whose rows differ in what the round before told apart.
_ROUNDS = 3


def standard_order(numeric_columns: Sequence[Array], categories: Sequence[Array]) -> Array:
    """Return the indices that sort the rows: by the numeric columns, then by what else each of their levels holds.

    The method is colour refinement: each round ranks the rows anew by a hash of the ranks in each of their levels.
    Levels that this cannot tell apart are as good as interchangeable. They keep the order of their codes.
    """
    codes = [np.unique(column, return_inverse=True)[1] for column in categories]
    ranks = _ranks([*numeric_columns, *(np.bincount(code)[code] for code in codes)])
    for _ in range(_ROUNDS if codes else 0):
        # Whole numbers add up to the same in any order. With random ones, different sets of rows have different sums.
        hashes = np.random.default_rng(0).integers(2**31, size=ranks.max() + 1)[ranks]
        ranks = _ranks([ranks, *(np.bincount(code, hashes)[code] for code in codes)])
    return np.argsort(_ranks([ranks, *sorted(codes, key=np.max)]), kind="stable")


def _ranks(keys: Sequence[Array]) -> Array:
    """Rank the rows by several keys, of which the first counts most. Rows with equal keys have equal ranks."""
    order = np.lexsort(keys[::-1])
    is_new = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
    ranks = np.empty(len(order), int)
    ranks[order] = np.append(0, np.cumsum(is_new))
    return ranks
