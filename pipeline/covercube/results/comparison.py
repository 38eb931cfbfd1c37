"""Compare results that have been computed again with the stored ones."""

import numpy as np

from covercube.aggregation.tallies import Tally
from covercube.numerics.arrays import Array, Arrays
from covercube.old_formats.tallies import comparable_histograms

# On the same CPU type and libraries, results agree to the bit. This share of a variable's spread allows for another
# version of a library that covercube does not record.
_TOLERANCE_IN_SAME_ENVIRONMENT = 1e-6
# Elsewhere an iterative fit stops at another point, and now and then at another maximum.
_TOLERANCE_ELSEWHERE = 1e-3
_TOLERATED_SHARE = 0.05
# The relative precision of a stored double, and of a stored single.
_ROUNDING = {8: 1e-11, 4: 3e-7}
# With counts the estimate is often the true value. The p-value is then 1, and the side is the sign of a rounding error.
_P_VALUE_OF_ONE = 1 - 1e-6
# Two sets of replications differ in distribution if a count differs by this many standard errors and samples.
_STANDARD_ERRORS = 6
_SLACK = 5


def differing_rows(fresh: Arrays, stored: Arrays, is_same_environment: bool) -> Array:
    """Return the indices of the replications that differ, in any variable, by more than rounding explains.

    In another environment a few may differ, and none is returned unless they are too many.
    """
    tolerance = _TOLERANCE_IN_SAME_ENVIRONMENT if is_same_environment else _TOLERANCE_ELSEWHERE
    count = next(iter(fresh.values())).shape[-1]
    differs = np.zeros(count, bool)
    for name in stored.keys() & fresh.keys():
        agrees = _agree(fresh[name], stored[name][..., :count], tolerance)
        if name == "side":
            agrees |= fresh["p_value"] > _P_VALUE_OF_ONE
        differs |= ~agrees.reshape(-1, count).all(axis=0)
    if not is_same_environment and differs.mean() <= _TOLERATED_SHARE:
        differs[:] = False
    return np.flatnonzero(differs)


def _agree(fresh: Array, stored: Array, tolerance: float) -> Array:
    """Return where the values agree: integers exactly, and floats to this share of the stored values' spread."""
    if fresh.dtype.kind != "f":
        return np.asarray(fresh == stored)
    finite = stored[np.isfinite(stored)]
    # One value has no spread, and its size stands in.
    spread = np.ptp(np.quantile(finite, [0.1, 0.9])) if len(finite) > 1 else np.abs(finite).sum()
    return np.isclose(fresh, stored, rtol=_ROUNDING[fresh.itemsize], atol=tolerance * spread, equal_nan=True)


def differ_in_distribution(fresh: Tally, stored: Tally, are_same_draws: bool, is_same_environment: bool) -> bool:
    """Test whether two tallies come from different distributions, by comparing proportions at every bucket's edge.

    With `are_same_draws` the fresh replications are among the stored ones, so two sets of one size must be equal.
    """
    fresh_size, stored_size = _size(fresh), _size(stored)
    # The variance of a difference of proportions is p (1 - p) times this.
    variance_factor = 1 / fresh_size - 1 / stored_size if are_same_draws else 1 / fresh_size + 1 / stored_size
    slack = 0 if variance_factor == 0 and is_same_environment else _SLACK / min(fresh_size, stored_size)
    fresh_counts, stored_counts = _cumulative_counts(fresh), _cumulative_counts(stored)
    for name in comparable_histograms(fresh_counts, stored_counts):
        pooled = (fresh_counts[name] + stored_counts[name]) / (fresh_size + stored_size)
        critical = _STANDARD_ERRORS * np.sqrt(pooled * (1 - pooled) * variance_factor) + slack
        difference = fresh_counts[name] / fresh_size - stored_counts[name] / stored_size
        if (np.abs(difference) > critical).any():
            return True
    return False


def _size(tally: Tally) -> int:
    """Return the number of replications in the tally of the fit or of a method."""
    return int(tally["bins" if "bins" in tally else "misses"].sum())


def _cumulative_counts(tally: Tally) -> Arrays:
    """Return the counts that are compared: the cumulative histograms over all bins, and a method's outcomes."""
    names = [name for name in tally if name in ("errors", "p_values") or name.startswith("lengths ")]
    counts = {name: tally[name].sum(axis=0).cumsum() for name in names}
    if "bins" in tally:
        counts["bins"] = tally["bins"].cumsum()
    else:
        counts["outcomes"] = tally.outcomes().sum(axis=0)
    return counts
