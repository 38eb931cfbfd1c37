"""An interest that is a formula, in a regression: against matrix formulas, Fieller, and the model rewritten in it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import covercube as cc
from support import CLASSICAL, assert_covers, design_of, ends, simulate

GENERATOR = np.random.default_rng(5)
X, Z = GENERATOR.normal(size=(2, 18))
DATA = {"x": X, "z": Z, "g": np.repeat(np.arange(6), 3), "y": 1 + 2 * X + 1.2 * Z + GENERATOR.standard_t(4, 18) / 2}
MATRIX = np.column_stack([np.ones(18), X, Z])
INVERSE = np.linalg.inv(MATRIX.T @ MATRIX)
COEFFICIENTS = INVERSE @ MATRIX.T @ DATA["y"]
RESIDUALS = DATA["y"] - MATRIX @ COEFFICIENTS
LEVERAGES = np.diag(MATRIX @ INVERSE @ MATRIX.T)
ROBUST = ["t", "hc0", "hc1", "hc2", "hc3", "cr1", "cr3", "bell_mccaffrey", "jackknife"]


def regression(mean="a + b1*x + b2*z", parameters="a b1 b2 s", **keys):
    return cc.Model(family="regression", mean=mean, parameters=parameters.split(), **{"scale": "s"} | keys)


def assert_same_inference(first, second, rel=1e-5):
    assert first.estimates[first.interest] == pytest.approx(second.estimates[second.interest], rel=rel)
    assert list(first.methods) == list(second.methods)
    for name in first.methods:
        assert first.methods[name].p_value == pytest.approx(second.methods[name].p_value, rel=20 * rel), name
        assert ends(first, name) == pytest.approx(ends(second, name), rel=rel, abs=rel), name


@given(st.tuples(*[st.integers(-3, 3)] * 3).filter(any), st.integers(-2, 2))
def test_t_and_hc3_of_a_linear_combination_match_the_matrix_formulas(weights, constant):
    interest = "({})*a + ({})*b1 + ({})*b2 + ({})".format(*weights, constant)
    result = cc.infer(regression(), DATA, interest=interest, methods=["t", "hc3"])
    c = np.array(weights) @ INVERSE @ MATRIX.T
    errors = {
        "t": np.sqrt(c @ c * (RESIDUALS @ RESIDUALS) / 15),
        "hc3": np.linalg.norm(c * RESIDUALS / (1 - LEVERAGES)),
    }
    for name, error in errors.items():
        assert ends(result, name) == pytest.approx(stats.t.interval(0.95, 15, c @ DATA["y"] + constant, error))


def test_contrast_in_closed_form_is_the_coefficient_of_the_rewritten_model():
    methods = [*CLASSICAL, "score", "wald_expected", "exact", *ROBUST, "wild_bootstrap"]
    options = {"methods": methods, "cluster": "g", "null": 0.3}
    contrast = cc.infer(regression(), DATA, interest="(b1 - b2) / 2", **options)
    rewritten = cc.infer(regression("a + 2*d*x + b2*(x + z)", "a d b2 s"), DATA, interest="d", **options)
    assert_same_inference(contrast, rewritten)


def test_contrast_of_two_levels_is_the_coefficient_under_another_base():
    labels = np.array(["p", "q", "r"])[DATA["g"] % 3]
    contrast = cc.infer("y ~ x + arm", DATA | {"arm": labels}, interest="arm[q] - arm[r]")
    rebased = cc.infer("y ~ x + arm", DATA | {"arm": np.where(labels == "r", "a", labels)}, interest="arm[q]")
    assert_same_inference(contrast, rebased)


ARMS = DATA | {"arm": np.array(["p", "q", "r"])[DATA["g"] % 3]}


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("arm[q] - arm[p]", "arm[q]"),
        ("arm[p] - arm[r]", "-arm[r]"),
        ("x + arm[q]:x", "x + `x:arm[q]`"),
        ("x:arm[r]-x:arm[q]+2.5e-1*I(z^2)", "`x:arm[r]` - `x:arm[q]` + `I(z^2)` / 4"),
    ],
)
def test_base_level_is_zero_and_an_interaction_may_be_in_any_order(written, meant):
    first, second = (cc.infer("y ~ x * arm + I(z^2)", ARMS, interest=text, methods="t") for text in (written, meant))
    assert_same_inference(first, second)
    assert "delta method" not in str(first)


@pytest.mark.parametrize(
    ("interest", "cause"),
    [("arm[p]", "is the base level"), ("arm[q] - arm[s]", r'"arm\[s\]" is no coefficient'), ("x*z", "never a column")],
)
def test_unknown_name_in_a_contrast_is_explained(interest, cause):
    with pytest.raises(cc.InputError, match=cause):
        cc.infer("y ~ x + arm", ARMS, interest=interest)


@pytest.mark.parametrize("settings", [{}, {"b1": 4}, {"b2": -1}])
def test_contrast_can_be_simulated_like_the_data(settings):
    like = {name: DATA[name] for name in "xyz"}
    model = regression(interest="b1 - b2")
    study = cc.Study(model=model, settings=settings, ancillary={"like": like}, replications=4000, methods=["exact"])
    fit, found = simulate(study)
    assert_covers(found["exact"]["p_value"], 0.95)
    error = fit["estimate"].std() / np.sqrt(4000)
    assert fit["estimate"].mean() == pytest.approx(COEFFICIENTS[1] - COEFFICIENTS[2], abs=4 * error)


def contrast_study(model, theta=0.5, **keys):
    settings = {"a": 1, "b2": 1.2, "s": 2}
    return cc.Study(model=model, grid={"theta": theta}, settings=settings, covariates={"x": X, "z": Z}, **keys)


def test_study_of_a_contrast_solves_for_the_missing_coefficient_and_t_is_exact():
    study = contrast_study(regression(interest="b1 - b2"), replications=8000, methods=["t", "wald"])
    _, found = simulate(study)
    assert_covers(found["t"]["p_value"], 0.95)
    assert_covers(found["wald"]["p_value"], 1 - 2 * stats.t.sf(stats.norm.isf(0.025) * np.sqrt(15 / 18), 15))
    slopes = design_of(study).simulate(range(4000)).estimates["b1"]
    assert slopes.mean() == pytest.approx(1.7, abs=4 * 2 * np.sqrt(INVERSE[1, 1] / 4000))


def test_bootstrap_of_a_contrast_agrees_with_t():
    result = cc.infer(regression(), DATA, interest="b1 - b2", methods=["t", "bootstrap"], null=0.6, bootstrap_size=4999)
    tail = result.methods["t"].p_value / 2
    assert result.methods["bootstrap"].p_value / 2 == pytest.approx(tail, abs=4 * np.sqrt(tail * (1 - tail) / 4999))


@pytest.mark.parametrize(
    ("interest", "methods", "cause"),
    [
        ("b1 - b1", "r", "is a constant"),
        ("b1 - b3", "r", 'uses "b3", which is no parameter'),
        ("b3", "r", "is no parameter"),
    ],
)
def test_unusable_formula_is_refused(interest, methods, cause):
    with pytest.raises(cc.InputError, match=cause):
        cc.infer(regression(), DATA, interest=interest, methods=methods)


@pytest.mark.parametrize(
    ("interest", "method", "cause"),
    [("b1 / s", "hc3", "nor a formula in them"), ("b1 / b2", "exact", "or a linear combination")],
)
def test_method_that_cannot_serve_a_formula_says_why(interest, method, cause):
    with pytest.raises(cc.InputError, match=cause):
        cc.check(contrast_study(regression(interest=interest), replications=10, methods=[method]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "parameters", "more"),
    [
        ({"errors": "student(df=2)"}, "s", ["exact"]),
        ({"errors": "gumbel", "scale": "s*exp(c*z)"}, "s c", []),
        ({"correlation": "ar1(rho)"}, "s rho", []),
    ],
)
def test_searched_contrast_is_the_coefficient_of_the_rewritten_model(keys, parameters, more):
    options = {"methods": [*CLASSICAL, "score", "hc3", *more], "null": 0.3}
    contrast = cc.infer(regression(parameters=f"a b1 b2 {parameters}", **keys), DATA, interest="b1 - b2", **options)
    rewritten = cc.infer(
        regression("a + d*x + b2*(x + z)", f"a d b2 {parameters}", **keys), DATA, interest="d", **options
    )
    assert_same_inference(contrast, rewritten, rel=2e-3 if more else 1e-5)


@pytest.mark.slow
def test_ratio_has_fiellers_set_and_the_delta_method():
    result = cc.infer(regression(), DATA, interest="b1 / b2", methods=["r", "barndorff_nielsen", "hc0"], null=1.5)
    # r² = n log(1 + z²), so the set of r solves (b1 - ψ b2)² = bound × (1, -ψ) (X'X)⁻¹ (1, -ψ)'.
    bound = RESIDUALS @ RESIDUALS * np.expm1(stats.chi2.isf(0.05, 1) / 18)
    form = np.outer(COEFFICIENTS, COEFFICIENTS) - bound * INVERSE
    assert ends(result, "r") == pytest.approx(sorted(np.roots([form[2, 2], -2 * form[1, 2], form[1, 1]])))
    _, b1, b2 = COEFFICIENTS
    c = np.array([0, 1 / b2, -b1 / b2**2]) @ INVERSE @ MATRIX.T
    assert ends(result, "hc0") == pytest.approx(stats.t.interval(0.95, 15, b1 / b2, np.linalg.norm(c * RESIDUALS)))
    rewritten = cc.infer(regression("a + b2*(q*x + z)", "a q b2 s"), DATA, interest="q", null=1.5)
    assert ends(result, "barndorff_nielsen") == pytest.approx(ends(rewritten, "barndorff_nielsen"), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("interest", ["b1 / s", "s^2", "a + 1.645*s"])
def test_formula_in_the_scale_is_as_in_the_likelihood_family(interest):
    sample = {"distribution": "normal(mean=a + b1*x + b2*z, var=s^2)"}
    other = cc.Model(family="likelihood", parameters=["a", "b1", "b2", "s"], samples={"y": sample})
    options = {"interest": interest, "methods": [*CLASSICAL, "score"], "null": 1.5}
    assert_same_inference(cc.infer(regression(), DATA, **options), cc.infer(other, DATA, **options))


@pytest.mark.slow
def test_formula_without_a_value_at_the_estimate_is_refused():
    with pytest.raises(cc.InputError, match="has no value at the estimate, where b1 = "):
        cc.infer(regression(), DATA, interest="log(-b1)")


@pytest.mark.slow
def test_audit_of_a_contrast_finds_t_exact(client):
    audit = cc.audit(regression(), DATA, interest="b1 - b2", methods=["t", "wald"], replications=4000, client=client)
    assert audit.recommended == "t"
