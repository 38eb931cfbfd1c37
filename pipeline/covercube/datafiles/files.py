"""Tells a data file's format from its first bytes, and opens it."""

import io
from contextlib import suppress
from pathlib import Path

from covercube.datafiles.columns import Records
from covercube.datafiles.numbers import MISSING
from covercube.datafiles.sheets import Sheet, text_sheets, workbook_sheets
from covercube.datafiles.text import decode
from covercube.errors import InputError

_FORMATS = "CSV, xlsx, Stata, SPSS or Parquet"
# The first bytes of an xlsx file, of an xls or encrypted one, and of Parquet and SPSS files.
_WORKBOOK = b"PK\x03\x04"
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_FRAMES = (b"PAR1", b"$FL2", b"$FL3")


def open_file(path: Path, content: bytes) -> Records | list[Sheet]:
    """Open a typed file as records, and text or a workbook as sheets in which the header is still to be found."""
    if content.startswith(_OLD_WORKBOOK):
        raise InputError("this is an old Excel (.xls) or an encrypted file. Save it as .xlsx or CSV.")
    try:
        if content.startswith(_WORKBOOK):
            return workbook_sheets(content)
        if content.startswith(_FRAMES) or path.suffix.lower() == ".dta":
            # Text needs no pandas, which takes half a second to import.
            from covercube.datafiles.frames import from_file

            return from_file(content)
    except Exception as error:  # Each reader has its own errors for a damaged file.
        raise InputError(f"cannot read the file ({error}). Save it again as {_FORMATS}.") from None
    try:
        return text_sheets(decode(content))
    except InputError:
        raise InputError(f"the file is not text, nor in a format that can be read. Save it as {_FORMATS}.") from None


def count_complete_rows(content: bytes) -> int:
    """Count the rows of a plain table of text that have no missing value. Return 0 for any other file.

    Arrow counts a million in a moment, where reading them as people write them takes seconds.
    """
    import pyarrow
    from pyarrow import csv

    header = content[: content.find(b"\n")]
    delimiter = next((mark for mark in "\t;,| " if mark.encode() in header), ",")
    missing_spellings = ["", "NaN", *MISSING, *map(str.upper, MISSING), *map(str.title, MISSING)]
    with suppress(pyarrow.ArrowException):
        table = csv.read_csv(
            io.BytesIO(content),
            parse_options=csv.ParseOptions(delimiter=delimiter),
            convert_options=csv.ConvertOptions(null_values=missing_spellings, strings_can_be_null=True),
        )
        return int(table.drop_null().num_rows)
    return 0
