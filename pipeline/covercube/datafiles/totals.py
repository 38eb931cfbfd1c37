"""Tell a row of totals from an observation that is labelled "average"."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from covercube.datafiles.columns import NumberColumn, Records, loose
from covercube.errors import InputError
from covercube.numerics.arrays import Array

_SUMS = {"total", "totals", "sum", "grand_total", "subtotal"}
_MEANS = {"mean", "average"}


def check_totals(records: Records, columns: Iterable[NumberColumn]) -> tuple[str, ...]:
    """Refuse rows that summarise those above them. Returns notes on lone labels whose rows do not."""
    by_label = _labelled_rows(records)
    if not by_label:
        return ()
    numbers = np.column_stack([column.values for column in columns])
    is_plain = np.ones(len(numbers), bool)
    is_plain[[row for rows in by_label.values() for row in rows]] = False
    notes = []
    for label, rows in by_label.items():
        first = records.row_numbers[rows[0]]
        is_below_all = not is_plain[rows[0] :].any()
        if len(rows) == 1 and is_below_all:
            is_summary = label in _SUMS or _summarises(numbers, is_plain, rows[0])
        else:
            # One row of small whole numbers can equal the mean of those above it by chance.
            is_summary = (len(rows) > 1 or label in _SUMS) and all(_summarises(numbers, is_plain, row) for row in rows)
        if is_summary:
            raise InputError(f"row {first} looks like a row of totals, not an observation. Remove it.")
        if len(rows) == 1:
            notes.append(f'Row {first} is labelled "{label}", and is used as an observation.')
    return tuple(notes)


def _labelled_rows(records: Records) -> dict[str, list[int]]:
    by_label = defaultdict(set)
    for cells in records.labels():
        labels = {cell: loose(cell.rstrip(": ")) for cell in {cell for cell in cells if isinstance(cell, str)}}
        for row, cell in enumerate(cells):
            if isinstance(cell, str) and (labels[cell] in _SUMS or labels[cell] in _MEANS):
                by_label[labels[cell]].add(row)
    return {label: sorted(rows) for label, rows in by_label.items()}


def _summarises(numbers: Array, is_plain: Array, row: int) -> bool:
    """Whether the row holds the sums or the means of all the plain rows above it, or of the last run of them."""
    above = np.flatnonzero(is_plain[:row])
    last_run = np.split(above, np.flatnonzero(np.diff(above) > 1) + 1)[-1]
    values = [(place, value) for place, value in enumerate(numbers[row].tolist()) if not np.isnan(value)]
    return any(
        all(_is_sum_or_mean(value, numbers[rows, place]) for place, value in values)
        for rows in (above, last_run)
        if len(rows) > 1 and values
    )


def _is_sum_or_mean(value: float, parts: Array) -> bool:
    """To the digits with which the value is written."""
    parts = parts[~np.isnan(parts)]
    decimals = len(np.format_float_positional(value).partition(".")[2])
    tolerance = max(0.51 * 10.0**-decimals, 1e-6 * abs(value))
    return len(parts) > 0 and min(abs(value - parts.sum()), abs(value - parts.mean())) <= tolerance
