"""Respell a study that was stored in format 1 or 2, so that its linear predictors keep the meaning that they had.

Those formats took a comparison for an amount, kept an intercept that was removed inside brackets, counted a repeated
offset each time, coded some categories without an intercept otherwise than R, and sorted labels by code point. Where
any of that matters, each column becomes a covariate with its coefficient's name. The cells' values keep their names,
so the draws stay the same. Every other study stays as it is.
"""

import ast
import itertools
import re
from collections.abc import Iterator, Mapping
from typing import Any

from covercube.datafiles.categories import TRUTH_VALUES, sorted_levels
from covercube.families.covariates import Covariates
from covercube.families.design_matrix import Coding, DesignColumn, design_columns, roles_in
from covercube.families.predictors import MAX_COEFFICIENTS
from covercube.formulas.parsing import Formula
from covercube.formulas.predictor import INTERCEPT, Predictor, Term, Variable
from covercube.formulas.terms import substituted

# From this format on, predictors mean what they mean in R.
_FIRST_AS_IN_R = 3


def respelled(tables: Mapping[str, Any], stored_format: int) -> dict[str, Any]:
    """Rewrite a study in the current notation. `tables` are a stored study.toml's, or a manifest's record of it."""
    study = dict(tables)
    if stored_format >= _FIRST_AS_IN_R or not isinstance(model := study.get("model"), Mapping):
        return study
    is_iv = model.get("family") == "iv"
    study = _with_stored_levels(study, is_iv)
    if scenarios := study.get("scenarios"):
        study["scenarios"] = {label: _with_stored_levels(one, is_iv) for label, one in scenarios.items()}
    if scenarios := study.get("scenario"):
        study["scenario"] = [_with_stored_levels(one, is_iv) for one in scenarios]
    if is_iv:
        keys = model.keys() & {"controls", "instruments"}
        study["model"] = {**model, **{key: [_comparisons_as_amounts(one, model) for one in model[key]] for key in keys}}
    elif model.get("linear"):
        study = _with_stored_columns(study)
    return study


def _with_stored_levels(table: Mapping[str, Any], is_iv: bool) -> dict[str, Any]:
    """Write out the order of a study's or scenario's labels, where it differs from today's. iv ignored `levels`."""
    covariates = dict(table.get("covariates", {}))
    for name, entry in covariates.items():
        keys = {"values": entry} if isinstance(entry, list) else entry if isinstance(entry, Mapping) else {}
        labels = keys.get("values", keys.get("choose", []))
        if labels and isinstance(labels[0], str) and (is_iv or "levels" not in keys):
            levels = sorted(set(labels), key=lambda label: (label.casefold(), label))
            if levels != keys.get("levels", sorted_levels(labels)):
                covariates[name] = {**keys, "levels": levels}
    return {**table, "covariates": covariates} if covariates else dict(table)


def _with_stored_columns(study: Mapping[str, Any]) -> dict[str, Any]:
    """Rewrite each linear predictor whose columns would differ today as a sum of covariates, one for each column."""
    model = dict(study["model"])
    covariates = dict(study.get("covariates", {}))
    scenario: Mapping[str, Any] = next(iter(study.get("scenario") or study.get("scenarios", {}).values()), {})
    known = Covariates(covariates | scenario.get("covariates", {}))
    linear = model["linear"] = dict(model["linear"])
    # Any formula of the model may have used a column of true and false as an amount.
    words = re.findall(
        r"[^\W\d][\w.]*", repr([{**model, "linear": None, "interest": None}, study.get("simulate_from")])
    )
    truth_columns = [Formula.symbol(name) for name in words if tuple(known.labels.get(name, ())) == TRUTH_VALUES]
    coding = known.coding(roles_in(list(map(Predictor.parse, linear.values())), truth_columns), groupings=known.labels)
    for symbol, text in linear.items():
        predictor = Predictor.parse(text)
        stored = list(_stored_columns(text, predictor, coding))
        offsets = list(_written_offsets(text))
        today = design_columns(predictor, coding, 100 * MAX_COEFFICIENTS)
        if {one.name for one, _ in stored} == {one.name for one in today} and len(offsets) == len(predictor.offsets):
            continue
        for name in coding.amounts & coding.labels.keys() & coding.columns.keys():
            covariates[name] = coding.columns[name].tolist()
        terms = ["0"]
        for column, labels in stored:
            terms.append(":".join(f"`{label}`" for label in labels) or "1")
            for label, (variable, level) in zip(labels, column.factors, strict=True):
                if not (variable.is_column and level is None):
                    covariates[label] = _as_covariate(variable, level, coding)
                if len(labels) == 1 and level is not None and len(coding.levels(variable)) == 2 and "interest" in model:
                    # The column of a category with two levels no longer names its coefficient.
                    pattern = rf"(?<![\w.`\[(])`?{re.escape(variable.label)}`?(?![\w.\[])"
                    model["interest"] = re.sub(pattern, label.replace("\\", r"\\"), model["interest"])
        if offsets:
            terms.append(f"offset({' + '.join(offsets)})")
        linear[symbol] = " + ".join(terms)
    return {**study, "model": model, "covariates": covariates}


