"""Have the rows an order of their own, as in time, or were they sorted by the response?

Sorted rows have neighbours with like residuals, though the observations are independent.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from covercube.datafiles.source import CompleteRows, DataSource, are_even
from covercube.families.diagnostics.residuals import WARNED
from covercube.numerics.arrays import Array, Arrays


@dataclass(frozen=True)
class DataColumns:
    """All that the data hold beside the response, in the rows that are used."""

    # The model's covariates.
    used: Arrays
    # Of the other columns, those that hold labels or whole numbers, and those that hold numbers or dates.
    groups: Arrays
    amounts: Arrays

    @classmethod
    def of(cls, source: DataSource, data: CompleteRows, outcomes: Collection[str] = ()) -> "DataColumns":
        rows = data.row_numbers
        used = {name: column for name, column in data.columns.items() if name not in outcomes}
        return cls(used, source.other_groups(data.names, rows), source.other_amounts(data.names, rows))


def is_sorted_by(key: Array, columns: DataColumns, order: Array) -> bool:
    """Whether the key only rises or only falls within some groups of rows, and not as a series that grows with time.

    `order` has the rows' places as they stand in the file.
    """
    key = key[order]
    used = [column[order] for column in columns.used.values()]
    others = [np.nan_to_num(column[order], nan=np.inf) for column in columns.groups.values()]
    times = [column[order] for column in columns.amounts.values() if not _counts_rows(column[order])]
    for groups in _groupings(len(key), used, others):
        if _is_monotone(key, groups) and _log_orders(key, groups) > -math.log(WARNED):
            steps = [_steps(column, groups) for column in used]
            steps += [step for column in times if are_even(step := _steps(column, groups))]
            # A series that never turns back hardly repeats a value.
            grows = np.mean(_steps(key, groups) != 0) > 0.5
            return not (grows and any((step > 0).all() or (step < 0).all() for step in steps))
    return False


def _groupings(n: int, used: Sequence[Array], others: Sequence[Array]) -> Iterator[Array]:
    """All rows as one group; then by each column that the rows may have been sorted by; then by several of those."""
    yield np.zeros(n, int)
    in_model, outside = ([column for column in part if _has_runs(column)] for part in (used, others))
    for columns in (*([column] for column in (*in_model, *outside)), in_model, [*in_model, *outside]):
        if columns:
            yield np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()


def _has_runs(column: Array) -> bool:
    """Whether neighbours differ less than half as often as they would in a random order."""
    shares = np.unique(column, return_counts=True)[1] / len(column)
    return bool(np.mean(column[1:] != column[:-1]) < (1 - shares @ shares) / 2)


def _steps(column: Array, groups: Array) -> Array:
    """From each row to the next of its group."""
    order = np.argsort(groups, kind="stable")
    return np.asarray(np.diff(column[order])[np.diff(groups[order]) == 0])


def _is_monotone(key: Array, groups: Array) -> bool:
    ordered = np.sort(groups)
    owners = ordered[1:][np.diff(ordered) == 0]
    steps = _steps(key, groups)
    return not len(np.intersect1d(owners[steps > 0], owners[steps < 0]))


def _log_orders(key: Array, groups: Array) -> float:
    """The logarithm of the number of orders that the keys could have within the groups, for each one that is sorted."""
    cells, ties = np.unique(np.column_stack([groups, key]), axis=0, return_counts=True)
    varying = np.count_nonzero(np.bincount(cells[:, 0].astype(int)) > 1)
    return float(gammaln(np.bincount(groups) + 1).sum() - gammaln(ties + 1).sum() - varying * math.log(2))


def _counts_rows(column: Array) -> bool:
    """A column of 1, 2, 3 ... may have been added after the sorting."""
    return bool(column[0] in (0, 1) and (np.diff(column) == 1).all())
