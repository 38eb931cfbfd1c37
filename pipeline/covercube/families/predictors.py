"""A model's `linear` table: predictors in R's notation, spelled out as coefficients times columns."""

import itertools
import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from covercube.datafiles.categories import TRUTH_VALUES, Roles
from covercube.errors import InputError, listing, located
from covercube.formulas.parsing import HIDDEN, Formula
from covercube.formulas.predictor import Predictor, Term, Variable
from covercube.formulas.terms import substituted, total, with_products
from covercube.numerics.arrays import Array, Arrays

MAX_COEFFICIENTS = 200
# For each category, its levels in order, each with the number that stands for it in the column.
Levels = Mapping[str, Mapping[str, float]]


class Column(NamedTuple):
    """One column of a design matrix: each variable itself, or whether it has the given value."""

    name: str
    factors: tuple[tuple[Variable, float | None], ...]

    def evaluate(self, values: Mapping[str, Any]) -> Array:
        product = np.ones(1)
        for variable, level in self.factors:
            column = variable.formula.evaluate(values)
            product = product * (column if level is None else column == level)
        return product


def roles_in(predictors: Collection[Predictor], amounts: Collection[str] = ()) -> Roles:
    """A column that stands in arithmetic, or among `amounts`, is a category only under C()."""
    variables = [variable for predictor in predictors for variable in predictor.variables]
    formulas = [variable.formula for variable in variables if not variable.is_column]
    formulas += [offset for predictor in predictors for offset in predictor.offsets]
    forced = {variable.label for variable in variables if variable.is_forced}
    bare = {variable.label for variable in variables if variable.is_column}
    numeric = {*amounts, *(name for formula in formulas for name in formula.names)}
    return Roles(frozenset((bare - numeric) | forced), frozenset(forced), frozenset(forced & numeric))


def design_columns(predictor: Predictor, levels: Levels, most: int, before: Sequence[Term] = ()) -> list[Column]:
    """By R's rule: a category loses its first level if the term without it is in the model, or among `before`."""
    spanned = [frozenset(term) for term in before]
    columns: list[Column] = []
    for term in predictor.terms:
        choices = [list(_choices(variable, term, spanned, levels)) for variable in term]
        if len(columns) + math.prod(map(len, choices)) > most:
            counts = [f"{one.label} has {len(levels[one.label]):,} levels" for one in term if one.label in levels]
            raise InputError(
                f"there are more than {most:,} coefficients{''.join(f'; {count}' for count in counts)}. "
                "Merge levels, or remove terms."
            )
        for chosen in itertools.product(*reversed(choices)):
            name = ":".join(label for label, _ in reversed(chosen)) or "Intercept"
            columns.append(Column(name, tuple(factor for _, factor in chosen)))
        spanned.append(frozenset(term))
        if all(variable.label in levels for variable in term):
            # The columns of categories alone add up to the intercept.
            spanned.append(frozenset())
    return columns


def _choices(
    variable: Variable, term: Term, spanned: Sequence[frozenset[Variable]], levels: Levels
) -> Iterator[tuple[str, tuple[Variable, float | None]]]:
    if not (variable.is_column and variable.label in levels):
        yield variable.label, (variable, None)
        return
    own = list(levels[variable.label].items())
    if len(own) < 2:
        raise InputError(f'the category "{variable.label}" has only the level "{own[0][0]}" here. Remove the term.')
    rest = frozenset(term) - {variable}
    has_margin = any(rest <= other for other in spanned) if rest else rest in spanned
    for label, value in own[1:] if has_margin else own:
        yield f"{variable.label}[{label}]", (variable, value)


