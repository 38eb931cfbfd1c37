"""Generated formulas, labels and weights, against R's model.matrix, sort, lm and sandwich."""

import json
import random
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import covercube as cc
from covercube.datafiles.categories import sorted_levels
from covercube.inference.question import Question
from r_programs import run_r

pytestmark = pytest.mark.slow

COLUMNS = ["x", "z", "n", "a", "b", "g", "flag", "factor(k)", "k"]
EXPRESSIONS = [
    "I(x > 0)", "I(z^2)", "log(n, 2)", "I(z*n)", 'I(a == "<18")', "I(k %in% c(1, 3))", "I(x > 0 & z < 0.5)",
    "I(!(x > 1) | b != 'no')", "as.numeric(x > 0)", "ifelse(x > 0, z, -1)", "pmax(x, 0)", "I(-x^2 + 2^-z)",
    "(z >= 0.5)", "I(z * k %in% c(2, 3))", "factor(n > 20)", "I(flag == TRUE)", "I(1 - (x < 0))",
    "log(n, base = 10)",
]  # fmt: skip


def frame(n=400):
    generator = np.random.default_rng(0)
    columns = {
        "x": generator.normal(size=n).round(3),
        "z": generator.random(n).round(3),
        "n": generator.integers(2, 40, n),
        "k": generator.integers(1, 4, n),
        "a": generator.choice(["<18", "18-30", ">65"], n),
        "b": generator.choice(["no", "Yes"], n),
        "g": generator.choice(["-", "+", "++"], n),
        "flag": generator.choice(["TRUE", "FALSE"], n),
        "y": generator.normal(size=n).round(3),
    }
    data = pd.DataFrame(columns)
    # One cell is empty.
    return data[(data.a != ">65") | (data.g != "++")]


def terms(draw, depth):
    if depth == 0 or draw.random() < 0.25:
        return draw.choice(COLUMNS if draw.random() < 0.7 else EXPRESSIONS)
    left, right = terms(draw, depth - 1), terms(draw, depth - 1)
    forms = ["{} + {}"] * 4 + ["{} * {}", "{}:{}", "{}:{}", "{} / {}", "{} %in% {}", "{} - {}", "({} + {})^2"]
    forms += ["({} + {} - 1)", "(0 + {} + {})", "({} + {} + 1)"]
    text = draw.choice(forms).format(left, right)
    return f"({text})" if draw.random() < 0.4 else text


def formulas(count):
    draw = random.Random(0)
    before = ["", "", "", "0 + ", "-1 + ", "offset(z) + "]
    after = ["", "", "", " - 1", " + 0", " + 1", " - 0", " + -1", " + offset(z) + offset(log(n))"]
    return [f"y ~ {draw.choice(before)}{terms(draw, draw.choice([1, 2, 3]))}{draw.choice(after)}" for _ in range(count)]


def test_generated_formulas_have_the_columns_that_lm_keeps():
    frame().to_csv("data.csv", index=False)
    texts = formulas(600)
    Path("formulas.json").write_text(json.dumps(texts))
    # Each column is known by its products with a few fixed vectors.
    expected = run_r("""
        data <- read.csv("data.csv")
        probes <- cbind(sin(seq_len(nrow(data))), cos(3 * seq_len(nrow(data))))
        save(lapply(jsonlite::read_json("formulas.json"), function(text) {
          frame <- model.frame(as.formula(text), data)
          matrix <- model.matrix(terms(frame), frame)
          kept <- if (ncol(matrix)) !is.na(lm.fit(matrix, data$y)$coefficients) else logical()
          offset <- if (is.null(model.offset(frame))) 0 else model.offset(frame)
          list(columns = unname(t(matrix[, kept, drop = FALSE]) %*% probes), offset = sum(offset), width = ncol(matrix))
        }))
    """)
    rows = np.arange(1, len(frame()) + 1)
    probes = np.column_stack([np.sin(rows), np.cos(3 * rows)])
    compared = 0
    for text, theirs in zip(texts, expected, strict=True):
        try:
            predictors = Question.of(text, "data.csv").family.predictors
        except cc.InputError as error:
            is_large = "more than 200" in str(error) and theirs["width"][0] > 200
            assert is_large or "write I(x^2)" in str(error) or "part of an interaction" in str(error), (text, error)
            continue
        values = predictors.coding.columns
        ours = [(column.evaluate(values) * np.ones(len(rows))) @ probes for column in predictors.coefficients.values()]
        offset = sum(one.evaluate(values).sum() for one in predictors.predictors["eta"].offsets)
        if len(ours) > len(theirs["columns"]):
            # R leaves out collinear amounts too.
            with pytest.raises(cc.InputError, match="collinear"):
                cc.infer(text, "data.csv", interest="sigma")
            continue
        assert len(ours) == len(theirs["columns"]) and np.allclose(ours, theirs["columns"], atol=1e-8), text
        assert offset == pytest.approx(theirs["offset"][0]), text
        compared += 1
    assert compared > 540


def test_labels_sort_as_in_r():
    draw = random.Random(0)
    letters = "aAbBeEéÉzZöøñß0129 _-.,:/()[]+<=>%&*#$~'"
    labels = sorted({"".join(draw.choices(letters, k=draw.randint(1, 3))) for _ in range(3000)})
    Path("labels.json").write_text(json.dumps(labels))
    assert sorted_levels(labels) == run_r('save(sort(unlist(jsonlite::read_json("labels.json"))))')


def test_weights_are_those_of_lm_and_sandwich():
    data = frame(60).assign(w=lambda rows: rows.n / 7, site=lambda rows: np.arange(len(rows)) % 9)
    data.loc[data.index[[3, 11]], "w"] = 0
    data.to_csv("data.csv", index=False)
    theirs = run_r("""
        data <- read.csv("data.csv")
        whole <- lm(y ~ x + b + offset(z), data, weights = w)
        fit <- update(whole, data = data[data$w > 0, ])
        robust <- lapply(c(hc0 = "HC0", hc1 = "HC1", hc2 = "HC2", hc3 = "HC3"), sandwich::vcovHC, x = fit)
        robust$cr1 <- sandwich::vcovCL(fit, cluster = ~site, type = "HC1")
        errors <- lapply(robust, function(variances) sqrt(variances["x", "x"]))
        save(c(errors, list(t = confint(whole)["x", ], level = as.numeric(logLik(whole)))))
    """)
    methods = ["t", "hc0", "hc1", "hc2", "hc3", "cr1", "exact"]
    ours = cc.infer("y ~ x + b + offset(z)", "data.csv", interest="x", weights="w", cluster="site", methods=methods)
    assert ours.methods["t"].set.pieces[0] == pytest.approx(theirs["t"], rel=1e-10)
    assert ours.methods["exact"].set.pieces[0] == pytest.approx(theirs["t"], rel=1e-8)
    assert ours.diagnostics["log_likelihood"] == pytest.approx(theirs["level"][0])
    for name in methods[1:-1]:
        assert ours.methods[name].standard_error == pytest.approx(theirs[name][0], rel=1e-10), name
