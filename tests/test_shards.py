"""Files are cut by size whatever a study's shape, and a run may stop while its results are staged."""

import math
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import covercube as cc
from covercube.execution import block_task, storing
from covercube.execution.estimate import file_count
from covercube.results import recutting
from covercube.results.references import REFERENCE_COUNT, add_references
from covercube_storage import staging
from covercube_storage.layout import Layout
from covercube_storage.replications import CubeVariable, ReplicationCube, RowAddress, RowPart
from covercube_storage.store import Store
from support import assert_same_results, replications, small_study, snapshot


def own_interval(sample):
    return sample.estimate - sample.level, sample.estimate + sample.level


def own_p_value(sample):
    return sample.rng.random()


@pytest.fixture
def short_shards(fixed_layout):
    """Four chunks of 16 replications."""
    fixed_layout(Layout(16, 4, (1, 1)))


def study(replications):
    return small_study(replications=replications, methods=["r", own_interval], levels=[0.9], grid={"theta": 0, "n": 50})


def stop_at(replication, run, monkeypatch, count=150, block_size=16):
    compute = block_task.compute

    def failing(spec, design, rows, methods):
        return 1 / 0 if rows.stop > replication else compute(spec, design, rows, methods)

    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(block_task, "compute", failing)
        run(study(count), "out", block_size=block_size)
    return sorted(Path("out/covercube-state/parcels").iterdir())


FIVE = dict.fromkeys("ABCDE", own_interval)


@pytest.mark.parametrize(
    ("changes", "most"),
    [
        ({"sets": True, "replications": 10**6}, 2000),
        ({"theta": range(100), "n": range(50, 150), "replications": 100, "methods": ["wald", "r"]}, 2000),
        ({"theta": range(10_000), "n": 50, "replications": 100, "keep": "summary"}, 2000),
        ({"theta": range(20), "n": range(50, 60), "replications": 2000, "methods": FIVE}, 300),
        ({"theta": range(5), "n": range(50, 90), "replications": 2000, "methods": FIVE}, 300),
    ],
    ids=["large cells", "many cells", "many tallies", "own methods", "own methods on a long axis"],
)
def test_every_shape_needs_few_files(changes, most):
    assert file_count(cc.Study.load("parabola").replace(**changes)._spec) < most


def test_check_prints_the_files_that_a_run_makes(run, monkeypatch):
    monkeypatch.setattr("covercube.results.layouts._SHARD_BYTES", 2**15)
    sets = small_study(sets=True, replications=700, methods=["wald"])
    estimate = cc.check(sets)
    run(sets, "out")
    assert f"files         about {estimate.files}" in str(estimate)
    assert len(snapshot("out")) == pytest.approx(estimate.files, rel=0.15)
    assert len(list(Path("out/replications.zarr/lower").glob("c.*"))) == 2 * math.ceil(700 / 256)


@given(st.data())
def test_zarr_reads_what_is_written_in_any_layout_and_order(tmp_path_factory, data):
    sides = st.integers(1, 3)
    layout = Layout(4, data.draw(sides), data.draw(st.tuples(sides, sides)), data.draw(sides), data.draw(sides))
    store = Store(tmp_path_factory.mktemp("cube"))
    cube = ReplicationCube(store, {"x": CubeVariable("<f8", np.nan, ("ci_method", "level"))}, layout, 2)
    labels = {"u": [0, 1], "v": [0, 1, 2], "ci_method": ["a", "b"], "level": [0.9, 0.95]}
    store.put_all(cube.metadata_files(["u", "v"], labels, 10, {}, {}))
    expected = np.full((2, 3, 2, 2, 10), np.nan)
    places = st.tuples(*(st.integers(0, size - 1) for size in expected.shape))
    for number, (*position, start) in enumerate(data.draw(st.lists(places, min_size=1, max_size=12))):
        values = np.full(min(2, 4 - start % 4, 10 - start), float(number))
        cube.write([RowPart(RowAddress("x", tuple(position)), start, values)])
        expected[*position, start : start + len(values)] = values
    cube.discard_methods(discarded := data.draw(st.sets(st.integers(0, 1), max_size=1)))
    expected[:, :, list(discarded)] = np.nan
    np.testing.assert_array_equal(xr.open_zarr(f"{store.url}/replications.zarr", chunks=None).x, expected)


@given(st.permutations([(0, 1), (1, 2), (2, 9), (9, 30), (30, 62), (62, 64), (2, 9)]))
def test_reference_replications_do_not_depend_on_the_order_of_blocks(spans):
    arrays = {"p_value": np.arange(64.0), "pieces": np.where(np.arange(64) < 9, -1, 1)[None]}
    whole, entry = {}, {}
    add_references(whole, 0, {name: one[..., :REFERENCE_COUNT] for name, one in arrays.items()})
    for start, stop in spans:
        add_references(entry, start, {name: one[..., start:stop] for name, one in arrays.items()})
    assert entry == whole and whole["first"]["values"]["p_value"] == list(range(REFERENCE_COUNT))


