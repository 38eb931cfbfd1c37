"""What `infer` and `audit` return."""

import html
import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from covercube.errors import InputError, suggest
from covercube.methods.confidence_set import ConfidenceSet
from covercube.methods.registry import canonical
from covercube.methods.titles import names_note, title_of
from covercube.numerics.arrays import Array, as_numbers

_DIAGNOSTICS = {
    "n": "observations",
    "clusters": "clusters",
    "log_likelihood": "log likelihood",
    "tsls": "2SLS",
    "first_stage_f": "first-stage F",
    "effective_f": "effective F",
    "cragg_donald_f": "Cragg-Donald F",
    "overidentification_f": "over-identification F",
    "overidentification_p": "its p-value",
}


class Displayed:
    """A result that shows as text in a terminal and as a table in a notebook."""

    def _layout(self) -> tuple[Sequence[str], Sequence[Sequence[str]], Sequence[str]]:
        """Lines above, the table with its header first, and lines below."""
        raise NotImplementedError

    def __str__(self) -> str:
        above, rows, below = self._layout()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = ["  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]
        return "\n".join([*above, "", *table, *([""] if below else []), *below])

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        above, (header, *rows), below = self._layout()

        def row(cells: Sequence[str], tag: str) -> str:
            return (
                "<tr>"
                + "".join(f'<{tag} style="text-align:left">{html.escape(cell)}</{tag}>' for cell in cells)
                + "</tr>"
            )

        first, last = ("<br>".join(map(html.escape, lines)) for lines in (above, below))
        body = "".join(row(cells, "td") for cells in rows)
        table = f"<table><thead>{row(header, 'th')}</thead><tbody>{body}</tbody></table>"
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{first}</p>{table}<p>{last}</p></div>'


def finite_or_none(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


@dataclass(frozen=True)
class MethodResult:
    """One method on one data set. `set` is None, and `p_value` NaN, where the method gives none."""

    p_value: float
    set: ConfidenceSet | None
    status: str
    # For a method that has its own standard error: that, and its degrees of freedom.
    standard_error: float = math.nan
    df: float = math.nan

    def set_to_json(self) -> list[list[float | None]] | None:
        return None if self.set is None else [[finite_or_none(end) for end in piece] for piece in self.set]

    def describe_set(self) -> str:
        return "none" if self.set is None else str(self.set)


class ByMethod(dict[str, MethodResult]):
    """Results by method, under any spelling of a built-in name."""

    def __missing__(self, spelling: str) -> MethodResult:
        if canonical(str(spelling)) not in self:
            raise KeyError(spelling)
        return self[canonical(spelling)]


@dataclass(frozen=True, repr=False)
class Inference(Displayed):
    """The estimates, and each method's p-value at `null` and set at `level`, for one parameter."""

    interest: str
    level: float
    null: float | None
    estimates: dict[str, float]
    standard_error: float
    ancillary: dict[str, float]
    methods: dict[str, MethodResult]
    diagnostics: dict[str, float]
    notes: tuple[str, ...]
    _p_values: Callable[[str, Array], Array] = field(compare=False)

    def p_value(self, method: str, values: Any) -> Array:
        """The method's p-value function at these values of the interest parameter; NaN outside its domain."""
        if (method := method if method in self.methods else canonical(method)) not in self.methods:
            raise InputError(f'"{method}" is not among this result\'s methods. {suggest(method, self.methods)}')
        return self._p_values(method, as_numbers(values, "values").ravel()).reshape(np.shape(values))

    def to_dict(self) -> dict[str, Any]:
        """As `infer --json` prints it: None stands for an infinite end or a missing number."""
        methods: dict[str, dict[str, Any]] = {
            name: {
                "p_value": finite_or_none(result.p_value),
                "set": result.set_to_json(),
                "status": result.status,
            }
            for name, result in self.methods.items()
        }
        for name, result in self.methods.items():
            if not math.isnan(result.df):
                methods[name] |= {
                    "standard_error": finite_or_none(result.standard_error),
                    "df": finite_or_none(result.df),
                }
        estimates, ancillary, diagnostics = (
            {name: finite_or_none(value) for name, value in table.items()}
            for table in (self.estimates, self.ancillary, self.diagnostics)
        )
        return {
            "interest": self.interest,
            "level": self.level,
            "null": self.null,
            "estimates": estimates,
            "standard_error": finite_or_none(self.standard_error),
            "ancillary": ancillary,
            "methods": methods,
            "diagnostics": diagnostics,
            "notes": list(self.notes),
        }

    def to_json(self) -> str:
        return json.dumps(self.to_dict())

    @property
    def _has_own_errors(self) -> bool:
        return any(math.isfinite(one.standard_error) for one in self.methods.values())

    def heading(self) -> list[str]:
        error = f" (standard error {self.standard_error:.4g})" if math.isfinite(self.standard_error) else ""
        if error and self._has_own_errors:
            # Those of least squares divide by n - p, and not by n.
            error += ", by maximum likelihood"
        others = ", ".join(f"{name} = {value:.6g}" for name, value in self.estimates.items() if name != self.interest)
        facts = [
            f"{_DIAGNOSTICS[name]} {value:{'.0f' if value % 1 == 0 else '.5g'}}"
            for name, value in self.diagnostics.items()
        ]
        facts += [f"{name} a = {value:.4g}" for name, value in self.ancillary.items()]
        lines = [
            f"{self.interest} = {self.estimates[self.interest]:.6g}{error}",
            others and f"Other estimates: {others}",
            "; ".join(facts),
        ]
        return [line for line in lines if line]

    def _layout(self) -> tuple[Sequence[str], Sequence[Sequence[str]], Sequence[str]]:
        header = [
            "method",
            "p-value" if self.null is None else f"p-value at {self.null:g}",
            "status",
            f"{100 * self.level:g}% set",
        ]
        rows = [
            [title_of(name), "-" if math.isnan(one.p_value) else f"{one.p_value:.4g}", one.status, one.describe_set()]
            for name, one in self.methods.items()
        ]
        if self._has_own_errors:
            header[1:1] = ["standard error", "df"]
            for row, one in zip(rows, self.methods.values(), strict=True):
                row[1:1] = [f"{value:.4g}" if math.isfinite(value) else "-" for value in (one.standard_error, one.df)]
        notes = [*self.notes, *names_note(self.methods)]
        if self.null is None:
            notes.append(
                f"0 is outside the domain of {self.interest}, so p-values need a null value. "
                "Give one by --null, or null= in Python."
            )
        return self.heading(), [header, *rows], notes


class Inferences(dict[str, Inference]):
    """An Inference for each parameter, by name."""

    def to_json(self) -> str:
        return json.dumps([inference.to_dict() for inference in self.values()])

    def __repr__(self) -> str:
        return "\n\n".join(map(str, self.values()))

    def _repr_html_(self) -> str:
        return "<hr>".join(inference._repr_html_() for inference in self.values())
