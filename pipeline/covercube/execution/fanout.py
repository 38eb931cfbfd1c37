"""Keep a bounded window of tasks on a cluster, so that the client's memory is flat in the study's size."""

import asyncio
import math
import platform
import queue
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from covercube.errors import InputError, RunError, notify
from covercube.execution import blocks
from covercube.execution.clusters import HOW_TO_RESUME, Cluster, NoCluster, WorkersDied
from covercube.execution.lost_workers import LostWorkers
from covercube.execution.paused_workers import PausedWorkers
from covercube.execution.tasks import TaskSetup, perform, sees_folder, unseen_folder
from covercube.execution.versions import require_on_scheduler, require_on_workers
from covercube.execution.watchdog import Watchdog
from covercube.plugins.call_tracking import new_run_name, remove_stale_tracker_files
from covercube_storage.lock import Lock

_TICK_SECONDS = 0.2
_POLL_SECONDS = 2.0
# A block costs a thread little, and a run that is stopped waits for it.
_BLOCK_SECONDS_IN_THREAD = 0.5


# A function, and its arguments after the study.
Task = tuple[Any, ...]


class Done(NamedTuple):
    """A finished task with its result."""

    setup: TaskSetup
    task: Task
    result: Any


class _Submitted(NamedTuple):
    """A task that is on the cluster. `remote` is Dask's future for it, or None if the cluster's pool has it."""

    setup: TaskSetup
    task: Task
    remote: Any | None
    when: float

    def is_among(self, keys: set[str]) -> bool:
        return self.remote is not None and self.remote.key in keys


async def _relay_result(remote: Any, local: Future[Any]) -> None:
    """Pass a task's outcome on to a future that another thread can wait for. This runs on the client's event loop."""
    try:
        result = await remote
    except BaseException as error:  # Cancellation is no Exception, and must reach the waiting thread too.
        local.set_exception(error)
    else:
        local.set_result(result)


def _killed_worker(local: Future[Any]) -> Any | None:
    """Return Dask's KilledWorker error if the task was given up for losing too many workers, and else None."""
    if (error := local.exception()) is None:
        return None
    from distributed import KilledWorker

    return error if isinstance(error, KilledWorker) else None