def _stored_columns(text: str, predictor: Predictor, coding: Coding) -> Iterator[tuple[DesignColumn, list[str]]]:
    """Yield the columns that the old formats gave a predictor, each with the parts of its name.

    A category lost its first level if the term without it was already spanned.
    """
    forced = {one.label: one for one in predictor.variables if one.is_forced}
    intercept = [INTERCEPT] if _has_outer_intercept(text) else []
    terms = list(dict.fromkeys([*intercept, *predictor.terms]))
    spanned: list[frozenset[Variable]] = []
    for term in terms:
        choices: list[Mapping[str, float | None]] = []
        for variable in term:
            category = forced.get(variable.label, variable)
            rest = frozenset(term) - {variable}
            has_margin = any(rest <= one for one in spanned) if rest else rest in spanned
            is_amount = not variable.is_column or (variable.label in coding.amounts and not category.is_forced)
            choices.append({variable.label: None} if is_amount else coding.factors(category, has_margin))
        for labels in itertools.product(*choices):
            factors = tuple((one, own[label]) for one, own, label in zip(term, choices, labels, strict=True))
            yield DesignColumn(":".join(labels) or "Intercept", factors), list(labels)
        spanned.append(frozenset(term))
        if all(None not in own.values() for own in choices):
            # A term of categories alone spans the intercept.
            spanned.append(frozenset())


def _has_outer_intercept(text: str) -> bool:
    """Return whether the predictor has an intercept if nothing inside brackets can remove it."""
    text = re.sub(r"`[^`]*`", "x", text)
    while "(" in text:
        text = re.sub(r"[\w.]*\s*\([^()]*\)(\s*(\^|\*\*)\s*\d+)?", " x", text)
    return INTERCEPT in Predictor.parse(text).terms


def _written_offsets(text: str) -> Iterator[str]:
    """Yield the argument of each `offset(...)` in the text, in brackets, repeats included."""
    for found in re.finditer(r"(?<![\w.`])offset\s*\(", text):
        rest = text[found.start() :]
        depths = itertools.accumulate({"(": 1, ")": -1}.get(letter, 0) for letter in rest)
        end = next(position for position, depth in enumerate(depths) if not depth and rest[position] == ")")
        yield f"({rest[len(found[0]) : end]})"


def _as_covariate(variable: Variable, level: float | None, coding: Coding) -> str:
    """Return the formula of a covariate that equals this variable, or the indicator of this level of it."""
    text = _text_of(variable.formula)
    if level is None:
        return text
    labels = coding.labels.get(variable.label)
    return f"{text} == {labels[int(level)] if labels else level!r}"


def _comparisons_as_amounts(entry: str, model: Mapping[str, Any]) -> str:
    """Rewrite an entry of iv's controls or instruments so that its comparisons count as numbers.

    Alone and beside an intercept, a comparison is the same either way.
    """
    if not re.search(r"\(.*[<>=].*\)", entry):
        return entry
    predictor = Predictor.parse(entry)
    has_intercept = model.get("intercept", True) and INTERCEPT in predictor.terms

    def has_changed(term: Term) -> bool:
        return any(one.formula.is_comparison for one in term) and (len(term) > 1 or not has_intercept)

    def text_of(variable: Variable) -> str:
        function = "C" if variable.is_forced else "" if variable.is_column else "as.numeric"
        return f"{function}({_text_of(variable.formula)})"

    if not any(map(has_changed, predictor.terms)):
        return entry
    return " + ".join(["0", *(":".join(map(text_of, term)) or "1" for term in predictor.terms)])


def _text_of(formula: Formula) -> str:
    """Return a formula's text with every name in backticks."""
    return ast.unparse(substituted(formula, {name: Formula.symbol(f"`{name}`") for name in formula.names}).tree)
