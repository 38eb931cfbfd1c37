"""Reads typed data: data frames, dicts of columns, and Parquet, Stata and SPSS files.

A number is never converted to text on the way.
"""

import io
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from covercube.datafiles.categories import holds_labels, label_of, labels_of, read_labels
from covercube.datafiles.columns import DOUBLE_ROUNDING, NumberColumn, Records, padded
from covercube.datafiles.numbers import (
    CATEGORY_ADVICE,
    EPOCH,
    decimal_marks,
    default_marks,
    duration_note,
    is_number,
    read_cells,
)
from covercube.datafiles.sheets import require_values
from covercube.errors import InputError, listing

_DAY = pd.Timedelta(days=1)
# Stata's formats for counts of periods. Each starts from 1960, but a year is itself.
_STATA_PERIODS = {"y": "years", "h": "half-years", "q": "quarters", "m": "months", "w": "weeks"}
# Value labels that say why there is no answer.
_NO_ANSWER = re.compile(
    r"missing|refus|don.?t know|do not know|no answer|not (applicable|stated|known|asked)|inapplicable|unknown"
    r"|^(n/?a|dk)$",
    re.IGNORECASE,
)
# For each column with value labels, the label of each code.
ValueLabels = Mapping[str, Mapping[Any, str]]


class FrameRecords(Records):
    """Holds typed columns, which may differ in length.

    `indexes` has the index of each column that came as a Series of its own. `units` says what some columns count, where
    that is not plain to see.
    """

    def __init__(
        self,
        columns: Sequence[tuple[Any, pd.Series]],
        value_labels: ValueLabels | None = None,
        indexes: Mapping[str, pd.Index] | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        self.header = [str(name) for name, _ in columns]
        self._columns = [column for _, column in columns]
        self._indexes = indexes or {}
        self._units = units or {}
        self._value_labels = value_labels or {}
        self.row_numbers = np.arange(1, max(map(len, self._columns), default=0) + 1)

    def cells(self, name: str) -> list[Any]:
        return _cells(self._columns[self.position(name)])

    def read(self, names: Sequence[str]) -> dict[str, NumberColumn]:
        columns = {name: self._columns[self.position(name)] for name in names}
        texts = [cell for column in columns.values() if _holds_objects(column) for cell in column]
        marks = decimal_marks(texts) or default_marks(texts)
        return {name: self._read(name, column, marks) for name, column in columns.items()}

    def _read(self, name: str, series: pd.Series, marks: set[str]) -> NumberColumn:
        """Read one column as numbers, given the decimal marks in use. Refuse a category or an infinite value."""
        labels = self._value_labels.get(self.header[self.position(name)], {})
        is_categorical = str(series.dtype).startswith(("category", "dictionary"))
        if is_categorical or isinstance(series.dtype, pd.SparseDtype):
            series = pd.Series(np.asarray(series))
        column = self._numbers(name, series, marks)
        if np.isinf(column.values).any():
            row = np.isinf(column.values).argmax() + 1
            raise InputError(f'column "{name}", row {row}, is not finite. Correct it, or make it missing.')
        codes = np.unique(column.values[~np.isnan(column.values)]).tolist()
        if is_categorical and len(codes) > 2:
            raise _category_error(name, [f"{code:g}" for code in codes])
        notes = column.notes + _label_notes(name, codes, labels)
        if unit := self._units.get(self.header[self.position(name)]):
            notes += (f'Column "{name}" counts {unit}, as in Stata.',)
        return replace(column, values=padded(column.values, len(self.row_numbers)), length=len(series), notes=notes)

    def category(self, name: str, is_forced: bool) -> NumberColumn | None:
        """Read the column as a category if its type, its value labels or its cells make it one; else return None."""
        series = self._columns[self.position(name)]
        labels = self._value_labels.get(self.header[self.position(name)], {})
        if str(series.dtype).startswith("dictionary"):
            series = _as_categorical(series)
        is_categorical = isinstance(series.dtype, pd.CategoricalDtype)
        if not (is_categorical or labels or _holds_objects(series) or series.dtype.kind == "b"):
            return None
        cells = _cells(series)
        require_values(name, cells, self.row_numbers[: len(cells)])
        if is_categorical:
            # A level is kept whatever its spelling, since the type itself says what is missing.
            names = {level: label_of(level) or str(level) for level in series.cat.categories}
        elif labels and _is_labelled(codes := sorted(set(cells) - {None}), labels, is_forced):
            names = _distinct_labels(codes, labels)
        elif holds_labels(name, cells, is_forced):
            names = {}
        else:
            if any(isinstance(cell, str) and is_number(cell) for cell in cells) and not is_forced:
                note = f'Column "{name}" holds numbers as text, used as amounts. For a category, write C({name}).'
                self.notes = tuple(dict.fromkeys([*self.notes, note]))
            return None
        column = read_labels(list(map(names.get, cells)) if names else labels_of(cells), list(names.values()))
        return replace(column, values=padded(column.values, len(self.row_numbers)), length=len(series))

    def _numbers(self, name: str, series: pd.Series, marks: set[str]) -> NumberColumn:
        """Convert a series of any type to numbers. Dates and durations become days."""
        if isinstance(series.dtype, pd.PeriodDtype):
            return _periods(name, series)
        if _holds_objects(series):
            require_values(name, _cells(series), self.row_numbers[: len(series)])
            return read_cells(name, _cells(series), self.row_numbers, marks)
        if series.dtype.kind == "M":
            days = (pd.to_datetime(series, utc=True) - EPOCH) / _DAY
            return NumberColumn(days.to_numpy(float, na_value=np.nan), len(series), is_dates=True)
        if series.dtype.kind == "m":
            return NumberColumn(
                (series / _DAY).to_numpy(float, na_value=np.nan), len(series), notes=(duration_note(name),)
            )
        rounding = DOUBLE_ROUNDING
        if types.is_float_dtype(series.dtype):
            rounding = max(float(np.finfo(f"f{series.dtype.itemsize}").eps) / 2, DOUBLE_ROUNDING)
        return NumberColumn(series.to_numpy(float, na_value=np.nan), len(series), rounding=rounding)

    def leading_columns(self) -> list[Sequence[Any]]:
        first = self._columns[:2]
        indexes = [pd.Series(column.index.get_level_values(0)) for column in first[:1]]
        return [column.tolist() for column in (*indexes, *first) if _holds_objects(column)]

    def pairing_notes(self, names: Sequence[str]) -> tuple[str, ...]:
        """Refuse Series whose indexes are in different orders, and note those whose indexes differ otherwise."""
        indexes = {
            name: self._indexes[key] for name in names if (key := self.header[self.position(name)]) in self._indexes
        }
        for (name, index), (other_name, other) in pairwise(indexes.items()):
            if index.equals(other):
                continue
            if set(index) == set(other):
                raise InputError(
                    f'"{name}" and "{other_name}" have their rows in different orders. '
                    "Give pandas.DataFrame(columns), which pairs them by their index."
                )
            return (f'"{name}" and "{other_name}" have different indexes. Their rows are paired by position.',)
        return ()


def _cells(series: pd.Series) -> list[Any]:
    """Return the values as a list, with None where one is missing."""
    return list(series.astype(object).where(series.notna(), None).tolist())


def _as_categorical(series: pd.Series) -> pd.Series:
    """Convert a column of Arrow's dictionary type, keeping its levels in the dictionary's order."""
    import pyarrow

    return pd.Series(pyarrow.array(series).to_pandas())


def _periods(name: str, series: pd.Series) -> NumberColumn:
    """Convert years, quarters, months and the like to a count of those periods since the first."""
    counts = np.array([np.nan if period is pd.NaT else period.ordinal for period in series], float)
    note = f'Column "{name}" counts its periods since {series.min()}.'
    return NumberColumn(counts - np.fmin.reduce(counts), len(series), notes=(note,))


def _distinct_labels(codes: Sequence[Any], labels: Mapping[Any, str]) -> dict[Any, str]:
    """Return a label for each code. Codes that share a label stay apart, each with its code behind the label."""
    names = {code: labels.get(code) or str(label_of(code)) for code in codes}
    counts = Counter(names.values())
    return {code: name if counts[name] == 1 else f"{name} ({label_of(code)})" for code, name in names.items()}


def _holds_objects(series: pd.Series) -> bool:
    """Say whether each cell has a type of its own, as text and decimals do."""
    return series.dtype.kind not in "biufMm"


def _category_error(name: str, levels: Sequence[str]) -> InputError:
    return InputError(
        f'column "{name}" is a category ({listing(levels)}), and its codes are not amounts. {CATEGORY_ADVICE} '
        "To use the codes as numbers, copy them to a plain numeric column."
    )


def _is_labelled(codes: Sequence[Any], labels: Mapping[Any, str], is_forced: bool) -> bool:
    """Say whether value labels make the column a category: if forced, or if three codes or all have labels."""
    count = sum(code in labels for code in codes)
    return is_forced or count > 2 or count == len(codes)


def _label_notes(name: str, codes: Sequence[float], labels: Mapping[Any, str]) -> tuple[str, ...]:
    """Check the value labels of a column that is used as numbers, and return a note on any that it has.

    Two levels make a dummy, and one or two labels among plain numbers may mark special values.
    """
    labelled = [f'{code:g} = "{labels[code]}"' for code in codes if code in labels]
    if len(labelled) > 2:
        raise _category_error(name, labelled)
    if unanswered := [f'{code:g} = "{labels[code]}"' for code in codes if _NO_ANSWER.search(labels.get(code, ""))]:
        raise InputError(
            f'column "{name}" has the code {unanswered[0]}, which looks like a missing value. Declare it one, or '
            "remove its label if it is an amount."
        )
    if labelled:
        return (f'Column "{name}" has labelled codes, which are used as numbers: {listing(labelled)}.',)
    return ()


def from_frame(
    frame: pd.DataFrame, value_labels: ValueLabels | None = None, units: Mapping[str, str] | None = None
) -> FrameRecords:
    """Make records of a data frame. A named index counts among the columns."""
    levels = [
        (name, pd.Series(frame.index.get_level_values(level)))
        for level, name in enumerate(frame.index.names)
        if name is not None and name not in frame.columns
    ]
    return FrameRecords([*levels, *frame.items()], value_labels, units=units)


def from_mapping(columns: Mapping[str, Any]) -> FrameRecords:
    """Make records of a dict of columns."""
    indexes = {str(name): column.index for name, column in columns.items() if isinstance(column, pd.Series)}
    return FrameRecords([(name, _as_series(column)) for name, column in columns.items()], indexes=indexes)


def _as_series(column: Any) -> pd.Series:
    """Make a Series of the column, keeping long whole numbers exact.

    pandas would round a list of long whole numbers to doubles, if one is missing.
    """
    has_long_integers = isinstance(column, list | tuple) and any(
        type(cell) is int and abs(cell) > 2**53 for cell in column
    )
    return pd.Series(column, dtype=object if has_long_integers else None)


def from_file(content: bytes) -> FrameRecords:
    """Read a Parquet, SPSS or Stata file."""
    if content.startswith(b"PAR1"):
        return _from_parquet(content)
    return _from_spss(content) if content.startswith(b"$FL") else _from_stata(content)


def _from_parquet(content: bytes) -> FrameRecords:
    """Read a Parquet file, and restore its categories.

    pandas reads a category of numbers back as plain numbers, though the file records what it was.
    """
    import pyarrow.parquet

    # With NumPy's own types, whole numbers would be rounded to doubles if one is missing.
    frame = pd.read_parquet(io.BytesIO(content), dtype_backend="numpy_nullable")
    recorded = (pyarrow.parquet.read_schema(io.BytesIO(content)).pandas_metadata or {}).get("columns", [])
    categories = [column["name"] for column in recorded if column["pandas_type"] == "categorical"]
    return from_frame(frame.astype({name: "category" for name in categories if name in frame.columns}))


def _from_stata(content: bytes) -> FrameRecords:
    """Read a Stata file, with its value labels and its dates.

    pandas reads the values in their storage types, but does not say which column has which labels or format.
    """
    import pyreadstat

    _, metadata = pyreadstat.read_dta(io.BytesIO(content), metadataonly=True)
    frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False, convert_dates=False)
    formats = {
        name: found[1] or "d"
        for name, text in metadata.original_variable_types.items()
        if (found := re.match(r"%-?(?:t([yhqmwdcC])|d)", text or ""))
    }
    for name, kind in formats.items():
        if kind not in _STATA_PERIODS:
            frame[name] = pd.to_datetime(
                frame[name].astype(float), unit="D" if kind == "d" else "ms", origin="1960-01-01"
            )
    units = {
        name: _STATA_PERIODS[kind] + ("" if kind == "y" else " since 1960")
        for name, kind in formats.items()
        if kind in _STATA_PERIODS
    }
    return from_frame(frame, metadata.variable_value_labels, units)


def _from_spss(content: bytes) -> FrameRecords:
    """Read an SPSS file, with its value labels. Values that the file declares missing become NaN."""
    import pyreadstat

    frame, metadata = pyreadstat.read_sav(io.BytesIO(content))
    return from_frame(frame, metadata.variable_value_labels)
