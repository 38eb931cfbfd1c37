"""A user's function that starts processes, never returns, ends its worker, or warns beside another thread."""

import json
import logging
import os
import sys
import time
import warnings
from pathlib import Path

import psutil
import pytest

import covercube as cc
from covercube.execution import watchdog
from covercube.plugins.call_tracking import pending_calls, tracking_calls
from services import family, free_port, is_gone
from support import COVERCUBE, covercube, simulate, small_study, wait_until

STARTERS = """
import concurrent.futures, multiprocessing, os, subprocess, sys, time
import joblib

def half(number):
    return number / 2

def with_fork_or_default(sample):
    with multiprocessing.Pool(2) as pool:
        # Leaving the block must end a process that is busy.
        pool.apply_async(time.sleep, [600])
        return pool.apply(half, [1])

def with_spawn(sample):
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(half, 1).result()

def with_joblib(sample):
    pids = joblib.Parallel(2)(joblib.delayed(os.getpid)() for _ in range(2))
    record(*pids)
    return 0.0 if os.getpid() in pids else 0.5

def with_input(sample):
    program = "import sys; sys.stdin.read(); print(0.5)"
    return float(subprocess.check_output([sys.executable, "-c", program]))

def leaves_one(sample):
    program = "import signal, time; signal.signal(signal.SIGTERM, signal.SIG_IGN); time.sleep(600)"
    record(subprocess.Popen([sys.executable, "-c", program]).pid)
    return 0.5

def record(*pids):
    with open(os.path.join(os.path.dirname(__file__), "pids"), "a") as file:
        print(*pids, file=file)
"""
POOLS = ["with_fork_or_default", "with_spawn", "with_joblib"]
TROUBLE = """
def is_chosen(sample):
    return sample.value == 1 and sample.estimate == {estimate!r}

def fatal(sample):
    if is_chosen(sample):
        leaves_one(sample)
        os._exit(1)
    return 0.5

def stuck(sample):
    if is_chosen(sample):
        record(os.getpid())
        leaves_one(sample)
        # Compiled code that holds the interpreter's lock, so no other thread of the worker can run.
        sum(range(10**15))
    return 0.5
"""


def write_study(*methods, **changes):
    """Its troubled methods choose replication 7 at theta = 1."""
    fit, _ = simulate(small_study(grid={"theta": 1, "n": 50}))
    Path("mine.py").write_text(STARTERS + TROUBLE.format(estimate=float(fit["estimate"][7])))
    study = small_study(methods=[f"mine.py:{name}" for name in methods], levels=[0.95], **changes)
    Path("study.toml").write_text(study.to_toml())


def recorded():
    return list(map(int, Path("pids").read_text().split())) if Path("pids").exists() else []


def survivors():
    return [pid for pid in recorded() if psutil.pid_exists(pid) and not is_gone(psutil.Process(pid))]


@pytest.fixture(autouse=True)
def _leave_nothing(_in_empty_folder):
    yield
    for pid in survivors():
        psutil.Process(pid).kill()


def remote(processes, nanny, **scheduler_environment):
    """The address of a scheduler, and its worker. With its own temporary folder, that is as if on another machine."""
    processes.scheduler(port := free_port(), **scheduler_environment)
    address = f"tcp://127.0.0.1:{port}"
    Path("elsewhere").mkdir()
    return address, processes.worker("worker", address, nanny=nanny, TMPDIR=os.path.abspath("elsewhere"))


def assert_all_answered(folder):
    cube = cc.open(folder)
    assert (cube.marginal_coverage == 1).all() and (cube.marginal_failure_rate == 0).all(), cc.show(cube)


@pytest.mark.slow
def test_local_method_may_start_processes_and_none_is_left():
    write_study(*POOLS, "with_input", "leaves_one", replications=1, grid={"theta": 0, "n": 50})
    result = covercube("run", "study.toml", "--out", "out", "--workers", 1)
    assert result.returncode == 0 and "leak" not in result.stderr, result.stderr
    assert_all_answered("out")
    assert len(recorded()) == 3
    wait_until(lambda: not survivors(), 15)


@pytest.mark.slow
def test_method_under_a_nanny_may_start_processes_and_is_named_when_stuck(processes, monkeypatch):
    address, nanny = remote(processes, nanny=True)
    write_study(*POOLS, replications=1, grid={"theta": 0, "n": 50})
    cc.run("study.toml", "out", scheduler=address)
    assert_all_answered("out")

    def stop(message):
        raise InterruptedError(message)

    monkeypatch.setattr(watchdog, "_LOOK_SECONDS", 0.5)
    monkeypatch.setattr(watchdog, "_LONG_CALL_SECONDS", 1.0)
    monkeypatch.setattr(watchdog, "_ANSWER_SECONDS", 1.0)
    monkeypatch.setattr(watchdog, "notify", stop)
    write_study("stuck")
    with pytest.raises(InterruptedError, match='in the method "stuck", on replication 7 at theta=1,n=50'):
        cc.run("study.toml", "stuck", scheduler=address)
    assert len(survivors()) >= 3
    # On Windows, a worker that is stuck in compiled code does not notice the end of its nanny.
    if sys.platform != "win32":
        nanny.kill()
        wait_until(lambda: not survivors(), 15)


