"""Reads the statistic by which `recondition` bins a finished study again."""

import hashlib
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from covercube.errors import InputError, located, suggest
from covercube.families.needs import Ancillary
from covercube.plugins.function import UserFunction
from covercube.plugins.languages import names_function, read_function
from covercube.study.resolve import checked_cells, require_offered
from covercube.study.spec import ANCILLARY, Spec, parse_formula

# The quantities of a sample that a folder stores. Its standard error has to be computed again.
STORED = ("estimate", "ancillary")
STANDARD_ERROR = "standard_error"


@dataclass(frozen=True)
class Statistic:
    """Describes a statistic as exactly one of a formula, an ancillary of the family, and a user's function."""

    formula: str = ""
    ancillary: str = ""
    function: UserFunction | None = None

    @classmethod
    def read(cls, by: Any, spec: Spec) -> "Statistic":
        """Return the statistic that the argument `by` names, checked against this study. A function is loaded."""
        if names_function(by):
            function = read_function(by, Path())
            function.require_defined()
            return cls(function=function.loaded())
        if not isinstance(by, str):
            raise InputError('"by" must be the name of an ancillary, "file.py:function", a function or a formula.')
        text = by.strip()
        if text == spec.ancillary:
            return cls(formula="ancillary")
        statistic = cls(ancillary=text) if text in spec.family.ancillaries else cls(formula=text)
        statistic.require_defined(spec)
        return statistic

    def require_defined(self, spec: Spec) -> None:
        """Raise InputError unless the statistic can be computed in every cell of the study."""
        if self.ancillary:
            for family, cells in checked_cells(spec).items():
                require_offered(family, cells, f'"{self.ancillary}" is asked for', Ancillary(self.ancillary))
        elif not self.function:
            with located(f'by = "{self.formula}"'):
                _require_known(parse_formula(self.formula).names, spec)

    @property
    def title(self) -> str:
        return self.function.name if self.function else self.formula or self.ancillary

    @property
    def is_stored(self) -> bool:
        """Whether it follows from what a folder stores, so that no sample need be drawn again."""
        return bool(self.formula) and STANDARD_ERROR not in parse_formula(self.formula).names

    @property
    def digest(self) -> str:
        """A short hash, which changes with the formula and with the function's code."""
        code = self.function.content_hash if self.function else ""
        return hashlib.sha256(repr((self.formula, self.ancillary, code)).encode()).hexdigest()[:8]

    @property
    def label(self) -> str:
        """The default name of its folder. Part of the digest tells apart formulas that have the same words."""
        words = "_".join(re.findall(r"[A-Za-z0-9_]+", self.title))[:40]
        return words if words == self.title else f"{words or 'statistic'}-{self.digest[:4]}"

    def sampling_spec(self, spec: Spec) -> Spec:
        """Return a study that draws the same samples, with no methods. An ancillary or a function is its ancillary."""
        functions = dict(spec.model_functions)
        if self.function:
            functions[ANCILLARY] = self.function
        return replace(spec, methods=[], functions=functions, ancillary=self.ancillary or spec.family.ancillaries[0])

    def to_record(self) -> dict[str, str]:
        """Return the statistic as a reconditioned folder records it."""
        reference = self.function.reference if self.function else ""
        return {"formula": self.formula, "ancillary": self.ancillary, "function": reference}

    @classmethod
    def from_record(cls, record: dict[str, str]) -> "Statistic":
        """Return the statistic that a folder records. Its function is not loaded."""
        function = read_function(record["function"], Path()) if record["function"] else None
        return cls(record["formula"], record["ancillary"], function)


def _require_known(names: tuple[str, ...], spec: Spec) -> None:
    """Raise InputError unless a formula's names have values in every cell, and one of them varies between samples."""
    quantities = (*STORED, STANDARD_ERROR)
    cells = [spec.cell(index) for index in spec.indices()]
    numbers = set.intersection(*(set(cell.values) for cell in cells)) | ({"theta"} & spec.grid.keys())
    for name in names:
        if name not in (*quantities, *numbers):
            known = [*quantities, *spec.family.ancillaries, *sorted(numbers)]
            if name in known:
                raise InputError(f'"{name}" can only stand alone. In a formula, the study\'s own is called ancillary.')
            raise InputError(f'"{name}" is neither an ancillary nor a quantity of a sample. {suggest(name, known)}')
    if not set(names) & set(quantities):
        raise InputError("it is the same for all samples of a cell. Use estimate, standard_error or ancillary in it.")
