"""Reads columns that say which rows belong together, such as cluster identifiers."""

from decimal import Decimal

import numpy as np

from covercube.datafiles.categories import read_labels, without_unused
from covercube.datafiles.columns import NumberColumn, Records, padded
from covercube.errors import InputError
from covercube.numerics.arrays import Array

# From here on, a double cannot hold every whole number.
_EXACT_INTEGERS = 2**53


def read_groups(records: Records, name: str) -> NumberColumn:
    """Read a column of group labels or numbers, without merging groups that differ.

    Labels that differ may be one double, as 1.1 and 1.10 are, or two numbers of 18 digits.
    """
    if category := records.category(name, True):
        return category
    column = records.read([name])[name]
    if identifiers := long_identifiers(records, name, column):
        return identifiers
    spellings: dict[float, str] = {}
    for value, cell in set(zip(column.values.tolist(), records.cells(name), strict=False)):
        text = str(cell).strip()
        if not np.isnan(value) and (other := spellings.setdefault(value, text)) != text:
            first, second = sorted([other, text])
            raise InputError(
                f'column "{name}" has the labels "{first}" and "{second}", which are the same number. Spell them alike '
                "if they are one group, and otherwise put a letter before each label."
            )
    return column


def long_identifiers(records: Records, name: str, column: NumberColumn) -> NumberColumn | None:
    """Read the column as a category with all its digits if its numbers are too long for a double; else None."""
    if not (np.abs(column.values) >= _EXACT_INTEGERS).any():
        return None
    cells = zip(column.values.tolist(), records.cells(name), strict=False)
    labels = [None if np.isnan(value) else _digits(value, str(cell).strip()) for value, cell in cells]
    found = read_labels(labels, sorted(set(filter(None, labels)), key=Decimal))
    return NumberColumn(
        padded(found.values, len(column.values)), column.length, levels=found.levels, has_own_order=True
    )


def _digits(value: float, text: str) -> str:
    """Spell a long number in full, from the cell's text if that is a whole number."""
    return str(int(text)) if text.removeprefix("-").isdecimal() else format(Decimal(value), "f")


def in_rows(column: NumberColumn, indices: Array) -> NumberColumn:
    """Select rows of a column by their indices, and keep only the levels that they have."""
    values = column.values[indices]
    if column.levels is None or np.isnan(values).any():
        return NumberColumn(values, len(values))
    values, levels = without_unused(values, column.levels)
    return NumberColumn(values, len(values), levels=levels)
