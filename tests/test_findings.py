"""Tables that must not hide a finding. The oracle is the stored replications, counted directly."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import covercube as cc
from covercube.reporting.findings import findings
from support import replications, small_study, worst_run


def normal(rng, theta, n):
    return rng.normal(theta, 1, 2)


def second_if_negative(sample):
    return sample.data[1] if sample.data[1] < 0 else None


def narrow_if_positive(sample):
    reach = 2.5 if sample.data[1] < 0 else 1.2 + 0 * sample.level
    return sample.data[0] - reach, sample.data[0] + reach


def shy(sample):
    return (-np.inf, np.inf) if sample.rng.random() < 0.6 * sample.level / 0.95 else None


def rows(folder, table="coverage"):
    return json.loads(cc.show(folder, "json", table=table, level=0.95))


@pytest.fixture(scope="module")
def folder(tmp_path_factory, client):
    """Half its samples have no ancillary, and one method covers too little there. The other often fails."""
    study = cc.Study(
        model=normal,
        methods=[narrow_if_positive, shy],
        ancillary={"name": second_if_negative, "edges": [-1, -0.5]},
        grid={"theta": 0, "n": 2},
        levels=[0.95],
        replications=3000,
    )
    cc.run(study, folder := tmp_path_factory.mktemp("findings") / "out", client=client)
    return folder


def test_samples_without_an_ancillary_are_a_bin_of_their_own(folder):
    stored = replications(folder).squeeze().sel(ci_method="narrow_if_positive")
    covered = stored.covered.values[np.isnan(stored.ancillary.values)]
    (own,) = [
        row for row in rows(folder, "bins") if (row["bin"], row["ci_method"]) == ("a undefined", stored.ci_method)
    ]
    assert own["answered_count"] == len(covered) and own["coverage"] == pytest.approx(covered.mean(), abs=1e-3)
    overall = rows(folder)[0]
    assert overall["worst_bin"] == "a undefined"
    assert overall["worst_bin_coverage"] == pytest.approx(own["coverage"], abs=3 * overall["worst_bin_coverage_se"])
    assert "given a undefined" in findings(cc.open(folder), 0.95)[0].conditional.lowest
    assert "a undefined" in rows(folder, "methods")[0]["lowest_coverage_at"]
    assert any("undefined" in text.get_text() for text in cc.plot.coverage(folder).axes[0].texts)


def test_failures_are_also_counted_as_misses(folder):
    answered = (replications(folder).status.sel(ci_method="shy") == 0).mean().item()
    row = rows(folder)[1]
    assert row["marginal_coverage"] == 1
    assert row["marginal_coverage_failed_as_missed"] == pytest.approx(answered, abs=1e-3)
    assert all(
        "failed as missed" in cc.show(folder, table=table).split("\n")[3] for table in ("coverage", "bins", "methods")
    )
    finding = findings(cc.open(folder), 0.95)[1]
    assert "counted as misses" in finding.remarks and finding.overall.verdict == "no"


def test_thin_bins_are_pooled_so_the_worst_is_as_bad_as_any_wide_bin(run):
    cube = run(small_study(replications=1000, ancillary={}))
    wide = run(small_study(replications=1000, ancillary={"edges": [-0.5, 0.5]}), "wide")
    assert (cube.bin_count < 100).sum() > 20
    for row in rows(cube):
        at = {key: row[key] for key in ("theta", "n", "level", "ci_method")}
        reach = 4 * row["worst_bin_coverage_se"]
        assert row["worst_bin_coverage"] <= min(row["marginal_coverage"], worst_run(wide.sel(at))) + reach
        assert row["worst_bin_coverage"] >= worst_run(cube.sel(at)) - reach


def test_report_has_no_blank_figure_and_no_path(run, tmp_path):
    Path("mine.py").write_text("def own(sample):\n    return -sample.level, sample.level\n")
    run(small_study(methods=["mine.py:own"]), "out")
    page = re.sub(r"data:image[^\"]*", "", cc.report("out").read_text())
    assert "mine.py:own" in page and str(tmp_path) not in page and "against the uniform law" not in page


def test_summary_goes_to_netcdf_and_back(folder):
    cc.open(folder).to_netcdf("summary.nc")
    xr.testing.assert_equal(xr.load_dataset("summary.nc"), cc.open(folder))


def widest_study(keep):
    def limits(sample):
        return sample.data[:, 0] - 2 * sample.level, sample.data[:, 0] + 2 * sample.level

    def first(sample):
        return sample.data[1]

    def named(number):
        def method(sample):
            return limits(sample)

        method.__name__ = f"method_{number}"
        return cc.vectorised(method)

    return cc.Study(
        model=normal,
        methods=[named(number) for number in range(64)],
        levels=np.linspace(0.8, 0.99, 20),
        ancillary={"name": first, "edges": np.linspace(-3, 3, 500)},
        grid={"theta": 0, "n": 2},
        replications=300,
        keep=keep,
    )


def test_tallies_that_would_not_fit_in_memory_are_refused_at_once():
    with pytest.raises(cc.InputError, match='keep = "replications"'):
        cc.check(widest_study("summary"))


@pytest.mark.slow
def test_study_at_every_limit_runs_in_bounded_memory(run):
    import tracemalloc

    tracemalloc.start()
    try:
        cube = run(widest_study("replications"))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 10**9 and cube.marginal_median_length.isel(ci_method=-1).squeeze().values == pytest.approx(
        4 * cube.level
    )
