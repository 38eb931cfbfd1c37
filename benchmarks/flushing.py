"""What flushing costs: each study is run in turn with and without fsync, in one process.

    uv run python benchmarks/flushing.py [FOLDER]

The cost is the further time spent writing, as a share of the run. Whole runs differ by more than that from noise.
FOLDER is on the disk to measure. It should not be a file system in memory, as /tmp often is.
"""

import os
import statistics
import sys
import tempfile
import time
from typing import Any
from unittest import mock

import covercube as cc
from covercube.api.running import run_on
from covercube.execution.clusters import NoCluster
from covercube_storage.place import Place

ROUNDS = 3


def studies() -> dict[str, cc.Study]:
    parabola = cc.Study.load("parabola")
    return {
        "parabola": parabola,
        "parabola, 1,000,000 in each cell": parabola.replace(replications=10**6),
        "parabola with sets, 10,000 in each cell": parabola.replace(sets=True, replications=10_000),
        "parabola, 200 cells of 1,000": parabola.replace(replications=1000, theta=[step / 100 for step in range(100)]),
        "student_slope, 300,000": cc.Study.load("student_slope").replace(replications=300_000),
    }


def seconds(study: cc.Study, parent: str) -> tuple[float, float]:
    """Of the whole run, and of its writing and deleting."""
    spent = []
    change = Place._change

    def timed(*arguments: Any) -> None:
        began = time.perf_counter()
        change(*arguments)
        spent.append(time.perf_counter() - began)

    with tempfile.TemporaryDirectory(dir=parent) as folder, mock.patch.object(Place, "_change", timed):
        began = time.perf_counter()
        run_on(NoCluster(), study, folder, quiet=True)
        return time.perf_counter() - began, sum(spent)


def main(parent: str = ".") -> None:
    for name, study in studies().items():
        seconds(study.replace(replications=10), parent)
        costs = []
        for _ in range(ROUNDS):
            whole, flushed = seconds(study, parent)
            with mock.patch.object(os, "fsync", lambda descriptor: None):
                _, unflushed = seconds(study, parent)
            costs.append((flushed - unflushed) / (whole - flushed + unflushed))
        print(
            f"{name}: {whole:.1f} s, of which {flushed:.2f} s writing. Flushing costs {statistics.median(costs):.1%} "
            f"({min(costs):.1%} to {max(costs):.1%})",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