class FanOut:
    """Runs tasks on a cluster, retries those whose workers were lost, and watches the cluster meanwhile."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        cluster.connect()
        # The threads that a remote cluster was last seen to have.
        self._seen_threads = 0
        self._tracker_name = new_run_name()
        self._lost_workers = LostWorkers(cluster)
        self._paused_workers = PausedWorkers(cluster)
        # The keys of the tasks that paused workers hold.
        self._stranded: set[str] = set()
        self._polled_at = 0.0
        self._waiting = False
        self._has_checked_workers = cluster.is_local

    @property
    def _client(self) -> Any:
        return self._cluster.client

    @property
    def workers(self) -> int:
        """The number of tasks that can run at once."""
        return self._seen_threads or self._cluster.expected

    @property
    def has_threads(self) -> bool:
        """Whether the tasks run in this process, and so share Python's lock with the client."""
        return isinstance(self._cluster.pool, ThreadPoolExecutor)

    @property
    def block_seconds(self) -> float:
        """How long a block should take."""
        return _BLOCK_SECONDS_IN_THREAD if self.has_threads else blocks.block_seconds(self.workers)

    def require_version(self) -> None:
        """Raise InputError unless the workers have this run's Python and covercube.

        If there are no workers yet, the first are asked as they come. Any that join later are checked by their first
        task.
        """
        if not self._cluster.is_local:
            require_on_scheduler(self._client)
            self._has_checked_workers = require_on_workers(self._client) > 0
            self._client.run(remove_stale_tracker_files, on_error="ignore")

    def _check_first_workers(self) -> Iterator[None]:
        """Wait for the first workers, yielding at each tick, and check their versions.

        A worker without covercube would die of a real task, and an adaptive cluster starts none until it has a task. So
        a probe from the standard library is sent.
        """
        probe = self._client.submit(platform.python_version, pure=False)
        while not probe.done():
            self._watch()
            if probe.key in self._stranded:
                probe = self._client.submit(platform.python_version, pure=False)
            time.sleep(_TICK_SECONDS)
            yield None
        require_on_workers(self._client)
        self._has_checked_workers = True

    def require_folder(self, url: str, lock: Lock) -> None:
        """Raise InputError if a worker cannot see the run's lock in the folder."""
        if self._cluster.is_local:
            return
        for worker, seen in self._client.run(sees_folder, url, lock.key, lock.token, on_error="ignore").items():
            if not seen:
                raise InputError(unseen_folder(worker, url))

    def run(
        self,
        next_task: Callable[[], tuple[TaskSetup, Task] | None],
        share_done: Callable[[], float],
        most_at_once: float = math.inf,
    ) -> Iterator[Done | None]:
        """Yield each task with its result as it comes, and None at each tick while there is none.

        `next_task` gives None if there is nothing to start for now. By `share_done` a cluster can tell how long the
        rest will take.
        """
        if isinstance(self._cluster, NoCluster):
            while taken := next_task():
                setup, task = taken
                yield Done(setup, task, perform(self._tracked(setup, "here"), *task))
            return
        watchdog = Watchdog(self._cluster, self._tracker_name, self._lost_workers)
        pending: dict[Future[Any], _Submitted] = {}
        arrived: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()

        def submit(setup: TaskSetup, task: Task) -> None:
            key = f"{task[0].__name__}-{uuid.uuid4().hex}"
            # Dask would search each of a task's arguments, and a block may list thousands of cells.
            call = partial(perform, self._tracked(setup, key), *task)
            remote = None
            local: Future[Any] = Future()
            if self._cluster.pool:
                try:
                    local = self._cluster.pool.submit(call)
                except BrokenExecutor as error:
                    local.set_exception(error)
            else:
                remote = self._client.submit(call, key=key, pure=False)
                self._client.loop.add_callback(_relay_result, remote, local)
            pending[local] = _Submitted(setup, task, remote, time.monotonic())
            local.add_done_callback(arrived.put)

        def submit_again(local: Future[Any]) -> None:
            setup, task, remote, _ = pending.pop(local)
            if remote is not None:
                remote.release()
            submit(setup, task)

        try:
            if not self._has_checked_workers:
                yield from self._check_first_workers()
            began = time.monotonic()
            while True:
                self._cluster.note_progress(began, share_done())
                self._watch()
                if self._stranded:
                    for local in [local for local, one in pending.items() if one.is_among(self._stranded)]:
                        submit_again(local)
                while len(pending) < min(2 * self.workers, most_at_once) and (taken := next_task()):
                    submit(*taken)
                if not pending:
                    return
                watchdog.watch(oldest_task=next(iter(pending.values())).when)
                try:
                    local = arrived.get(timeout=_TICK_SECONDS)
                except queue.Empty:
                    yield None
                    continue
                if local not in pending:
                    continue
                if isinstance(local.exception(), BrokenExecutor):
                    self._cluster.replace_broken_pool()
                    submit_again(local)
                elif killed := _killed_worker(local):
                    yield from self._require_retryable(killed)
                    submit_again(local)
                else:
                    submitted = pending.pop(local)
                    self._lost_workers.note_progress()
                    yield Done(submitted.setup, submitted.task, self._result(local))
        except WorkersDied as error:
            sentences = [str(error), watchdog.describe_crashes(), self._cluster.after_deaths(), HOW_TO_RESUME]
            raise RunError(" ".join(filter(None, sentences))) from None
        except Exception as error:
            if self._has_lost_scheduler() and not isinstance(error, InputError | RunError):
                raise RunError(f"the connection to the scheduler was lost. {HOW_TO_RESUME}") from None
            raise
        finally:
            for submitted in pending.values():
                if submitted.remote is not None:
                    submitted.remote.release()
            # Nothing may go on writing once the folder's lock is released.
            self._cluster.abandon([local for local, submitted in pending.items() if submitted.remote is None])

    def _has_lost_scheduler(self) -> bool:
        return self._cluster.has_client and self._client.status != "running"

    def run_all(
        self, setup: TaskSetup, tasks: Sequence[Task], on_tick: Callable[[], None], most_at_once: float = math.inf
    ) -> Iterator[tuple[Task, Any]]:
        """Run tasks that are known beforehand, and yield each with its result as it comes.

        `on_tick` is called several times a second, and may raise to stop the run.
        """
        waiting = ((setup, task) for task in tasks)
        finished: list[Task] = []
        for done in self.run(lambda: next(waiting, None), lambda: len(finished) / max(len(tasks), 1), most_at_once):
            on_tick()
            if done:
                finished.append(done.task)
                yield done.task, done.result

    def _tracked(self, setup: TaskSetup, key: str) -> TaskSetup:
        """Return the setup with the names under which this task's calls of a user's functions are tracked."""
        return replace(setup, scratch=self._cluster.scratch, tracker_name=f"{self._tracker_name}-{key}")

    def _require_retryable(self, killed: Any) -> Iterator[None]:
        """Wait to learn why the task's workers have gone, and raise RunError unless it deserves another try."""
        self._polled_at = 0.0
        self._watch()
        while self._lost_workers.causes(killed.task) is None:
            time.sleep(_TICK_SECONDS)
            yield None
            self._watch()
        self._lost_workers.require_retryable(killed.task, killed.last_worker.address)

    @staticmethod
    def _result(local: Future[Any]) -> Any:
        try:
            return local.result()
        except (CancelledError, asyncio.CancelledError):
            raise RunError(f"the scheduler was lost, or it cancelled the work. {HOW_TO_RESUME}") from None

    def _watch(self) -> None:
        """Raise RunError if the cluster has failed.

        Every few seconds, also poll for workers that are lost or paused.
        """
        self._cluster.watch()
        if self._has_lost_scheduler():
            raise RunError(f"the connection to the scheduler was lost. {HOW_TO_RESUME}")
        if self._cluster.is_local or time.monotonic() - self._polled_at < _POLL_SECONDS:
            return
        threads = self._cluster.ask("ncores")
        running = self._cluster.ask("ncores_running")
        self._lost_workers.poll(threads)
        self._stranded = self._paused_workers.stranded_tasks(threads, running)
        if not threads and not self._waiting:
            notify("\nThe cluster has no workers. Waiting for one to join; Ctrl-C stops.")
        self._seen_threads = max(sum(threads.values()), 1)
        self._polled_at = time.monotonic()
        self._waiting = not threads
