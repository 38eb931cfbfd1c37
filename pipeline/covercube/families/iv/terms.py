"""Read the controls, instruments and outcomes from data, as columns of numbers.

Controls that are categories are fixed effects. They are partialled out, and their indicators are never all built.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse

from covercube.datafiles.columns import DOUBLE_ROUNDING
from covercube.datafiles.source import CompleteRows, DataSource
from covercube.errors import InputError, listing, located
from covercube.families.design_matrix import design_columns, roles_in
from covercube.families.iv.model import MAX_COLUMNS, ModelTable
from covercube.families.reading import coding_of, finite, with_groupings
from covercube.formulas.parsing import Formula
from covercube.formulas.predictor import INTERCEPT, Predictor, Term, Variable
from covercube.numerics.arrays import Array, Arrays, rows_times
from covercube.numerics.grouping import Grouping

MAX_LEVELS = 2_000
# A combination of indicators adds nothing if its sum of squares is below this share of the largest count.
_REDUNDANT = 1e-9
# A column is collinear with the categories if they leave less than this share of its length.
_LEAST_LEFT = 1e-13


@dataclass(frozen=True)
class Variables:
    """The model's columns, with the fixed effects among the controls partialled out."""

    controls: Arrays
    instruments: Arrays
    # The response and the endogenous regressors.
    outcomes: Arrays
    categories: "FixedEffects | None"
    has_intercept: bool
    # The relative rounding error of each column.
    rounding: dict[str, float]
    data: CompleteRows
    notes: tuple[str, ...]
    category_names: tuple[str, ...]

    @property
    def control_count(self) -> int:
        """The number of dimensions that the intercept and the controls take up."""
        return int(self.has_intercept) + len(self.controls) + (self.categories.rank if self.categories else 0)

    @property
    def given(self) -> Arrays:
        """The columns as they were read, with their labels."""
        columns = self.data.columns
        return columns | {
            name: np.array(labels)[columns[name].astype(int)] for name, labels in self.data.levels.items()
        }


def read_variables(model: ModelTable, source: DataSource, outcomes: Sequence[str]) -> Variables:
    """Build the columns of the model's terms and of the named outcomes, from the rows that are complete."""
    controls, keeps_intercept = _predictor("controls", model.controls, source, outcomes)
    instruments, _ = _predictor("instruments", model.instruments, source, outcomes)
    if shared := set(map(frozenset, controls.terms)) & set(map(frozenset, instruments.terms)):
        raise _named_twice(_label(shared.pop()))
    roles = roles_in([controls, instruments], list(map(Formula.symbol, outcomes)))
    names = [name for formula in (*controls.formulas, *instruments.formulas) for name in formula.names]
    data = source.complete(list(dict.fromkeys([*names, *outcomes])), roles=roles)
    coding = coding_of(roles, data)
    controls, instruments = (predictor.with_codes(coding.labels) for predictor in (controls, instruments))
    variables = [*controls.variables, *instruments.variables]
    for variable in variables:
        finite(f'the term "{variable.label}"', variable.formula, data.columns, data.row_numbers)
    only_numeric = roles.amounts - roles.forced
    categorical = {
        variable: own
        for variable in variables
        if variable.is_column and variable.label not in only_numeric and (own := coding.levels(variable))
    }
    levels = {variable.label: own for variable, own in categorical.items()}

    groupings = [term for term in controls.terms if all(variable in categorical for variable in term)]
    has_intercept = model.intercept and keeps_intercept
    # The terms that are not built as columns still decide which levels the others lose to a base.
    before = [*groupings, INTERCEPT] if groupings or has_intercept else []
    slopes = Predictor.of([term for term in controls.terms if term not in groupings])
    with located("[model] controls"):
        control_columns = design_columns(slopes, coding, MAX_COLUMNS, before)
    with located("[model] instruments"):
        instrument_columns = design_columns(instruments, coding, MAX_COLUMNS, [*before, *slopes.terms])
    control_values = {column.name: column.evaluate(data.columns) for column in control_columns}
    instrument_values = {column.name: column.evaluate(data.columns) for column in instrument_columns}
    outcome_values = {name: data.columns[name] for name in outcomes}
    parts = [control_values, instrument_values, outcome_values]
    rounding = {name: data.rounding.get(name, DOUBLE_ROUNDING) for part in parts for name in part}
    categories = None
    if groupings:
        categories = FixedEffects([_groups(term, data.columns) for term in groupings])
        for part in parts:
            for name, column in part.items():
                part[name] = categories.residuals(column[None])[0]
                left = float(np.linalg.norm(part[name]) / np.linalg.norm(column))
                if not left > max(_LEAST_LEFT, rounding[name] / 2):
                    named = listing(map(_label, groupings))
                    raise InputError(f'the column "{name}" is collinear with {named}. Remove it from the model.')
                # The rounding error stays as it was, and is now a larger share of what is left.
                rounding[name] = rounding[name] / left
    notes = data.notes + tuple(f'"{name}" is a category, with {len(own):,} levels.' for name, own in levels.items())
    data = with_groupings(data, source, [model.cluster] if model.cluster else [])
    return Variables(
        controls=control_values,
        instruments=instrument_values,
        outcomes=outcome_values,
        categories=categories,
        has_intercept=has_intercept and not groupings,
        rounding=rounding,
        data=data,
        notes=notes,
        category_names=tuple(levels),
    )


