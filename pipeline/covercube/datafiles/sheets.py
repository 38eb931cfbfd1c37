"""Opens text or a workbook as sheets of raw cells."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from covercube.errors import InputError, listing
from covercube.numerics.arrays import Array

# What a spreadsheet shows, and saves in a CSV file, for a formula that has failed. #N/A marks a missing value.
_ERRORS = frozenset(
    ["#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!", "#FIELD!", "#ERROR!"]
)
# In place of a formula that was saved without its value. No cell of a workbook can hold a NUL.
_UNCALCULATED = "\0formula"


@dataclass(frozen=True)
class Sheet:
    """Holds rows of cells, the header among them. `name` tells the sheets of a workbook apart."""

    rows: list[list[Any]]
    delimiter: str = ""
    name: str = ""
    is_hidden: bool = False
    hidden_rows: frozenset[int] = frozenset()


def require_values(name: str, cells: Sequence[Any], row_numbers: Array) -> None:
    """Refuse a column in which a spreadsheet's formula has left no value."""
    if not (found := (_ERRORS | {_UNCALCULATED}).intersection(cells)):
        return
    fault = min(found)
    rows = listing(row_numbers[[cell == fault for cell in cells]])
    if fault == _UNCALCULATED:
        raise InputError(
            f'column "{name}", row {rows}, has an Excel formula with no cached value: the program that wrote the file '
            "did not calculate it. Open the file in Excel or LibreOffice, and save it again."
        )
    raise InputError(
        f'column "{name}", row {rows}, has the spreadsheet error {fault}. Mend the formula, or empty the cell if the '
        "value is missing."
    )


def workbook_sheets(content: bytes) -> list[Sheet]:
    """Read each sheet of an xlsx workbook.

    A merged cell's value holds for all its rows. Across columns it is a banner, and stays in the first.
    """
    import openpyxl

    # One reading has the formulas, and the other their cached values.
    written = openpyxl.load_workbook(io.BytesIO(content))
    formulas = [cell for sheet in written.worksheets for row in sheet for cell in row if cell.data_type == "f"]
    workbook = openpyxl.load_workbook(io.BytesIO(content), data_only=True) if formulas else written
    sheets = []
    for sheet in workbook.worksheets:
        rows = [list(row) for row in sheet.iter_rows(values_only=True)]
        for cell in (sheet[formula.coordinate] for formula in formulas if formula.parent.title == sheet.title):
            # A formula that gave the empty text has no value either, but it has the type of text.
            if cell.value is None and cell.data_type == "n":
                rows[cell.row - 1][cell.column - 1] = _UNCALCULATED
        for merged in sheet.merged_cells.ranges:
            first, *others = rows[merged.min_row - 1 : merged.max_row]
            for row in others:
                row[merged.min_col - 1] = first[merged.min_col - 1]
        hidden_rows = frozenset(number for number, row in sheet.row_dimensions.items() if row.hidden)
        sheets.append(Sheet(rows, "", sheet.title, sheet.sheet_state != "visible", hidden_rows))
    return sheets


def text_sheets(text: str) -> list[Sheet]:
    """Split text into cells, giving one sheet for each delimiter that it might use."""
    sheets = []
    for delimiter in [mark for mark in "\t;,|" if mark in text] + [" "]:
        lines = re.sub(r"(?m)^ +| +$", "", text) if delimiter == " " else text
        try:
            rows = list(csv.reader(io.StringIO(lines), delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            continue
        sheets.append(Sheet(rows, delimiter))
    # A file of one column has no delimiter, whatever commas its numbers hold.
    return [*sheets, Sheet([[line.strip().strip('"')] for line in text.split("\n")], "\n")]
