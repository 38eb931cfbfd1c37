"""Find the columns that a model names in a user's data, and read them as numbers."""

import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from covercube.datafiles.numbers import decimal_marks, is_blank, is_number, read_numbers
from covercube.datafiles.sheets import Sheet, frame_sheet, open_sheets
from covercube.errors import InputError, listing, located, suggest
from covercube.numerics.arrays import Arrays

# The header may stand below this many rows of titles and notes.
_MOST_TITLE_ROWS = 50
_TOTALS = {"total", "totals", "sum", "mean", "average", "grand_total", "subtotal"}


def _loose(name: Any) -> str:
    """A name without its letter case, and with every run of spaces, dots and dashes as one underscore."""
    return re.sub(r"[\s._\-\ufeff\u200b]+", "_", unicodedata.normalize("NFC", str(name)).casefold()).strip("_#")


@dataclass(frozen=True)
class _Block:
    """A header and the rows below it, with their numbers in the file."""

    header: list[str]
    rows: list[list[Any]]
    lines: list[int]
    delimiter: str

    def cells(self, name: str) -> list[Any]:
        exact = [index for index, title in enumerate(self.header) if title == name]
        found = exact or [index for index, title in enumerate(self.header) if _loose(title) == _loose(name)]
        if not found:
            raise InputError(f'there is no column "{name}". {suggest(name, filter(None, self.header))}')
        if len(found) > 1:
            raise InputError(f'{len(found)} columns are called "{name}". Rename or remove all but one.')
        return [row[found[0]] if found[0] < len(row) else None for row in self.rows]

    def numbers(self, names: Sequence[str]) -> Arrays:
        marks = decimal_marks(cell for row in self.rows[:500] for cell in row)
        if not marks and self.delimiter != ";":
            # Nothing in the file tells 1.234 from 1,234. Points are decimal unless semicolons hint otherwise.
            commas = any(isinstance(cell, str) and "," in cell for name in names for cell in self.cells(name))
            marks = set() if commas else {"."}
        return {name: read_numbers(name, self.cells(name), self.lines, marks) for name in names}


