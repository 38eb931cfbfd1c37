"""No table prints a number that means nothing, or that is too low for having been chosen."""

import csv
import io
import json
import re

import numpy as np
import pytest
from matplotlib import font_manager
from scipy import stats

import covercube as cc
from covercube.aggregation.verdicts import Counts
from covercube.inference.verdicts import Rate, coverage_of
from covercube.reporting import worst
from covercube.reporting.findings import findings
from covercube.reporting.plots import fonts
from support import model, small_study

FORMATS = ("table", "markdown", "latex")


def two_groups(rng, effect):
    return rng.normal(0, 1, 20), rng.normal(effect, 1, 20)


def answer_of(sample):
    first, second = sample.data
    return second.mean() - first.mean(), ((first.var(ddof=1) + second.var(ddof=1)) / 20) ** 0.5


def student(sample):
    estimate, error = answer_of(sample)
    return 2 * stats.t.sf(abs(estimate) / error, 38)


def interval(sample):
    return cc.Answer(*answer_of(sample), df=38)


def both(sample):
    return cc.Answer(*answer_of(sample), df=38, p_value=student(sample))


def fixed(sample):
    estimate, error = answer_of(sample)
    return estimate - 2.024394164 * error, estimate + 2.024394164 * error


def trial(**keys):
    defaults = {"grid": {"effect": [0, 1]}, "methods": [student, interval, both, fixed], "truth": "effect"}
    return cc.Study(model=two_groups, **{"replications": 400} | defaults | keys)


@pytest.fixture(scope="module", params=["replications", "summary"])
def folder(request, tmp_path_factory, client):
    cc.run(trial(keep=request.param), folder := tmp_path_factory.mktemp("tests") / "out", client=client)
    return folder


def test_test_has_the_power_of_the_noncentral_t_and_no_coverage(folder):
    own = cc.open(folder).sel(ci_method="student")
    critical = stats.t.ppf((1 + own.level.values) / 2, 38)
    for effect in (0, 1):
        law = stats.nct(38, effect * 10**0.5)
        found = own.sel(effect=effect)
        power = law.sf(critical) + np.nan_to_num(law.cdf(-critical))
        assert (abs(found.marginal_rejection_rate - power) < 4 * np.sqrt(power * (1 - power) / 400)).all()
    assert own.marginal_coverage.isnull().all() and own.coverage.isnull().all()
    finding = findings(cc.open(folder), 0.95)[0]
    assert not finding.overall.verdict and "It is a test" in finding.remarks
    for format in FORMATS:
        assert "rejection rate" in cc.show(folder, format) and "rejection rate" in cc.show(
            folder, format, rows="effect"
        )
    assert "rejection rate" in cc.plot.rejection_rate(folder).axes[0].get_ylabel()
    assert not any("student" in text.get_text() for text in cc.plot.coverage(folder).legends[0].texts)


def test_limits_decide_the_coverage_beside_a_p_value_that_ignores_the_value(folder):
    cube = cc.open(folder)
    for name, twin in (("marginal_coverage", "interval"), ("marginal_rejection_rate", "student")):
        np.testing.assert_array_equal(cube[name].sel(ci_method="both"), cube[name].sel(ci_method=twin))
    if "coverage_difference" in cube:
        assert (cube.coverage_difference.sel(ci_method="both", other_method="interval") == 0).all()
        rows = cc.to_frame(folder).groupby("method").covered
        assert rows.count()["student"] == 0 and rows.mean()["both"] == rows.mean()["interval"]


def test_fixed_interval_stands_under_95_per_cent_alone(folder):
    cube = cc.open(folder)
    own = cube[["marginal_coverage", "marginal_mean_length"]].sel(ci_method="fixed")
    assert own.sel(level=[0.9, 0.99]).to_array().isnull().all()
    np.testing.assert_array_equal(
        own.marginal_coverage.sel(level=0.95), cube.marginal_coverage.sel(ci_method="interval", level=0.95)
    )
    latex = cc.show(folder, "latex", rows="effect,level", measures="coverage")
    assert [line.endswith(r"- \\") for line in latex.splitlines() if re.match(r"\d", line)] == [True, False, True] * 2
    assert "do not follow the level" in latex


