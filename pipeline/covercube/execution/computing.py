"""Send the missing blocks of some folders to the workers, and record the finished ones in their ledgers."""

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
    """The tasks that one folder still needs: blocks to compute and shards to merge.

    `warned` has the generator's methods that the user has been told draw differently.
    """

    def __init__(self, ledger: Ledger, setup: TaskSetup, lock: Lock, block_size: int | None, warned: set[str]) -> None:
        self.ledger = ledger
        self.setup = setup
        self.lock = lock
        self.works = list(ledger.all_missing())
        self.blocks = BlockQueue(self.works, ledger.stored.chunk, block_size)
        self._ready = ReadyShards(ledger)
        self._warned = warned

    def next_task(self, workers: int) -> Task | None:
        """Return a shard to merge, or else a block to compute, or None if there is neither for now."""
        if shard := self._ready.take():
            return merge_shard, shard
        block = self.blocks.take(workers)
        return (store_block, block, 2 * self.blocks.seconds(workers)) if block else None

    def record_result(self, task: Task, result: Any, workers: int) -> int:
        """Enter a task's result in the ledger, and return the number of replications that it finished."""
        function, subject, *_ = task
        if function is merge_shard:
            self.ledger.mark_merged(subject.cell, subject.number)
            return 0
        if differing := sorted(set(result.other_draws) - self._warned):
            versions = self.ledger.stored.versions("numpy") or [np.__version__]
            notify(draws.warning("a worker's NumPy", differing, versions))
            self._warned.update(differing)
        count = self._record(result, workers)
        self._ready.update({finished.work.cell for finished in result.block.finished})
        return count

    def _record(self, result: StoredBlock, workers: int) -> int:
        """Enter a finished block in the ledger, and return the number of its replications."""
        block = result.block
        stored = self.ledger.stored
        if block.environment not in stored.environments:
            stored.environments = sorted([*stored.environments, block.environment])
            stored.save()
        # Staged chunks come first, so that an interrupt cannot leave work on record without the file that holds it.
        for staged_column in result.staged_columns:
            self.ledger.add_staged(staged_column)
        for finished in block.finished:
            self.ledger.add(finished)
        count = sum(finished.work.stop - finished.work.start for finished in block.finished)
        self.blocks.adapt(count, block.seconds, block.left, workers)
        return count


def compute(backlogs: Sequence[Backlog], fan_out: FanOut, quiet: bool) -> None:
    """Run the tasks of all the backlogs, with a progress bar. Finished work is saved even if the run is stopped.

    The folders are taken in order. A worker that the first cannot keep busy starts on the next.
    """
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
                count = 0
                if done:
                    count = by_token[done.setup.token].record_result(done.task, done.result, fan_out.workers)
                bar.update(count)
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
    """Say how many replications are new, and which methods are added to stored ones."""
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
