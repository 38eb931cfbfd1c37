"""How many workers the client, the scheduler and the store can each keep busy, for each shape of study.

The client and a scheduler run as usual, with 1,000 threads whose tasks only sleep for as long as the work would take,
and then report it as a worker would. The store is timed apart, while one real worker writes.
"""

import asyncio
import itertools
import logging
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import psutil
from measuring import Row, stopwatch
from shapes import OWN_METHODS, many_cells, write_study

import covercube as cc
from covercube.api.running import run_on
from covercube.execution import block_task, computing, runner, storing, tasks
from covercube.execution.block_task import BlockReport
from covercube.execution.clusters import NO_DASHBOARD, NoCluster
from covercube.execution.pacing import Timing
from covercube.results.cells import TaskContext
from covercube.results.integrity import IntegrityRecord
from covercube.results.layouts import layout_for
from covercube.results.ledger import FinishedWork, Work
from covercube.results.spans import Span, split_at_multiples
from covercube.results.stored import StoredStudy
from covercube_storage.staging import StagedColumn, StagedSpan

DASK_WORKERS = 100
THREADS = 10
_TARGET = "≥ 1000"


class _Computed(Exception):
    """The blocks are done. There is nothing to summarise."""


def sleeping_block(
    cost: float, example: FinishedWork, context: TaskContext, works: Sequence[Work], deadline: float
) -> BlockReport:
    """Sleep `cost` for each replication, and report each piece of work with the example's checksums and references."""
    layout = context.stored.layout
    began = time.time()
    keys: dict[Any, str] = {}
    finished, staged = [], []
    for work in works:
        span = [(work.start, work.stop)]
        integrity = {}
        for column, own in example.integrity.items() if context.stored.keeps_replications else ():
            checksums = next(iter(own.checksums.values()))
            integrity[column] = IntegrityRecord(dict.fromkeys(split_at_multiples(span, layout.shard_length), checksums))
            for arrays in own.references.values():
                wanted = slice(work.stop - work.start)
                integrity[column].references[work.start] = {name: one[..., wanted] for name, one in arrays.items()}
            for part in _staged_parts(context.stored, work):
                key = keys.setdefault(
                    layout.shard_of(work.cell, part[0]), f"covercube-state/parcels/{os.urandom(12).hex()}"
                )
                staged.append(StagedColumn(work.cell, column, StagedSpan(key, 0, 0, *part)))
        finished.append(FinishedWork(work, traits=example.traits, integrity=integrity, tallies=example.tallies))
    count = sum(work.stop - work.start for work in works)
    time.sleep(max(began + count * cost - time.time(), 0))
    return BlockReport(finished, staged, [], Timing(count, count * cost))


def _staged_parts(stored: StoredStudy, work: Work) -> list[Span]:
    """Return the parts of a work that a worker would stage, as they do not fill their shard."""
    shards = split_at_multiples([(work.start, work.stop)], stored.layout.shard_length)
    partial_shards = [span for span in shards if not block_task.fills_shard(stored, work, span[0])]
    return split_at_multiples(partial_shards, stored.chunk)


def merge_nothing(context: TaskContext, staged: Sequence[StagedColumn]) -> list[StagedColumn]:
    return []


def join_nothing(context: TaskContext, staged: Sequence[StagedColumn]) -> list[StagedColumn]:
    """Report one span for each column of each cell, as joining leaves at best."""
    key = f"covercube-state/parcels/{os.urandom(12).hex()}"
    return list({one[:2]: one._replace(span=one.span._replace(key=key)) for one in staged}.values())


async def _serve(address: str) -> None:
    from distributed import Worker

    # No function of a user's runs here, so the threads need not take turns.
    tasks._hosting_users_code = lambda setup: nullcontext()
    options = {**NO_DASHBOARD, "host": "127.0.0.1", "silence_logs": logging.CRITICAL, "memory_limit": 0}
    workers = await asyncio.gather(*(Worker(address, nthreads=THREADS, **options) for _ in range(DASK_WORKERS)))
    await workers[0].finished()


@contextmanager
def _sleeping_cluster() -> Iterator[tuple[Any, psutil.Process]]:
    """Start a scheduler and the workers on loopback. Give a client, and the scheduler's process."""
    from distributed import Client

    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    address = f"tcp://127.0.0.1:{port}"
    environment = os.environ | {
        "PYTHONPATH": str(Path(__file__).parent),
        "DASK_LOGGING__DISTRIBUTED": "critical",
        "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
        "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s",
        "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "60s",
    }
    scheduler = [
        "-m",
        "dask",
        "scheduler",
        "--host=127.0.0.1",
        f"--port={port}",
        "--no-dashboard",
        "--dashboard-address=127.0.0.1:0",
    ]
    with ExitStack() as stack:
        started = [
            subprocess.Popen([sys.executable, *words], env=environment) for words in (scheduler, [__file__, address])
        ]
        for process in started:
            stack.callback(process.wait)
            stack.callback(process.kill)
        client = stack.enter_context(Client(address, timeout=60, set_as_default=False))
        client.wait_for_workers(DASK_WORKERS)
        yield client, psutil.Process(started[0].pid)


