"""A model in one line, as R writes it: "cases ~ dose + offset(log(years))", with the name of a law."""

import os
import re
from typing import Any

from covercube.errors import InputError, located, suggest
from covercube.formulas.predictor import Predictor
from covercube.study.model import Definition

# Each law's distribution, and the name of the parameter that it adds to the coefficients.
_LAWS = {
    "normal": ("", "sigma"),
    "binomial": ("binomial(trials={trials}, p=expit({eta}))", ""),
    "poisson": ("poisson(mean=exp({eta}))", ""),
    "negative_binomial": ("negative_binomial(mean=exp({eta}), size={other})", "size"),
    "gamma": ("gamma(shape={other}, rate={other} / exp({eta}))", "shape"),
}
_COUNTS = re.compile(r"cbind\s*\((?P<successes>[^,]+),(?P<failures>.+)\)", re.DOTALL)


def is_shorthand(model: Any) -> bool:
    """A path may hold a ~ too."""
    return isinstance(model, str) and "~" in model and not model.lower().endswith(".toml") and not os.path.isfile(model)


def expand(text: str, law: str | None) -> Definition:
    law = str(law or "normal").lower().replace("-", "_")
    if law.startswith("quasi"):
        raise InputError(
            f'"{law}" has no likelihood. For overdispersed counts, use negative_binomial. For proportions, fit them by '
            "least squares, with a robust interval."
        )
    if law not in _LAWS:
        raise InputError(f'"{law}" is not a law for a formula with ~. {suggest(law, _LAWS)} A model file has more.')
    response, _, terms = (part.strip() for part in text.partition("~"))
    if not (response and terms):
        raise InputError(f'the formula "{text[:80]}" needs a response and terms, as in "y ~ x + z" or "y ~ 1".')
    with located("the formula"):
        Predictor.parse(terms)
    distribution, other = _LAWS[law]
    eta = _unused("eta", text)
    others = [_unused(other, text)] if other else []
    counts = _COUNTS.fullmatch(response)
    if counts and law != "binomial":
        raise InputError("cbind(successes, failures) is for the binomial law. Add --law binomial.")
    covariates = {}
    trials = "1"
    if counts:
        response = counts["successes"].strip()
        trials = _unused("trials", text)
        covariates[trials] = f"{response} + ({counts['failures']})"
    if re.fullmatch(r"`[^`]+`", response):
        response = response.strip("`")
    table: dict[str, Any] = {"linear": {eta: terms}, "parameters": others}
    if law == "normal":
        return Definition({"family": "regression", "response": response, "mean": eta, "scale": others[0], **table})
    sample = {"distribution": distribution.format(eta=eta, trials=trials, other="".join(others))}
    return Definition({"family": "likelihood", "samples": {response: sample}, **table}, covariates=covariates)


def _unused(name: str, text: str) -> str:
    while name in re.findall(r"[\w.]+", text):
        name += "_"
    return name
