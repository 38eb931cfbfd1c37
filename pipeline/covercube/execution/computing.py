"""Send the missing blocks of some folders to the workers, and record the finished ones in their ledgers."""

import importlib
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from tqdm import tqdm

from covercube.errors import listing, notify
from covercube.execution.block_task import BlockReport, run_block
from covercube.execution.blocks import BlockQueue, deadline_seconds
from covercube.execution.fanout import FanOut, Task
from covercube.execution.storing import ShardQueue
from covercube.execution.tasks import TaskSetup
from covercube.results import draws
from covercube.results.ledger import Ledger
from covercube.study.variables import FIT
from covercube_storage.errors import Failed
from covercube_storage.lock import Lock

_BAR = "{percentage:3.0f}% |{bar:30}| {n:,} of {total:,}, {elapsed} spent, {remaining} left"
# The seconds between redrawing the bar: on a terminal; and in a log, at first and at most.
_ON_TERMINAL = 0.2
_FIRST_IN_LOG = 2.0
_LONGEST_IN_LOG = 10.0
# The summary and its figure need these, and the client has time to import them while the first blocks run.
_NEEDED_LATER = ("xarray", "dask.array", "matplotlib.figure")


class Backlog:
    """The tasks that one folder still needs: blocks to compute and shards to merge.

    `warned` has the generator's methods that the user has been told draw differently.
    """

    def __init__(self, ledger: Ledger, setup: TaskSetup, lock: Lock, block_size: int | None, warned: set[str]) -> None:
        self.ledger = ledger
        self.setup = setup
        self.lock = lock
        self.works = list(ledger.all_missing())
        self.blocks = BlockQueue(self.works, ledger.stored.spec, block_size)
        self._shards = ShardQueue(ledger, self.works)
        self._warned = warned
        # The replications that this run has finished.
        self.finished = 0
        # An interrupt can leave the ledger with half a result, and it must then not be saved.
        self._is_recording = False

    def next_task(self, workers: int, seconds: float) -> Task | None:
        """Return a shard's task, or else a block of about so many seconds, or None if there is neither for now."""
        if task := self._shards.take():
            return task
        block = self.blocks.take(workers, seconds)
        return (run_block, block, deadline_seconds(seconds)) if block else None

    def record_result(self, task: Task, result: Any) -> int:
        """Enter a task's result in the ledger, and return the number of replications that it finished."""
        function, subject, *_ = task
        self._is_recording = True
        if function is run_block:
            self._record_block(result)
        else:
            self.ledger.replace_staged(subject, result)
            self._shards.add_result(subject, result)
        self._is_recording = False
        return result.timing.replications if function is run_block else 0

    def _record_block(self, block: BlockReport) -> None:
        stored = self.ledger.stored
        if differing := sorted(set(block.other_draws) - self._warned):
            notify(draws.warning("a worker's NumPy", differing, stored.versions("numpy") or [np.__version__]))
            self._warned.update(differing)
        if block.environment not in stored.environments:
            stored.environments = sorted([*stored.environments, block.environment])
            stored.save()
        for finished in block.finished:
            self.ledger.add(finished)
        self.ledger.add_staged(block.staged)
        self._shards.add_block([finished.work for finished in block.finished], block.staged)
        self.blocks.adapt(block.timing, block.left)
        self.finished += block.timing.replications

    def save_what_is_finished(self) -> None:
        """Save the ledger of a run that is ending early, if that can be done."""
        if not self._is_recording:
            with suppress(Failed):
                self.lock.require()
                self.ledger.flush(force=True)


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
            if task := backlog.next_task(fan_out.workers, fan_out.block_seconds):
                return backlog.setup, task
        return None

    is_terminal = sys.stderr.isatty()

    def share_done() -> float:
        return sum(backlog.finished for backlog in backlogs) / total

    # Blocks arrive in bursts, so the time left goes by the mean speed and not by the latest.
    with tqdm(total=total, disable=quiet, bar_format=_BAR, maxinterval=60, miniters=0, smoothing=0) as bar:
        try:
            for done in fan_out.run(next_task, share_done):
                for backlog in backlogs:
                    backlog.lock.require()
                count = by_token[done.setup.token].record_result(done.task, done.result) if done else 0
                in_log = min(max(_FIRST_IN_LOG, bar.format_dict["elapsed"] / 4), _LONGEST_IN_LOG)
                bar.mininterval = _ON_TERMINAL if is_terminal else in_log
                bar.update(count)
                if not (done or fan_out.has_threads):
                    for name in _NEEDED_LATER:
                        importlib.import_module(name)
                for backlog in backlogs:
                    backlog.ledger.flush()
        except BaseException:
            for backlog in backlogs:
                backlog.save_what_is_finished()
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