def test_files_do_not_depend_on_the_blocks_and_xarray_reads_them(run, short_shards, monkeypatch):
    run(study(150), "whole", block_size=10**6)
    monkeypatch.setattr(staging, "_MOST_BYTES", 300)
    monkeypatch.setattr(storing, "_MOST_STAGING_FILES", 3)
    run(study(70), "grown", block_size=3)
    run(study(150), "grown", block_size=41)
    assert snapshot("grown") == snapshot("whole")
    assert len(list(Path("grown/replications.zarr/estimate").glob("c.*"))) == 3
    stored = xr.open_zarr("grown/replications.zarr").sel(theta=0, n=50)
    for number in (0, 69, 70, 149):
        assert stored.estimate[number] == cc.replay("grown", {}, number).estimates["theta"]
    np.testing.assert_array_equal(stored.lower.sel(ci_method="own_interval", level=0.9), stored.estimate - 0.9)


def test_block_that_fills_a_shard_writes_it_without_staging(run, fixed_layout, monkeypatch):
    fixed_layout(Layout(16, 4, (1, 1), 2, 1))
    run(study(150), "staged", block_size=50)
    starts, add = [], staging.WriteBuffer.add
    monkeypatch.setattr(staging.WriteBuffer, "add", lambda *arguments: starts.append(arguments[3]) or add(*arguments))
    run(study(150), "direct", block_size=140)
    assert min(starts) == 128 and snapshot("direct") == snapshot("staged")


def test_slow_blocks_leave_few_staging_files(run, monkeypatch):
    monkeypatch.setattr(storing, "_MOST_STAGING_FILES", 4)
    left = stop_at(40, run, monkeypatch, block_size=1)
    assert cc.status("out").done >= 38 and len(left) <= 8 and cc.verify("out") == []


def test_staged_work_is_kept_and_a_lost_staging_file_is_repaired(run, client, short_shards, monkeypatch, computed):
    run(study(150), "whole")
    left = stop_at(110, run, monkeypatch, block_size=10)
    done = cc.status("out").done
    assert left and 80 < done <= 110 and cc.verify("out") == []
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
    assert 0 < sum(len(rows) for _, rows, methods in computed if "own_interval" in methods) - (150 - done) <= 10
    assert snapshot("out") == snapshot("whole")


def test_study_grows_from_half_a_chunk_that_is_staged(run, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(ReplicationCube, "write", lambda cube, parts: 1 / 0)
        run(study(40), "out", block_size=16)
    assert cc.status("out").done == 40
    run(study(100), "out")
    run(study(100), "whole")
    assert snapshot("out") == snapshot("whole")


def test_earlier_version_of_a_shard_enters_no_summary(run, monkeypatch):
    run(study(70), "out")
    shard = Path("out/replications.zarr/status/c.0.0.0.0").absolute()
    earlier, discard_all = shard.read_bytes(), staging.discard_all
    monkeypatch.setattr(staging, "discard_all", lambda store: shard.write_bytes(earlier) and discard_all(store))
    with pytest.raises(cc.RunError, match="lacks replications"):
        run(study(100), "out")


def test_one_damaged_chunk_of_a_shard_is_all_that_is_computed_again(run, client, computed):
    run(small_study(), "out")
    before, shard = snapshot("out"), Path("out/replications.zarr/p_value/c.0.0.0.0")
    shard.write_bytes(shard.read_bytes()[:-1])
    computed.clear()
    assert cc.verify("out", repair=True, client=client) == []
    assert computed == [(1, range(300), ("r",))] and snapshot("out") == before


@pytest.mark.parametrize("keep", ["replications", "summary"])
def test_trial_grows_into_the_files_of_a_fresh_run(keep, run, computed):
    run(small_study(keep=keep, replications=20, methods=["wald"], grid={"theta": 0, "n": 50}), "grown")
    larger = small_study(keep=keep, grid={"theta": [0, 1, 2], "n": [50, 60]})
    computed.clear()
    run(larger, "grown")
    assert sum(len(rows) for _, rows, methods in computed if "wald" in methods) == 6 * 300 - 20
    run(larger, "fresh")
    assert_same_results("grown", "fresh")
    assert snapshot("grown").keys() == snapshot("fresh").keys() and cc.verify("grown") == []


@pytest.mark.slow
def test_large_folder_grows_along_every_axis_in_the_layout_that_it_has(run, monkeypatch):
    monkeypatch.setattr(recutting, "_FEW_BYTES", 0)
    monkeypatch.setattr(recutting, "_SMALL_SHARE", 0)
    run(small_study(replications=60, methods=["wald", own_interval], levels=[0.8, 0.9]), "grown")
    axes = {
        "methods": ["wald", own_interval, "r"],
        "levels": [0.8, 0.9, 0.95],
        "grid": {"theta": [0, 1, 2], "n": [50, 60]},
    }
    larger = small_study(replications=150, **axes)
    run(larger, "grown")
    run(larger, "fresh")
    assert_same_results("grown", "fresh")
    assert len(snapshot("grown")) > len(snapshot("fresh")) and cc.verify("grown") == []
