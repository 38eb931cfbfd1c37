"""Columns whose values are labels and not amounts."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from covercube.datafiles.columns import NumberColumn
from covercube.datafiles.numbers import LOGICAL, are_plain, is_blank, is_date, is_missing, is_number
from covercube.errors import InputError, listing
from covercube.numerics.arrays import Array

# Among numbers these words mark a missing value, but in a category they are answers.
_ANSWERS = ("none", "missing", "null")
_AMOUNT_WITH_UNIT = re.compile(r"[$€£]\s?[-0-9.,]+|[-0-9.,]+\s?[^-0-9.,\s]+")
_MOST_AMOUNTS = 10
TRUTH_VALUES = ("False", "True")


@dataclass(frozen=True)
class Roles:
    """The columns that are categories if they hold labels, and those that are even if they hold numbers."""

    possible: frozenset[str] = frozenset()
    forced: frozenset[str] = frozenset()
    # Forced ones that also stand in arithmetic, and so must hold numbers.
    amounts: frozenset[str] = frozenset()

    def renamed(self, columns: Mapping[str, str]) -> "Roles":
        sets = (self.possible, self.forced, self.amounts)
        return Roles(*(frozenset(columns[name] for name in names if name in columns) for names in sets))


def label_of(cell: Any) -> str | None:
    """None for a missing value."""
    if is_blank(cell) or (is_missing(cell) and cell.strip().lower() not in _ANSWERS):
        return None
    if isinstance(cell, float):
        # With all its digits, or two long identifiers would be one level.
        return repr(float(cell) + 0.0).removesuffix(".0")
    text = " ".join(str(cell).split())
    return text.capitalize() if text.lower() in LOGICAL else text


def holds_labels(name: str, cells: Sequence[Any], is_forced: bool) -> bool:
    """Text among numbers is more often a slip than a level, so that takes C()."""
    if are_plain(cells):
        return False
    texts = {cell for cell in set(cells) if not is_missing(cell)}
    is_amount = [not isinstance(cell, bool | np.bool_) and (is_number(cell) or is_date(cell)) for cell in texts]
    if is_forced:
        has_answers = any(label_of(cell) for cell in set(cells) - texts)
        return has_answers or not all(is_amount) or any(map(is_date, texts))
    if len(texts) > _MOST_AMOUNTS and all(_AMOUNT_WITH_UNIT.fullmatch(str(cell).strip()) for cell in texts):
        raise InputError(
            f'column "{name}" has amounts with a unit, such as "{min(map(str, texts))}". Remove the unit, or write '
            f"C({name}) if each is a level of a category."
        )
    return bool(texts) and not any(is_amount)


def sorted_levels(labels: Sequence[str | None]) -> list[str]:
    return sorted({label for label in labels if label is not None}, key=lambda label: (label.casefold(), label))


def read_labels(name: str, labels: Sequence[str | None], order: Sequence[str] | None = None) -> NumberColumn:
    """Each value is the place of its label among the levels, which are sorted unless they have an order."""
    levels = list(dict.fromkeys(order)) if order else sorted_levels(labels)
    places: dict[str | None, float] = {level: place for place, level in enumerate(levels)}
    values = np.array([places.get(label, np.nan) for label in labels], float)
    spellings = Counter(level.casefold() for level in levels)
    notes: tuple[str, ...] = ()
    if alike := [level for level in levels if spellings[level.casefold()] > 1]:
        notes = (f'In "{name}", these levels differ only in letter case, and are kept apart: {listing(alike)}.',)
    length = int(np.flatnonzero(~np.isnan(values)).max(initial=-1)) + 1
    return NumberColumn(values, length, notes=notes, levels=tuple(levels))


def levels_of_numbers(values: Array) -> dict[str, float]:
    return {str(label_of(value)): value for value in np.unique(values).tolist()}


def without_unused(codes: Array, levels: Sequence[str]) -> tuple[Array, tuple[str, ...]]:
    used, places = np.unique(codes, return_inverse=True)
    return places.astype(float), tuple(levels[int(code)] for code in used)
