"""A column is the user's, whatever its name: renaming one changes no result."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import covercube as cc

NAMES = [
    "n",
    "i",
    "theta",
    "sigma",
    "eta",
    "size",
    "shape",
    "trials",
    "log",
    "exp",
    "I",
    "C",
    "c",
    "offset",
    "cbind",
    "k",
]
NAMES += ["y", "x1", "z1", "a", "pi1", "level", "all", "lambda", "TRUE_"]


def frame():
    generator = np.random.default_rng(0)
    X, Z, U = generator.normal(size=(3, 36))
    M = generator.integers(5, 15, 36)
    columns = {"X": X, "Z": Z, "M": M, "G": np.tile(["p", "q", "r"], 12), "S": np.arange(36) // 4, "W": 1 + U**2}
    columns |= {"Y": X + U, "K": generator.binomial(M, 1 / (1 + np.exp(-X))), "E": Z + M / 5 + U / 2, "D": 1 * (Z > -1)}
    # Two letters, so that no name is one of the others but for its case.
    return pd.DataFrame({name + "v": column for name, column in columns.items()}).assign(Unused=U * Z)


def likelihood(sample, parameters, **keys):
    return {
        "family": "likelihood",
        "samples": {"Wv": sample},
        "parameters": parameters,
        "interest": parameters[0],
        **keys,
    }


# Each has a model, the other arguments, and whether it compiles.
QUESTIONS = {
    "linear": (
        "Yv ~ Xv * Gv + I(Zv * Mv) + log(Mv) + offset(Ev)",
        {"interest": "Xv", "cluster": "Sv", "weights": "Wv"},
    ),
    "response": ("log(Wv) - Mv ~ Xv + C(Sv) + Zv:I(Xv > 0)", {"interest": "Xv"}),
    "regression": (
        {"family": "regression", "response": "Yv", "mean": "b0 + b1*Xv/Mv", "scale": "s0 * sqrt(Wv)"}
        | {"parameters": ["b0", "b1", "s0"], "interest": "b1"},
        {"cluster": "Sv"},
    ),
    "iv": (
        {"family": "iv", "response": "Yv", "endogenous": ["Ev"], "instruments": ["Zv", "log(Mv)"]}
        | {"controls": ["Xv", "Gv"]},
        {"cluster": "Sv"},
    ),
    "binomial": ("cbind(Kv, Mv - Kv) ~ Xv + Gv + Zv", {"interest": "Xv", "law": "binomial"}),
    "counts": ("Kv ~ Xv + offset(log(Mv))", {"interest": "exp(Xv)", "law": "negative_binomial"}),
    "gamma": ("Wv ~ Xv + Mv", {"interest": "Mv", "law": "gamma"}),
    "censored": (likelihood({"distribution": "exponential(exp(b1*Xv + b0)/Mv)", "event": "Dv"}, ["b1", "b0"]), {}),
    "curved": (
        {"family": "curved", "interest": "mu"}
        | {"samples": {"Xv": {"distribution": "normal(mu, 1)"}, "Yv": {"distribution": "normal(mu^2, 2)"}}},
        {"methods": ["wald", "r"]},
    ),
}
QUICK = ("linear", "response", "regression", "iv")
MARKED = [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in QUESTIONS]


def renamed(entry, old, new):
    if isinstance(entry, dict):
        return {renamed(key, old, new): renamed(value, old, new) for key, value in entry.items()}
    if isinstance(entry, list):
        return [renamed(value, old, new) for value in entry]
    return re.sub(rf"\b{old}\b", new, entry)


def ask(function, question, old="Unused", new="Unused", **more):
    model, keys = QUESTIONS[question]
    return function(renamed(model, old, new), frame().rename(columns={old: new}), **renamed(keys, old, new) | more)


def numbers(result):
    sets = [end for one in result.methods.values() for piece in one.set for end in (one.p_value, *piece)]
    return [*result.estimates.values(), *sets]


def columns_of(question):
    return ["Unused", *dict.fromkeys(re.findall(r"\b[A-Z]v\b", repr(QUESTIONS[question])))]


@pytest.mark.parametrize("question", MARKED)
def test_renaming_a_column_changes_no_inference(question):
    expected = numbers(ask(cc.infer, question))

    @given(st.sampled_from(columns_of(question)), st.sampled_from(NAMES))
    @example("Mv", "n")
    @example("Mv", "i")
    @settings(max_examples=15)
    def check(old, new):
        assert numbers(ask(cc.infer, question, old, new)) == pytest.approx(expected, rel=1e-6, nan_ok=True)

    check()


@pytest.mark.slow
@pytest.mark.parametrize("question", QUESTIONS)
def test_renaming_a_column_changes_no_audit(question, client):
    def figures(old="Unused", new="Unused"):
        methods = ["clr_robust"] if question == "iv" else ["r"]
        audit = ask(cc.audit, question, old, new, methods=methods, replications=120, client=client, out=f"{old}-{new}")
        return sorted(np.nan_to_num([rate.value for one in audit.coverage.values() for rate in one.by_world.values()]))

    expected = figures()

    @given(st.sampled_from(columns_of(question)), st.sampled_from(NAMES[:4]))
    @settings(max_examples=3)
    def check(old, new):
        assert figures(old, new) == pytest.approx(expected, abs=1e-9)

    check()


def test_formula_of_a_covariate_counts_rows_only_where_no_column_is_meant():
    def slope(formula, **columns):
        keys = {"mean": "a + b*t", "scale": "s", "parameters": list("abs"), "interest": "b"}
        model = cc.Model(family="regression", covariates={"t": formula}, **keys)
        return cc.infer(model, {"y": [1.0, 2.1, 2.9, 4.2], **columns}, methods="t").estimates["b"]

    counts = [3, 9, 4, 7]
    assert slope("i / n", n=counts) == slope("i / n") == slope("x", x=[0.25, 0.5, 0.75, 1])
    assert slope("log(n)", n=counts) == slope("log(i)", i=counts) == slope("log(x)", x=counts)
