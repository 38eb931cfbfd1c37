"""Defines what sheets of cells and typed tables have in common: named columns that can be read as numbers."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from covercube.errors import InputError, suggest
from covercube.numerics.arrays import Array

# A double that has been through text or a spreadsheet keeps 15 digits.
DOUBLE_ROUNDING = 5e-15


def normalised_name(name: Any) -> str:
    """Return the name in lower case, with every run of spaces, dots and dashes as one underscore.

    A column is found by this form if none has exactly the name that is asked for.
    """
    return re.sub(r"[\s._\-\ufeff\u200b]+", "_", unicodedata.normalize("NFC", str(name)).casefold()).strip("_#")


@dataclass(frozen=True)
class NumberColumn:
    """Holds a column as numbers, with NaN where one is missing. Dates are days since 1970."""

    values: Array
    # The number of rows down to the last that holds anything.
    length: int
    is_dates: bool = False
    # The relative error with which the column's type stores a number.
    rounding: float = DOUBLE_ROUNDING
    notes: tuple[str, ...] = ()
    # In a category, each value is an index into these.
    levels: tuple[str, ...] | None = None
    # Whether the data declare those levels, as a pandas Categorical and value labels do.
    has_own_order: bool = False


class Records(ABC):
    """Holds observations under a header. `row_numbers` are those that the user sees."""

    header: list[str]
    row_numbers: Array
    notes: tuple[str, ...] = ()

    def position(self, name: str) -> int:
        """Return the index of the column with this name, and refuse a name that is missing or ambiguous."""
        exact = [index for index, title in enumerate(self.header) if title == name]
        found = exact or [
            index for index, title in enumerate(self.header) if normalised_name(title) == normalised_name(name)
        ]
        if not found:
            raise InputError(f'there is no column "{name}". {suggest(name, filter(None, self.header))}')
        if len(found) > 1:
            raise InputError(f'{len(found)} columns are called "{name}". Rename or remove all but one.')
        return found[0]

    @abstractmethod
    def read(self, names: Sequence[str]) -> dict[str, NumberColumn]:
        """Read these columns as numbers."""

    @abstractmethod
    def category(self, name: str, is_forced: bool) -> NumberColumn | None:
        """Read the column as a category, or return None if it holds no labels. `is_forced` is set under C()."""

    @abstractmethod
    def cells(self, name: str) -> list[Any]:
        """Return the column as it stands, with None where a cell is empty."""

    def pairing_notes(self, names: Sequence[str]) -> tuple[str, ...]:
        """Refuse, or remark on, columns whose rows may not belong together."""
        return ()

    @abstractmethod
    def leading_columns(self) -> list[Sequence[Any]]:
        """Return the cells of the first columns, where a row of totals would have its label."""


def padded(values: Array, length: int) -> Array:
    """Extend the values to this length with NaN."""
    return np.append(values, np.full(length - len(values), np.nan))
