"""Keep a bounded window of tasks on a Dask cluster, so that the client's memory is flat in the study's size."""

import asyncio
import math
import platform
import queue
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future
from dataclasses import replace
from typing import Any, NamedTuple

from covercube.errors import InputError, RunError, notify
from covercube.execution.clusters import GO_ON, Cluster, WorkersDied
from covercube.execution.stalls import Stalls
from covercube.execution.tasks import Job, perform, sees_folder, unseen_folder
from covercube.execution.versions import require_on_scheduler, require_on_workers
from covercube_storage.lock import Lock

_TICK = 0.2
_ROLL_CALL = 2.0
_PATIENCE = 30.0


# A function, and its arguments after the study.
Task = tuple[Any, ...]


class Done(NamedTuple):
    job: Job
    task: Task
    result: Any


class _Submitted(NamedTuple):
    job: Job
    task: Task
    remote: Any
    when: float


async def _relay(remote: Any, local: Future[Any]) -> None:
    """On the client's event loop: pass a task's outcome on to a future that another thread can wait for."""
    try:
        result = await remote
    except BaseException as error:  # Cancellation is no Exception, and must reach the waiting thread too.
        local.set_exception(error)
    else:
        local.set_result(result)


class FanOut:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._client = cluster.client
        self.workers = cluster.expected
        self._watcher = uuid.uuid4().hex
        self._counted = 0.0
        self._waiting = False
        self._has_checked_workers = cluster.is_local

    def require_version(self) -> None:
        """Ask the workers that are there. If there are none, the first are asked as they come.

        Any that join after those are checked by their first task.
        """
        if not self._cluster.is_local:
            require_on_scheduler(self._client)
            self._has_checked_workers = require_on_workers(self._client) > 0

    def _check_first_workers(self) -> Iterator[None]:
        """A worker without covercube would die of a real task. An adaptive cluster starts none until it has a task."""
        greeting = self._client.submit(platform.python_version, pure=False)
        while not greeting.done():
            self._watch()
            time.sleep(_TICK)
            yield None
        require_on_workers(self._client)
        self._has_checked_workers = True

    def require_folder(self, url: str, lock: Lock) -> None:
        if self._cluster.is_local:
            return
        for worker, seen in self._client.run(sees_folder, url, lock.key, lock.token, on_error="ignore").items():
            if not seen:
                raise InputError(unseen_folder(worker, url))

    def run(
        self, next_task: Callable[[], tuple[Job, Task] | None], most_at_once: float = math.inf
    ) -> Iterator[Done | None]:
        """Yield each task with its result as it comes, and None at each tick while there is none.

        `next_task` gives None if there is nothing to start for now.
        """
        if self._client is None:
            while taken := next_task():
                job, task = taken
                yield Done(job, task, perform(self._watched(job), *task))
            return
        stalls = Stalls(self._cluster, self._watcher)
        pending: dict[Future[Any], _Submitted] = {}
        arrived: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        try:
            if not self._has_checked_workers:
                yield from self._check_first_workers()
            while True:
                self._watch()
                while len(pending) < min(2 * self.workers, most_at_once) and (taken := next_task()):
                    job, task = taken
                    remote = self._client.submit(
                        perform, self._watched(job), *task, key=f"{task[0].__name__}-{uuid.uuid4().hex}", pure=False
                    )
                    local: Future[Any] = Future()
                    self._client.loop.add_callback(_relay, remote, local)
                    pending[local] = _Submitted(job, task, remote, time.monotonic())
                    local.add_done_callback(arrived.put)
                if not pending:
                    return
                stalls.watch(oldest_task=next(iter(pending.values())).when)
                try:
                    local = arrived.get(timeout=_TICK)
                except queue.Empty:
                    yield None
                else:
                    submitted = pending.pop(local)
                    yield Done(submitted.job, submitted.task, self._result(local))
        except WorkersDied as error:
            advice = "Check the memory, and any method of your own for a crash or an exit."
            raise RunError(" ".join(filter(None, [str(error), stalls.last_words(), advice, GO_ON]))) from None
        except Exception as error:
            if self._client.status != "running" and not isinstance(error, InputError | RunError):
                raise RunError(f"the connection to the scheduler was lost. {GO_ON}") from None
            raise
        finally:
            for submitted in pending.values():
                submitted.remote.release()

    def run_all(
        self, job: Job, tasks: Iterable[Task], tick: Callable[[], None], most_at_once: float = math.inf
    ) -> Iterator[tuple[Task, Any]]:
        """As `run`, for tasks that are known beforehand. `tick` is called several times a second, and may raise."""
        waiting = ((job, task) for task in tasks)
        for done in self.run(lambda: next(waiting, None), most_at_once):
            tick()
            if done:
                yield done.task, done.result

    def _watched(self, job: Job) -> Job:
        return replace(job, scratch=self._cluster.scratch, watcher=self._watcher)

    @staticmethod
    def _result(local: Future[Any]) -> Any:
        from distributed import KilledWorker

        try:
            return local.result()
        except KilledWorker:
            raise WorkersDied("one block has killed several workers in turn.") from None
        except (CancelledError, asyncio.CancelledError):
            raise RunError(f"the scheduler was lost, or it cancelled the work. {GO_ON}") from None

    def _watch(self) -> None:
        self._cluster.watch()
        if self._client.status != "running":
            raise RunError(f"the connection to the scheduler was lost. {GO_ON}")
        if self._cluster.is_local or time.monotonic() - self._counted < _ROLL_CALL:
            return
        try:
            threads = sum(self._client.sync(self._client.scheduler.ncores, callback_timeout=_PATIENCE).values())
        except (OSError, TimeoutError):
            raise RunError(f"the scheduler has stopped answering. {GO_ON}") from None
        if not threads and not self._waiting:
            notify("The cluster has no workers. Waiting for one to join; Ctrl-C stops.")
        self.workers = max(threads, 1)
        self._counted = time.monotonic()
        self._waiting = not threads
