"""A table as text, CSV, JSON, Markdown or LaTeX. Digits follow the Monte Carlo error, and text stays text."""

import csv
import io
import json
import math
import re
import textwrap
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any

from covercube.errors import shown
from covercube.methods.titles import names_note


@dataclass(frozen=True)
class Column:
    """`key` heads it in CSV and JSON, and `heading` elsewhere. Where a column has no heading, only those show it."""

    key: str
    heading: str
    values: list[Any]
    errors: list[float] | None = None
    # A share, which people read in per cent.
    is_rate: bool = False
    # An input or a count, which is never rounded.
    is_exact: bool = False
    # What people read in place of the values, as a method's title is.
    words: list[str] | None = None
    # In a wide table, the heading above this column's and its neighbours'.
    span: str = ""
    # For each row, what people read behind the figure.
    marks: list[str] | None = None
    # For each row, whether people are spared a figure that only a program may want.
    hidden: list[bool] | None = None

    def part(self, rows: Sequence[int]) -> "Column":
        lists = {name: getattr(self, name) for name in ("values", "errors", "words", "marks", "hidden")}
        parts: dict[str, Any] = {name: one and [one[row] for row in rows] for name, one in lists.items()}
        return replace(self, **parts)

    @property
    def is_text(self) -> bool:
        return any(isinstance(value, str | bool) for value in self.values[:1])

    def texts(self) -> list[str]:
        return [figure + mark for figure, mark in self.figures_and_marks()]

    def figures_and_marks(self) -> list[tuple[str, str]]:
        count = len(self.values)
        rows = zip(self._figures(), self.marks or [""] * count, self.hidden or [False] * count, strict=True)
        return [("-", "") if is_hidden else (figure, mark) for figure, mark, is_hidden in rows]

    def _figures(self) -> list[str]:
        if self.words or self.is_text:
            return [one_line(shown(value)) for value in self.words or self.values]
        if self.is_exact:
            return [_in_full(value) for value in self.values]
        scale = 100 if self.is_rate else 1
        errors = self.errors or [math.nan] * len(self.values)
        return [with_error(scale * value, scale * error) for value, error in zip(self.values, errors, strict=True)]

    def numbers(self) -> dict[str, list[Any]]:
        """For a program to read: one digit more than is printed, and None for NaN."""
        if self.is_text:
            return {self.key: self.values}
        if self.is_exact:
            return {self.key: [None if math.isnan(one) else one for one in self.values]}
        if self.errors is None:
            return {self.key: [None if math.isnan(one) else float(f"{one:.6g}") for one in self.values]}
        pairs = list(zip(self.values, self.errors, strict=True))
        return {
            name: [None if math.isnan(pair[part]) else round(pair[part], decimals_for(pair[1]) + 1) for pair in pairs]
            for part, name in enumerate((self.key, f"{self.key}_se"))
        }


@dataclass(frozen=True)
class Table:
    title: str
    caption: str
    columns: list[Column]
    notes: list[str] = field(default_factory=list)
    # How many of the first columns name the group that a row belongs to.
    grouped: int = 0
    # The names of the methods whose titles it shows.
    methods: list[str] = field(default_factory=list)

    @property
    def shown(self) -> list[Column]:
        return [column for column in self.columns if column.heading]

    def rows(self) -> list[list[str]]:
        return [list(row) for row in zip(*(column.texts() for column in self.shown), strict=True)]

    def spans(self) -> list[tuple[str, int]]:
        """The headings above the columns' own, each with its number of columns; none unless the table is wide."""
        spans = [(span, len(list(own))) for span, own in groupby(column.span for column in self.shown)]
        return spans if any(span for span, _ in spans) else []

    def group_starts(self) -> list[bool]:
        keys = list(zip(*(column.values for column in self.columns[: self.grouped]), strict=True))
        starts = [place > 0 and key != keys[place - 1] for place, key in enumerate(keys)]
        return starts if 0 < sum(starts) < len(starts) - 1 else [False] * len(self.columns[0].values)


def one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", text)


def _in_full(value: float) -> str:
    if math.isnan(value):
        return "-"
    return f"{value:,}" if isinstance(value, int) else f"{value:.10g}"


def decimals_for(error: float) -> int:
    """The place of the error's first digit, or of its second if the first is 1."""
    return -math.floor(math.log10(error / 2)) if 0 < error < math.inf else 6


def with_error(value: float, error: float) -> str:
    if math.isnan(value):
        return "-"
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.0f}" if 1000 <= abs(value) < 1e6 else f"{value:.3g}"
    decimals = decimals_for(error)
    if not -4 <= decimals <= 9:
        digits = max(math.floor(math.log10(max(abs(value), error))) + decimals, 0)
        return f"{value:.{digits}e} ± {error:.1e}"
    return " ± ".join(f"{round(one, decimals) + 0.0:.{max(decimals, 0)}f}" for one in (value, error))


def as_text(table: Table) -> str:
    padded = []
    for column in table.shown:
        # The figures are aligned, and their errors and marks hang to the right.
        parts = [(*figure.partition(" ± "), mark) for figure, mark in column.figures_and_marks()]
        width = 0 if column.is_text else max((len("".join(part[1:])) for part in parts), default=0)
        texts = [value + "".join(rest).ljust(width) for value, *rest in parts]
        texts = [one_line(column.heading), *texts]
        width = max(map(len, texts))
        padded.append([text.ljust(width) if column.is_text else text.rjust(width) for text in texts])
    above = _spanning_line(table, padded)
    header, *rows = ("  ".join(row).rstrip() for row in zip(*padded, strict=True))
    body = [f"\n{row}" if starts else row for row, starts in zip(rows, table.group_starts(), strict=True)]
    notes = [
        textwrap.fill(one_line(note), 100, break_long_words=False, break_on_hyphens=False)
        for note in [*table.notes, *names_note(table.methods)]
    ]
    lines = [one_line(table.title), one_line(table.caption), "", *above, header, *body]
    return "\n".join([*lines, "", *notes] if notes else lines)


