"""Read a column of cells as numbers, and refuse to guess where the spelling is ambiguous."""

import math
import re
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from covercube.errors import InputError
from covercube.numerics.arrays import Array

_MISSING = {
    "",
    ".",
    "-",
    "--",
    "–",
    "—",
    "?",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    "none",
    "missing",
    "#n/a",
    "<na>",
    "\\n",
}
_LOGICAL = {"true": 1.0, "false": 0.0}
_SPACES = "[ \u00a0\u202f\u2009'’]"


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:(?:{re.escape(grouping)}|{_SPACES})[0-9]{{3}})+"
    point = re.escape(decimal)
    return re.compile(rf"[-+]?(?:(?:{whole})(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][-+]?[0-9]+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _tidy(cell: str) -> str:
    return cell.strip().replace("−", "-")


def is_blank(cell: Any) -> bool:
    return (
        cell is None or (isinstance(cell, str) and not cell.strip()) or (isinstance(cell, float) and math.isnan(cell))
    )


def is_number(cell: Any) -> bool:
    return not is_blank(cell) and (isinstance(cell, Real) or bool(_readings(str(cell))))


def _readings(cell: str) -> set[str]:
    """The decimal marks under which the text is a number."""
    text = _tidy(cell)
    return {mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)}


def decimal_marks(cells: Iterable[Any]) -> set[str]:
    """The decimal marks that some cell proves to be in use."""
    readings = (_readings(cell) for cell in cells if isinstance(cell, str) and ("," in cell or "." in cell))
    return {next(iter(marks)) for marks in readings if len(marks) == 1}


def read_numbers(name: str, cells: Sequence[Any], lines: Sequence[int], file_marks: set[str]) -> Array:
    """The column as floats, NaN where missing. `file_marks` settles a column that proves no mark itself."""
    marks = decimal_marks(cells) or file_marks
    values = np.empty(len(cells))
    for index, (cell, line) in enumerate(zip(cells, lines, strict=True)):
        try:
            values[index] = _read(cell, marks)
        except InputError as error:
            raise InputError(f'column "{name}", row {line}, has "{str(cell).strip()[:40]}", {error}') from None
    return values


def _read(cell: Any, marks: set[str]) -> float:
    if is_blank(cell):
        return math.nan
    if isinstance(cell, Real):
        value = float(cell)
    elif (text := _tidy(str(cell)).lower()) in _MISSING:
        return math.nan
    elif text in _LOGICAL:
        return _LOGICAL[text]
    elif not (readings := _readings(text)):
        raise InputError("which is not a number. Correct it, or leave it empty if it is missing.")
    elif ("." in text or "," in text) and len(marks) != 1:
        raise InputError(
            "and the file does not settle whether points or commas mark decimals. "
            "Save it with decimal points and without thousands separators."
        )
    else:
        mark = next(iter(marks & readings or readings))
        value = float(re.sub(rf"[^-+e0-9{mark}]", "", text).replace(",", "."))
    if not math.isfinite(value):
        raise InputError("which is not finite. Correct it, or leave it empty if it is missing.")
    return value
