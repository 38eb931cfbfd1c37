"""What `verify` finds beyond a failed checksum, what a repair runs, and what a stopped run leaves to be read."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import covercube as cc
from covercube.execution import block_task
from covercube_storage import summary
from stored_folders import unpack
from support import ROOT, assert_same_results, small_study, snapshot

RECORDS = "covercube-state/cells/512x2x1x1x1x1"

OWN = """
open("ran", "a").write(".")
def own(sample):
    return sample.estimate - {} * sample.level, sample.estimate + sample.level
"""


def with_own(factor=1, **changes):
    Path("mine.py").write_text(OWN.format(factor))
    return small_study(methods=["r", "mine.py:own"], replications=60, **changes)


@pytest.mark.parametrize("name", ["p_value/c.{}.0.0.0", "side/c.{}.0.1.0", "ancillary/c.{}.0.0"])
def test_shard_of_another_cell_is_found_and_enters_no_summary(name, run, client, file_for_each_cell):
    run(small_study(), "out")
    before = snapshot("out")
    key = f"replications.zarr/{name.format(1)}"
    shutil.copy(f"out/replications.zarr/{name.format(0)}", f"out/{key}")
    assert cc.verify("out") == [key]
    with pytest.raises(cc.RunError, match="verify out --repair"):
        run(small_study(replications=400), "out")
    assert cc.verify("out", repair=True, client=client) == [] and snapshot("out") == before


@pytest.mark.slow
def test_shard_and_record_from_before_recompute_are_found(run, client, file_for_each_cell):
    run(with_own(), "out")
    old = snapshot("out")
    run(study := with_own(2), "out", recompute=["own"])
    before = snapshot("out")
    for key in ("replications.zarr/length/c.0.0.1.1.0", f"{RECORDS}/1-0"):
        Path("out", key).write_bytes(old[key])
        assert key in cc.verify("out")
        assert cc.verify("out", repair=True, study=study, client=client) == [] and snapshot("out") == before


@pytest.mark.parametrize("name", ["p_value/c.0.0.{}.0", "ancillary/c.{}.0.0"])
def test_without_checksums_a_wrong_shard_is_told_by_the_summary(name, run, client, file_for_each_cell):
    cube = run(small_study(), "out")
    shutil.copy(f"out/replications.zarr/{name.format(0)}", f"out/replications.zarr/{name.format(1)}")
    shutil.rmtree("out/covercube-state")
    assert cc.verify("out", repair=True, client=client) == []
    xr.testing.assert_equal(cc.open("out"), cube)


def test_wrong_shard_of_format_2_is_found(client):
    unpack(ROOT / "tests" / "format_2" / "categories", "old")
    first, second, *_ = sorted(Path("old/replications.zarr/p_value").glob("c.*"))
    content = second.read_bytes()
    shutil.copy(first, second)
    assert second.relative_to("old").as_posix() in cc.verify("old")
    assert cc.verify("old", repair=True, client=client) == [] and second.read_bytes() != first.read_bytes()
    assert len(second.read_bytes()) == pytest.approx(len(content), rel=0.01)


@pytest.mark.slow
def test_given_summary_from_before_a_later_run_is_found(run, client):
    run(small_study(), "out")
    cc.recondition("out", "estimate")
    shutil.copytree("out/given", "earlier")
    run(small_study(), "out", recompute=["r"])
    shutil.copytree("earlier", "out/given", dirs_exist_ok=True)
    assert cc.verify("out") == ["given/estimate/statistic.json"] and "kept up" in cc.show("out/given/estimate")
    assert cc.verify("out", repair=True, client=client) == [] and "kept up" not in cc.show("out/given/estimate")


def test_tallies_of_another_cell_are_found(run, client, file_for_each_cell):
    cube = run(small_study(keep="summary"), "out")
    shutil.copy(f"out/{RECORDS}/0-0", f"out/{RECORDS}/1-0")
    assert cc.verify("out") == [f"{RECORDS}/1-0"]
    assert cc.verify("out", repair=True, client=client) == []
    xr.testing.assert_equal(cc.open("out"), cube)


@pytest.mark.slow
def test_damage_in_given_and_in_worlds_is_found_and_repaired(run, client):
    run(small_study(), "out")
    run(small_study(seed=4), "out/worlds/other")
    cc.recondition("out", "standard_error", name="error", client=client)
    before = snapshot("out")
    (values, *_) = sorted(Path("out/given/error/values").iterdir())
    keys = [
        f"given/error/values/{values.name}",
        "given/error/summary.zarr/coverage/zarr.json",
        "worlds/other/replications.zarr/estimate/c.0.0.0",
    ]
    for key in keys:
        Path("out", key).write_bytes(b"other")
    assert cc.verify("out") == keys
    assert cc.verify("out", repair=True, client=client) == [] and snapshot("out") == before


@pytest.mark.parametrize("changes", [{}, {"replications": {"coverage_se": 0.02, "min": 32}}, {"keep": "summary"}])
def test_folder_without_its_state_is_repaired_from_its_cubes(changes, run, client, computed):
    run(small_study(**changes), "out")
    shutil.copytree("out", "whole")
    shutil.rmtree("out/covercube-state")
    computed.clear()
    assert cc.verify("out") and cc.verify("out", repair=True, client=client) == []
    assert bool(computed) == ("keep" in changes)
    for folder in ("out", "whole"):
        run(small_study(**changes | {"methods": ["wald", "r", "score"]}), folder)
    assert_same_results("out", "whole")


@pytest.mark.slow
def test_repair_runs_no_file_unless_the_study_is_named(run, client, command, file_for_each_cell):
    run(with_own(), "out")
    before = snapshot("out")
    Path("ran").unlink()
    where = ("--scheduler", client.scheduler.address)
    Path("out/replications.zarr/p_value/c.0.0.0.0").unlink()
    assert command("verify", "out", "--repair", *where)[0] == 0
    shutil.rmtree("out/covercube-state")
    assert command("verify", "out", "--repair", *where)[0] == 0
    Path("out/replications.zarr/length/c.0.0.1.1.0").unlink()
    code, _, error = command("verify", "out", "--repair", *where)
    assert code == 2 and "mine.py" in error and "--study" in error and not Path("ran").exists()
    assert command("verify", "out", "--repair", "--study", "out/study.toml", *where)[0] == 0
    assert {key: one for key, one in snapshot("out").items() if "zarr" in key}.items() <= before.items()


def test_colleagues_files_run_in_no_command_until_a_study_names_them(run, monkeypatch, tmp_path):
    with monkeypatch.context() as colleague:
        colleague.setattr("platformdirs.user_state_path", lambda name: tmp_path / "theirs")
        run(with_own(), "out")
    Path("ran").unlink()
    with pytest.raises(cc.InputError, match="--study"):
        cc.replay("out", {"theta": 0}, 1)
    with pytest.raises(cc.InputError, match="--study"):
        run(small_study(methods=["r"], replications=90), "out")
    cc.report("out")
    assert not Path("ran").exists()
    named = cc.replay("out", {"theta": 0}, 1, study="out/study.toml")
    assert named.methods == cc.replay("out", {"theta": 0}, 1).methods and "covered" in named.methods["own"]


def test_half_written_files_go_and_the_users_own_stay(run):
    run(small_study(), "out")
    drafts = ["coverage.png#12", "replications.zarr/side/c.0.0.0.0#345", "covercube-state/cells/0-0#6"]
    for count in (300, 310):
        for name in (*drafts, "notes#1"):
            Path("out", name).write_text("half")
        run(small_study(replications=count), "out")
        assert [key for key in snapshot("out") if "#" in key] == ["notes#1"]


@pytest.mark.parametrize("name", ["summary.zarr", "replications.zarr"])
def test_unknown_codec_is_damage_and_no_traceback(name, run, command, client):
    run(small_study(), "out")
    for path in Path("out", name).rglob("zarr.json"):
        path.write_text(path.read_text().replace('"zstd"', '"brotli9"'))
    if name == summary.NAME:
        code, _, error = command("show", "out")
        assert code == 1 and "brotli9" in error and "verify out --repair" in error
    assert cc.verify("out") and cc.verify("out", repair=True, client=client) == []


def everywhere(folder):
    page = re.sub(r"data:image[^\"]*", "", cc.report(folder, "page.html").read_text())
    texts = [page, cc.show(folder, "latex", rows="theta"), cc.show(folder, table="estimates")]
    return [" ".join(text.split()) for text in (*texts, cc.plot.coverage(folder).get_suptitle())]


@pytest.mark.slow
def test_figures_from_before_a_stopped_recompute_say_so_everywhere(run, monkeypatch):
    run(with_own(), "out")
    cc.recondition("out", "estimate")
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(block_task, "compute", lambda *arguments: 1 / 0)
        run(with_own(2), "out", recompute=["own"])
    for folder in ("out", "out/given/estimate"):
        assert all("replacing the results of own" in text for text in everywhere(folder))
    run(with_own(2), "out")
    assert "out_of_date" not in cc.open("out").attrs | cc.open("out/given/estimate").attrs


def test_given_summary_never_stands_unmarked_without_its_record(run, monkeypatch):
    run(small_study(), "out")
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(
            summary, "read", lambda store, read=summary.read: 1 / 0 if "/given/" in store.url else read(store)
        )
        cc.recondition("out", "estimate")
    run(small_study(replications=400), "out")
    assert cc.open("out/given/estimate").attrs["replications"] == 400
    Path("out/given/estimate/statistic.json").unlink()
    assert "not been kept up" in cc.show("out/given/estimate")
    assert cc.verify("out") == ["given/estimate/statistic.json"]


def test_audit_has_another_default_folder_once_a_cluster_label_is_corrected(command):
    generator = np.random.default_rng(0)
    sites = np.repeat(list("abcdef"), 4)
    x, y = generator.normal(size=(2, 24))

    def audit(*more):
        Path("data.csv").write_text(
            "x,y,site\n" + "".join(f"{a},{b},{c}\n" for a, b, c in zip(x, y, sites, strict=True))
        )
        arguments = ("y ~ x", "data.csv", "--interest", "x", "--cluster", "site", "--replications", 20, "--json")
        return command("audit", *arguments, *more)

    folder = json.loads(audit("--methods", "t")[1])["folder"]
    sites[3] = "b"
    assert json.loads(audit("--methods", "t")[1])["folder"] != folder


@pytest.mark.slow
def test_audit_has_the_option_that_it_advises(command, client):
    Path("data.csv").write_text("x,y\n" + "".join(f"{x},{np.sin(x)}\n" for x in range(12)))
    arguments = ["audit", "y ~ x", "data.csv", "--interest", "x", "--replications", 20, "--methods", "mine.py:own"]
    arguments += ["--scheduler", client.scheduler.address]
    with_own()
    assert command(*arguments)[0] == 0
    with_own(2)
    code, _, error = command(*arguments)
    assert code == 2 and "--recompute own" in error and command(*arguments, "--recompute", "own")[0] == 0


def test_input_past_a_limit_is_refused_before_it_is_read(monkeypatch):
    monkeypatch.setattr("covercube.datafiles.source.open_file", None)
    Path("long.csv").write_text("x,y\n" + "1.5,a\n" * 1_000_001 + "2,NA\n")
    with pytest.raises(cc.InputError, match="1,000,001 observations"):
        cc.infer("x ~ y", "long.csv")
    with pytest.raises(cc.InputError, match="50,000 instruments"):
        cc.Study(model="iv", grid={"theta": 0, "n": 10**5}, settings={"k": 50_000}, replications=10)
    checked = []
    monkeypatch.setattr("covercube.study.resolve._require_values", lambda family, cell: checked.append(cell))
    with pytest.raises(cc.InputError, match="50 million"):
        small_study(grid={"theta": range(300), "n": range(10, 310)}, methods=None, ancillary={"edges": range(200)})
    assert len(checked) < 100
