"""A study that is running or was stopped shows what it has stored."""

import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import covercube as cc
from covercube.aggregation.pooling import overall_counts
from covercube.api.running import run_on
from covercube.execution import block_task, partial_summary
from covercube.execution.clusters import NoCluster
from covercube.execution.storing import by_shard, merge_shard
from covercube.reporting.findings import findings
from covercube.results.cells import TaskContext
from covercube.results.ledger import Ledger
from covercube_storage.folder import Folder
from support import small_study, snapshot


def own(sample):
    return cc.Answer(estimate=sample.estimate, standard_error=0.5)


def study(**changes):
    return small_study(**{"methods": ["r", own], "replications": 120, "grid": {"theta": [0, 1, 2], "n": 50}} | changes)


def stop(study, monkeypatch, theta=1, replication=40, **options):
    """Run in this process, and in order, until this replication of this cell."""
    compute = block_task.compute

    def failing(spec, design, rows, methods):
        is_reached = design.cell.theta == theta and rows.stop > replication
        return 1 / 0 if is_reached else compute(spec, design, rows, methods)

    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(block_task, "compute", failing)
        run_on(NoCluster(), study, "out", block_size=20, **options)


def figures(cube):
    """All but what compares cells, or depends on the largest count."""
    return cube.drop_vars(["ancillary_ks", "other_theta", "ks_error"], errors="ignore")


@pytest.mark.parametrize("keep", ["replications", "summary"])
def test_each_cell_has_the_summary_of_a_study_of_its_stored_length(keep, run, monkeypatch):
    stop(study(keep=keep), monkeypatch)
    before = snapshot("out")
    cube = cc.open("out", partial=True)
    assert cube.replication_count.values.ravel().tolist() == [120, 40, 0] and snapshot("out") == before
    for theta, count in ((0, 120), (1, 40)):
        short = run(study(keep=keep, replications=count), f"short-{count}")
        xr.testing.assert_equal(figures(cube).sel(theta=theta), figures(short).sel(theta=theta))
    assert cube.marginal_coverage.sel(theta=2).isnull().all() and "160 of 360" in cube.attrs["out_of_date"]
    with pytest.raises(cc.RunError, match="partial=True"):
        cc.open("out")
    run(study(keep=keep), "out")
    xr.testing.assert_identical(cc.open("out", partial=True), cc.open("out"))


@pytest.mark.parametrize("keep", ["replications", "summary"])
def test_method_that_is_being_added_has_not_failed_where_it_has_not_run(keep, run, monkeypatch):
    old = run(study(keep=keep, methods=["r"]), "out")
    stop(study(keep=keep), monkeypatch)
    cube = cc.open("out", partial=True)
    xr.testing.assert_equal(cube.coverage.sel(ci_method=["r"]), old.coverage)
    added = cube.sel(ci_method="own", n=50)
    assert added.marginal_answered_count.values.tolist() == [120, 40, 0]
    np.testing.assert_array_equal(added.marginal_failure_rate, [0, 0, np.nan])


def covers_unless_far(sample):
    return None if sample.rng.random() < 0.05 else (-np.inf, np.inf)


@pytest.mark.slow
def test_method_gets_no_verdict_on_the_samples_that_it_has_not_reached(run, monkeypatch):
    keys = {"replications": 600, "levels": [0.95], "ancillary": {"edges": []}}
    run(study(methods=["r"], **keys), "out")
    stop(study(methods=["r", covers_unless_far], **keys), monkeypatch, replication=0)
    finding = findings(cc.open("out", partial=True), 0.95)[1]
    assert finding.overall.verdict == "undecided"
    stop(study(methods=["r", covers_unless_far], **keys), monkeypatch, replication=120)
    cube = cc.open("out", partial=True).sel(theta=1, ci_method="covers_unless_far")
    assert overall_counts(cube).failed == 120 - cube.marginal_answered_count > 0
    stop(study(methods=["r", covers_unless_far, own], **keys), monkeypatch, theta=0, replication=0)
    assert "own has not been run yet" in cc.show("out")
    assert findings(cc.open("out", partial=True), 0.95)[2].overall.verdict == ""


def test_every_table_and_the_report_say_that_they_are_partial(monkeypatch, command):
    stop(study(), monkeypatch)
    for table in ("coverage", "bins", "methods", "estimates", "performance", "differences", "ancillary"):
        code, printed, _ = command("show", "out", "--table", table)
        assert code == 0 and "Partial results" in printed and not re.search(r"\bnan\b", printed), table
    assert "Partial results" in command("show", "out", "--format", "csv")[2]


@pytest.mark.slow
def test_report_of_a_running_study(monkeypatch):
    stop(study(), monkeypatch)
    with Folder("out").lock():
        page = cc.report("out").read_text()
    assert "160 of 360 replications stored" in page and "Run the study again" not in page


def test_study_with_nothing_stored_says_so(monkeypatch, command):
    stop(study(), monkeypatch, theta=0, replication=0)
    code, _, error = command("show", "out")
    assert code == 1 and "no finished replication" in error


def test_reading_starts_again_if_the_run_merges_its_staging_files_meanwhile(monkeypatch):
    stop(study(), monkeypatch)
    expected = cc.open("out", partial=True)
    progress_of = partial_summary.progress_of

    def merging(ledger):
        live = Ledger(ledger.stored)
        for staged in by_shard(live, live.all_staged()).values():
            live.replace_staged(staged, merge_shard(TaskContext(live.stored), staged))
        live.flush(force=True)
        return progress_of(ledger)

    monkeypatch.setattr(partial_summary, "progress_of", merging)
    xr.testing.assert_equal(cc.open("out", partial=True), expected)
    assert not list(Path("out/covercube-state/parcels").iterdir())
