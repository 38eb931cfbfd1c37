"""Read a column of cells as numbers, and refuse to guess where the spelling is ambiguous."""

import math
import re
from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from itertools import filterfalse
from numbers import Real
from typing import Any

import numpy as np

from covercube.datafiles.columns import NumberColumn
from covercube.errors import InputError
from covercube.numerics.arrays import Array

MISSING = {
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
LOGICAL = {"true": 1.0, "false": 0.0}
_SPACES = "[ \u00a0\u202f\u2009'’]"
_NUMERIC = Real | Decimal | np.bool_
_ISO_DATE = re.compile(r"[0-9]{4}[-/][0-9]{2}[-/][0-9]{2}([T ][0-9:.]+(Z|[-+][0-9:]+)?)?")
_OTHER_DATE = re.compile(r"[0-9]{1,4}([-./ ])\w{1,9}\1[0-9]{2,4}( .*)?|[0-9]{4}-[0-9]{2}")
CATEGORY_ADVICE = "A category can stand only as a term of a linear predictor, or of iv's controls or instruments."
_NOT_FINITE = "which is not finite. Correct it, or leave it empty if it is missing."
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:(?:{re.escape(grouping)}|{_SPACES})[0-9]{{3}})+"
    point = re.escape(decimal)
    return re.compile(rf"[-+]?(?:(?:{whole})(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][-+]?[0-9]+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


# As programs write numbers and gaps. A long column of nothing else is read without a look at each cell's spelling.
_PLAIN_GAPS = ("", "NA")
_PLAIN = re.compile(r"-?[0-9]+(?:\.[0-9]+)?(?:[eE][-+]?[0-9]{1,2})?|NA|")
# With fewer characters than this, and two digits of exponent, a number cannot overflow.
_PLAIN_LENGTH = 100


def are_plain(cells: Sequence[Any]) -> bool:
    return set(map(type, cells)) == {str} and max(map(len, cells)) < _PLAIN_LENGTH and all(map(_PLAIN.fullmatch, cells))


def _tidy(cell: str) -> str:
    return cell.strip().replace("−", "-")


def is_blank(cell: Any) -> bool:
    return (
        cell is None or (isinstance(cell, str) and not cell.strip()) or (isinstance(cell, float) and math.isnan(cell))
    )


def is_number(cell: Any) -> bool:
    return not is_blank(cell) and (isinstance(cell, _NUMERIC) or bool(_readings(str(cell))))


def is_date(cell: Any) -> bool:
    """Or a duration."""
    if isinstance(cell, str):
        return bool(_ISO_DATE.fullmatch(cell.strip()) or (_OTHER_DATE.fullmatch(cell.strip()) and not _is_span(cell)))
    return isinstance(cell, date | timedelta)


def _is_span(cell: str) -> bool:
    """As in "20 to 29" or "2019-20"."""
    return " to " in cell or bool(re.fullmatch(r"\d{4}\D\d{2}", cell.strip()))


def _readings(cell: str) -> set[str]:
    """The decimal marks under which the text is a number."""
    text = _tidy(cell)
    return {mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)}


def decimal_marks(cells: Iterable[Any]) -> set[str]:
    """The decimal marks that some cell proves to be in use."""
    marked = [cell for cell in cells if isinstance(cell, str) and ("," in cell or "." in cell)]
    # A plain number can prove only the point.
    candidates = {".": marked, ",": filterfalse(_PLAIN.fullmatch, marked)}
    return {mark for mark, texts in candidates.items() if any(_readings(text) == {mark} for text in texts)}


def is_missing(cell: Any) -> bool:
    return is_blank(cell) or (isinstance(cell, str) and _tidy(cell).lower() in MISSING)


def unproven_marks(cells: Iterable[Any]) -> set[str]:
    """Where nothing tells 1.234 from 1,234, points are decimal unless these cells have commas."""
    return set() if any(isinstance(cell, str) and "," in cell for cell in cells) else {"."}


