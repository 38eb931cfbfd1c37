"""The share of a run's CPU time that is not spent simulating, fitting and judging.

It includes the trial before the run, the figure, and importing what those need. Each run has a process of its own.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any
from unittest import mock

from measuring import Row

import covercube as cc
from covercube.execution import block_task


def overhead() -> Iterator[Row]:
    cc.check("student_slope")
    for way, title in (
        ("default", "`student_slope`, 3 million: % of CPU time outside the statistics"),
        ("dask", "on a Dask client"),
    ):
        printed = subprocess.check_output(
            [sys.executable, __file__, way], env=os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        )
        yield title, float(printed), "≤ 15"


def _cpu_seconds() -> float:
    """Of this process, and of its children that have ended."""
    return sum(os.times()[:4])


def _percentage(on_dask: bool) -> float:
    """A worker is a fork or a thread of this process, so that its statistics can be timed in the run itself."""
    study = cc.Study.load("student_slope").replace(replications=3_000_000)
    compute = block_task.compute
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "seconds")

        def timed(*arguments: Any) -> Any:
            began = time.thread_time()
            results = compute(*arguments)
            with log.open("a") as file:
                print(time.thread_time() - began, file=file)
            return results

        began = _cpu_seconds()
        with mock.patch.object(block_task, "compute", timed), _client() if on_dask else nullcontext() as client:
            cc.run(study, f"{folder}/out", client=client, quiet=True)
        return 100 * (1 - sum(map(float, log.read_text().split())) / (_cpu_seconds() - began))


def _client() -> Any:
    from distributed import Client

    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    return Client(processes=False, n_workers=1, threads_per_worker=1, **loopback)


if __name__ == "__main__":
    print(_percentage(sys.argv[1] == "dask"))
