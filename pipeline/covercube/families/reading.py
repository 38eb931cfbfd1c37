"""Take a model's responses and covariates from real data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from covercube.datafiles.categories import Roles, levels_of_numbers
from covercube.datafiles.columns import DOUBLE_ROUNDING
from covercube.datafiles.source import CompleteRows, DataSource
from covercube.errors import InputError, listing, located
from covercube.families.covariates import Covariates, as_entry
from covercube.families.predictors import Levels, LinearPredictors
from covercube.formulas.parsing import Formula
from covercube.formulas.terms import blame
from covercube.numerics.arrays import Array, Arrays


@dataclass(frozen=True)
class Reader:
    source: DataSource
    settings: Mapping[str, float]
    covariates: Covariates
    roles: Roles
    in_sequence: bool = False
    # Whether the columns may end before the others in the data do.
    is_ragged: bool = False

    def read(self, responses: Mapping[str, str], names: Sequence[str]) -> tuple[Arrays, CompleteRows]:
        """The responses, each a column or a formula in columns, under the keys that give them; and the covariates.

        A covariate that the data lack may come from its formula in [covariates].
        """
        formulas = {place: self._response(place, text, names) for place, text in responses.items()}
        used = [name for formula in formulas.values() for name in formula.names]
        derived = {
            name: origin
            for name in self.covariates.behind(names)
            if isinstance(origin := self.covariates.sources[name], Formula) and not self.source.has(name, used)
        }
        inputs = [name for name in self._inputs(names, derived) if name not in (*self.settings, "n", "i")]
        wanted = [name for name in dict.fromkeys([*used, *names, *inputs]) if name not in derived]
        data = self.source.complete(wanted, self.in_sequence, self.roles, self.is_ragged)
        n = len(data.row_numbers)
        values: dict[str, Any] = {**self.settings, "n": n, "i": np.arange(1, n + 1), **data.columns}
        rounding = dict(data.rounding)
        for name, formula in derived.items():
            if name in (*names, *inputs):
                values[name] = finite(f"[covariates] {name}", formula, values, data.row_numbers)
                rounding[name] = max([DOUBLE_ROUNDING, *(rounding.get(part, 0) for part in formula.names)])
        found = {place: finite(place, formula, values, data.row_numbers) for place, formula in formulas.items()}
        columns = {name: values[name] for name in names}
        return found, replace(data, columns=columns, rounding=rounding)

    def _response(self, place: str, text: str, beside: Sequence[str]) -> Formula:
        if text.isidentifier() or self.source.has(text, beside):
            return Formula.symbol(text)
        with located(place):
            return Formula.parse(text)

    @staticmethod
    def _inputs(names: Sequence[str], derived: Mapping[str, Formula]) -> list[str]:
        inputs: list[str] = []
        for name, formula in reversed(list(derived.items())):
            if name in (*names, *inputs):
                inputs += formula.names
        return inputs

    def shadowed(self, names: Sequence[str], beside: Sequence[str]) -> tuple[str, ...]:
        """Notes on those of these settings that are columns too."""
        return tuple(
            f'"{name}" is taken from [settings], not from the column of that name.'
            for name in names
            if name in self.settings and self.source.has(name, beside)
        )


def with_groupings(data: CompleteRows, source: DataSource, names: Sequence[str]) -> CompleteRows:
    """With the columns that say which rows belong together."""
    for name in names:
        if name not in data.columns:
            column = source.groups(name, data.names, data.row_numbers)
            levels = data.levels | ({name: column.levels} if column.levels else {})
            data = replace(data, columns=data.columns | {name: column.values}, levels=levels, names=(*data.names, name))
    return data


def levels_in(data: CompleteRows, roles: Roles) -> Levels:
    levels: dict[str, Mapping[str, float]] = {}
    for name, column in data.columns.items():
        if name in data.levels:
            levels[name] = {label: float(place) for place, label in enumerate(data.levels[name])}
        elif name in roles.forced:
            levels[name] = levels_of_numbers(column)
    return levels


def as_covariates(data: CompleteRows) -> dict[str, Any]:
    return {name: as_entry(column, data.levels.get(name)) for name, column in data.columns.items()}


def require_finite_terms(predictors: LinearPredictors, values: Mapping[str, Any], row_numbers: Array) -> None:
    for symbol, predictor in predictors.predictors.items():
        for formula in (*(variable.formula for variable in predictor.variables), *predictor.offsets):
            if all(name in values for name in formula.names):
                finite(f"[model] linear.{symbol}", formula, values, row_numbers)


def finite(place: str, formula: Formula, values: Mapping[str, Any], row_numbers: Array) -> Array:
    column = np.ravel(formula.evaluate(values)) * np.ones(len(row_numbers))
    require_rows(np.isfinite(column), place, formula, values, row_numbers)
    return np.asarray(column)


def require_rows(valid: Array, place: str, formula: Formula, values: Mapping[str, Any], row_numbers: Array) -> None:
    if not valid.all():
        raise InputError(
            f"{place} has no value in row {listing(row_numbers[~valid])}{blame(formula, values, int(valid.argmin()))}. "
            "Change the formula, or remove such rows."
        )
