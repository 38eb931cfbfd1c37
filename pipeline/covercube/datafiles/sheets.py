"""Open a data file as sheets of raw cells. Text gives one sheet for each delimiter that it might use."""

import csv
import io
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from covercube.datafiles.text import decode, read_bytes
from covercube.errors import InputError


@dataclass(frozen=True)
class Sheet:
    """Rows of cells, the header among them. `name` tells the sheets of a workbook apart."""

    rows: list[list[Any]]
    delimiter: str = ""
    name: str = ""


def open_sheets(path: Path) -> list[Sheet]:
    content = read_bytes(path)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old Excel (.xls) or an encrypted file. Save it as .xlsx or CSV.")
    try:
        if content.startswith(b"PK\x03\x04"):
            return _workbook(content)
        if content.startswith(b"PAR1") or path.suffix.lower() == ".dta":
            import pandas as pd

            if content.startswith(b"PAR1"):
                return [frame_sheet(pd.read_parquet(io.BytesIO(content)))]
            return [frame_sheet(pd.read_stata(io.BytesIO(content), convert_categoricals=False))]
    except Exception as error:  # Each reader has its own errors for a damaged file.
        raise InputError(f"cannot read the file ({error}). Save it again as CSV, xlsx, Stata or Parquet.") from None
    return _delimited(decode(content))


def frame_sheet(frame: Any) -> Sheet:
    """A pandas DataFrame, with any named index as columns."""
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    cells = frame.astype(object).where(frame.notna(), "NA").to_numpy().tolist()
    return Sheet([[str(name) for name in frame.columns], *cells])


def _workbook(content: bytes) -> list[Sheet]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    sheets = []
    for sheet in book.worksheets:
        sheet.reset_dimensions()
        sheets.append(Sheet([list(row) for row in sheet.iter_rows(values_only=True)], name=sheet.title))
    return sheets


def _delimited(text: str) -> list[Sheet]:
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
