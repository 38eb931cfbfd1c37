"""Take a model's responses and covariates from real data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from covercube.datafiles.categories import ColumnRoles
from covercube.datafiles.columns import DOUBLE_ROUNDING
from covercube.datafiles.source import CompleteRows, DataSource
from covercube.errors import InputError, listing, located
from covercube.families.covariates import Covariates, as_entry
from covercube.families.design_matrix import Coding
from covercube.families.predictors import LinearPredictors
from covercube.formulas.parsing import HIDDEN, Formula
from covercube.formulas.terms import describe_undefined, with_codes
from covercube.numerics.arrays import Array, Arrays


@dataclass(frozen=True)
class Reader:
    """Reads the columns that a model names from the rows in which they are all complete."""

    source: DataSource
    settings: Mapping[str, float]
    covariates: Covariates
    roles: ColumnRoles
    # Whether the rows are a series, so that none inside it may be left out.
    in_sequence: bool = False
    # Whether the columns may end before the others in the data do.
    is_ragged: bool = False

    def read(self, responses: Mapping[str, str], names: Sequence[str]) -> tuple[Arrays, CompleteRows]:
        """Read the responses and the covariates in `names`.

        `responses` maps a key of the model to its text, a column or a formula in columns, and the values come back
        under the same keys. A covariate that the data lack may come from its formula in [covariates].
        """
        formulas = {place: self._response(place, text, names) for place, text in responses.items()}
        used = [name for formula in formulas.values() for name in formula.names]
        derived = {
            name: origin
            for name in self.covariates.behind(names)
            if isinstance(origin := self.covariates.sources[name], Formula) and not self.source.has(name, used)
        }
        needed = {*names, *self._inputs(names, derived)}
        derived = {name: formula for name, formula in derived.items() if name in needed}
        counters = {name: self._counters(formula, used) for name, formula in derived.items()}
        inputs = [
            part for name, one in derived.items() for part in one.names if part not in (*self.settings, *counters[name])
        ]
        wanted = [name for name in dict.fromkeys([*used, *names, *inputs]) if name not in derived]
        compared = {name for formula in (*formulas.values(), *derived.values()) for name in formula.categories}
        roles = replace(self.roles, possible=self.roles.possible | compared)
        data = self.source.complete(wanted, self.in_sequence, roles, self.is_ragged)
        rows = data.row_numbers
        counts = {"n": len(rows), "i": np.argsort(np.argsort(rows)) + 1}
        values: dict[str, Any] = {**self.settings, **data.columns}
        rounding = dict(data.rounding)

        def evaluated(place: str, formula: Formula, more: Mapping[str, Any]) -> Array:
            with located(place):
                formula = with_codes(formula, data.levels)
            return finite(place, formula, {**values, **more}, rows)

        for name, formula in derived.items():
            values[name] = evaluated(f"[covariates] {name}", formula, {key: counts[key] for key in counters[name]})
            rounding[name] = max([DOUBLE_ROUNDING, *(rounding.get(part, 0) for part in formula.names)])
        found = {place: evaluated(place, formula, {}) for place, formula in formulas.items()}
        columns = {name: values[name] for name in names}
        return found, replace(data, columns=columns, rounding=rounding)

    def _counters(self, formula: Formula, beside: Sequence[str]) -> list[str]:
        """List which of i and n count rows in a formula of [covariates]. A column of that name comes first.

        But where i is the number of the row, as in i / n, n is the number of rows.
        """
        if "i" in formula.names and not self.source.has("i", beside):
            return ["i", "n"]
        return [] if self.source.has("n", beside) else ["n"]

    def _response(self, place: str, text: str, beside: Sequence[str]) -> Formula:
        """Parse a response: a column of any name, or else a formula."""
        if text.isidentifier() or self.source.is_column(text, beside):
            return Formula.symbol(text)
        with located(place):
            return Formula.parse(text, with_labels=True)

    @staticmethod
    def _inputs(names: Sequence[str], derived: Mapping[str, Formula]) -> list[str]:
        """List what the derived covariates among `names` are made from, directly or through each other."""
        inputs: list[str] = []
        for name, formula in reversed(list(derived.items())):
            if name in (*names, *inputs):
                inputs += formula.names
        return inputs

    def shadowed(self, names: Sequence[str], beside: Sequence[str]) -> tuple[str, ...]:
        """Write a note on each of these settings that hides a column of the same name."""
        return tuple(
            f'"{name}" is taken from [settings], not from the column of that name.'
            for name in names
            if name in self.settings and self.source.has(name, beside)
        )


def with_groupings(data: CompleteRows, source: DataSource, names: Sequence[str]) -> CompleteRows:
    """Add the named columns, which say which rows belong together, to the data."""
    for name in names:
        if name not in data.columns:
            column = source.groups(name, data.names, data.row_numbers)
            levels = data.levels | ({name: column.levels} if column.levels else {})
            data = replace(data, columns=data.columns | {name: column.values}, levels=levels, names=(*data.names, name))
    return data


def coding_of(roles: ColumnRoles, *parts: CompleteRows) -> Coding:
    """Describe real data's covariates for a design matrix."""
    labels = {name: levels for part in parts for name, levels in part.levels.items() if name in part.columns}
    columns = {name: column for part in parts for name, column in part.columns.items()}
    return Coding(labels, columns, amounts=roles.amounts)