def read_cells(name: str, cells: Sequence[Any], row_numbers: Array, file_marks: set[str]) -> NumberColumn:
    """`file_marks` settles the decimal mark of a column that proves none itself."""
    marks = decimal_marks(cells) or file_marks
    if marks == {"."} and are_plain(cells):
        values = np.array([math.nan if cell in _PLAIN_GAPS else float(cell) for cell in cells])
        empty_at_end = next((place for place, cell in enumerate(reversed(cells)) if cell), len(cells))
        return NumberColumn(values, len(cells) - empty_at_end)
    values = np.full(len(cells), np.nan)
    dated = np.zeros(len(cells), bool)

    def refusal(index: int, reason: object) -> InputError:
        return InputError(
            f'column "{name}", row {row_numbers[index]}, has "{str(cells[index]).strip()[:40]}", {reason}'
        )

    if _is_category(cells):
        first = next(index for index, cell in enumerate(cells) if not is_missing(cell))
        raise refusal(first, f"which is not a number. {CATEGORY_ADVICE}")
    for index, cell in enumerate(cells):
        if is_missing(cell):
            continue
        try:
            moment = _moment(cell)
            values[index] = _number(cell, marks) if moment is None else (moment - EPOCH) / timedelta(days=1)
        except InputError as error:
            raise refusal(index, error) from None
        dated[index] = moment is not None
    undated = ~dated & ~np.isnan(values)
    if dated.any() and undated.any():
        rarer = dated if dated.sum() <= undated.sum() else undated
        raise refusal(int(rarer.argmax()), "so the column mixes dates and numbers. Make it all one or the other.")
    notes = (duration_note(name),) if any(isinstance(cell, timedelta) for cell in cells) else ()
    written = [index for index, cell in enumerate(cells) if not is_blank(cell)]
    return NumberColumn(values, max(written, default=-1) + 1, is_dates=bool(dated.any()), notes=notes)


def duration_note(name: str) -> str:
    return f'Column "{name}" holds durations, which are taken in days.'


def _is_category(cells: Sequence[Any]) -> bool:
    """Whether the cells that are not missing all hold words."""
    words = (_tidy(cell).lower() if isinstance(cell, str) else "" for cell in cells if not is_missing(cell))
    return not all(map(is_missing, cells)) and all(word[:1].isalpha() and word not in LOGICAL for word in words)


def _moment(cell: Any) -> datetime | None:
    """The time that a date cell or an ISO date stands for. Without a time zone it counts as UTC."""
    if isinstance(cell, str) and _ISO_DATE.fullmatch(cell.strip()):
        try:
            cell = datetime.fromisoformat(cell.strip().replace("/", "-"))
        except ValueError:
            raise InputError("which is no date. Correct it.") from None
    if isinstance(cell, datetime):
        return cell if cell.tzinfo else cell.replace(tzinfo=UTC)
    return datetime.combine(cell, time(), UTC) if isinstance(cell, date) else None


def _number(cell: Any, marks: set[str]) -> float:
    text = _tidy(cell).lower() if isinstance(cell, str) else ""
    if isinstance(cell, timedelta):
        value = cell / timedelta(days=1)
    elif isinstance(cell, _NUMERIC):
        value = float(cell)
    elif text in LOGICAL:
        value = LOGICAL[text]
    elif not (readings := _readings(text)):
        raise InputError(_why_no_number(text))
    elif ("." in text or "," in text) and len(marks) != 1:
        raise InputError(
            "and the file does not settle whether points or commas mark decimals. "
            "Save it with decimal points and without thousands separators."
        )
    else:
        mark = next(iter(marks & readings or readings))
        value = float(re.sub(rf"[^-+e0-9{mark}]", "", text).replace(",", "."))
    if math.isinf(value):
        raise InputError(_NOT_FINITE)
    return value


def _why_no_number(text: str) -> str:
    if _OTHER_DATE.fullmatch(text):
        return "which looks like a date. Write dates as 2024-01-31, where day and month cannot be confused."
    if text.lstrip("+-") in ("inf", "infinity"):
        return _NOT_FINITE
    return "which is not a number. Correct it, or leave it empty if it is missing. For a category, write C(column)."