def _spanning_line(table: Table, padded: list[list[str]]) -> list[str]:
    """Each span over its columns. The first of them is widened if they are too narrow for it."""
    words = []
    first = 0
    for span, count in table.spans():
        width = len("  ".join(column[0] for column in padded[first : first + count]))
        padded[first] = [text.rjust(len(text) + len(span) - width) for text in padded[first]]
        words.append(one_line(span).rjust(width))
        first += count
    return ["  ".join(words).rstrip()] if words else []


def _records(table: Table) -> dict[str, list[Any]]:
    return {key: values for column in table.columns for key, values in column.numbers().items()}


def inert(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula, so that gets an apostrophe in front."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value


def as_csv(table: Table) -> str:
    records = _records(table)
    out = io.StringIO()
    rows = [list(records), *zip(*records.values(), strict=True)]
    csv.writer(out, lineterminator="\n").writerows([inert(value) for value in row] for row in rows)
    return out.getvalue().removesuffix("\n")


def as_json(table: Table) -> str:
    """A list of rows. JSON has no infinity, so that is null."""
    records = _records(table)
    rows = (
        {
            key: None if isinstance(value, float) and math.isinf(value) else value
            for key, value in zip(records, row, strict=True)
        }
        for row in zip(*records.values(), strict=True)
    )
    return "[\n" + ",\n".join(map(json.dumps, rows)) + "\n]"


def _markdown(text: str) -> str:
    text = re.sub(r"[\\`*\[\]|$~#]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", one_line(text))
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def as_markdown(table: Table) -> str:
    headings = [f"{one.span}: {one.heading}" if one.span else one.heading for one in table.shown]
    header, *rows = (f"| {' | '.join(map(_markdown, row))} |" for row in (headings, *table.rows()))
    rule = "|" + "|".join(":---" if column.is_text else "---:" for column in table.shown) + "|"
    heading = f"**{_markdown(table.title).strip()}**\n\n{_markdown(table.caption)}"
    return "\n\n".join([heading, "\n".join([header, rule, *rows]), *map(_markdown, table.notes)])


_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*`"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    '"': "''",
    "<": "$<$",
    ">": "$>$",
    "±": r"$\pm$",
    "²": "$^2$",
    "³": "$^3$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "×": r"$\times$",
    "−": "$-$",
    "–": "--",
    "—": "---",
    "‘": "{`}",
    "’": "'",
    "“": "{``}",
    "”": "''",
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "…": r"\dots{}",
    "‡": r"$^\ddagger$",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0304\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=.\"rHvc", strict=True))


def _latex_character(character: str) -> str:
    """Only what pdflatex sets without a package. Any other character is named by its code."""
    if character.isascii() or character in _LATEX:
        return _LATEX.get(character, character)
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, "")):
        name = greek[2].lower().replace("lamda", "lambda")
        if greek[1] == "SMALL" and name != "omicron":
            return f"$\\{name}$"
        if character in "ΓΔΘΛΞΠΣΥΦΨΩ":
            return f"$\\{name.capitalize()}$"
    parts = unicodedata.normalize("NFD", character)
    if parts[0].isascii() and parts[0].isalpha() and parts[1:] in _ACCENTS:
        return f"\\{_ACCENTS[parts[1]]}{{{parts[0]}}}"
    return f"{{[}}U+{ord(character):04X}{{]}}"


def _latex(text: str) -> str:
    signed = re.sub(r"(?<![\w.])-(?=\d|inf)", "−", one_line(text))
    return "".join(map(_latex_character, signed)).replace("$$", "${}$")


def _latex_spans(table: Table) -> list[str]:
    cells = []
    rules = []
    first = 1
    for span, count in table.spans():
        cells.append(f"\\multicolumn{{{count}}}{{c}}{{{_latex(span)}}}")
        if span:
            rules.append(f"\\cmidrule(lr){{{first}-{first + count - 1}}}")
        first += count
    return [" & ".join(cells) + r" \\", " ".join(rules)] if cells else []


def as_latex(table: Table) -> str:
    def line(cells: list[str]) -> str:
        return " & ".join(map(_latex, cells)) + r" \\"

    body = []
    for row, starts_group in zip(table.rows(), table.group_starts(), strict=True):
        if starts_group:
            body.append(r"\addlinespace")
        body.append(line(row))
    caption = _latex(" ".join([f"{table.title.rstrip('.')}.", table.caption, *table.notes]))
    return "\n".join(
        [
            *(
                r"% Needs \usepackage{booktabs}",
                r"\begin{table}",
                r"\centering\small",
                f"\\caption{{{caption}}}",
            ),
            f"\\begin{{tabular}}{{{''.join('l' if column.is_text else 'r' for column in table.shown)}}}",
            *(r"\toprule", *_latex_spans(table), line([column.heading for column in table.shown]), r"\midrule", *body),
            *(r"\bottomrule", r"\end{tabular}", r"\end{table}"),
        ]
    )


FORMATS: dict[str, Callable[[Table], str]] = {
    "table": as_text,
    "csv": as_csv,
    "json": as_json,
    "markdown": as_markdown,
    "latex": as_latex,
}
