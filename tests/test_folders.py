"""Results folders on the disks that people have: with litter, passing errors, power cuts and no links."""

import errno
import os
import shlex
import shutil
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import covercube as cc
from covercube.execution import block_task
from covercube.results.growth import same_study
from covercube.results.recovery import restore_manifest
from covercube.results.stored import StoredStudy
from covercube_storage import disk
from covercube_storage.errors import Failed, Refused
from covercube_storage.folder import MANIFESTS, Folder
from covercube_storage.store import Store
from disks import need_mounts
from services import need
from support import COVERCUBE, assert_same_results, small_study, snapshot


def test_stray_files_are_neither_read_nor_deleted(run):
    Path("out/covercube-state/lock").mkdir(parents=True)
    for name in (".DS_Store", "._notes", "desktop.ini", "covercube-state/lock/.DS_Store"):
        Path("out", name).write_text("litter")
    first = run(small_study(), "out")
    strays = [
        folder / name
        for folder in (Path("out"), *(path for path in Path("out").rglob("*") if path.is_dir()))
        for name in (".DS_Store", "._zarr.json", "c.0.0.0.0 2", "c.txt", "0-0 (conflicted copy)", "²")
    ]
    for path in strays:
        path.write_text("litter")
    assert cc.open("out").equals(first) and cc.verify("out") == [] and cc.status("out").complete
    run(small_study(replications=400), "out", recompute=["r"])
    run(small_study(replications=400), "clean")
    assert_same_results("out", "clean")
    assert all(path.exists() for path in strays)


@pytest.mark.parametrize("pause", [0, 0.01], ids=["quick disk", "slow disk"])
def test_one_of_many_runs_that_start_together_takes_the_lock_without_a_link(pause, monkeypatch):
    def write_slowly(path, content):
        """A rival that comes in this pause finds the lock's file empty."""
        with open(path, "xb") as file:
            time.sleep(pause)
            file.write(content)

    monkeypatch.delattr(os, "link")
    monkeypatch.setattr("covercube_storage.disk._write_new", write_slowly)
    together = threading.Barrier(8)

    def take(folder):
        lock = Folder(folder).lock()
        together.wait()
        try:
            return lock.__enter__()
        except Refused:
            return None

    counts = []
    with ThreadPoolExecutor(8) as pool:
        for number in range(10):
            held = list(filter(None, pool.map(take, [f"out-{number}"] * 8)))
            counts.append(len(held))
            for lock in held:
                lock.__exit__()
    assert counts == [1] * 10


def test_every_kind_of_access_survives_a_stale_handle(run, monkeypatch):
    run(small_study(replications=400), "clean")
    run(small_study(), "out")
    failed = set()

    def stale_once(name, action):
        def attempt(path, *arguments, **keywords):
            # The number in a draft's name is new in each attempt.
            access = (name, str(path).partition("#")[0], str(arguments[:1]))
            if str(path).startswith(os.path.abspath("out")) and access not in failed:
                failed.add(access)
                raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))
            return action(path, *arguments, **keywords)

        return attempt

    with monkeypatch.context() as patch:
        patch.setattr(disk, "_PAUSES", [0] * 200)
        patch.setattr(disk, "open", stale_once("open", open), raising=False)
        for name in ("replace", "unlink", "scandir"):
            patch.setattr(os, name, stale_once(name, getattr(os, name)))
        run(small_study(replications=400), "out")
    assert {name for name, path, _ in failed if "lock" in Path(path).parts} >= {"open", "unlink", "scandir"}
    assert snapshot("out") == snapshot("clean")


def test_error_that_does_not_pass_is_named_and_leaves_the_old_file(monkeypatch):
    def broken(descriptor):
        raise OSError(errno.EIO, "Input/output error")

    Store("out").put("file", b"old")
    monkeypatch.setattr(disk, "_PAUSES", [0, 0])
    monkeypatch.setattr(os, "fsync", broken)
    with pytest.raises(Failed, match=r"cannot write file: .*Input/output error"):
        Store("out").put("file", b"new")
    assert snapshot("out") == {"file": b"old"}


def in_own_mounts(script):
    need_mounts()
    result = subprocess.run(
        ["unshare", "--mount", "sh", "-ec", script], capture_output=True, text=True, timeout=300, check=False
    )
    assert result.returncode == 0, result.stderr
    return result


def command_line(*words):
    return shlex.join(map(str, [*COVERCUBE, *words]))


def need_loop_devices():
    if not Path("/dev/loop-control").exists():
        pytest.skip("needs loop devices")


@pytest.mark.service
def test_power_cut_loses_nothing_that_was_recorded():
    """A copy of a mounted disk's image has only what has reached the device. The names are made to reach it."""
    need("mkfs.ext4")
    need_loop_devices()
    run = command_line("run", "student_slope", "--replications", 300_000, "--workers", 1, "--out", "disk/out")
    in_own_mounts(f"""truncate -s 100M image; mkfs.ext4 -q image; mkdir disk; mount -o loop,noauto_da_alloc image disk
        setsid {run} --block-size 8192 & job=$!
        until [ -e disk/out/covercube-state/cells/*/0-0 ]; do kill -0 $job; sleep 0.05; done
        kill -KILL -$job; wait $job || true
        touch disk/other; sync disk/other; cp image cut
        mkdir later; mount -o loop cut later; cp -r later/out out""")
    assert cc.verify("out") == [] and 0 < cc.status("out").done < 300_000


