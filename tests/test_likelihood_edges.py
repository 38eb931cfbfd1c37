"""Maxima of a likelihood that lie at infinity, on a bound or against a wall."""

import warnings

import numpy as np
import pytest
from scipy import optimize, stats

import covercube as cc
from covercube.fitting.status import Status
from support import Z, design_of, ends, model, simulate

# The kernels take a minute to compile.
pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("n", "origin"), [(12, 0), (16, 2000), (60, 0)])
def test_infinite_estimates_are_those_that_a_linear_programme_finds(n, origin):
    """A coefficient is undetermined if some direction changes it and fits no row worse (Konis 2007)."""
    generator = np.random.default_rng(n)
    x, group, z = generator.integers(0, 6, n), np.arange(n) < n / 4, generator.normal(size=n)
    study = cc.Study(
        model=model("bernoulli(expit(a + b*x + c*group + d*z))", "a b c d", "b"),
        grid={"theta": 0.5},
        settings={"a": -1 - 0.5 * origin, "c": 2.5, "d": 0.5},
        covariates={"x": x + origin, "group": 1.0 * group, "z": z},
        replications=1,
    )
    with np.errstate(all="ignore"):
        samples = design_of(study).simulate(range(400))
        estimates = samples.estimates
    for row, y in enumerate(samples.data(slice(None))["y"]):
        signed = (2 * y - 1)[:, None] * np.column_stack([np.ones(n), x, group, z])

        def goes(place, sign, signed=signed):
            return optimize.linprog(-sign * np.eye(4)[place], -signed, np.zeros(n), bounds=(-1, 1)).fun < -1e-7

        ways = [[sign for sign in (-1, 1) if goes(place, sign)] for place in range(4)]
        assert samples.status[row] == (Status.BOUNDARY if any(ways) else Status.OK), row
        assert np.isnan(samples.wald()[1][row]) == bool(ways[1]), row
        for name, signs in zip("bcd", ways[1:], strict=True):
            if len(signs) == 1:
                assert estimates[name][row] == signs[0] * np.inf, (row, name)
            elif not signs:
                assert np.isfinite(estimates[name][row]), (row, name)


@pytest.mark.parametrize(
    ("link", "x", "y"),
    [
        ("exp(a + b*x)", [1, 2, 3, 4, 5], [2, 4, 7, 9, 10]),
        ("exp(a + b*x)", [0, 1], [5, 10]),
        ("exp(a + b*x)", [0, 1, 2], [5, 6, 8]),
        ("a + b*x", [0, 1], [0, 4]),
        ("a + b*x", [0, 1], [5, 10]),
        ("a + b*x", [0, 1], [10, 1]),
    ],
)
def test_links_that_reach_a_probability_of_one_match_a_grid_search(link, x, y):
    x, y = np.array(x, float), np.array(y)

    def profile(b):
        room = 20 if "exp" in link else 1 - np.ptp(b * x)
        top = (0 if "exp" in link else 1) - (b * x).max()
        eta = (top - room * np.linspace(0, 1, 40_001) ** 2)[:, None] + b * x
        return stats.binom.logpmf(y, 10, (np.exp(eta) if "exp" in link else eta).clip(0, 1)).sum(axis=1).max()

    result = cc.infer(model(f"binomial(10, {link})", "a b", "b"), {"x": x, "y": y})
    top = profile(result.estimates["b"])
    assert top > max(profile(result.estimates["b"] + step) for step in (-1e-3, 1e-3))
    assert [2 * (top - profile(end)) for end in ends(result, "r")] == pytest.approx([Z**2] * 2, abs=1e-4)


def test_median_dose_under_separation_and_without_a_slope():
    dose = model("binomial(4, expit(a + b*x))", "a b", "-a / b")
    separated = cc.infer(dose, {"x": [1, 2, 3, 4], "y": [0, 0, 4, 4]})
    assert 2 < separated.estimates["-a / b"] < 3 and separated.methods["wald"].status == "failed"
    # Just below 2, the four failures at 2 have the probability 1/2 each, and 8 log 2 is above 3.84.
    assert ends(separated, "r") == pytest.approx((2, 3), abs=0.01)
    flat = cc.infer(dose, {"x": [1, 2, 3, 4], "y": [0, 1, 1, 0]})
    assert np.isinf(flat.estimates["-a / b"]) and 100 in flat.methods["r"].set and 2.5 not in flat.methods["r"].set


def test_textbook_and_wilson_intervals_cover_a_proportion_of_zero_or_one():
    for theta in (0, 1):
        study = cc.Study(
            model="proportion", methods=["score", "wald_expected", "r"], grid={"theta": theta, "n": 20}, replications=5
        )
        assert all((one["p_value"] > 0.99).all() for one in simulate(study)[1].values())


def test_events_may_be_labels_and_a_ratio_of_zeros_has_no_estimate():
    data = {"y": [1, 2, 3, 6], "status": ["dead", "alive", "dead", "dead"]}
    assert cc.infer(model("exponential(rate)", "rate", "rate", "status[dead]"), data).estimates[
        "rate"
    ] == pytest.approx(1 / 4)
    with pytest.raises(cc.InputError, match=r'event = "status\[dead\]"'):
        cc.infer(model("exponential(rate)", "rate", "rate", "status"), data)
    result = cc.infer("poisson_rates", {"treated": [0], "control": [0]})
    assert np.isnan(result.estimates[result.interest]) and ends(result, "r") == (0, np.inf)


def test_report_of_a_method_that_never_answers_in_a_cell_gives_no_warning(run):
    cube = run(cc.Study(model="proportion", methods=["wald"], grid={"theta": [0, 0.3], "n": 20}, replications=50))
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        assert "no answer in up to 100%" in cc.report(cube).read_text()