def test_study_of_tests_needs_no_truth_and_any_other_is_refused_before_its_folder(run, tmp_path):
    with pytest.raises(cc.InputError, match='nothing says what "interval" is to cover'):
        run(trial(truth=None, methods=[student, interval]))
    assert not list(tmp_path.iterdir())
    run(trial(truth=None, methods=[student], replications=50), "out")
    page = re.sub(r"data:image[^\"]*", "", cc.report("out").read_text())
    assert "Rejection rate" in page and 'class="verdict' not in page


def test_one_truth_gives_a_test_a_coverage_in_the_cube_but_not_in_print(run):
    cube = run(trial(grid={"effect": 1}, methods=[student], replications=100, levels=[0.95]))
    assert (cube.marginal_coverage + cube.marginal_rejection_rate).item() == pytest.approx(1)
    assert not re.search("[Cc]overage", cc.show(cube).split("\n\n")[1] + cc.show(cube, rows="effect").split("\n\n")[1])


def test_infer_gives_a_test_no_set_and_audit_refuses_it():
    def slope_test(sample):
        return stats.linregress(sample["x"], sample["y"]).pvalue

    data = {"x": np.arange(8.0), "y": np.sin(np.arange(8))}
    found = cc.infer("y ~ x", data, interest="x", methods=["t", slope_test]).methods
    assert found["slope_test"].set is None and found["slope_test"].p_value == pytest.approx(found["t"].p_value)
    with pytest.raises(cc.InputError, match="it is a test"):
        cc.audit("y ~ x", data, interest="x", methods=[slope_test])


def redrawn(cube, coverage, generator):
    """The cube with every bin's hits drawn anew, at this true coverage."""
    answered = cube.answered_count.broadcast_like(cube.coverage).transpose(*cube.coverage.dims)
    hits = answered.copy(data=generator.binomial(answered.values, coverage))
    return cube.assign(coverage=hits / answered, marginal_coverage=hits.sum("a") / answered.sum("a"))


def test_lowest_coverage_is_unbiased_over_cells_and_bins_and_its_error_is_right(run):
    cube = run(
        small_study(grid={"theta": np.linspace(0, 1, 12), "n": 50}, methods=["r"], levels=[0.95], replications=1000)
    )
    generator = np.random.default_rng(0)
    scores = []
    for _ in range(40):
        flat = redrawn(cube, 0.95, generator)
        found = (worst.lowest(worst.overall(flat), ["theta", "n"]), worst.lowest_run(flat, ["theta", "n"]))
        # Under the null's own error, as a low figure has a larger one.
        scores.append(
            [((one.coverage - 0.95) / np.sqrt(0.0475 / (one.total - one.total_first))).item() for one in found]
        )
    assert np.abs(np.mean(scores, axis=0)).max() < 3.5 / 40**0.5
    assert np.std(scores, axis=0) == pytest.approx(1, abs=0.35)
    truth = np.where((cube.theta == cube.theta[7]) & (cube.a > 0.5), 0.7, 0.95)[:, None, :, None, None]
    (row,) = json.loads(cc.show(redrawn(cube, truth, generator), "json", table="methods"))
    assert row["lowest_coverage_at"] == f"θ = {cube.theta[7].item():.10g}, a ≥ 0.5"
    assert row["lowest_coverage"] == pytest.approx(0.7, abs=4 * row["lowest_coverage_se"])


def test_audits_lowest_is_no_lucky_minimum_either():
    generator = np.random.default_rng(0)
    total = np.full(5, 2000.0)
    figures = []
    for _ in range(100):
        worlds = {name: Counts(total, total, generator.binomial(2000, 0.95, 5), 2000) for name in "abcd"}
        centre = Counts(*(part[:1] for part in worlds["a"][:3]), 2000)
        figures.append(coverage_of(worlds, centre, Rate(np.nan, np.nan), 0.95).worst.rate)
    values, errors = np.transpose(figures)
    # The plain minimum of 20 is too low by 1.87 errors of one cell, which is 0.009.
    assert 0.948 < values.mean() < 0.9505 and values.std() < errors.mean()


