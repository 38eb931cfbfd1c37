"""Sums and averages rows within groups, such as the observations of a cluster."""

from collections.abc import Iterator

import numpy as np

from covercube.numerics.arrays import Array


class Grouping:
    """Assigns each row to a group by its label.

    `codes` has each row's group, and `sizes` each group's number of rows. Groups are numbered in the order in which
    they first appear, so their labels change no result.
    """

    def __init__(self, labels: Array) -> None:
        _, first_rows, sorted_codes = np.unique(np.ravel(labels), return_index=True, return_inverse=True)
        self.codes = np.argsort(np.argsort(first_rows))[sorted_codes]
        self.sizes = np.bincount(self.codes)
        self.count = len(self.sizes)
        self._order = np.argsort(self.codes, kind="stable")
        self._starts = np.cumsum(self.sizes) - self.sizes

    @classmethod
    def singles(cls, n: int) -> "Grouping":
        """Put each of n rows in a group of its own."""
        return cls(np.arange(n))

    @property
    def is_single(self) -> bool:
        """Whether every group has just one row."""
        return self.count == len(self.codes)

    def sums(self, values: Array, axis: int = -1) -> Array:
        """Return each group's sum along the axis that holds the rows."""
        if self.is_single:
            return values
        return np.add.reduceat(values.take(self._order, axis), self._starts, axis)

    def means(self, values: Array) -> Array:
        """Return, for each row, the mean of its group. The last axis holds the rows."""
        return np.asarray((self.sums(values) / self.sizes)[..., self.codes])

    def by_size(self) -> Iterator[Array]:
        """Yield, for each group size, the row numbers of the groups of that size, with shape (groups, size)."""
        for size in np.unique(self.sizes):
            yield self._order[self._starts[self.sizes == size, None] + np.arange(size)]
