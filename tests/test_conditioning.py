"""Conditioning on a whole vector: curves among many statistics, the residuals' configuration, and `like`."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import covercube as cc
from covercube.families.curved import layout
from covercube.families.curved.curve import geometry_at, vector
from covercube.families.regression import rejection
from covercube.simulation.block import quadrature_coverage
from support import CLASSICAL, assert_covers, design_of, ends, reference, shared_data, simulate

REFERENCE = reference("conditioning")
CURVES = pytest.mark.parametrize("case", REFERENCE["curved"], ids=lambda case: f"{case['name']}-{case['theta0']}")
DENSITIES = ["pstar", "pstarstar", "exact"]
LINE = {"x": [0.31, 0.62, 1.05, 1.84, 4.27], "y": [1.571, 0.53, 1.438, 2.387, 5.343]}
# Both parameters of the first sample move, so its two statistics are correlated.
CORRELATED = cc.Model(
    family="curved",
    samples={
        "u": {"distribution": "normal(mean=theta, var=1 + theta^2)"},
        "v": {"distribution": "exponential(rate=exp(theta/2))"},
        "w": {"distribution": "normal(mean=theta^2, var=3)"},
    },
)


def line(errors, interest="b1", scale="exp(log_sigma)", mean="b0 + b1*x"):
    parameters = [name for name in ("b0", "b1", "log_sigma", "sd") if name in mean + scale]
    return cc.Model(
        family="regression", mean=mean, scale=scale, errors=errors, parameters=parameters, interest=interest
    )


def by_quadrature(study):
    found = quadrature_coverage(study._spec, design_of(study), np.array([0.05], np.float32))
    return dict(zip(study.methods, found[:, 0], strict=True))


@CURVES
def test_curve_matches_the_reference_p_values_and_coverages(case):
    result = cc.infer(case["name"], case["data"], null=case["theta0"], methods=DENSITIES)
    assert result.estimates["theta"] == pytest.approx(case["estimate"], abs=1e-7)
    assert result.ancillary["distance"] == pytest.approx(case["ancillary_length"], abs=1e-6)
    for name, p_value in case["p_value"].items():
        assert result.methods[name].p_value == pytest.approx(p_value, abs=1e-3, rel=0)
        found = np.ravel(list(result.methods[name].set))
        assert result.p_value(name, found) == pytest.approx(0.05, abs=1e-4)
    coverages = case["conditional_coverage95"]
    keys = {"grid": {"theta": case["theta0"]}, "ancillary": {"like": case["data"]}, "methods": list(coverages)}
    study = cc.Study(model=case["name"], replications=1, **keys)
    assert np.linalg.norm(design_of(study).given) == pytest.approx(case["ancillary_length"], abs=1e-6)
    assert by_quadrature(study) == pytest.approx(coverages, abs=1e-3)


def test_frame_solves_its_differential_equation_where_statistics_are_correlated():
    design = design_of(cc.Study(model=CORRELATED, grid={"theta": 0.5, "n": 8}, replications=1))

    def parts(u):
        point = geometry_at(design.curve.functions, [u])[0]
        beside = np.diag(vector(point, layout.COVARIANCE)[1:], 1)
        covariance = np.diag(vector(point, layout.VARIANCE)) + beside + beside.T
        return covariance, *(vector(point, start) for start in (layout.MEAN, layout.VELOCITY, layout.ACCELERATION))

    def slope(u, w):
        """w = t - τ stays across the curve, and v'Σ⁻¹v' = v'Σ⁻¹Σ'Σ⁻¹v / 2."""
        covariance, _, velocity, acceleration = parts(u)
        tangent = covariance @ velocity
        spread = (parts(u + 1e-6)[0] - parts(u - 1e-6)[0]) / 2e-6 @ np.linalg.solve(covariance, w) / 2
        return spread - tangent * (velocity @ spread + acceleration @ w) / (velocity @ tangent)

    u = np.array([-1.0, 1.5])
    start, end = design.densities("pstar").terms(u, np.array([0.5, -1, 0.7]))[:, 2:] - [parts(one)[1] for one in u]
    assert end == pytest.approx(integrate.solve_ivp(slope, u, start, rtol=1e-8).y[:, -1], abs=2e-4)


def test_the_three_densities_coincide_in_exponential_regression_and_sets_agree_with_p_values():
    study = cc.Study(model="four_rates", grid={"theta": 0.5, "n": 2}, replications=60, methods=DENSITIES, sets=True)
    _, columns = simulate(study)
    for name in DENSITIES:
        assert columns[name]["p_value"] == pytest.approx(columns["exact"]["p_value"], abs=2e-4)
        assert (columns[name]["covered"][1] == (columns[name]["p_value"] > 0.05)).all()


@pytest.mark.slow
@pytest.mark.parametrize(("model", "theta", "n"), [("twisted_cubic", 1, 10), (CORRELATED, 0.3, 4)])
def test_exact_covers_in_every_bin_of_samples_that_are_drawn_freely(model, theta, n):
    keys = {"grid": {"theta": theta, "n": n}, "ancillary": {"name": "distance"}}
    study = cc.Study(model=model, replications=60_000, methods=["exact"], **keys)
    fit, columns = simulate(study)
    p_values = columns["exact"]["p_value"]
    assert stats.kstest(p_values, "uniform").pvalue > 1e-3
    for a in (fit["ancillary"], *design_of(study).simulate(range(study.replications)).full_ancillary.T):
        for rows in np.array_split(np.argsort(a), 6):
            assert_covers(p_values[rows], 0.95)


def averaged_over_like(model, keys, draws, name):
    """The mean over data sets of the coverage given each, with its standard error."""
    source = design_of(cc.Study(model=model, replications=1, **keys)).simulate(range(draws)).data(slice(None))
    shared = {"model": model, "replications": 1, "methods": [name], "grid": {"theta": keys["grid"]["theta"]}}
    likes = ({column: values[row] for column, values in source.items()} for row in range(draws))
    coverages = [by_quadrature(cc.Study(**shared, ancillary={"like": like}))[name] for like in likes]
    return np.mean(coverages), stats.sem(coverages)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "n", "draws"), [("twisted_cubic", 10, 120), ("student_regression", 5, 14)])
def test_many_like_studies_average_to_the_marginal_coverage(model, n, draws):
    keys = {"grid": {"theta": 0.3, "n": n}}
    _, columns = simulate(cc.Study(model=model, replications=100_000, methods=["wald"], **keys))
    assert_covers(columns["wald"]["p_value"], *averaged_over_like(model, keys, draws, "wald"))


def configuration_cases():
    cases = {case["name"]: case for case in reference("regression")["cases"]}
    for entry in REFERENCE["configuration"]:
        for test in entry["tests"]:
            is_quick = (entry["name"], test["psi"]) == ("student_linear", "b1")
            marks = [] if is_quick else [pytest.mark.slow]
            yield pytest.param(cases[entry["name"]], test, id=f"{entry['name']}-{test['psi']}", marks=marks)


@pytest.mark.parametrize(("case", "test"), list(configuration_cases()))
def test_configuration_matches_the_reference(case, test):
    table = {key: case["model"][key] for key in ("mean", "scale", "parameters")}
    table["response"] = {"houses": "price", "darwin": "crossed - selfed", "venice": "sea"}.get(case["name"], "y")
    model = cc.Model(family="regression", errors=f"student(df={case['model']['df']})", interest=test["psi"], **table)
    data = case.get("data") or shared_data(case["name"])
    audit = cc.audit(model, data, methods=[*CLASSICAL, "exact"], replications=8)
    assert ends(audit.inference, "exact") == pytest.approx(test["exact_set95"], abs=0.005 * np.ptp(test["exact_set95"]))
    for known in case["tests"]:
        if known["psi"] == test["psi"]:
            p_value = known["exact_conditional"]
            assert audit.inference.p_value("exact", known["psi0"]) == pytest.approx(p_value["p"], abs=4 * p_value["se"])
    for name, coverage in test["conditional_coverage95"].items():
        assert audit.coverage[name].at_estimate == pytest.approx(coverage, abs=4 * test["se"][name])
    assert audit.coverage["exact"].at_estimate == pytest.approx(0.95) and "like" not in audit.worlds
    assert audit.summary.sizes["a"] == 1 and "marginal_coverage" in audit.summary


@pytest.mark.parametrize(
    ("errors", "law"),
    [
        ("cauchy", stats.cauchy),
        ("gumbel", stats.gumbel_r),
        pytest.param("logistic", stats.logistic, marks=pytest.mark.slow),
    ],
)
def test_exact_is_the_posterior_tail_on_a_grid(errors, law):
    """Two groups, so that under Cauchy errors there are two modes."""
    y = np.array([-2.2, -2.0, -1.7, 1.9, 2.1, 2.6])
    location = 3 * np.sinh(np.linspace(-5, 5, 1201))
    log_scale = np.linspace(-7, 6, 521)
    errors_there = (y - location[:, None, None]) / np.exp(log_scale)[:, None]
    with np.errstate(over="ignore"):
        posterior = np.exp(law.logpdf(errors_there).sum(axis=2) - len(y) * log_scale)
    margins = {"b0": (location, posterior.sum(axis=1)), "log_sigma": (log_scale, np.gradient(location) @ posterior)}
    for interest, (grid, density) in margins.items():
        below = integrate.cumulative_trapezoid(density, grid, initial=0)
        result = cc.infer(line(errors, interest, mean="b0"), {"y": y}, methods=["exact"])
        assert np.interp(ends(result, "exact"), grid, below / below[-1]) == pytest.approx([0.025, 0.975], abs=2e-4)


@given(st.integers(0, 10**6), st.integers(3, 30))
def test_exact_under_normal_errors_is_t_chi_square_or_z(seed, n):
    x, y = np.random.default_rng(seed).normal(size=(2, n))
    fit = stats.linregress(x, y)
    squares = ((y - fit.intercept - fit.slope * x) ** 2).sum()

    def exact(interest, scale):
        return ends(cc.infer(line("normal", interest, scale), {"x": x, "y": y}, methods=["exact"]), "exact")

    assert exact("b1", "sd") == pytest.approx(stats.t.interval(0.95, n - 2, fit.slope, fit.stderr))
    assert exact("sd", "sd") == pytest.approx(np.sqrt(squares / stats.chi2.ppf([0.975, 0.025], n - 2)))
    assert exact("b1", "2") == pytest.approx(stats.norm.interval(0.95, fit.slope, 2 / np.sqrt(n * x.var())))


@pytest.mark.slow
@pytest.mark.parametrize("errors", ["student(df=7)", "cauchy", "gumbel", "normal"])
def test_samples_like_the_data_have_their_residuals_and_the_integrated_coverage(errors):
    study = cc.Study(model=line(errors), ancillary={"like": LINE}, replications=6000, methods=["wald", "hc3", "exact"])
    drawn = design_of(study).simulate(range(50)).data(slice(None))["y"]
    residuals = [y - np.polyval(np.polyfit(LINE["x"], y, 1), LINE["x"]) for y in (LINE["y"], *drawn)]
    assert np.corrcoef(residuals).min() == pytest.approx(1)
    _, columns = simulate(study)
    for name, coverage in by_quadrature(study).items():
        assert_covers(columns[name]["p_value"], coverage, name=name)
    assert stats.kstest(columns["exact"]["p_value"], "uniform").pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "data"), [("student_regression", LINE), ("twisted_cubic", REFERENCE["curved"][1]["data"])]
)
def test_exact_covers_in_a_million_samples_like_the_data(model, data):
    _, columns = simulate(cc.Study(model=model, ancillary={"like": data}, replications=10**6, methods=["exact"]))
    assert_covers(columns["exact"]["p_value"], 0.95)


@pytest.mark.slow
@pytest.mark.parametrize("model", [line("student(df=3)"), line("gumbel", "sd", "1 / sd * (1 + x)")])
def test_exact_is_uniform_over_regressions_that_are_drawn_freely(model):
    settings = {
        name: 2 for name in ("b0", "b1", "log_sigma") if name in repr(model) and f"interest='{name}'" not in repr(model)
    }
    study = cc.Study(
        model=model, grid={"theta": 1, "n": 6}, settings=settings, replications=3000, methods=["exact"], sets=True,
        covariates={"x": {"draw": "uniform(0, 1)", "redraw": True}},
    )  # fmt: skip
    exact = simulate(study)[1]["exact"]
    assert stats.kstest(exact["p_value"], "uniform").pvalue > 1e-3
    assert (exact["covered"][1] == (exact["p_value"] > 0.05)).all()


def test_a_bound_that_fails_stops_the_run(monkeypatch, run):
    monkeypatch.setattr(rejection, "_MARGIN", -0.5)
    with pytest.raises(cc.RunError, match="would be biased"):
        run(cc.Study(model="student_regression", ancillary={"like": LINE}, replications=100), "out")
    assert not Path("out/summary.zarr").exists()


@pytest.mark.parametrize("kind", ["categories", "curve"])
def test_a_like_folder_has_one_a_and_grows_from_its_own_study_file(kind, run, computed, capsys):
    if kind == "categories":
        sites = ["north", "south", "east"] * 3
        pd.DataFrame({"site": sites, "x": range(9), "y": [2, 3, 5, 4, 9, 6, None, 8, 9]}).to_csv("data.csv")
        table = {"linear": {"eta": "x + site"}, "mean": "eta", "scale": "sd", "response": "log(y)"}
        model = cc.Model(family="regression", parameters=["sd"], interest="x", **table)
    else:
        pd.DataFrame(REFERENCE["curved"][3]["data"]).to_csv("data.csv")
        model = "four_rates"
    cube = run(cc.Study(model=model, ancillary={"like": "data.csv"}, replications=200, methods=["r", "exact"]), "out")
    assert cube.sizes["a"] == 1 and not [name for name in cube.data_vars if name.startswith("marginal_")]
    assert cube.n.item() == (8 if kind == "categories" else 3) and ("row 8" in capsys.readouterr().err) == (cube.n == 8)
    Path("data.csv").unlink()
    run(cc.Study.load("out/study.toml", {"replications": 300}), "out")
    assert [rows for _, rows, _ in computed] == [range(200), range(200, 300)]
    tables = tomllib.loads(Path("out/study.toml").read_text())
    next(iter(tables["ancillary"]["like"].values()))[0] += 0.1
    with pytest.raises(cc.InputError, match=r"another study.*like"):
        run(cc.Study(**tables), "out")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model": "logistic_curve"}, "lacks: it needs a mean that is linear.*Bin the samples"),
        ({"model": "heteroskedastic", "ancillary": {"like": LINE | {"z": LINE["x"]}}}, "needs a scale.*edges"),
        ({"model": "logistic_regression"}, "only curved families and linear regressions.*edges"),
        ({"model": "iv"}, "Bin the samples"),
        ({"grid": {"theta": 0, "n": 6}}, "n is 6, but the data"),
        ({"simulate_from": {"errors": "normal"}}, "cannot go with .simulate_from"),
        ({"ancillary": {"like": LINE, "edges": [1]}}, "cannot go with edges"),
        ({"ancillary": {"like": {"y": LINE["y"]}}}, 'like.*no column "x"'),
        ({"ancillary": {"like": "nowhere.csv"}}, "nowhere.csv"),
        ({"model": "four_rates", "grid": {"theta": 0, "n": 3}, "ancillary": {"given": 1}}, "a vector.*like"),
    ],
)
def test_like_names_what_is_wrong(keys, message):
    with pytest.raises(cc.InputError, match=message):
        cc.Study(**{"model": "student_regression", "replications": 10, "ancillary": {"like": LINE}} | keys)


@pytest.mark.slow
def test_audit_simulates_samples_like_the_data_for_a_curve_and_for_a_method_of_your_own(client):
    def own_wald(sample):
        return 2 * stats.norm.sf(abs(sample.estimate - sample.value) / sample.standard_error)

    options = {"replications": 1500, "client": client, "quiet": True}
    audit = cc.audit("student_regression", LINE, methods=["wald", cc.vectorised(own_wald)], out="line", **options)
    own = audit.coverage["own_wald"]
    assert own.at_estimate == pytest.approx(audit.coverage["wald"].at_estimate, abs=4 * own.at_estimate_se)
    assert cc.open("line/worlds/like").sizes["a"] == 1
    case = REFERENCE["curved"][0]
    wald = cc.audit("twisted_cubic", case["data"], methods=["wald"], out="curve", **options).coverage["wald"]
    integral = cc.open("curve/worlds/like").quadrature_coverage.isel(theta=2).item()
    assert wald.at_estimate == pytest.approx(integral, abs=4 * wald.at_estimate_se)
    assert abs(wald.at_estimate - wald.overall) > 0.02
