"""Detects rows of totals or means, and tells them from an observation that happens to be labelled "average"."""

import re
from collections import defaultdict
from collections.abc import Iterable
from itertools import filterfalse

import numpy as np

from covercube.datafiles.columns import NumberColumn, Records, normalised_name
from covercube.datafiles.numbers import are_plain
from covercube.errors import InputError
from covercube.numerics.arrays import Array

_SUMS = re.compile(r"(grand_|sub_?)?totals?([_(].*)?|sum")
_SUMS_OR_MEANS = re.compile(rf"{_SUMS.pattern}|mean|average|all|overall")
# These may follow a row of means.
_OTHER_STATISTICS = re.compile(r"std|sd|se|var|variance|median|min|max|count|n")
# A total may be off by a little over half a unit of its last digit, or by this share of itself.
_HALF_DIGIT = 0.51
_RELATIVE_ERROR = 1e-6


def check_totals(records: Records, columns: Iterable[NumberColumn]) -> tuple[str, ...]:
    """Refuse rows that summarise those above them. Return a note for each single such label whose row does not."""
    by_label = _labelled_rows(records, _SUMS_OR_MEANS)
    if not by_label:
        return ()
    numbers = np.column_stack([column.values for column in columns])
    is_observation = np.ones(len(numbers), bool)
    for rows in (*by_label.values(), *_labelled_rows(records, _OTHER_STATISTICS).values()):
        is_observation[rows] = False
    notes = []
    for label, rows in by_label.items():
        first = records.row_numbers[rows[0]]
        is_below_all = not is_observation[rows[0] :].any()
        is_total = bool(_SUMS.fullmatch(label))
        if len(rows) == 1 and is_below_all:
            is_summary = is_total or _summarises(numbers, is_observation, rows[0])
        else:
            # One row of small whole numbers can equal the mean of those above it by chance.
            is_summary = (len(rows) > 1 or is_total) and all(_summarises(numbers, is_observation, row) for row in rows)
        if is_summary:
            raise InputError(f"row {first} looks like a row of totals, not an observation. Remove it.")
        if len(rows) == 1:
            notes.append(f'Row {first} is labelled "{label}", and is used as an observation.')
    return tuple(notes)


def _labelled_rows(records: Records, pattern: re.Pattern[str]) -> dict[str, list[int]]:
    """Return, for each label in the first columns that matches the pattern, the indices of its rows."""
    by_label = defaultdict(set)
    for cells in filterfalse(are_plain, records.leading_columns()):
        labels = {
            cell: normalised_name(cell.rstrip(": ")) for cell in {cell for cell in cells if isinstance(cell, str)}
        }
        labels = {cell: label for cell, label in labels.items() if pattern.fullmatch(label)}
        for row, cell in enumerate(cells):
            if isinstance(cell, str) and cell in labels:
                by_label[labels[cell]].add(row)
    return {label: sorted(rows) for label, rows in by_label.items()}


def _summarises(numbers: Array, is_observation: Array, row: int) -> bool:
    """Say whether the row holds the sums or the means of all the observations above it, or of their last run."""
    above = np.flatnonzero(is_observation[:row])
    last_run = np.split(above, np.flatnonzero(np.diff(above) > 1) + 1)[-1]
    values = [(column, value) for column, value in enumerate(numbers[row].tolist()) if not np.isnan(value)]
    return any(
        all(_is_sum_or_mean(value, numbers[rows, column]) for column, value in values)
        for rows in (above, last_run)
        if len(rows) > 1 and values
    )


def _is_sum_or_mean(value: float, parts: Array) -> bool:
    """Say whether the value is the sum or the mean of the parts, to the digits with which it is written."""
    parts = parts[~np.isnan(parts)]
    decimals = len(np.format_float_positional(value).partition(".")[2])
    tolerance = max(_HALF_DIGIT * 10.0**-decimals, _RELATIVE_ERROR * abs(value))
    return len(parts) > 0 and min(abs(value - parts.sum()), abs(value - parts.mean())) <= tolerance
