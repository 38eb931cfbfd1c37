"""Determinism, growth of a study, refusals, and the upkeep of a results folder."""

import shutil
from pathlib import Path

import pytest
import xarray as xr

import covercube as cc
from covercube.api.running import run_on, study_runner
from covercube.execution import block_task
from covercube.execution.clusters import NoCluster
from covercube_storage.disk import Disk
from covercube_storage.errors import Failed
from covercube_storage.folder import Folder
from support import assert_same_results, replications, small_study, snapshot


@pytest.mark.slow
@pytest.mark.parametrize(
    "study",
    [
        lambda: small_study(replications=70_000, methods=["barndorff_nielsen", "pstarstar"]),
        lambda: cc.Study.load("student_slope").replace(replications=9000),
        lambda: cc.Study.load("iv").replace(replications=40_000, k=5, pi1=0.1, keep="summary"),
    ],
    ids=["curved", "regression", "iv"],
)
def test_workers_and_block_size_change_nothing(study, run):
    run(study(), "one", block_size=10**9)
    cc.run(study(), "two", workers=2, block_size=1)
    assert_same_results("one", "two")


@pytest.mark.parametrize("keep", ["replications", "summary"])
def test_more_replications_computes_only_the_rest(keep, run, computed):
    run(small_study(keep=keep), "grown")
    computed.clear()
    run(small_study(keep=keep, replications=1000), "grown")
    assert {rows for _, rows, _ in computed} == {range(300, 1000)}
    run(small_study(keep=keep, replications=1000), "fresh")
    assert_same_results("grown", "fresh")


@pytest.mark.slow
@pytest.mark.parametrize("keep", ["replications", "summary"])
def test_new_grid_values_and_methods_leave_the_old_alone(keep, run, computed):
    run(small_study(keep=keep), "grown")
    computed.clear()
    larger = small_study(keep=keep, grid={"theta": [-1, 0, 1], "n": [50]}, methods=["barndorff_nielsen", "r", "wald"])
    grown = run(larger, "grown")
    assert {(theta, len(methods)) for theta, _, methods in computed} == {(-1, 3), (0, 1), (1, 1)}
    assert grown.theta.values.tolist() == [-1, 0, 1] and "barndorff_nielsen" in grown.ci_method.values
    order = {name: larger.methods for name in ("ci_method", "other_method") if name in grown.dims}
    xr.testing.assert_equal(grown.sel(order), run(larger, "fresh"))


@pytest.mark.slow
def test_new_bins_and_levels_need_only_the_aggregation(run, computed, capsys):
    run(small_study(), "grown")
    computed.clear()
    finer = small_study(levels=[0.8, 0.9, 0.95, 0.99], ancillary={"edges": [0.1]})
    grown = run(finer, "grown")
    assert not computed
    xr.testing.assert_equal(grown, run(finer, "fresh"))
    run(small_study(keep="summary"), "tallied")
    xr.testing.assert_equal(run(finer.replace(keep="summary"), "tallied").coverage, grown.coverage)
    assert "Recomputing" in capsys.readouterr().err


def test_smaller_request_deletes_nothing_and_stored_study_repeats(run):
    run(small_study(ancillary={}), "out")
    before = snapshot("out")
    assert (
        run(small_study(replications=10, grid={"theta": 1, "n": 50}, methods=["r"], ancillary={}), "out").sizes["theta"]
        == 2
    )
    assert snapshot("out") == before
    run("out/study.toml", "again")
    assert_same_results("out", "again")


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"seed": 4}, "seed is 3 there and 4 here"),
        ({"settings": {"sigma2": 1}}, "sigma2"),
        ({"keep": "summary"}, "keep"),
        ({"model": "errors_in_variables"}, r"\[model\]"),
        ({"ancillary": {"name": "signed_lr"}}, "ancillary"),
    ],
)
def test_another_study_is_refused_and_the_folder_untouched(changes, named, run):
    run(small_study(), "out")
    before = snapshot("out")
    with pytest.raises(cc.InputError, match=named):
        run(small_study(**changes), "out")
    assert snapshot("out") == before


def test_unusable_folders_are_refused(run):
    Path("own").mkdir()
    Path("own/thesis.tex").write_text("mine")
    with pytest.raises(cc.InputError, match=r"thesis\.tex"):
        run(small_study(), "own")
    with pytest.raises(cc.InputError, match="--out"):
        run(small_study(), "own/thesis.tex/below")
    assert snapshot("own") == {"thesis.tex": b"mine"}
    with pytest.raises(cc.InputError, match="will not fit"):
        run(small_study(replications=10**11, grid={"theta": range(99), "n": 50}), "huge")
    assert not Path("huge").exists()


def test_second_run_says_who_holds_the_folder(run):
    run(small_study(), "out")
    with Folder("out").lock():
        assert "running, by" in str(cc.status("out"))
        with pytest.raises(cc.InputError, match=r"in use by .*process \d+"):
            run(small_study(replications=400), "out")


