"""Rows that fall into groups, as observations do into clusters."""

from collections.abc import Iterator

import numpy as np

from covercube.numerics.arrays import Array


class Grouping:
    """Groups are numbered as they first appear, so their labels change no result."""

    def __init__(self, labels: Array) -> None:
        _, firsts, places = np.unique(np.ravel(labels), return_index=True, return_inverse=True)
        self.codes = np.argsort(np.argsort(firsts))[places]
        self.sizes = np.bincount(self.codes)
        self.count = len(self.sizes)
        self._order = np.argsort(self.codes, kind="stable")
        self._starts = np.cumsum(self.sizes) - self.sizes

    @classmethod
    def singles(cls, n: int) -> "Grouping":
        """Each row is a group."""
        return cls(np.arange(n))

    @property
    def is_single(self) -> bool:
        return self.count == len(self.codes)

    def sums(self, values: Array, axis: int = -1) -> Array:
        """Each group's sum along the axis that holds the rows."""
        if self.is_single:
            return values
        return np.add.reduceat(values.take(self._order, axis), self._starts, axis)

    def means(self, values: Array) -> Array:
        """For each row, the mean of its group."""
        return np.asarray((self.sums(values) / self.sizes)[..., self.codes])

    def by_size(self) -> Iterator[Array]:
        """For each size, the rows of the groups that have it: a line for each group."""
        for size in np.unique(self.sizes):
            yield self._order[self._starts[self.sizes == size, None] + np.arange(size)]