def as_covariates(data: CompleteRows) -> dict[str, Any]:
    """Write the data's columns as a study's [covariates] table."""
    return {name: as_entry(column, data.levels.get(name)) for name, column in data.columns.items()}


def require_finite_terms(predictors: LinearPredictors, values: Mapping[str, Any], row_numbers: Array) -> None:
    """Refuse rows in which a term has no value. A comparison with a label is skipped until the label has a code."""
    for symbol, predictor in predictors.predictors.items():
        for formula in predictor.formulas:
            if all(name in values for name in formula.names) and not formula.categories:
                finite(f"[model] linear.{symbol}", formula, values, row_numbers)


def require_positive_at_bounds(
    what: str, formula: Formula, ends: Mapping[str, Sequence[float]], values: Mapping[str, Any], row_numbers: Array
) -> None:
    """Refuse covariates that keep a formula's only parameter from a bound that belongs to its domain.

    With the variance tau2 + v, and tau2 from 0, every v must be positive. `ends` has such bounds for each parameter.
    """
    parameters = [name for name in formula.names if name in ends]
    covariates = [name for name in formula.names if name not in ends and np.size(values[name]) > 1]
    if len(parameters) != 1 or not covariates:
        return
    for end in ends[parameters[0]]:
        at_end = np.ravel(formula.evaluate({**values, parameters[0]: end}))
        if (is_wrong := ~(at_end > 0)).any() and at_end.any():
            row = int(is_wrong.argmax())
            found = listing(f'"{name.removeprefix(HIDDEN)}" is {np.ravel(values[name])[row]:g}' for name in covariates)
            raise InputError(
                f"{found} in row {row_numbers[row]}. So {what}, {formula}, is not positive at {parameters[0]} = "
                f"{end:g}, which the model allows. Correct that value."
            )


def finite(place: str, formula: Formula, values: Mapping[str, Any], row_numbers: Array) -> Array:
    """Evaluate a formula in every row, and refuse the rows in which it is not finite."""
    column = np.ravel(formula.evaluate(values)) * np.ones(len(row_numbers))
    require_rows(np.isfinite(column), place, formula, values, row_numbers)
    return np.asarray(column)


def require_rows(valid: Array, place: str, formula: Formula, values: Mapping[str, Any], row_numbers: Array) -> None:
    """Refuse the rows that are not `valid`, and name the part of the formula that fails in the first."""
    if not valid.all():
        raise InputError(
            f"{place} has no value in row {listing(row_numbers[~valid])}"
            f"{describe_undefined(formula, values, int(valid.argmin()))}. "
            "Change the formula, or remove such rows."
        )
