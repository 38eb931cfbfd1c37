"""A model in one line, as R writes it: "cases ~ dose + offset(log(years))", with the name of a law."""

import os
import re
from collections.abc import Collection
from typing import Any

from covercube.datafiles.source import DataSource
from covercube.errors import InputError, located, suggest
from covercube.formulas.parsing import Formula
from covercube.formulas.predictor import Predictor, arguments_of
from covercube.study.model import Definition

# Each law's distribution, and the name of the parameter that it adds to the coefficients.
_LAWS = {
    "normal": ("", "sigma"),
    "binomial": ("binomial(trials={trials}, p=expit({eta}))", ""),
    "poisson": ("poisson(mean=exp({eta}))", ""),
    "negative_binomial": ("negative_binomial(mean=exp({eta}), size={other})", "size"),
    "gamma": ("gamma(shape={other}, rate={other} / exp({eta}))", "shape"),
}


def is_model_formula(model: Any) -> bool:
    """A path may hold a ~ too."""
    return isinstance(model, str) and "~" in model and not model.lower().endswith(".toml") and not os.path.isfile(model)


def expand(text: str, law: str | None, beside: Collection[str] = ()) -> Definition:
    """`beside` has the options that name columns, such as the cluster. No parameter takes one of their names."""
    law = str(law or "normal").lower().replace("-", "_")
    if law.startswith("quasi"):
        raise InputError(
            f'"{law}" has no likelihood. For overdispersed counts, use negative_binomial. For proportions, fit them by '
            "least squares, with a robust interval."
        )
    if law not in _LAWS:
        raise InputError(f'"{law}" is not a law for a formula with ~. {suggest(law, _LAWS)} A model file has more.')
    response, terms = _sides(text)
    with located("the formula"):
        Predictor.parse(terms)
        counts = arguments_of(response, "cbind")
    distribution, other = _LAWS[law]
    taken = re.findall(r"[\w.]+", " ".join([text, *beside]))
    eta = _unused("eta", taken)
    others = [_unused(other, taken)] if other else []
    if counts and (law != "binomial" or len(counts) != 2):
        raise InputError("cbind(successes, failures) has two parts, and is for the binomial law: add --law binomial.")
    covariates = {}
    trials = "1"
    if counts:
        response, failures = counts
        # The brackets keep this name apart from any column's.
        trials = "`(trials)`"
        covariates["(trials)"] = f"({response}) + ({failures})"
    if law == "binomial":
        response = _without_factor(response)
    if re.fullmatch(r"`[^`]+`", response):
        response = response.strip("`")
    table: dict[str, Any] = {"linear": {eta: terms}, "parameters": others}
    if law == "normal":
        return Definition({"family": "regression", "response": response, "mean": eta, "scale": others[0], **table})
    sample = {"distribution": distribution.format(eta=eta, trials=trials, other="".join(others))}
    return Definition({"family": "likelihood", "samples": {response: sample}, **table}, covariates=covariates)


def require_columns(text: str, source: DataSource, weights: str | None = None) -> None:
    """In a formula with ~ every name is a column, n and i too."""
    response, terms = _sides(text)
    with located("the formula"):
        formulas = [Formula.parse(part, with_labels=True) for part in arguments_of(response, "cbind") or []]
        formulas += Predictor.parse(terms).formulas
    with located("weights"):
        formulas += [Formula.parse(weights)] if weights else []
    names = [name for formula in formulas for name in formula.names]
    source.require([*names, response] if response.isidentifier() else names)


def _sides(text: str) -> tuple[str, str]:
    response, _, terms = (part.strip() for part in text.partition("~"))
    if not (response and terms):
        raise InputError(f'the formula "{text[:80]}" needs a response and terms, as in "y ~ x + z" or "y ~ 1".')
    return response, terms


def _without_factor(response: str) -> str:
    """A binary response may be labels as it is."""
    found = re.fullmatch(r"(?:as\.)?factor\((.+)\)", response)
    return found[1].strip() if found else response


def _unused(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name