class LinearPredictors:
    """The first predictor's coefficients have the names of their columns, and a later one's start with its own name.

    In the formulas a design column is its coefficient's name, hidden. So is a covariate that has a coefficient's name.
    """

    def __init__(self, table: Mapping[str, str], levels: Levels | None = None) -> None:
        self.levels = levels or {}
        self.predictors: dict[str, Predictor] = {}
        self.coefficients: dict[str, Column] = {}
        self._products: dict[str, dict[str, str]] = {}
        for symbol, text in table.items():
            with located(f"[model] linear.{symbol}"):
                predictor = Predictor.parse(text)
                prefix = f"{symbol}." if self.predictors else ""
                columns = design_columns(predictor, self.levels, MAX_COEFFICIENTS - len(self.coefficients))
                # n is the size of a sample.
                named = {prefix + ("I(n)" if column.name == "n" else column.name): column for column in columns}
                if len(named) < len(columns):
                    raise InputError("two terms give coefficients of the same name. Remove or rename one.")
            self.predictors[symbol] = predictor
            self.coefficients |= named
            self._products[symbol] = {name: HIDDEN + name for name in named}

    def roles(self, formulas: Collection[Formula]) -> Roles:
        """`formulas` are the model's others, as they were written."""
        return roles_in(self.predictors.values(), {name for formula in formulas for name in formula.names})

    @cached_property
    def bare(self) -> list[str]:
        """The columns that stand alone in a term. They cannot be settings."""
        variables = [variable for predictor in self.predictors.values() for variable in predictor.variables]
        return [variable.label for variable in variables if variable.is_column]

    def spelled_out(self, formula: Formula) -> Formula:
        clashes = {name: Formula.symbol(HIDDEN + name) for name in self.bare if name in self.coefficients}
        meanings = {
            symbol: with_products(substituted(total(predictor.offsets), clashes), self._products[symbol])
            for symbol, predictor in self.predictors.items()
        }
        return substituted(formula, clashes | meanings) if meanings else formula

    def inputs(self, names: Collection[str]) -> list[str]:
        """The names of a spelled-out formula, with the columns and settings behind each design column in its place."""
        found: list[str] = []
        for name in names:
            if not name.startswith(HIDDEN):
                found.append(name)
            else:
                factors = self.coefficients[name.removeprefix(HIDDEN)].factors
                found += [used for variable, _ in factors for used in variable.formula.names]
        return list(dict.fromkeys(found))

    def columns(self, settings: Mapping[str, Any], covariates: Arrays, rows: int) -> Arrays:
        """The covariates and the design columns that they suffice for, as spelled-out formulas name them."""
        values = {**settings, **covariates}
        design = {
            HIDDEN + name: column.evaluate(values) * np.ones(rows)
            for name, column in self.coefficients.items()
            if all(used in values for used in self.inputs([HIDDEN + name]))
        }
        return {name: column for name, column in covariates.items() if name not in self.coefficients} | design

    def as_given(self, columns: Arrays, coded: Mapping[str, Collection[str]]) -> Arrays:
        """The covariates among `columns`, with labels in place of the numbers of those that are `coded`."""
        given = {}
        for key, column in columns.items():
            name = key.removeprefix(HIDDEN)
            if name in coded and (name in self.levels or tuple(coded[name]) != TRUTH_VALUES):
                given[name] = np.array(list(coded[name]))[column.astype(int)]
            elif key == name or name in self.bare:
                given[name] = column
        return given

    def check(self, parameters: Collection[str], used: Collection[str]) -> None:
        """`parameters` are those that the model lists, and `used` the names in its other formulas."""
        for symbol, predictor in self.predictors.items():
            if symbol not in used:
                raise InputError(f'[model] has linear.{symbol}, which no formula uses. Use "{symbol}" in one.')
            for name in (name for variable in predictor.variables for name in variable.formula.names):
                if name in parameters or name in self.predictors.keys() - self.bare:
                    raise InputError(
                        f'[model] linear.{symbol} uses "{name}", which is no column. A predictor names only its '
                        "columns, and its coefficients are added unasked."
                    )

    def require_covariates(self, covariates: Collection[str]) -> None:
        for symbol, predictor in self.predictors.items():
            for variable in predictor.variables:
                place = f'[model] linear.{symbol} has "{variable.label}"'
                if variable.is_column and variable.label not in covariates:
                    raise InputError(f"{place}, which is not a covariate. Add it to [covariates].")
                if variable.is_forced and variable.label not in self.levels:
                    raise InputError(f"{place} as a category, but its levels are not known. Give it as a list.")

    @cached_property
    def _aliases(self) -> dict[str, str]:
        """The column of a category with two levels names its coefficient."""
        aliases = {}
        for column, levels in self.levels.items():
            own = [name for level in levels if (name := f"{column}[{level}]") in self.coefficients]
            if len(own) == 1:
                aliases[column] = own[0]
        return aliases

    def coefficient(self, text: str) -> str:
        """The coefficient that the text names, whatever its spaces and letter case; else the text."""
        names = {name: name for name in self.coefficients} | self._aliases
        if text in names:
            return names[text]
        alike = {name for spelling, name in names.items() if _bare_spelling(spelling) == _bare_spelling(text)}
        if text in self.levels and (own := [name for name in names if name.startswith(f"{text}[")]):
            raise InputError(f'the category "{text}" has several coefficients. Choose one: {listing(own)}.')
        return alike.pop() if len(alike) == 1 else text

    def formula(self, text: str) -> Formula:
        """A formula in the parameters, in which a coefficient's name needs no backticks."""
        awkward = sorted((name for name in self.coefficients if not name.isidentifier()), key=len, reverse=True)
        if awkward:
            pattern = rf"`[^`]*`|(?<![\w.])({'|'.join(map(re.escape, awkward))})(?![\w.])"
            text = re.sub(pattern, lambda found: f"`{found[1]}`" if found[1] else found[0], text)
        return substituted(Formula.parse(text), {key: Formula.symbol(name) for key, name in self._aliases.items()})

    def notes(self) -> tuple[str, ...]:
        return tuple(
            f'"{name}" is a category, with the levels {listing(levels)}. The first is the base.'
            for name, levels in self.levels.items()
        )


def _bare_spelling(name: str) -> str:
    return re.sub(r"[\s`]|\bc\((\w+)\)", lambda found: found[1] or "", name.casefold())
