"""Many short blocks make few files, and a run may stop while its chunks are staged."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import covercube as cc
from covercube.execution import tasks
from covercube.execution.estimate import file_count
from covercube_storage import staging
from support import assert_same_results, replications, small_study, snapshot


def own_interval(sample):
    return sample.estimate - sample.level, sample.estimate + sample.level


def own_p_value(sample):
    return sample.rng.random()


@pytest.fixture
def short_shards(monkeypatch):
    """Four chunks of 16 replications."""
    monkeypatch.setattr("covercube.execution.planning.chunk_length", lambda spec: 16)
    monkeypatch.setattr("covercube.execution.planning.shard_length", lambda chunk: 4)


def study(replications):
    return small_study(replications=replications, methods=["r", own_interval], levels=[0.9], grid={"theta": 0, "n": 50})


def stop_at(replication, run, monkeypatch, count=150):
    compute = tasks.compute

    def failing(spec, design, rows, methods):
        return 1 / 0 if rows.start >= replication else compute(spec, design, rows, methods)

    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(tasks, "compute", failing)
        run(study(count), "out", block_size=16)
    return sorted(Path("out/covercube-state/parcels").iterdir())


@pytest.mark.parametrize("own", [[], [own_interval, own_p_value]], ids=["built-in", "own"])
def test_million_replications_with_sets_need_under_2000_files(own):
    parabola = cc.Study.load("parabola")
    large = parabola.replace(sets=True, replications=10**6, methods=[*parabola.methods, *own])
    assert file_count(large._spec) < 2000


def test_check_prints_the_files_that_a_run_makes(run, computed):
    sets = small_study(sets=True, replications=4200, methods=["wald"])
    estimate = cc.check(sets)
    run(sets, "out", block_size=1)
    assert max(len(rows) for _, rows, _ in computed) == 2048
    assert f"files         about {estimate.files}" in str(estimate)
    assert len(snapshot("out")) == pytest.approx(estimate.files, rel=0.15)
    assert len(list(Path("out/replications.zarr/lower").glob("c.*"))) == 2 * len(sets.levels)


def test_files_do_not_depend_on_the_blocks_and_xarray_reads_them(run, short_shards, monkeypatch):
    run(study(150), "whole", block_size=10**6)
    monkeypatch.setattr(staging, "_MOST_BYTES", 300)
    run(study(70), "grown", block_size=16)
    run(study(150), "grown", block_size=48)
    assert snapshot("grown") == snapshot("whole")
    assert len(list(Path("grown/replications.zarr/estimate").glob("c.*"))) == 3
    stored = xr.open_zarr("grown/replications.zarr").sel(theta=0, n=50)
    for number in (0, 69, 70, 149):
        assert stored.estimate[number] == cc.replay("grown", {}, number).estimates["theta"]
    np.testing.assert_array_equal(stored.lower.sel(ci_method="own_interval", level=0.9), stored.estimate - 0.9)


def test_staged_work_is_kept_and_a_lost_staging_file_is_repaired(run, client, short_shards, monkeypatch, computed):
    run(study(150), "whole")
    left = stop_at(112, run, monkeypatch)
    done = cc.status("out").done
    assert left and 64 < done <= 112 and cc.verify("out") == []
    assert replications("out").estimate[..., 64:].isnull().all()

    for staging_file in left:
        content = staging_file.read_bytes()
        staging_file.write_bytes(content[:-1])
        if found := cc.verify("out"):
            break
    assert found == [f"covercube-state/parcels/{staging_file.name}"]
    with pytest.raises(cc.RunError, match="verify out --repair"):
        run(study(150), "out")
    computed.clear()
    assert cc.verify("out", repair=True, study=study(150), client=client) == []
    assert sum(len(rows) for _, rows, methods in computed if "own_interval" in methods) == 150 - done + 16
    assert snapshot("out") == snapshot("whole")


def test_study_grows_from_half_a_chunk_that_is_staged(run, short_shards, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(staging, "merge_into_shards", lambda cube, parts: 1 / 0)
        run(study(40), "out", block_size=16)
    assert cc.status("out").done == 40
    run(study(100), "out")
    run(study(100), "whole")
    assert_same_results("out", "whole")


def test_one_damaged_chunk_of_a_shard_is_all_that_is_computed_again(run, client, short_shards, computed):
    run(study(150), "out")
    before, shard = snapshot("out"), Path("out/replications.zarr/p_value/c.0.0.0.1")
    shard.write_bytes(shard.read_bytes()[:-1])
    computed.clear()
    assert cc.verify("out", repair=True, client=client) == []
    assert computed == [(0, range(112, 128), ("r",))] and snapshot("out") == before
