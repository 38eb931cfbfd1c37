"""Reads categorical columns, whose values are labels and not numbers."""

import re
import unicodedata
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
_MISSING_WORDS_THAT_ARE_LEVELS = ("none", "missing", "null")
# So are these, in just this spelling: sodium, and a name.
_SPELLINGS_THAT_ARE_LEVELS = ("Na", "Nan")
_DASHES = re.compile(r"[-−–—]+")
# A genotype repeats each letter, and the case of each is its allele: Aa, aaBb, A/a.
_GENOTYPE = re.compile(r"(?:([^\W\d_])[/|]?\1[ ;,]?)+")
# The signs that sort before the digits in an English locale, in their order (the Unicode CLDR's root collation).
_SIGNS = " _-–—,;:!?.'‘’\"“”()[]{}@*/\\&#%`^°+±<=>|~−≤≥$£¥€"
# Letters that sort as others, though Unicode gives them no accent to remove.
_BASE_LETTERS = str.maketrans({"ø": "o", "ł": "l", "đ": "d", "æ": "ae", "œ": "oe"})
_NUMBER_WITH_UNIT = re.compile(r"[$€£]\s?[-0-9.,]+|[-0-9.,]+\s?[^-0-9.,\s]+")
# A column with more distinct values such as "5 mg" than this is taken to be numeric, and is refused.
_MAX_LEVELS_WITH_UNITS = 10
TRUTH_VALUES = ("False", "True")


@dataclass(frozen=True)
class ColumnRoles:
    """Says how a model uses each column, which decides whether that is read as a category or as numbers."""

    # The columns that are categories if they hold labels.
    possible: frozenset[str] = frozenset()
    # Those that are categories even if they hold numbers, as under C().
    forced: frozenset[str] = frozenset()
    # Those that stand in arithmetic, and so must hold numbers.
    amounts: frozenset[str] = frozenset()

    def renamed(self, columns: Mapping[str, str]) -> "ColumnRoles":
        """Return the roles under the new names in `columns`. A name that is not there is dropped."""

        def rename(names: frozenset[str]) -> frozenset[str]:
            return frozenset(columns[name] for name in names if name in columns)

        return ColumnRoles(rename(self.possible), rename(self.forced), rename(self.amounts))


def label_of(cell: Any) -> str | None:
    """Return the cell's label, with its spaces tidied, or None for a missing value."""
    if is_blank(cell) or (
        is_missing(cell)
        and cell.strip().lower() not in _MISSING_WORDS_THAT_ARE_LEVELS
        and cell.strip() not in _SPELLINGS_THAT_ARE_LEVELS
    ):
        return None
    if isinstance(cell, float):
        # With all its digits, or two long identifiers would be one level.
        return repr(float(cell) + 0.0).removesuffix(".0")
    text = " ".join(str(cell).split())
    return text.capitalize() if text.lower() in LOGICAL else text


def labels_of(cells: Sequence[Any]) -> list[str | None]:
    """Return the label of each cell in a column.

    A dash usually marks a missing value. It is a level beside a plus, as in -, + and ++, or beside a single mark such
    as x.
    """
    labels = {cell: label_of(cell) for cell in set(cells)}
    others = set(filter(None, labels.values()))
    if len(others) == 1 or any(re.fullmatch(r"[-+/±()\d]*[+±][-+/)]*", label) for label in others):
        labels |= {cell: cell.strip() for cell in labels if isinstance(cell, str) and _DASHES.fullmatch(cell.strip())}
    return [labels[cell] for cell in cells]


