"""The computing stage: the missing blocks of some folders go out to the workers, and come back to their ledgers."""

import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from tqdm import tqdm

from covercube.errors import listing, notify
from covercube.execution.blocks import BlockQueue
from covercube.execution.fanout import FanOut, Task
from covercube.execution.storing import ReadyShards, StoredBlock, merge_shard, store_block
from covercube.execution.tasks import TaskSetup
from covercube.results import draws
from covercube.results.ledger import Ledger
from covercube.study.variables import FIT
from covercube_storage.errors import Failed
from covercube_storage.lock import Lock

_BAR = "{percentage:3.0f}% |{bar:30}| {n_fmt} of {total_fmt}, {elapsed} spent, {remaining} left"


class Backlog:
    """What one folder lacks. `warned` has the methods of the generator that the user has been warned of."""

    def __init__(self, ledger: Ledger, setup: TaskSetup, lock: Lock, block_size: int | None, warned: set[str]) -> None:
        self.ledger = ledger
        self.setup = setup
        self.lock = lock
        self.works = list(ledger.all_missing())
        self.blocks = BlockQueue(self.works, ledger.stored.chunk, block_size)
        self._ready = ReadyShards(ledger)
        self._warned = warned

    def next_task(self, workers: int) -> Task | None:
        if shard := self._ready.take():
            return merge_shard, shard
        block = self.blocks.take(workers)
        return (store_block, block, 2 * self.blocks.seconds(workers)) if block else None

    def take_in(self, task: Task, result: Any, workers: int) -> int:
        """Returns the number of replications that the task finished."""
        function, subject, *_ = task
        if function is merge_shard:
            self.ledger.mark_merged(subject.cell, subject.number)
            return 0
        if differing := sorted(set(result.other_draws) - self._warned):
            versions = self.ledger.stored.versions("numpy") or [np.__version__]
            notify(draws.warning("a worker's NumPy", differing, versions))
            self._warned.update(differing)
        count = self._record(result, workers)
        self._ready.look_at({finished.work.cell for finished in result.block.finished})
        return count

    def _record(self, result: StoredBlock, workers: int) -> int:
        block = result.block
        stored = self.ledger.stored
        if block.environment not in stored.environments:
            stored.environments = sorted([*stored.environments, block.environment])
            stored.save()
        # Parts first: an interrupt in between must not leave work on record without the parcel that holds it.
        for staged_column in result.staged_columns:
            self.ledger.add_staged(staged_column)
        for finished in block.finished:
            self.ledger.add(finished)
        count = sum(finished.work.stop - finished.work.start for finished in block.finished)
        self.blocks.learn(count, block.seconds, block.left, workers)
        return count


def compute(backlogs: Sequence[Backlog], fan_out: FanOut, quiet: bool) -> None:
    """The folders are taken in order. A worker that the first cannot keep busy starts on the next."""
    total = sum(backlog.blocks.left for backlog in backlogs)
    if not quiet:
        notify(_describe(backlogs) if total else "Every replication is stored already. Summarising.")
    if not total:
        return
    by_token = {backlog.setup.token: backlog for backlog in backlogs}

    def next_task() -> tuple[TaskSetup, Task] | None:
        for backlog in backlogs:
            if task := backlog.next_task(fan_out.workers):
                return backlog.setup, task
        return None

    interval = 0.2 if sys.stderr.isatty() else 10
    with tqdm(
        total=total, disable=quiet, unit_scale=True, bar_format=_BAR, mininterval=interval, maxinterval=60, miniters=0
    ) as bar:
        try:
            for done in fan_out.run(next_task):
                for backlog in backlogs:
                    backlog.lock.require()
                bar.update(by_token[done.setup.token].take_in(done.task, done.result, fan_out.workers) if done else 0)
                for backlog in backlogs:
                    backlog.ledger.flush()
        except BaseException:
            for backlog in backlogs:
                with suppress(Failed):
                    backlog.lock.require()
                    backlog.ledger.flush(force=True)
            raise
    for backlog in backlogs:
        backlog.ledger.flush(force=True)


def _describe(backlogs: Sequence[Backlog]) -> str:
    works = [work for backlog in backlogs for work in backlog.works]
    added = [work for work in works if FIT not in work.columns]
    old = sum(work.stop - work.start for work in added)
    new = sum(work.stop - work.start for work in works) - old
    parts = []
    if new:
        folders = [backlog.ledger.stored for backlog in backlogs]
        wanted = sum(stored.count(cell) for stored in folders for cell in stored.spec.indices())
        parts.append(f"{new:,} of {wanted:,} replications")
    if added:
        methods = sorted({name for work in added for name in work.columns})
        parts.append(f"{listing(methods)} for {old:,} stored replications")
    return f"Computing {', and '.join(parts)}."