def test_tables_and_report_quote_one_figure_and_no_yes_stands_beside_a_low_one(run):
    cube = run(small_study(methods=["r"], replications=1800))
    generator = np.random.default_rng(1)
    seen = set()
    for coverage in (0.90, 0.932, 0.932, 0.94, 0.94, 0.965):
        own = redrawn(cube, coverage, generator)
        (finding,) = findings(own, 0.95)
        figure = finding.overall.lowest.partition("%")[0]
        assert figure in cc.show(own, table="methods")
        assert finding.overall.verdict != "yes" or float(figure.split()[0]) >= 94
        seen.add(finding.overall.verdict)
    assert seen == {"yes", "no", "undecided"}


@pytest.mark.slow
def test_rare_proportion_is_marked_in_every_format(run):
    rare = model("bernoulli(p)", "p", "p", domain={"p": [0, 1]})
    study = cc.Study(model=rare, grid={"theta": 0.005, "n": 17}, methods=["wald", "wald_expected"], replications=2000)
    cube = run(study, "out")
    failed = cube.marginal_failure_rate.sel(ci_method="wald").item()
    assert failed == pytest.approx(0.995**17, abs=0.025)
    for format, mark in zip(FORMATS, ("‡", "‡", r"\ddagger"), strict=True):
        for table in ("coverage", "methods", "performance", "differences"):
            assert any(
                mark in line for line in cc.show("out", format, table=table).splitlines()[4:] if "Wald" in line
            ), (format, table)
        assert re.search(rf"100\.0 \({100 * failed:.0f}\\?% failed\)", cc.show("out", format, rows="theta"))
    (row,) = csv.DictReader(io.StringIO(cc.show("out", "csv", rows="theta")))
    assert float(row["coverage wald_failed"]) == pytest.approx(failed)
    assert "a defined" in cc.show("out", table="bins") and "any a" not in cc.show("out", table="bins")
    assert "falls back" not in findings(cube, 0.95)[1].remarks
    assert "no answer in up to" in cc.plot.lollipop(cube).axes[0].get_yticklabels()[0].get_text()


def test_empirical_se_has_its_true_error_and_an_infinite_standard_error_shows(run):
    def draw(rng, theta, n):
        return rng.laplace(theta + 3)

    def itself(sample):
        return cc.Answer(sample.data, np.inf if sample.data > 7 else 1)

    cube = run(cc.Study(model=draw, methods=[itself], grid={"theta": 0, "n": 1}, replications=8000)).squeeze()
    # The Laplace law has the variance 2, and the kurtosis 6.
    assert cube.method_empirical_se_se.item() == pytest.approx(2**0.5 * (5 / 4 / 8000) ** 0.5, rel=0.15)
    assert cube.method_model_se == np.inf
    assert all("are infinite" in cc.show(cube, **keys) for keys in ({"table": "performance"}, {"measures": "model_se"}))


def test_axis_is_logarithmic_only_for_a_geometric_grid(run):
    cube = run(small_study(grid={"theta": [0.01, 0.1, 1, 2, 3], "n": 50}, replications=30))
    for thetas, scale in (([0.0025, 0.25, 0.5, 0.75, 0.9975], "linear"), ([10, 30, 100, 300, 1000], "log")):
        assert cc.plot.coverage(cube.assign_coords(theta=thetas), "theta").axes[0].get_xscale() == scale


def test_characters_come_from_another_font_or_are_said_to_be_missing(run, capsys, recwarn):
    # Matplotlib's own STIX has the first, and no font has one of this private plane.
    figure = cc.plot.coverage(run(small_study(title="\u3042\u306e\U0010fff0", replications=30)))
    figure.canvas.draw()
    (title,) = figure.texts
    assert "\u306e[U+10FFF0]" in title.get_text() and "No installed font" in capsys.readouterr().err
    paths = [font_manager.findfont(font_manager.FontProperties([name])) for name in title.get_fontfamily()]
    assert any(0x306E in fonts._characters(path) for path in paths)
    assert not [one for one in recwarn if "Glyph" in str(one.message)]