@pytest.mark.slow
def test_method_may_end_a_pool_in_a_worker_without_a_nanny(processes):
    address, _ = remote(processes, nanny=False)
    write_study("with_fork_or_default", replications=1, grid={"theta": 0, "n": 50})
    assert covercube("run", "study.toml", "--out", "out", "--scheduler", address).returncode == 0
    assert_all_answered("out")


@pytest.mark.slow
def test_method_that_ends_its_worker_is_named_and_leaves_no_orphan():
    write_study("fatal")
    result = covercube("run", "study.toml", "--workers", 1)
    assert result.returncode == 1, result.stderr
    assert '3 of them died in the method "fatal", on replication 7 at theta=1,n=50.' in result.stderr
    assert len(recorded()) == 3
    wait_until(lambda: not survivors(), 15)


@pytest.mark.slow
def test_method_that_ends_its_worker_under_a_nanny_is_named_and_leaves_no_orphan(processes):
    address, _ = remote(processes, nanny=True, DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES="0")
    write_study("fatal")
    with pytest.raises(cc.RunError, match='in the method "fatal", on replication 7 at theta=1,n=50'):
        cc.run("study.toml", "out", scheduler=address)
    assert recorded()
    wait_until(lambda: not survivors(), 15)


@pytest.mark.slow
def test_stuck_worker_and_its_child_end_with_a_killed_run(processes):
    write_study("stuck")
    client = processes.start("client", [*COVERCUBE, "run", "study.toml", "--workers", 1], cwd=".")
    wait_until(lambda: len(recorded()) == 2)
    members = family(client)
    client.kill()
    wait_until(lambda: all(map(is_gone, members)) and not survivors(), 15)


def test_long_call_is_named_once_and_waited_for(run, monkeypatch):
    def slow(sample):
        while sample.value == 1 and not os.path.exists("told"):
            time.sleep(0.01)
        return 0.5

    def tell(message):
        messages.append(message)
        Path("told").touch()

    messages = []
    monkeypatch.setattr(watchdog, "_LOOK_SECONDS", 0.1)
    monkeypatch.setattr(watchdog, "_LONG_CALL_SECONDS", 0.5)
    monkeypatch.setattr(watchdog, "notify", tell)
    run(small_study(methods=[slow]), "out")
    assert len(messages) == 1 and 'the method "slow", on replication 0 at theta=1,n=50.' in messages[0]
    assert_all_answered("out")


def test_every_kind_of_function_is_marked_while_it_runs():
    def note():
        with open("seen", "a") as file:
            print(*(f"{call.function}, {call.place}" for call in pending_calls(".", "run")), file=file)
        return 0.5

    def simulator(rng):
        return note()

    def plain(sample):
        return note()

    @cc.vectorised
    def together(sample):
        return [note()] * len(sample.data)

    model = cc.Model(family="custom", simulate=simulator, estimate=plain)
    study = cc.Study(model=model, methods=[together], ancillary={"name": plain}, grid={"theta": 0}, replications=2)
    with tracking_calls(".", "run"):
        simulate(study)
        assert pending_calls(".", "run") == []
    assert {
        "the simulator, replication 255",
        "the estimator, replication 3",
        "the ancillary, replication 1",
        'the method "together", replications 0 to 255',
    } <= set(Path("seen").read_text().splitlines())
    assert not list(Path().glob("*.mark"))


@pytest.mark.slow
def test_warnings_are_counted_exactly_by_a_worker_with_two_threads(monkeypatch, tmp_path):
    from distributed import Client

    def warns_at_zero(sample):
        time.sleep(0.0002)
        if sample.value == 0:
            warnings.warn("at zero", stacklevel=1)
        else:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                time.sleep(0.0002)
        return 0.5

    loopback = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with Client(
        processes=False, n_workers=1, threads_per_worker=2, host="127.0.0.1", protocol="tcp://", set_as_default=False,
        dashboard_address="127.0.0.1:0", scheduler_kwargs=loopback, silence_logs=logging.CRITICAL, memory_limit=0,
        local_directory=str(tmp_path / "dask"),
    ) as client:  # fmt: skip
        cube = cc.run(small_study(methods=[warns_at_zero]), "out", client=client, block_size=1)
    notes = json.loads(cube.attrs["notes"])
    assert [(note["at"]["theta"], note["count"], note["replication"]) for note in notes] == [(0, 300, 0)]
