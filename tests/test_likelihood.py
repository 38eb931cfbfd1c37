"""The likelihood family against the reference values, closed forms and enumeration."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import covercube as cc
from covercube.fitting.status import Status
from covercube.methods.registry import METHODS
from support import CLASSICAL, ROOT, Z, assert_covers, assert_same_results, design_of, ends, model, reference, simulate

# The kernels take a minute to compile.
pytestmark = pytest.mark.slow
REFERENCE = reference("likelihood")
NODAL = ROOT / "docs" / "examples" / "nodal.csv"


def cases(key, **wanted):
    return [pytest.param(case, id=case["name"]) for case in REFERENCE[key] if wanted.items() <= case.items()]


@pytest.mark.parametrize("case", cases("data"))
def test_fit_matches_reference(case):
    result = cc.infer(case["model"], case["data"], null=case["null"])
    assert result.estimates[result.interest] == pytest.approx(case["estimate"], rel=1e-8)
    assert result.standard_error == pytest.approx(case["standard_error"], rel=1e-8)
    assert result.diagnostics["log_likelihood"] == pytest.approx(case["log_likelihood"], rel=1e-10)
    for name in CLASSICAL:
        assert result.methods[name].p_value == pytest.approx(case["p"][name], rel=1e-7)
        assert ends(result, name) == pytest.approx(case["ci95"][name], abs=1e-6 * case["standard_error"])


@pytest.mark.parametrize("case", cases("coverage", exact=True))
def test_coverage_over_the_whole_sample_space_matches_reference(case):
    design = design_of(cc.Study(**case["study"], replications=1))
    known = design.model.true["y"].known({**design.cell.values, **design.parameters, **design.covariates["y"]})
    counts = np.array(list(itertools.product(*(range(int(m) + 1) for m in known["trials"][0]))), float)
    weights = stats.binom.pmf(counts, known["trials"], known["p"]).prod(axis=1)
    with np.errstate(all="ignore"):
        data = design.objective.data({"y": (counts, np.ones(counts.shape))}, design.covariates)
        samples = design.fit({"data": data}, range(len(counts)))
        answers = {name: METHODS[name].answer(samples.test(design.cell.theta)) for name in CLASSICAL}
    assert weights[samples.status == Status.BOUNDARY].sum() == pytest.approx(case["estimate_on_boundary"], abs=1e-12)
    for name, (p_value, side, status) in answers.items():
        shares = weights / weights[status != Status.FAILED].sum()
        assert shares[p_value > 0.05].sum() == pytest.approx(case["methods"][name]["coverage95"], abs=1e-10), name
        assert shares[(p_value <= 0.05) & (side > 0)].sum() == pytest.approx(case["methods"][name]["lower_miss"])


@pytest.mark.parametrize("case", cases("coverage", exact=False))
def test_simulated_coverage_matches_reference(case):
    count = 100_000
    _, methods = simulate(cc.Study(**case["study"], replications=count, seed=1))
    on_bound = np.mean(methods["wald"]["status"] == Status.BOUNDARY)
    assert on_bound == pytest.approx(case["estimate_on_boundary"], abs=4 * (0.25 / count + 0.25 / 40_000) ** 0.5)
    for name, expected in case["methods"].items():
        assert not np.isnan(methods[name]["p_value"]).any()
        assert_covers(methods[name]["p_value"], expected["coverage95"], expected["se"], name=name)


@given(st.integers(1, 100_000), st.floats(0, 1) | st.sampled_from([0.0, 1.0]))
def test_proportion_has_the_intervals_of_wilson_and_of_the_textbook(trials, share):
    y = round(share * trials)
    result = cc.infer("proportion", {"y": [y], "n": [trials]}, methods=["score", "wald_expected", "wald"])
    assert ends(result, "score") == pytest.approx(stats.binomtest(y, trials).proportion_ci(0.95, "wilson"), abs=1e-7)
    p = y / trials
    assert result.estimates["p"] == pytest.approx(p, rel=1e-9, abs=0)
    assert ends(result, "wald_expected") == pytest.approx(p + Z * np.array([-1, 1]) * (p * (1 - p) / trials) ** 0.5)
    assert (result.methods["wald"].status == "failed") == (y in (0, trials))


def test_bootstrap_counts_tied_samples_as_the_binomial_tail_does():
    result = cc.infer("proportion", {"y": [5], "n": [8]}, methods="bootstrap", null=0.3, bootstrap_size=4999)
    tail = stats.binom.sf(4, 8, 0.3)
    assert result.methods["bootstrap"].p_value / 2 == pytest.approx(tail, abs=4 * (tail / 4999) ** 0.5)
    assert ends(result, "bootstrap") == pytest.approx(stats.binomtest(5, 8).proportion_ci(), abs=0.015)


@pytest.mark.parametrize("unit", [1e-12, -1.0, 1e9])
def test_separation_gives_an_infinite_estimate_and_the_one_sided_set_of_the_profile(unit):
    x = np.array([-3, -2, -1, 0, 0, 1, 2, 3.0])
    y = np.array([0, 0, 0, 0, 1, 1, 1, 1.0])

    def deviance(slope):
        fit = optimize.minimize_scalar(lambda a: -special.log_expit((2 * y - 1) * (a + slope * x)).sum())
        return 2 * (fit.fun - 2 * np.log(2))

    limit = optimize.brentq(lambda slope: deviance(slope) - Z**2, 0.01, 20)
    result = cc.infer("y ~ x", {"y": y, "x": x * unit}, law="binomial", interest="x")
    assert result.estimates["x"] == np.inf * unit
    assert ends(result, "r") == pytest.approx(sorted([limit / unit, np.inf * unit]), rel=1e-6)
    assert [result.methods[name].status for name in CLASSICAL] == ["failed", "boundary", "boundary", "boundary"]
    assert "separation" in " ".join(result.notes)


def test_group_without_events_leaves_the_other_coefficients_as_they_are_without_it():
    generator = np.random.default_rng(3)
    data = {"x": generator.normal(size=45), "site": np.repeat(["a", "b", "c"], 15)}
    data["y"] = np.where(data["site"] == "a", 0, generator.poisson(np.exp(0.5 + 0.3 * data["x"])))
    whole = cc.infer("y ~ x + site", data, law="poisson", interest="x")
    rest = cc.infer("y ~ x + site", {name: column[15:] for name, column in data.items()}, law="poisson", interest="x")
    assert [whole.estimates[name] for name in ("Intercept", "site[b]")] == [-np.inf, np.inf]
    assert whole.methods["wald"].status == "boundary"
    for name in ("wald", "r"):
        assert ends(whole, name) == pytest.approx(ends(rest, name), rel=1e-6)


META = {"y": [0.31, 0.25, 0.38, 0.2, 0.33], "v": [0.02, 0.05, 0.08, 0.15, 0.3]}
META_REGRESSION = {"family": "regression", "mean": "mu", "scale": "sqrt(tau2 + v)", "parameters": ["mu", "tau2"]}
META_REGRESSION |= {"interest": "mu", "domain": {"tau2": [0, np.inf]}}


@pytest.mark.parametrize("meta", ["meta_analysis", pytest.param(META_REGRESSION, marks=pytest.mark.slow)])
def test_no_heterogeneity_gives_the_fixed_effect_interval_and_a_set_from_zero(meta):
    weights = 1 / np.array(META["v"])
    result = cc.infer(meta, META)
    assert result.estimates["tau2"] == 0 and result.methods["wald"].status == "boundary"
    mean = np.average(META["y"], weights=weights)
    assert ends(result, "wald") == pytest.approx(mean + Z * np.array([-1, 1]) / weights.sum() ** 0.5)

    def level(tau2):
        variances = tau2 + 1 / weights
        return stats.norm.logpdf(META["y"], np.average(META["y"], weights=1 / variances), variances**0.5).sum()

    upper = optimize.brentq(lambda tau2: 2 * (level(0) - level(tau2)) - Z**2, 0, 10)
    spread = cc.infer(meta, META, interest="tau2", null=0)
    assert ends(spread, "r") == pytest.approx((0, upper), rel=1e-6)
    assert spread.methods["r"].p_value == pytest.approx(1, abs=1e-5) and spread.methods["wald"].status == "failed"


@pytest.mark.parametrize("meta", ["meta_analysis", META_REGRESSION])
def test_true_value_on_a_bound_gives_a_likelihood_ratio_that_is_mostly_zero(meta):
    """With equal variances, r² = S - 5 - 5 log(S / 5) where S, which is χ²(4), exceeds 5."""
    table = cc.Model.load(meta)._definition.table if isinstance(meta, str) else meta
    keys = {"grid": {"theta": 0}, "settings": {"mu": 1}, "covariates": {"v": [0.1] * 5}, "replications": 20_000}
    fits, methods = simulate(cc.Study(model=table | {"interest": "tau2"}, methods=["r"], **keys))
    assert np.mean(fits["estimate"] == 0) == pytest.approx(stats.chi2.cdf(5, 4), abs=4 * (0.25 / 20_000) ** 0.5)
    assert_covers(
        methods["r"]["p_value"], stats.chi2.cdf(optimize.brentq(lambda s: s - 5 - 5 * np.log(s / 5) - Z**2, 5, 50), 4)
    )


@pytest.mark.parametrize(("first", "second"), [(0, 4), (3, 0), (2, 7), (12, 0), (0, 0), (12, 5), (5, 12), (12, 12)])
def test_risk_difference_with_empty_cells_matches_a_search_along_the_constraint(first, second):
    samples = {name: {"distribution": f"binomial(12, p{name})"} for name in "ab"}
    table = {"family": "likelihood", "parameters": ["pa", "pb"], "interest": "pa - pb", "samples": samples}
    result = cc.infer(table, {"a": [first], "b": [second]})
    top = stats.binom.logpmf([first, second], 12, [first / 12, second / 12]).sum()

    def squared_root(gap):
        p = np.linspace(max(0, -gap), min(1, 1 - gap), 200_001)
        return 2 * (
            top - (stats.binom.logpmf(first, 12, (p + gap).clip(0, 1)) + stats.binom.logpmf(second, 12, p)).max()
        )

    assert result.estimates["pa - pb"] == pytest.approx((first - second) / 12, abs=1e-9)
    inner = [end for end in ends(result, "r") if abs(end) < 1]
    assert len(inner) == (1 if first - second == 12 else 2)
    assert [squared_root(end) for end in inner] == pytest.approx([Z**2] * len(inner), abs=1e-4)


def test_underdispersed_counts_give_the_poisson_fit():
    data = {"y": [4, 5, 6, 5, 7, 6, 8, 7, 8, 9], "x": np.arange(10)}
    wide, plain = (cc.infer("y ~ x", data, law=law, interest="x") for law in ("negative_binomial", "poisson"))
    assert wide.estimates["size"] == np.inf and wide.methods["wald"].status == "boundary"
    assert ends(wide, "wald") == pytest.approx(ends(plain, "wald"))


@pytest.mark.parametrize(
    ("distribution", "regression", "response"),
    [
        ("normal(a * (1 - exp(-b*x)), s^2 * x^g)", {"mean": "a * (1 - exp(-b*x))", "scale": "s * x^(g/2)"}, "y"),
        ("student(a + b*x + g*x^2, s, 3)", {"mean": "a + b*x + g*x^2", "scale": "s", "errors": "student(3)"}, "y"),
        (
            "weibull(1 / s, exp(-a - b*x - g*x^2))",
            {"mean": "a + b*x + g*x^2", "scale": "s", "errors": "gumbel"},
            "-log(y)",
        ),
    ],
)
@pytest.mark.parametrize("interest", ["b", "g"])
def test_agrees_with_the_regression_family(distribution, regression, response, interest):
    x = np.linspace(0.5, 12, 15)
    data = {"x": x, "y": 4 * (1 - np.exp(-0.3 * x)) + 0.1 * x**0.4 * np.random.default_rng(5).standard_t(4, 15)}
    methods = [*CLASSICAL, "score", "wald_expected"]
    ours = cc.infer(model(distribution, "a b g s", interest), data, methods=methods)
    table = {"family": "regression", "parameters": list("abgs"), "response": response, **regression}
    theirs = cc.infer(table, data, methods=methods, interest=interest)
    values = ours.estimates[interest] + ours.standard_error * np.array([-2.5, -1, 0.001, 2])
    for name in methods:
        assert ours.p_value(name, values) == pytest.approx(theirs.p_value(name, values), rel=1e-5), name


@given(st.integers(-25, 25), st.sampled_from([0, 2000, 1e6]))
def test_logistic_p_values_ignore_units_origin_and_the_form_of_the_interest(decades, origin):
    generator = np.random.default_rng(2)
    x = generator.integers(0, 30, 40).astype(float)
    data = {"y": generator.random(40) < 0.4, "x": x, "z": generator.normal(size=40)}
    plain = cc.infer("y ~ z + x + I(x^2)", data, law="binomial", interest="z", null=0.5, methods="r*")
    moved = data | {"x": (x + origin) * 10.0**decades}
    odds = cc.infer("y ~ z + x + I(x^2)", moved, law="binomial", interest="exp(z)", null=np.exp(0.5), methods="r*")
    assert odds.methods["r*"].p_value == pytest.approx(plain.methods["r*"].p_value, rel=1e-4)
    assert ends(odds, "r*") == pytest.approx(np.exp(ends(plain, "r*")), rel=1e-4)


LOGISTIC = ("binomial(m, expit(a + b*x))", "a b", "b")
LIFETIMES = ("weibull(k, exp(a + b*x))", "a b k", "b", "died")


@pytest.mark.parametrize(
    ("keys", "change", "message"),
    [
        (LOGISTIC, {"y": [1, -2, 3, 1]}, r'"y", row 2, has -2, but must be a whole number from 0'),
        (LOGISTIC, {"y": [1, 2, 2.5, 1]}, r'"y", row 3, has 2.5'),
        (LOGISTIC, {"y": [1, 2, 3, 9]}, r"row 4, has 9, but must be at most its number of trials"),
        (LOGISTIC, {"m": [5, 5.5, 5, 5]}, r"trials, m, is 5.5 in row 2"),
        (LOGISTIC, {"y": [0, 0, 0, 0]}, r"no events"),
        (LOGISTIC, {"x": [2, 2, 2, 2]}, r'not identified.*"b \* x" is constant'),
        (LIFETIMES, {"y": [1, 0, 3, 1]}, r"row 2, has 0, but must be positive"),
        (LIFETIMES, {"died": [0, 0, 0, 0]}, r"no events"),
        (LIFETIMES, {"died": [1, 2, 2, 1]}, r'"died", row 2, has 2.*died == 2'),
        (("normal(a, x - 1)", "a", "a"), {}, r"var, x - 1, is -1 in row 1, but must be positive"),
        (("normal(a, s + t)", "a s t", "a"), {}, r'not identified.*"t" is constant, and so collinear with "s"'),
        (("poisson(a * b)", "a b", "a"), {}, r"parameters a, b are not identified"),
        (("normal(a, s)", "a s", "a"), {"y": [2, 2, 2, 2]}, r"no maximum"),
        (("poisson(exp(a + b*log(x)))", "a b", "b"), {}, r"row 1: log\(x\) is not finite at x = 0"),
        (("binomial(a, 0.5)", "a", "a"), {}, r"trials of binomial cannot depend on a parameter"),
        (("poisson(a)", "a", "a", "died"), {}, r"only a continuous law can be censored"),
        (("poisson(exp(a * (x > b)))", "a b", "a"), {}, r"a comparison has a parameter"),
        (("poisson(rate)", "rate", "rat"), {}, r'Did you mean "rate"'),
    ],
)
def test_bad_input_is_named(keys, change, message):
    data = {"y": [1, 2, 3, 1], "x": [0, 1, 2, 3], "m": [5] * 4, "died": [1, 0, 1, 1]} | change
    with pytest.raises(cc.InputError, match=message):
        cc.infer(model(*keys), data)


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("proportion", {"theta": 1.2}, r"theta = 1.2 is outside"),
        ("gamma_mean", {"k": 0}, r"\[settings\] k = 0 is outside"),
        ("meta_analysis", {"tau2": -0.1}, r"tau2 = -0.1 is outside"),
        ("lognormal_mean", {"m": 1}, r"all but one of m, v.*remove m"),
        ("lognormal_mean", {"theta": -1}, r"no value of m gives"),
        ("censored_weibull", {"covariates.follow_up": "0"}, r"censoring, follow_up, must be above 0"),
        ("gamma_mean", {"nuisance": {"theta": [0, 1], "k": [1, 2]}}, r"\[nuisance\] needs theta"),
    ],
)
def test_bad_study_is_named(name, changes, message):
    with pytest.raises(cc.InputError, match=message):
        cc.Study.load(name, changes)


def events(sample):
    return sample["died"].sum() / (1 + len(sample["y"])) * (sample["y"] <= sample["follow_up"] * (1 + 1e-12)).all()


def test_study_grows_replays_and_shows_its_data_to_a_function(run):
    study = cc.Study.load("censored_weibull").replace(replications=700, methods=["score", "r*", events])
    run(study.replace(replications=150, methods=["score"]), "grown")
    run(study, "grown")
    run(study, "whole", block_size=256)
    assert_same_results("grown", "whole")
    again = cc.replay("whole", {}, 611, study=study)
    assert again.methods["events"]["p_value"] == pytest.approx(again.ancillary / 21)
    result = cc.infer("censored_weibull", again.data, null=1.5)
    assert result.methods["r*"].p_value == pytest.approx(again.methods["barndorff_nielsen"]["p_value"], rel=1e-6)


def test_audit_of_censored_data_draws_from_the_kaplan_meier_estimate(client):
    case = next(case for case in REFERENCE["data"] if case["name"] == "gehan")
    audit = cc.audit(case["model"], case["data"], client=client, out="audit")
    law = cc.Study.load("audit/study.toml")._spec.covariates["y_censoring"]
    times, died = np.array(case["data"]["y"]), np.array(case["data"]["died"]) == 1
    estimate = stats.ecdf(stats.CensoredData(times[~died], right=times[died] - 0.5))
    assert np.cumsum(law["weights"])[:-1] == pytest.approx(estimate.cdf.evaluate(law["choose"][:-1]))
    assert audit.recommended == "barndorff_nielsen"


def test_audit_does_not_depend_on_the_origin_of_a_covariate(client):
    generator = np.random.default_rng(1)
    x = np.arange(25.0)
    y = generator.poisson(np.exp(1 + 0.04 * x))
    lowest = [
        cc.audit("y ~ x", {"y": y, "x": x + origin}, law="poisson", interest="x", client=client).coverage["r"].lowest
        for origin in (0, 1990)
    ]
    assert lowest == pytest.approx([0.947, 0.947], abs=0.012)


def test_misspecified_study_has_the_coverage_that_the_variance_ratio_implies():
    """Counts with twice the Poisson variance leave an interval 1/√2 of its due width."""
    truth = {"samples": {"y": {"distribution": "negative_binomial(mean=mu, size=mu)"}}}
    keys = {"grid": {"theta": 50, "n": 100}, "simulate_from": truth, "replications": 20_000}
    _, methods = simulate(cc.Study(model=model("poisson(mu)", "mu", "mu"), **keys))
    assert_covers(methods["r"]["p_value"], 2 * special.ndtr(Z / 2**0.5) - 1)