def _example(study: cc.Study) -> FinishedWork:
    """Really compute the start of a cell: enough for its references, or for tallies of the usual size."""
    spec = study._spec.loaded()
    with tempfile.TemporaryDirectory() as folder:
        stored = StoredStudy(folder, spec, layout_for(spec))
        work = Work(next(spec.indices()), 0, 32 if stored.keeps_replications else 10**6, tuple(stored.columns))
        return block_task.run_block(TaskContext(stored), [work], 60).finished[0]


def _on_sleeping_workers(
    name: str, study: cc.Study, cost: float, client: Any, scheduler: psutil.Process
) -> Iterator[Row]:
    block = partial(sleeping_block, cost, _example(study))
    block.__name__ = "sleeping_block"
    # When each block's result came, and how long it had slept.
    ends: list[tuple[float, float]] = []
    cpu: list[tuple[float, float]] = []
    record, compute = computing.Backlog._record_block, runner.compute

    def recording(backlog: computing.Backlog, report: BlockReport) -> None:
        ends.append((time.monotonic(), report.timing.seconds))
        record(backlog, report)

    def only_compute(*arguments: Any) -> None:
        cpu.append((time.process_time(), sum(scheduler.cpu_times()[:2])))
        compute(*arguments)
        cpu.append((time.process_time(), sum(scheduler.cpu_times()[:2])))
        raise _Computed

    with (
        tempfile.TemporaryDirectory(dir=".") as folder,
        mock.patch.object(computing, "run_block", block),
        mock.patch.object(computing.Backlog, "_record_block", recording),
        mock.patch.multiple(storing, merge_shard=merge_nothing, join_staging_files=join_nothing),
        mock.patch.multiple(runner, compute=only_compute, _require_disk_space=lambda runs: None),
        suppress(_Computed),
    ):
        cc.run(study, folder, client=client, quiet=True)
    when, slept = np.transpose(ends)
    of_client, of_scheduler = np.subtract(cpu[1], cpu[0])
    yield f"{name}: workers that the client can serve", slept.sum() / of_client, _TARGET
    yield "the scheduler", slept.sum() / of_scheduler, _TARGET
    yield "of 1,000, the mean number at work", slept.sum() / (when.max() - (when - slept).min()), ""


def _store_capacity(study: cc.Study, cost: float, block_size: int) -> float:
    """Divide the seconds of work by those for which one writer waits on this folder's disk, with blocks of 20 s."""
    with (
        tempfile.TemporaryDirectory(dir=".") as folder,
        stopwatch("covercube_storage.store.Store.put_all") as writing,
        stopwatch("covercube_storage.store.Store.get") as reading,
    ):
        compute = runner.compute
        spent = []

        def only_compute(*arguments: Any) -> None:
            spent.append(sum(itertools.chain(writing, reading)))
            compute(*arguments)
            spent.append(sum(itertools.chain(writing, reading)))
            raise _Computed

        with mock.patch.object(runner, "compute", only_compute), suppress(_Computed):
            run_on(NoCluster(), study, folder, block_size=block_size, quiet=True)
    return study._spec.cell_count * study.replications * cost / (spent[1] - spent[0])


def capacity() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder, _sleeping_cluster() as (client, scheduler):
        own = cc.Study.load(write_study(folder, OWN_METHODS))
        student = cc.Study.load("student_slope")
        large = student.replace(theta=range(60), replications=10**8)
        tallied = {"keep": "summary"}
        # The study, the seconds of a replication, and a small study of the same shape for the store.
        shapes = {
            "fits of 1 s": (own.replace(replications=600), 1.0, own.replace(theta=0, replications=600)),
            "cells of 2,000 at 5 ms": (own.replace(theta=range(600), levels=[0.95]), 0.005, own.replace(theta=0)),
            "large cells at 7 µs": (large, 7e-6, student.replace(replications=2**21)),
            "the same, keep summary": (large.replace(**tallied), 7e-6, student.replace(replications=2**21, **tallied)),
            "cells of 100 at 20 µs": (many_cells(300, ["wald", "r"]), 2e-5, many_cells(50, ["wald", "r"])),
        }  # fmt: skip
        for name, (study, cost, small) in shapes.items():
            yield from _on_sleeping_workers(name, study, cost, client, scheduler)
            yield "the store", _store_capacity(small, cost, round(20 / cost)), _TARGET


if __name__ == "__main__":
    asyncio.run(_serve(sys.argv[1]))