def fail_at(monkeypatch, number, error):
    """Make the write with this number, and every later one, fail. Returns the list of writes so far."""
    writes, put = [], Disk.put

    def failing(disk, key, content):
        writes.append(key)
        if len(writes) > number:
            raise error
        put(disk, key, content)

    monkeypatch.setattr(Disk, "put", failing)
    return writes


@pytest.mark.slow
@pytest.mark.parametrize("keep", ["replications", "summary"])
def test_failure_at_any_write_resumes_to_the_same_arrays(keep, run, monkeypatch):
    # So that writes come in one order.
    monkeypatch.setattr("covercube_storage.store._THREADS", 1)
    first = small_study(keep=keep, replications=50, methods=["r"], grid={"theta": 0, "n": 50})
    second, before = first.replace(replications=90, theta=[0, 1]), run(first, "start")
    shutil.copytree("start", "whole")
    with monkeypatch.context() as patch:
        writes = fail_at(patch, 10**6, None)
        after = run(second, "whole")
    for number, key in enumerate(writes):
        # The summary's variables are over a hundred files that are all written alike.
        if key.startswith("summary.zarr/") and key.count("/") > 1 and number % 20:
            continue
        shutil.copytree("start", folder := f"broken-{number}")
        with monkeypatch.context() as patch, pytest.raises(cc.RunError, match="No space left"):
            fail_at(patch, number, Failed("No space left on device."))
            run(second, folder)
        try:
            seen = cc.open(folder)
        except cc.RunError as error:
            assert "no summary yet" in str(error)
        else:
            assert seen.equals(before) or seen.equals(after)
        run(second, folder)
        assert_same_results(folder, "whole")
        assert cc.verify(folder) == []


@pytest.mark.slow
def test_nested_folders_resume_together_to_the_arrays_of_separate_runs(monkeypatch):
    monkeypatch.setattr("covercube_storage.store._THREADS", 1)
    outer = small_study(replications=50, methods=["r"], grid={"theta": 0, "n": 50})
    inner = outer.replace(replications=90, theta=[1])
    run_on(NoCluster(), outer, "outer")
    run_on(NoCluster(), inner, "inner")
    for number in (*range(12), 30, 100):
        studies = {f"broken-{number}": outer, f"broken-{number}/worlds/one": inner}
        with monkeypatch.context() as patch, pytest.raises((cc.RunError, cc.InputError)), study_runner() as run_all:
            fail_at(patch, number, Failed("No space left on device."))
            run_all(studies)
        with study_runner() as run_all:
            run_all(studies)
        for folder, alone in zip(studies, ("outer", "inner"), strict=True):
            assert_same_results(folder, alone)


def test_unfinished_parts_are_nan_and_status_counts(monkeypatch, file_for_each_cell):
    compute = block_task.compute
    monkeypatch.setattr(
        block_task,
        "compute",
        lambda spec, design, *rest: 1 / 0 if design.cell.theta else compute(spec, design, *rest),
    )
    # In this process: on a worker, news of the failure may overtake that of the block before it.
    with pytest.raises(ZeroDivisionError):
        run_on(NoCluster(), small_study(sets=True), "out", block_size=300)
    stored, progress = replications("out"), cc.status("out")
    assert (
        stored.p_value.sel(theta=0).notnull().all()
        and stored.p_value.sel(theta=1).isnull().all()
        and stored.status.sel(theta=1).isnull().all()
    )
    assert (progress.done, progress.total, progress.complete) == (300, 600, False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "key",
    [
        "replications.zarr/p_value/c.0.0.0.0",
        "replications.zarr/estimate/c.0.0.0",
        "summary.zarr/coverage/c.0.0.0.0.0",
        "covercube-state/cells/512x1x2x1x2x3/0-0",
    ],
)
@pytest.mark.parametrize(
    "harm",
    [lambda old: old[:30] + bytes([old[30] ^ 4]) + old[31:], lambda old: old[:-9], None],
    ids=["flip", "truncate", "delete"],
)
def test_verify_finds_damage_and_repair_restores_it(key, harm, run, client, command):
    run(small_study(), "out")
    before, path = snapshot("out"), Path("out", key)
    path.write_bytes(harm(path.read_bytes())) if harm else path.unlink()
    code, out, _ = command("verify", "out")
    assert code == 1 and key in out
    assert cc.verify("out", repair=True, client=client) == []
    assert snapshot("out") == before


def test_replay_gives_the_stored_replication(run, command):
    run(small_study(), "out")
    stored, replay = (
        replications("out").sel(theta=1, n=50, replication=217),
        cc.replay("out", {"theta": 1}, 217),
    )
    assert replay.estimates["theta"] == stored.estimate and replay.methods["r"]["p_value"] == stored.p_value.sel(
        ci_method="r"
    )
    assert cc.infer("parabola", replay.data).estimates["theta"] == pytest.approx(stored.estimate.item())
    assert "Replication 217" in command("replay", "out", "--at", "theta=1,n=50", "--replication", 217)[1]
    assert command("replay", "out", "--at", "theta=7", "--replication", 1)[0] == 2