@pytest.mark.service
def test_exfat_holds_a_study_and_refuses_axes_that_differ_only_in_case(run):
    need("mkfs.exfat", "mount.exfat-fuse")
    need_loop_devices()
    Path("study.toml").write_text(small_study().to_toml())
    Path("twins.toml").write_text(small_study(grid={"theta": 0, "n": 50, "N": ["few", "many"]}).to_toml())
    result = in_own_mounts(f"""truncate -s 64M image; mkfs.exfat image; mkdir disk
        device=$(losetup --find --show image); trap 'umount disk; losetup --detach $device' EXIT
        mount.exfat-fuse $device disk
        {command_line("run", "study.toml", "--workers", 1, "--out", "disk/out")}; cp -r disk/out out
        ! {command_line("run", "twins.toml", "--workers", 1, "--out", "disk/twins")}; test ! -e disk/twins""")
    assert 'does not tell the axis "n" from "N"' in result.stderr
    run("study.toml", "local")
    assert_same_results("out", "local")


def lose_manifests(folder, harm=b""):
    for key in MANIFESTS:
        Path(folder, key).unlink() if harm is None else Path(folder, key).write_bytes(harm)


@pytest.mark.slow
@pytest.mark.parametrize(("keep", "harm"), [("replications", b""), ("summary", None)])
def test_lost_manifests_are_rebuilt_without_computing(keep, harm, run, client, command, computed):
    target = {"coverage_se": 0.012, "min": 100, "max": 700}
    run(small_study(keep=keep, grid={"theta": 1, "n": 50}), "out")
    cube = run(small_study(keep=keep, replications=target), "out", recompute=["r"])
    assert cube.replication_count.max() > 300
    before = snapshot("out")
    lose_manifests("out", harm)
    computed.clear()
    assert cc.verify("out") == list(MANIFESTS) and cc.open("out").equals(cube)
    assert "verify out --repair" in command("status", "out")[2]
    with pytest.raises(cc.RunError, match="verify out --repair"):
        run(small_study(keep=keep), "out")
    code, out, _ = command("verify", "out", "--repair", "--scheduler", client.scheduler.address)
    assert code == 0 and "Repaired" in out and not computed
    assert cc.open("out").equals(cube)
    assert {key for key, content in snapshot("out").items() if content != before[key]} <= {*MANIFESTS}


def within(sample, width):
    return sample.estimate - width, sample.estimate + width


def test_rebuilt_manifest_has_every_axis_in_the_order_in_which_it_grew(run):
    def study(given, n, level, methods):
        return small_study(grid={"theta": 0, "n": n}, ancillary={"given": [given]}, levels=[level], methods=methods)

    own = {"own": {"function": within, "width": 1}}
    run(study(0.5, 200, 0.95, own), "out")
    run(study(0, 50, 0.9, own | {"r": "r"}), "out")
    before = StoredStudy.require(Folder("out"))
    lose_manifests("out")
    restore_manifest(Folder("out"))
    assert same_study(StoredStudy.require(Folder("out")).spec, before.spec)


def test_edited_study_file_does_not_pass_for_the_lost_manifest(run, client):
    for keep in ("replications", "summary"):
        run(small_study(keep=keep), keep)
        lose_manifests(keep, b"\0" * 100)
        path = Path(keep, "study.toml")
        path.write_text(path.read_text().replace("seed = 3", "seed = 4"))
    assert cc.verify("replications", repair=True, client=client) == []
    assert "seed = 3" in Path("replications/study.toml").read_text()
    with pytest.raises(cc.RunError, match="seed is 3 there and 4 here"):
        cc.verify("summary", repair=True, client=client)


def stop(study, run, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(block_task, "compute", lambda *arguments: 1 / 0)
        run(study, "out")


def test_outdated_tallies_do_not_come_back_with_the_manifest(run, client, monkeypatch):
    other_bins = small_study(keep="summary", ancillary={"edges": [-1, 0.2, 1]})
    run(small_study(keep="summary"), "out")
    stop(other_bins, run, monkeypatch)
    shutil.rmtree("out/summary.zarr")
    lose_manifests("out")
    assert cc.verify("out", repair=True, client=client) == []
    assert cc.open("out").equals(run(other_bins, "fresh"))


def test_status_counts_what_a_stopped_growth_found_stored(run, monkeypatch):
    run(small_study(), "out")
    stop(small_study(methods=["wald", "r", "barndorff_nielsen"]), run, monkeypatch)
    progress = cc.status("out")
    assert (progress.done, progress.total, progress.complete) == (400, 600, False)
    assert progress.by_method == {"wald": 600, "r": 600, "barndorff_nielsen": 0}
    assert "wald 600 stored" in " ".join(str(progress).split())
