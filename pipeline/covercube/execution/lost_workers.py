"""Find why a cluster's workers have gone, and decide whether the run can go on.

Dask counts every lost worker against the tasks that it held. But a job that is pre-empted says nothing of its block. A
block is to blame only if its worker died alone, which shows when the worker's nanny starts another.
"""

import time
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from covercube.errors import RunError, notify
from covercube.execution.clusters import HOW_TO_RESUME, Cause, Cluster, WorkersDied, lost_worker_seconds

# A queue gives its reason once Dask's patience with a lost worker has run out, so the run waits a little longer.
_QUEUE_ANSWER_SECONDS = 5.0
# The first job may have spent its time on compiling, which the next finds done.
_MOST_JOBS_WITHOUT_PROGRESS = 2
# As many as Dask allows one task.
_MEMORY_KILLS_PER_WORKER = 4


class _Worker(NamedTuple):
    """A worker's name, its nanny's address if it has one, and when a poll first saw it."""

    name: str
    nanny: str | None
    first_seen: float


@dataclass
class _Loss:
    """A worker that has gone, with the keys of the tasks that it held."""

    address: str
    worker: _Worker
    tasks: Collection[str]
    when: float
    # None until it is known.
    cause: Cause | None = None
    job: str = ""


class LostWorkers:
    """Tracks the workers that one run has lost. A local cluster has no nannies and no jobs, and keeps its own count."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._present: dict[str, _Worker] = {}
        self._most_workers = 1
        self._losses: list[_Loss] = []
        # When a nanny killed a worker for its memory, and its address. A scheduler may remember some from before.
        self._earlier_kills: set[tuple[float, str]] | None = None
        self._kills: set[tuple[float, str]] = set()
        self._kills_at_progress = 0
        self._last_progress = float("-inf")

    def note_progress(self) -> None:
        """Record that a task has finished."""
        self._last_progress = time.monotonic()
        self._kills_at_progress = len(self._kills)

    def poll(self, addresses: Collection[str]) -> None:
        """Compare the workers that are there with those of the last poll, and look for the causes of any losses.

        Raise RunError if workers keep going before any block can finish.
        """
        now = time.monotonic()
        self._read_kills()
        unrecorded = self._killed_addresses() - {loss.address for loss in self._losses}
        for address in (self._present.keys() | unrecorded) - set(addresses):
            self._losses.append(self._loss_of(address, now))
        if set(addresses) - self._present.keys():
            for address, worker in self._cluster.ask("identity", n_workers=-1)["workers"].items():
                self._present.setdefault(address, _Worker(str(worker["name"]), worker["nanny"], now))
            self._most_workers = max(self._most_workers, len(self._present))
        for loss in self._losses:
            if loss.cause is None:
                self._find_cause(loss, now)
        self._require_progress()

    def causes(self, task: str) -> set[Cause] | None:
        """Return why the workers that held this task have gone, or None while one of the causes is not yet known."""
        causes = {loss.cause for loss in self._losses if task in loss.tasks}
        return None if None in causes else {cause for cause in causes if cause}

    def require_retryable(self, task: str, last_worker: str) -> None:
        """Raise RunError unless a task that Dask has given up deserves another try."""
        causes = self.causes(task) or set()
        if causes & {Cause.WALLTIME, Cause.STOPPED}:
            return
        if Cause.MEMORY in causes or last_worker in self._killed_addresses():
            raise self._out_of_memory("one block has had several workers in turn killed for using too much memory.")
        if causes != {Cause.UNKNOWN}:
            raise WorkersDied("one block has killed several workers in turn.")
        if self._last_progress > min(loss.when for loss in self._losses if task in loss.tasks):
            return
        raise RunError(
            "several workers in turn were stopped from outside, nanny and all, and no block has finished meanwhile. "
            f"If they are a queue's jobs, see their logs, and raise their walltime or their memory. {HOW_TO_RESUME}"
        )

    def _killed_addresses(self) -> set[str]:
        return {address for _, address in self._kills}

    def _read_kills(self) -> None:
        """Read from the scheduler's events which workers their nannies have killed for memory during this run."""
        kills = {(when, kill["worker"]) for when, kill in self._cluster.ask("events", topic="worker-restart-memory")}
        if self._earlier_kills is None:
            self._earlier_kills = kills
        kills = kills - self._earlier_kills
        if kills and not self._kills:
            notify("\nA worker was killed for using too much memory. Its block will be tried again.")
        self._kills |= kills

    def _loss_of(self, address: str, now: float) -> _Loss:
        """Describe a lost worker from the scheduler's events. It may have come and gone between two polls."""
        loss = _Loss(address, self._present.pop(address, _Worker("", None, now)), (), now)
        for _, event in self._cluster.ask("events", topic=address):
            if isinstance(event, dict) and event.get("action") == "remove-worker":
                loss.tasks = event["processing-tasks"]
                loss.cause = Cause.STOPPED if event.get("expected") else None
        return loss

    def _find_cause(self, loss: _Loss, now: float) -> None:
        """Set the cause of a loss if it can be told by now. A nanny that has started another worker shows a crash."""
        nanny = loss.worker.nanny
        if loss.address in self._killed_addresses():
            loss.cause = Cause.MEMORY
        elif nanny and any(worker.nanny == nanny for worker in self._present.values()):
            loss.cause = Cause.CRASH
        elif ended := self._cluster.ended_job(loss.worker.name, loss.worker.first_seen):
            loss.job = ended.job
            # Without a nanny, a crash ends the job too.
            loss.cause = Cause.CRASH if ended.cause is Cause.UNKNOWN and not nanny else ended.cause
        elif not nanny and not self._cluster.has_jobs:
            loss.cause = Cause.CRASH
        elif now - loss.when > lost_worker_seconds() + _QUEUE_ANSWER_SECONDS:
            loss.cause = Cause.UNKNOWN if nanny else Cause.CRASH

    def _require_progress(self) -> None:
        """Raise RunError if workers keep running out of memory or walltime while no task finishes."""
        if len(self._kills) - self._kills_at_progress >= _MEMORY_KILLS_PER_WORKER * self._most_workers:
            raise self._out_of_memory("workers keep being killed for using too much memory, and no block finishes.")
        wasted_jobs = {
            loss.job
            for loss in self._losses
            if loss.cause is Cause.WALLTIME and loss.tasks and loss.worker.first_seen > self._last_progress
        }
        if len(wasted_jobs) >= _MOST_JOBS_WITHOUT_PROGRESS:
            raise RunError(
                f"{len(wasted_jobs)} jobs have reached their walltime, and no block finished in all their time. Raise "
                f"the option walltime, as in --cluster-option walltime=04:00:00. {HOW_TO_RESUME}"
            )

    def _out_of_memory(self, what: str) -> RunError:
        return RunError(f"{what} {self._cluster.more_memory} {HOW_TO_RESUME}")
