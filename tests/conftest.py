import gc
import logging
import os
import tempfile

# As in the command line: idle BLAS threads would spin on the other test process's core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import hypothesis
import matplotlib
import pytest

import covercube as cc
from covercube.execution import block_task
from covercube_storage.layout import Layout

gc.set_threshold(200_000)
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
# The files that tests run are not to be remembered as the user's own.
_STATE = tempfile.TemporaryDirectory()
os.environ["XDG_STATE_HOME"] = _STATE.name
matplotlib.use("agg")
hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session")
def client(tmp_path_factory):
    """One worker thread in this process, which starts faster than processes and sees patched functions."""
    from distributed import Client

    options = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with Client(
        processes=False, n_workers=1, threads_per_worker=1, host="127.0.0.1", protocol="tcp://", set_as_default=False,
        dashboard_address="127.0.0.1:0", scheduler_kwargs=options, silence_logs=logging.CRITICAL, memory_limit=0,
        local_directory=str(tmp_path_factory.mktemp("dask")),
    ) as running:  # fmt: skip
        yield running


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _without_figure_or_flushing(monkeypatch):
    """Each takes longer than a small study. A run in a process of its own has both."""
    monkeypatch.setattr("covercube.api.running.coverage_figure", lambda cube: b"no figure")
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


@pytest.fixture
def run(client):
    return lambda study, out=None, **options: cc.run(study, out, client=client, **options)


@pytest.fixture
def computed(monkeypatch):
    """The (theta, replications, methods) of all that the worker computes."""
    calls, compute = [], block_task.compute

    def spy(spec, design, rows, methods):
        calls.append((design.cell.theta, rows, tuple(methods)))
        return compute(spec, design, rows, methods)

    monkeypatch.setattr(block_task, "compute", spy)
    return calls


@pytest.fixture
def fixed_layout(monkeypatch):
    """A function after which every study has the given layout."""

    def fix(layout):
        for module in ("execution.planning", "results.recutting"):
            monkeypatch.setattr(f"covercube.{module}.layout_for", lambda spec: layout)

    return fix


@pytest.fixture
def file_for_each_cell(fixed_layout):
    """On a grid of two axes, each cell, method and level has files of its own."""
    fixed_layout(Layout(512, 2, (1, 1)))


@pytest.fixture
def command(capsys):
    """The command line in this process: its exit status, standard output and standard error."""
    from covercube.cli import main

    def call(*arguments):
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return call


@pytest.fixture
def processes(tmp_path):
    from services import Processes

    with Processes(tmp_path / "processes") as started:
        yield started