def holds_labels(name: str, cells: Sequence[Any], is_forced: bool) -> bool:
    """Say whether the column should be read as a category.

    Text among numbers is more often a typing error than a level, so such a column is a category only if C() forces it.
    """
    if are_plain(cells):
        return False
    texts = {cell for cell in set(cells) if not is_missing(cell)}
    is_numeric = [not isinstance(cell, bool | np.bool_) and (is_number(cell) or is_date(cell)) for cell in texts]
    if is_forced:
        has_answers = any(label_of(cell) for cell in set(cells) - texts)
        return has_answers or not all(is_numeric) or any(map(is_date, texts))
    if len(texts) > _MAX_LEVELS_WITH_UNITS and all(_NUMBER_WITH_UNIT.fullmatch(str(cell).strip()) for cell in texts):
        raise InputError(
            f'column "{name}" has amounts with a unit, such as "{min(map(str, texts))}". Remove the unit, or write '
            f"C({name}) if each is a level of a category."
        )
    return bool(texts) and not any(is_numeric)


def sorted_levels(labels: Sequence[str | None]) -> list[str]:
    """Return the distinct labels, sorted as R sorts them in an English locale.

    Signs come before digits, and digits before letters. Ties are broken by accents, and then by lower case first.
    """
    return sorted({label for label in labels if label is not None}, key=_collation_key)


def _collation_key(label: str) -> tuple[list[int], str, str]:
    """Return the key by which a label sorts: its base letters, then its accents, then its letter case."""
    with_accents = unicodedata.normalize("NFD", label.casefold())
    bare = [letter for letter in with_accents.translate(_BASE_LETTERS) if not unicodedata.combining(letter)]
    places = [_SIGNS.index(letter) - len(_SIGNS) if letter in _SIGNS else ord(letter) for letter in bare]
    return places, with_accents, label.swapcase()


def read_labels(labels: Sequence[str | None], order: Sequence[str] | None = None) -> NumberColumn:
    """Encode labels as their indices among the levels, which are sorted unless `order` lists them."""
    levels = list(dict.fromkeys(order)) if order else sorted_levels(labels)
    codes: dict[str | None, float] = {level: code for code, level in enumerate(levels)}
    values = np.array([codes.get(label, np.nan) for label in labels], float)
    length = int(np.flatnonzero(~np.isnan(values)).max(initial=-1)) + 1
    return NumberColumn(values, length, levels=tuple(levels), has_own_order=bool(order))


def require_one_spelling(name: str, column: NumberColumn, row_numbers: Array) -> None:
    """Refuse labels that look like one label typed in two ways, unless they are genotypes or declared levels."""
    levels = column.levels or ()
    spellings = Counter(map(_plain_spelling, levels))
    for plain, count in spellings.items():
        are_alleles = len(spellings) == 1 and len(plain) == 1
        if count == 1 or column.has_own_order or are_alleles or _GENOTYPE.fullmatch(plain):
            continue
        rows = {
            level: row_numbers[np.flatnonzero(column.values == code)]
            for code, level in enumerate(levels)
            if _plain_spelling(level) == plain
        }
        rare, *_, usual = sorted(rows, key=lambda level: len(rows[level]))
        raise InputError(
            f'column "{name}" has "{rare}" in row {listing(rows[rare])}, and "{usual}" elsewhere. Spell them alike if '
            "they are one level, and otherwise let them differ by more than letter case or a final dot."
        )


def _plain_spelling(label: str) -> str:
    """Remove letter case, a final dot or comma, wide forms of letters, and characters that cannot be seen."""
    return "".join(filter(str.isprintable, unicodedata.normalize("NFKC", label))).casefold().rstrip(".,;") or label


def levels_of_numbers(values: Array) -> dict[str, float]:
    """Return the distinct values of a numeric column in order, each under its label."""
    return {str(label_of(value)): value for value in np.unique(values).tolist()}


def without_unused(codes: Array, levels: Sequence[str]) -> tuple[Array, tuple[str, ...]]:
    """Drop the levels that no row has, and return the renumbered codes with the remaining levels."""
    used, new_codes = np.unique(codes, return_inverse=True)
    return new_codes.astype(float), tuple(levels[int(code)] for code in used)