def _label(term: Iterable[Variable]) -> str:
    return ":".join(variable.label for variable in term)


def _named_twice(name: str) -> InputError:
    return InputError(f'[model] names the column "{name}" twice, which is collinear. List each column once.')


def _predictor(key: str, entries: Sequence[str], source: DataSource, outcomes: Sequence[str]) -> tuple[Predictor, bool]:
    """Parse the entries of `controls` or `instruments`. An entry is a column of any name, or a formula's terms.

    Returns the terms without the intercept, and whether they leave the intercept in the model.
    """
    terms: list[Term] = []
    keeps_intercept = True
    for entry in entries:
        if entry in outcomes or entries.count(entry) > 1:
            raise _named_twice(entry)
        if entry.isidentifier() or source.is_column(entry, outcomes) or not set(entry) & set("+-*:/(`%"):
            terms.append((Variable.column(entry),))
            continue
        with located(f"[model] {key}"):
            predictor = Predictor.parse(entry)
            if predictor.offsets:
                raise InputError("an offset has no place here. Subtract it from the response.")
        keeps_intercept &= INTERCEPT in predictor.terms
        terms += [term for term in predictor.terms if term != INTERCEPT]
    return Predictor.of(terms), keeps_intercept


def _groups(term: Term, columns: Arrays) -> Array:
    """Number the rows from 0 by the combination of the term's categories that they have."""
    rows = np.column_stack([columns[variable.label] for variable in term])
    groups = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
    if groups.max() >= MAX_LEVELS:
        name = _label(term)
        raise InputError(f'[model] controls: "{name}" has {groups.max() + 1:,} levels. Keep it within {MAX_LEVELS:,}.')
    return np.asarray(groups)


class FixedEffects:
    """Partials out the indicators of some groupings by least squares, from their cross tabulation alone.

    The means of the finest grouping are removed directly. A level that the others imply, as a region is by its
    states, takes up no dimension.
    """

    def __init__(self, groupings: Sequence[Array]) -> None:
        finest, *others = sorted(groupings, key=np.max, reverse=True)
        self._finest = Grouping(finest)
        self.rank = self._finest.count
        # For each row, the size of its level in the finest grouping.
        self.level_sizes = self._finest.sizes[self._finest.codes]
        self._others = None
        if sum(int(groups.max()) + 1 for groups in others) > MAX_LEVELS:
            raise InputError(f"[model] controls: beside the largest category, keep the levels within {MAX_LEVELS:,}.")
        if others:
            self._others = indicators = scipy.sparse.hstack([_indicators(groups) for groups in others], "csr")
            crossed = (_indicators(self._finest.codes).T @ indicators).toarray()
            gram = (indicators.T @ indicators).toarray()
            within = gram - crossed.T @ (crossed / self._finest.sizes[:, None])
            self._inverse, rank = scipy.linalg.pinvh(within, atol=_REDUNDANT * gram.max(), rtol=0, return_rank=True)
            self.rank += int(rank)

    def residuals(self, rows: Array) -> Array:
        """Remove the fixed effects from each row of the array, which holds one variable."""
        # The second pass removes the rounding error of the first.
        for _ in range(2):
            rows = rows - self._finest.means(rows)
            if self._others is not None:
                effects = rows_times(np.ascontiguousarray((self._others.T @ rows.T).T), self._inverse)
                fitted = (self._others @ effects.T).T
                rows = rows - (fitted - self._finest.means(fitted))
        return rows


def _indicators(groups: Array) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((np.ones(len(groups)), (np.arange(len(groups)), groups)))
