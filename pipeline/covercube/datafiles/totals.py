"""Tell a row of totals from an observation that is labelled "average"."""

import re
from collections import defaultdict
from collections.abc import Iterable
from itertools import filterfalse

import numpy as np

from covercube.datafiles.columns import NumberColumn, Records, loose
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
    """Refuse rows that summarise those above them. Returns notes on lone labels whose rows do not."""
    by_label = _labelled_rows(records, _SUMS_OR_MEANS)
    if not by_label:
        return ()
    numbers = np.column_stack([column.values for column in columns])
    is_plain = np.ones(len(numbers), bool)
    for rows in (*by_label.values(), *_labelled_rows(records, _OTHER_STATISTICS).values()):
        is_plain[rows] = False
    notes = []
    for label, rows in by_label.items():
        first = records.row_numbers[rows[0]]
        is_below_all = not is_plain[rows[0] :].any()
        is_total = bool(_SUMS.fullmatch(label))
        if len(rows) == 1 and is_below_all:
            is_summary = is_total or _summarises(numbers, is_plain, rows[0])
        else:
            # One row of small whole numbers can equal the mean of those above it by chance.
            is_summary = (len(rows) > 1 or is_total) and all(_summarises(numbers, is_plain, row) for row in rows)
        if is_summary:
            raise InputError(f"row {first} looks like a row of totals, not an observation. Remove it.")
        if len(rows) == 1:
            notes.append(f'Row {first} is labelled "{label}", and is used as an observation.')
    return tuple(notes)


def _labelled_rows(records: Records, pattern: re.Pattern[str]) -> dict[str, list[int]]:
    by_label = defaultdict(set)
    for cells in filterfalse(are_plain, records.labels()):
        labels = {cell: loose(cell.rstrip(": ")) for cell in {cell for cell in cells if isinstance(cell, str)}}
        labels = {cell: label for cell, label in labels.items() if pattern.fullmatch(label)}
        for row, cell in enumerate(cells):
            if isinstance(cell, str) and cell in labels:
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
    tolerance = max(_HALF_DIGIT * 10.0**-decimals, _RELATIVE_ERROR * abs(value))
    return len(parts) > 0 and min(abs(value - parts.sum()), abs(value - parts.mean())) <= tolerance