class Table:
    """A data file, a pandas DataFrame or a mapping of columns. Its messages begin with its name."""

    def __init__(self, source: Any) -> None:
        self.name = os.fspath(source) if isinstance(source, str | os.PathLike) else "the data"
        self._lengths: dict[str, int] = {}
        with located(self.name):
            if isinstance(source, str | os.PathLike):
                self._sheets = open_sheets(Path(source))
            elif hasattr(source, "iloc") and hasattr(source, "columns"):
                self._sheets = [frame_sheet(source)]
            elif isinstance(source, Mapping) and all(np.ndim(column) == 1 for column in source.values()):
                self._sheets = [_mapping_sheet(source)]
                self._lengths = {_loose(name): len(column) for name, column in source.items()}
            else:
                raise InputError("give a file's path, a pandas DataFrame or a dict of columns.")

    def has(self, name: str, beside: Sequence[str]) -> bool:
        """Whether the table that holds the columns `beside` has this one."""
        with located(self.name):
            return _loose(name) in map(_loose, self._block([*beside, name]).header)

    def complete(self, names: Sequence[str], in_sequence: bool = False) -> tuple[Arrays, tuple[str, ...]]:
        """The rows that have all these columns, and a note on the others. `in_sequence` forbids a gap."""
        with located(self.name):
            block = self._block(names)
            columns = block.numbers(names)
            if len({self._lengths.get(_loose(name)) for name in names}) > 1:
                lengths = listing(f"{name} has {self._lengths[_loose(name)]}" for name in names)
                raise InputError(f"the columns differ in length: {lengths}. Give each a value for every row.")
            missing = np.isnan(np.array(list(columns.values()))).any(axis=0)
            holes = [name for name, column in columns.items() if np.isnan(column).any()]
            if missing.all():
                raise InputError(f"no row has a value in all of {listing(holes or names)}. Check these columns.")
            kept, lines = np.flatnonzero(~missing), np.array(block.lines)
            if in_sequence and len(gaps := np.flatnonzero(missing[kept[0] : kept[-1]])):
                raise InputError(
                    f"row {lines[kept[0] + gaps[0]]} has a missing value (in {listing(holes)}). With correlated errors "
                    "a gap would join observations that are not neighbours. Fill it, or use an unbroken stretch."
                )
        note = f"Dropped {missing.sum()} of {len(missing)} rows for missing values in {listing(holes)}"
        notes = (f"{note} (row {listing(lines[missing])}).",) if missing.any() else ()
        return {name: column[kept] for name, column in columns.items()}, notes

    def ragged(self, names: Sequence[str]) -> tuple[Arrays, tuple[str, ...]]:
        """Columns that may differ in length, each without its missing values, and notes on those."""
        with located(self.name):
            block = self._block(names)
            columns, notes = block.numbers(names), []
            for name, column in columns.items():
                written = np.flatnonzero([not is_blank(cell) for cell in block.cells(name)])
                columns[name] = column[~np.isnan(column)]
                if not len(columns[name]):
                    raise InputError(f'column "{name}" has no values. Check the data.')
                if dropped := written[-1] + 1 - len(columns[name]):
                    notes.append(f"Dropped {dropped} missing value(s) from {name}, leaving {len(columns[name])}.")
        return columns, tuple(notes)

    def _block(self, names: Sequence[str]) -> _Block:
        """The sheet and header row that name most of the columns."""
        wanted = {_loose(name) for name in names}
        ranked = [
            (len(wanted & {_loose(cell) for cell in row}), _is_heading(sheet.rows, index), -order, -index)
            for order, sheet in enumerate(self._sheets)
            for index, row in enumerate(sheet.rows[:_MOST_TITLE_ROWS])
            if not all(map(is_blank, row))
        ]
        if not ranked:
            raise InputError("there are no data. Check the file.")
        matches, heading, order, index = max(ranked)
        sheet = self._sheets[-order]
        rivals = {self._sheets[-rank[2]].name for rank in ranked if rank[:2] == (matches, heading)}
        if matches == len(wanted) and len(rivals) > 1:
            raise InputError(f"the sheets {listing(sorted(rivals))} all have these columns. Keep only one of them.")
        return _below(sheet, -index)


def _mapping_sheet(columns: Mapping[str, Any]) -> Sheet:
    lists = [np.asarray(column).tolist() for column in columns.values()]
    length = max(map(len, lists), default=0)
    padded = [["NA" if is_blank(cell) else cell for cell in cells] + [None] * (length - len(cells)) for cells in lists]
    return Sheet([list(map(str, columns)), *map(list, zip(*padded, strict=True))])


def _is_heading(rows: list[list[Any]], index: int) -> bool:
    """Whether the row has no numbers and the next one with content has some."""
    below = next((row for row in rows[index + 1 : index + 10] if not all(map(is_blank, row))), [])
    return not any(map(is_number, rows[index])) and any(map(is_number, below))


def _below(sheet: Sheet, start: int) -> _Block:
    header = ["" if is_blank(cell) else str(cell).strip() for cell in sheet.rows[start]]
    numbered = [
        (line, row)
        for line, row in enumerate(sheet.rows[start + 1 :], start + 1 + bool(sheet.delimiter or sheet.name))
        if not all(map(is_blank, row)) and not str(row[0]).startswith("# ")
    ]
    if sheet.delimiter == "," and len(header) == 1 and any(len(row) > 1 for _, row in numbered):
        numbered = [(line, [",".join(row).rstrip(",")]) for line, row in numbered]
    for line, row in numbered:
        if any(not is_blank(cell) for cell in row[len(header) :]) or (
            sheet.delimiter == " " and len(row) < len(header)
        ):
            raise InputError(
                f"row {line} has {len(row)} fields and the header has {len(header)}. Give every column a name; "
                "if numbers have decimal commas, separate the columns with semicolons."
            )
        if any(isinstance(cell, str) and _loose(cell.rstrip(": ")) in _TOTALS for cell in row[:2]):
            raise InputError(f"row {line} looks like a row of totals, not an observation. Remove it.")
    return _Block(header, [row for _, row in numbered], [line for line, _ in numbered], sheet.delimiter)
