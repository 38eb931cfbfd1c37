"""Finds the header in sheets of cells, and tells the observations below it from comments and row names."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from covercube.datafiles.categories import holds_labels, labels_of, read_labels
from covercube.datafiles.columns import NumberColumn, Records, normalised_name
from covercube.datafiles.numbers import decimal_marks, default_marks, is_blank, is_missing, is_number, read_cells
from covercube.datafiles.sheets import Sheet, require_values
from covercube.errors import InputError, listing

# The header may stand below this many rows of titles and notes.
_MAX_TITLE_ROWS = 50
# The first row of data is sought within this many rows of a header.
_ROWS_BELOW_HEADER = 10
# The decimal mark of a file is read from this many rows.
_ROWS_FOR_DECIMAL_MARK = 500

# Rows of cells by their number in the file.
NumberedRows = dict[int, list[Any]]


def find_records(
    sheets: Sequence[Sheet], names: Sequence[str], cache: dict[tuple[int, int], "SheetRecords"]
) -> "SheetRecords":
    """Return the records under the row that names most of the columns.

    `cache` keeps them, by sheet and row, for the next call. A hidden sheet is never read, since its owner does not see
    it.
    """
    wanted = {normalised_name(name) for name in names}
    scores = {
        (sheet_index, index): (len(wanted & {normalised_name(cell) for cell in row}), _is_heading(sheet.rows, index))
        for sheet_index, sheet in enumerate(sheets)
        for index, row in enumerate(sheet.rows[:_MAX_TITLE_ROWS])
        if not all(map(is_blank, row))
    }
    if not scores:
        raise InputError("there are no data. Check the file.")
    complete = {sheet_index for (sheet_index, _), (matches, _) in scores.items() if matches == len(wanted)}
    hidden = {sheet_index for sheet_index, sheet in enumerate(sheets) if sheet.is_hidden}
    if complete and complete <= hidden:
        raise InputError(f'only the hidden sheet "{sheets[min(complete)].name}" has these columns. Unhide it.')
    if len(candidates := {sheets[sheet_index].name for sheet_index in complete - hidden}) > 1:
        raise InputError(f"the sheets {listing(sorted(candidates))} all have these columns. Keep only one of them.")
    sheet_index, index = max(scores, key=lambda key: (key[0] not in hidden, scores[key]))
    # Whether a row that starts with "#" is a comment depends on the columns that are wanted.
    if (sheet_index, index) not in cache or cache[sheet_index, index].may_have_comments:
        cache[sheet_index, index] = SheetRecords(sheets[sheet_index], index, wanted)
    return cache[sheet_index, index]


def _is_heading(rows: list[list[Any]], index: int) -> bool:
    """Say whether the row has no numbers and the next one with content has some."""
    below = next((row for row in rows[index + 1 : index + _ROWS_BELOW_HEADER] if not all(map(is_blank, row))), [])
    return not any(map(is_number, rows[index])) and any(map(is_number, below))


def _starts_as_comment(row: list[Any]) -> bool:
    return isinstance(row[0], str) and (row[0].strip() == "#" or row[0].startswith("# "))


class SheetRecords(Records):
    """Holds the rows below a sheet's header, without blank rows and comments.

    `wanted` has the normalised names of the columns that the model uses.
    """

    def __init__(self, sheet: Sheet, header_index: int, wanted: set[str]) -> None:
        self._delimiter = sheet.delimiter
        self.header = ["" if is_blank(cell) else str(cell).strip() for cell in sheet.rows[header_index]]
        numbered = enumerate(sheet.rows[header_index + 1 :], header_index + 2)
        rows = {number: row for number, row in numbered if not all(map(is_blank, row))}
        if self._delimiter == "," and len(self.header) == 1:
            rows = {number: [",".join(row).rstrip(",")] for number, row in rows.items()}
        if (
            self._delimiter == " "
            and self.header[0] == "#"
            and all(len(row) < len(self.header) for row in rows.values())
        ):
            # NumPy's savetxt writes the header as a comment.
            self.header = self.header[1:]
        if self._has_row_names([row for row in rows.values() if not _starts_as_comment(row)]):
            self.header = ["", *self.header]
            self.notes += ("The header is one field short, so the first column is taken for row names, as R writes.",)
        rows = self._without_comments(rows, wanted)
        self._require_width(rows)
        self._rows = list(rows.values())
        self.row_numbers = np.array(list(rows), int)
        if hidden := sorted(sheet.hidden_rows & rows.keys()):
            self.notes += (f"Row {listing(hidden)} is hidden or filtered out in the sheet, and is used all the same.",)

    def _has_row_names(self, rows: list[list[Any]]) -> bool:
        """Say whether each row starts with a name that the header has no field for, as R's write.table leaves it."""
        if not (self._delimiter and rows) or any(len(row) != len(self.header) + 1 for row in rows):
            return False
        if all(is_blank(row[-1]) for row in rows):
            return False
        # Decimal commas in one column also make each row one field too long.
        if self._delimiter == "," and "." not in decimal_marks(cell for row in rows for cell in row):
            return False
        names = {row[0] for row in rows}
        return len(names) == len(rows) and all(name.isdigit() or not is_number(name) for name in names)

    def _without_comments(self, rows: NumberedRows, wanted: set[str]) -> NumberedRows:
        """Drop the rows that are comments.

        A row that starts with "# " is an observation if its columns hold one, as under the label "# 12".
        """
        places = [index for index, title in enumerate(self.header) if normalised_name(title) in wanted]

        def is_observation(row: list[Any]) -> bool:
            if len(row) < len(self.header) or any(not is_blank(cell) for cell in row[len(self.header) :]):
                return False
            cells = [row[place] for place in places]
            return any(map(is_number, cells)) and all(is_number(cell) or is_missing(cell) for cell in cells)

        marked = [number for number, row in rows.items() if _starts_as_comment(row)]
        self.may_have_comments = bool(marked)
        comments = {number for number in marked if not is_observation(rows[number])}
        if comments:
            self.notes += (f"Skipped row {listing(sorted(comments))} as a comment.",)
        labelled = [number for number in marked if number not in comments]
        if 0 < len(labelled) < len(rows) - len(comments):
            self.notes += (f'Row {listing(labelled)} starts with "#" but holds an observation, so it is used.',)
        return {number: row for number, row in rows.items() if number not in comments}

    def _require_width(self, rows: NumberedRows) -> None:
        """Refuse a row with more fields than the header, or with fewer where spaces separate them."""
        width = len(self.header)
        for number, row in rows.items():
            if any(not is_blank(cell) for cell in row[width:]) or (self._delimiter == " " and len(row) < width):
                raise InputError(
                    f"row {number} has {len(row)} fields and the header has {width}. Give every column a name; "
                    "if numbers have decimal commas, separate the columns with semicolons."
                )

    def _cells(self, position: int) -> list[Any]:
        return [row[position] if position < len(row) else None for row in self._rows]

    def cells(self, name: str) -> list[Any]:
        cells = self._cells(self.position(name))
        require_values(name, cells, self.row_numbers)
        return cells

    def read(self, names: Sequence[str]) -> dict[str, NumberColumn]:
        columns = {name: self.cells(name) for name in names}
        marks = self._decimal_marks([cell for cells in columns.values() for cell in cells])
        return {name: read_cells(name, cells, self.row_numbers, marks) for name, cells in columns.items()}

    def category(self, name: str, is_forced: bool) -> NumberColumn | None:
        cells = self.cells(name)
        return read_labels(labels_of(cells)) if holds_labels(name, cells, is_forced) else None

    def _decimal_marks(self, used: list[Any]) -> set[str]:
        """Work out the file's decimal mark. The result has not exactly one mark if the file does not settle it.

        The cells in use decide first, and then other columns of numbers. Free text proves nothing.
        """
        if marks := decimal_marks(used):
            return marks
        if self._delimiter == "," and default_marks(used):
            return {"."}
        columns = (self._cells(position)[:_ROWS_FOR_DECIMAL_MARK] for position in range(len(self.header)))
        numeric = [cells for cells in columns if all(is_number(cell) or is_missing(cell) for cell in cells)]
        marks = decimal_marks(cell for cells in numeric for cell in cells)
        if marks == {","} and any(isinstance(cell, str) and is_number(cell) and "." in cell for cell in used):
            note = "Another column has decimal commas, so points are taken to mark thousands."
            self.notes = tuple(dict.fromkeys([*self.notes, note]))
        return marks if marks or self._delimiter == ";" else default_marks(used)

    def leading_columns(self) -> list[Sequence[Any]]:
        return [self._cells(0), self._cells(1)]
