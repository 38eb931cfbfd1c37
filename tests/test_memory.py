"""Workers that run short of memory, or are ended from outside, on a scheduler of the user's own and on this machine."""

import sys
import threading
from pathlib import Path

import pytest

import covercube as cc
from covercube.execution import lost_workers, paused_workers
from services import free_port, kill
from support import covercube, small_study, wait_until

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGKILL")]
METHODS = """
import os, signal, time
import psutil

KEPT = []

def grows(sample):
    # To the size that the worker's environment names, and for good.
    if "GROW_TO" in os.environ and not KEPT:
        KEPT.append(b"x" * (int(float(os.environ["GROW_TO"])) - psutil.Process().memory_info().rss))
        open(os.path.join(os.path.dirname(__file__), "grown"), "w").close()
        time.sleep(1)
    return 0.5

def waits(sample):
    if "WAIT" in os.environ:
        open(os.path.join(os.path.dirname(__file__), "waiting"), "w").close()
        time.sleep(600)
    return 0.5

def killed(sample):
    os.kill(os.getpid(), signal.SIGKILL)
"""


def study_with(method):
    Path("mine.py").write_text(METHODS)
    grid = {"theta": [0, 1, 2, 3], "n": 50}
    Path("study.toml").write_text(small_study(methods=[f"mine.py:{method}"], grid=grid).to_toml())
    return "study.toml"


@pytest.fixture
def address(processes):
    processes.scheduler(port := free_port(), DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES="0")
    return f"tcp://127.0.0.1:{port}"


def test_paused_worker_stops_the_run_unless_another_can_take_its_blocks(address, processes, monkeypatch, capsys):
    monkeypatch.setattr(paused_workers, "_LONGEST_PAUSE_SECONDS", 1.0)
    processes.worker("small", address, more=["--memory-limit=700MB"], GROW_TO="600e6")
    with pytest.raises(cc.RunError, match=r"paused every worker for lack of memory.*--memory-limit"):
        cc.run(study_with("grows"), "out", scheduler=address)

    # Dask would take some of a paused worker's tasks away by itself, but never the last.
    monkeypatch.setattr(paused_workers, "_LONGEST_PAUSE_SECONDS", 8.0)
    Path("grown").unlink()
    processes.worker("second", address, more=["--memory-limit=700MB"], GROW_TO="600e6")
    wait_until(lambda: "Registered to" in processes.log("second"))

    def add_worker():
        wait_until(Path("grown").exists)
        processes.worker("large", address)

    (adding := threading.Thread(target=add_worker, daemon=True)).start()
    # In a stored folder the worker would grow during the recheck, and pause before it holds any block.
    cube = cc.run("study.toml", "new", scheduler=address)
    adding.join()
    assert "Others take its blocks" in capsys.readouterr().err and cube.marginal_failure_rate.max() == 0


def test_worker_that_its_nanny_kills_for_memory_is_named_as_such(address, processes, capsys):
    processes.worker("worker", address, nanny=True, more=["--memory-limit=600MB"], GROW_TO="650e6")
    with pytest.raises(cc.RunError, match=r"killed for using too much memory.*--memory-limit") as error:
        cc.run(study_with("grows"), "out", scheduler=address)
    assert "died in" not in str(error.value) + capsys.readouterr().err


def test_worker_that_is_ended_with_its_nanny_is_not_blamed_on_the_method(address, processes, monkeypatch):
    def end_job():
        wait_until(Path("waiting").exists)
        kill(job)

    monkeypatch.setattr(lost_workers, "lost_worker_seconds", lambda: 1.0)
    monkeypatch.setattr(lost_workers, "_QUEUE_ANSWER_SECONDS", 0.0)
    monkeypatch.setattr("covercube.execution.fanout._POLL_SECONDS", 0.0)
    job = processes.worker("job", address, nanny=True, WAIT="1")
    (ending := threading.Thread(target=end_job, daemon=True)).start()
    with pytest.raises(cc.RunError, match=r"stopped from outside.*walltime"):
        cc.run(study_with("waits"), "out", scheduler=address)
    ending.join()


def test_local_worker_that_the_system_kills_is_named_as_such():
    result = covercube("run", study_with("killed"), "--workers", 1)
    assert result.returncode == 1 and "when memory runs out. Use fewer workers" in result.stderr, result.stderr
