"""Open text or a workbook as sheets of raw cells. Text gives one sheet for each delimiter that it might use."""

import csv
import io
import re
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Sheet:
    """Rows of cells, the header among them. `name` tells the sheets of a workbook apart."""

    rows: list[list[Any]]
    delimiter: str = ""
    name: str = ""


def workbook_sheets(content: bytes) -> list[Sheet]:
    """A merged cell's value holds for all its rows. Across columns it is a banner, and stays in the first."""
    import openpyxl

    sheets = []
    for sheet in openpyxl.load_workbook(io.BytesIO(content), data_only=True).worksheets:
        rows = [list(row) for row in sheet.iter_rows(values_only=True)]
        for merged in sheet.merged_cells.ranges:
            for row in rows[merged.min_row - 1 : merged.max_row]:
                row[merged.min_col - 1] = merged.start_cell.value
        sheets.append(Sheet(rows, name=sheet.title))
    return sheets


def text_sheets(text: str) -> list[Sheet]:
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
