"""Reading study files and formulas: every input gives a study or a clear error."""

import re
import time
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import covercube as cc
from covercube.formulas.parsing import Formula
from support import design_of


def assert_is_for_people(error):
    """It is made of sentences, and has none of Python's or pydantic's own wording."""
    message = str(error)
    assert len(message.split()) >= 4 and message.endswith((".", "?")), message
    assert not re.search(r"Traceback|\w+Error\b|object at 0x|<class |pydantic|NoneType|\[type=", message), message


GOOD = """replications = 100
methods = ["wald"]
levels = [0.95]
[model]
family = "curved"
domain = { theta = [0, inf] }
samples.x = { distribution = "normal(mean=theta, var=spread)", size = "n" }
[grid]
theta = [1]
n = [10]
[settings]
spread = 2
[ancillary]
edges = [0, 1]
"""


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("replications", "replicatons", ["replicatons", 'Did you mean "replications"']),
        ('"wald"', '"walt"', ["methods", 'Did you mean "wald"']),
        ("var=spread", "var=spread * sprad", ["sprad", 'Did you mean "spread"']),
        ("spread = 2", "spread = 2\nspraed = 1", ["[settings]", "no formula uses"]),
        ("theta = [1]", "theta = [-1]", ["[grid] theta", "outside", "(0, inf)"]),
        ("spread = 2", "spread = 0", ["variance", "positive"]),
        ("n = [10]", "n = [10.5]", ["[grid] n", "whole number"]),
        ("[0.95]", "[95]", ["levels", "Write 0.95"]),
        ("[0, 1]", "[1, 0]", ["edges", "increasing order"]),
        ("[grid]", "[grid", ["not valid TOML", "line 8"]),
        ("var=spread", "var=__import__('os').mkdir('made')", ["[model.samples] x"]),
        ("var=spread", "var=spread * 9^9^9", ["[model.samples] x"]),
        ("var=spread", "var=" + "(" * 500 + "spread" + ")" * 500, ["[model.samples] x"]),
        (
            "theta = [1]\nn = [10]",
            f"theta = {{ start = 1, stop = 2, num = 9000 }}\nn = {list(range(5, 50))}",
            ["[grid]", "100,000"],
        ),
        ('"wald"', '"clr"', ["clr", "not a method for curved families"]),
        ('"wald"', '"absent.py:f"', ["absent.py", "cannot read"]),
        ("normal(", "normel(", ['Did you mean "normal"']),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_bad_input_exits_with_2_and_makes_nothing(old, new, words, command, tmp_path):
    Path("bad.toml").write_text(GOOD.replace(old, new))
    code, out, error = command("run", "bad.toml")
    assert (code, out) == (2, "") and all(word in error for word in ["bad.toml", *words]), error
    assert [path.name for path in tmp_path.iterdir()] == ["bad.toml"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_bom_crlf_and_windows_encodings_just_work(encoding):
    text = 'title = "Café"\n' + GOOD
    Path("plain.toml").write_text(text, "utf-8")
    Path("saved.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert cc.Study.load("saved.toml").to_toml() == cc.Study.load("plain.toml").to_toml()


def test_method_spellings_and_defaults():
    study = cc.Study(model="parabola", grid={"theta": 0, "n": 50}, replications=1)
    assert (study.methods, study.seed, study.levels) == (
        ["wald", "r", "lugannani_rice", "barndorff_nielsen", "pstarstar"],
        0,
        [0.9, 0.95, 0.99],
    )
    assert study.replace(methods=["LR", "BN", "r*", "P*", "p**"]).methods == [
        "lugannani_rice",
        "barndorff_nielsen",
        "pstar",
        "pstarstar",
    ]


@pytest.mark.parametrize("name", ["lambda", "gamma", "pi", "E", "S", "θ"])
def test_any_identifier_is_the_users(name):
    model = {"family": "curved", "samples": {"x": {"distribution": f"normal(mean=theta, var={name}^2)"}}}
    samples = design_of(cc.Study(model=model, grid={"theta": 0, "n": 4}, settings={name: 6}, replications=1)).simulate(
        range(1)
    )
    assert samples.wald()[1] == pytest.approx(3)


@pytest.mark.parametrize("name", cc.available()["studies"])
def test_built_in_studies_load_and_survive_a_round_trip(name):
    study = cc.Study.load(name)
    Path("copy.toml").write_text(study.to_toml())
    assert cc.Study.load("copy.toml").to_toml() == study.to_toml()


def test_new_list_and_check(command):
    assert "pstarstar" in command("list")[1]
    assert (
        command("new", "mine", "--from", "keynes")[0] == 0 and cc.Study.load("mine.toml").title == "The Keynesian model"
    )
    assert command("new", "mine")[0] == 2
    code, out, _ = command("check", "parabola", "--replications", "1e6", "--set", "sigma2=4,5", "--set", "theta=0")
    assert code == 0 and "4,000,000" in out and all(word in out for word in ("cells", "blocks", "disk", "time"))


def test_check_names_a_python_file_without_running_it(command):
    Path("mine.py").write_text("open('ran', 'w')\ndef own(sample):\n    return 0.5\n")
    Path("study.toml").write_text(GOOD.replace('"wald"', '"wald", "mine.py:own"'))
    code, out, _ = command("check", "study.toml")
    assert code == 0 and "mine.py:own" in out and not Path("ran").exists()


EXPRESSIONS = st.recursive(
    st.sampled_from(["x", "y", "2", "0.5", "1e-1"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(["+", "-", "*", "/", "^"]), inner).map(" ".join),
        st.tuples(st.sampled_from(["-", "", "sin", "abs", "tanh"]), inner).map(lambda pair: f"{pair[0]}({pair[1]})"),
    ),
    max_leaves=6,
)


@given(EXPRESSIONS)
@settings(max_examples=300)
def test_formulas_evaluate_as_python_does(text):
    values = {"x": np.float64(1.3), "y": np.float64(0.7)}
    try:
        with np.errstate(all="raise"):
            expected = eval(text.replace("^", "**"), {"sin": np.sin, "tanh": np.tanh, **values})
    except ArithmeticError:
        return
    if not isinstance(expected, complex):
        assert Formula.parse(text).evaluate(values) == pytest.approx(expected, rel=1e-9)


@given(
    st.lists(
        st.one_of(
            st.sampled_from([*"()+-*/^,=.`'\" \n[]", "**", "9", "1e999", "x", "exp", "lambda", "9^9"]),
            st.text(max_size=2),
        ),
        max_size=40,
    )
)
@settings(max_examples=1500)
def test_fuzzed_formulas_parse_or_give_an_input_error(tokens):
    began = time.process_time()
    try:
        formula = Formula.parse("".join(tokens))
    except cc.InputError as error:
        assert_is_for_people(error)
    else:
        assert np.shape(formula.evaluate(dict.fromkeys(formula.names, 1.5))) == ()
    assert time.process_time() - began < 5


VALUES = st.recursive(
    st.one_of(
        st.integers(-3, 10**19),
        st.floats(),
        st.booleans(),
        st.sampled_from(["", "x", "n", "theta", "1/0", "iv", "a.toml", "a.py:f"]),
        st.text(max_size=5),
    ),
    lambda inner: st.one_of(
        st.lists(inner, max_size=3),
        st.dictionaries(st.sampled_from(["start", "stop", "num", "file", "draw", "family", "x"]), inner, max_size=3),
    ),
    max_leaves=5,
)


def _paths(tables, start=()):
    for key, value in tables.items():
        yield (*start, key)
        if isinstance(value, dict):
            yield from _paths(value, (*start, key))


@given(st.sampled_from(["parabola", "ar1", "iv", "keynes_given", "logistic_student_as_normal"]), st.data())
@settings(max_examples=400)
def test_fuzzed_studies_load_or_give_an_input_error(name, data):
    tables = tomllib.loads(cc.Study.load(name).to_toml())
    *sections, key = data.draw(st.sampled_from(list(_paths(tables))))
    table = tables
    for section in sections:
        table = table[section]
    table[key] = data.draw(VALUES)
    try:
        assert cc.Study(**tables).methods
    except cc.InputError as error:
        assert_is_for_people(error)
