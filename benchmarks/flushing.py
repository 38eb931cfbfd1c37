"""What flushing costs: each study is run in turn with and without fsync, in one process.

The cost is the further time spent writing, as a share of the run. Whole runs differ by more than that from noise.
The disk is that of the current folder, since /tmp is often in memory.
"""

import os
import statistics
import tempfile
import time
from collections.abc import Iterator
from unittest import mock

from measuring import Row, parabola_study, stopwatch

import covercube as cc
from covercube.api.running import run_on
from covercube.execution.clusters import NoCluster

ROUNDS = 3


def studies() -> dict[str, cc.Study]:
    return {
        "parabola, 4 million in one cell": parabola_study(4 * 10**6),
        "parabola, 200 cells of 1,000": parabola_study(
            1000, methods=["wald", "r"], theta={"start": 0, "stop": 2, "num": 200}
        ),
        "`student_slope`, 300,000": cc.Study.load("student_slope").replace(replications=300_000),
    }


def seconds(study: cc.Study) -> tuple[float, float]:
    """Of the whole run, and of its writing and deleting."""
    with tempfile.TemporaryDirectory(dir=".") as folder, stopwatch("covercube_storage.store.Store._change") as spent:
        began = time.perf_counter()
        run_on(NoCluster(), study, folder, quiet=True)
        return time.perf_counter() - began, sum(spent)


def flushing() -> Iterator[Row]:
    for name, study in studies().items():
        seconds(study.replace(replications=10))
        costs = []
        for _ in range(ROUNDS):
            whole, flushed = seconds(study)
            with mock.patch.object(os, "fsync", lambda descriptor: None):
                _, unflushed = seconds(study)
            costs.append((flushed - unflushed) / (whole - flushed + unflushed))
        yield f"{name}: % that flushing adds", 100 * statistics.median(costs), "≤ 5"
