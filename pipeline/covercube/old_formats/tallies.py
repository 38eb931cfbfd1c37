"""Allow for the counters that are missing from tallies which format 1 or 2 began.

Replications that are added later fill every counter, so such a tally may have a counter for only some of its
replications. A figure that needs the counter is then approximated or left out.
"""

import numpy as np

from covercube.numerics.arrays import Array, Arrays


def has_all_cubes(tally: Arrays) -> bool:
    """Return whether the cubes of all a method's errors were summed. Format 2 did not sum them."""
    return "error cubes" in tally and np.array_equal(tally["error cubes count"], tally["error moments count"])


def symmetric_sum_of_cubes(count: Array, total: Array, squares: Array) -> Array:
    """Return the Σ e³ that errors with this Σ e and Σ e² would have if their skewness were 0."""
    return np.asarray(3 * squares * total / count - 2 * total**3 / count**2)


def has_all_limits(outcomes_by_limits: Array, set_counts: Array) -> Array:
    """Return for each cell whether every set's limits were counted. Format 2 skipped those beside a p-value.

    The arguments are one method's, indexed [cell, group, level, outcome] and [cell, group, level].
    """
    return np.asarray((outcomes_by_limits.sum(axis=-1) == set_counts).all(axis=(1, 2)))


def has_all_lengths(length_counts: Array, set_counts: Array) -> Array:
    """Return where the lengths of all sets were summed. Format 1 did not sum them."""
    return np.asarray(length_counts == set_counts)


def comparable_histograms(fresh: Arrays, stored: Arrays) -> list[str]:
    """Return the names of the fresh histograms that the stored tally has too. Format 1 lacks some."""
    return [name for name in fresh if name in stored]
