"""Keep a bounded window of tasks on a Dask cluster, so that the client's memory is flat in the study's size."""

import asyncio
import queue
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from covercube.errors import InputError, RunError, notify
from covercube.execution.clusters import Cluster
from covercube.execution.tasks import Job, perform, unseen_folder
from covercube.version import __version__
from covercube_storage.lock import Lock

_TICK = 0.2
_ROLL_CALL = 2.0
_PATIENCE = 30.0
_GO_ON = "Finished work is kept: run the same command again to go on."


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
        self._counted = 0.0
        self._waiting = False

    def require_version(self) -> None:
        """Ask the workers that are there. One that joins later is checked by its first task."""

        def installed() -> str:
            try:
                from covercube.version import __version__
            except ImportError:
                return "no covercube"
            return f"covercube {__version__}"

        for worker, found in self._ask(installed).items():
            if found != f"covercube {__version__}":
                raise InputError(
                    f"the worker at {worker} has {found}, and this is {__version__}. "
                    "Install the same version on every worker."
                )

    def require_folder(self, url: str, lock: Lock) -> None:
        key = lock.key
        token = lock.token

        def sees() -> bool:
            from covercube_storage.errors import Failed
            from covercube_storage.lock import is_held
            from covercube_storage.place import Place

            with suppress(Failed):
                return is_held(Place(url), key, token)
            return False

        for worker, seen in self._ask(sees).items():
            if not seen:
                raise InputError(unseen_folder(worker, url))

    def _ask(self, question: Callable[[], Any]) -> dict[str, Any]:
        return {} if self._cluster.is_local else dict(self._client.run(question, on_error="ignore"))

    def run(
        self, job: Job, next_task: Callable[[], tuple[Any, ...] | None]
    ) -> Iterator[tuple[tuple[Any, ...], Any] | None]:
        """Yield each task with its result as it comes, and None at each tick while there is none.

        `next_task` gives (function, *arguments), or None if there is nothing to start for now.
        """
        if self._client is None:
            while task := next_task():
                yield task, perform(job, *task)
            return
        pending: dict[Future[Any], tuple[Any, tuple[Any, ...]]] = {}
        arrived: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        try:
            while True:
                self._watch()
                while len(pending) < 2 * self.workers and (task := next_task()):
                    remote = self._client.submit(
                        perform, job, *task, key=f"{task[0].__name__}-{uuid.uuid4().hex}", pure=False
                    )
                    local: Future[Any] = Future()
                    self._client.loop.add_callback(_relay, remote, local)
                    pending[local] = remote, task
                    local.add_done_callback(arrived.put)
                if not pending:
                    return
                try:
                    local = arrived.get(timeout=_TICK)
                except queue.Empty:
                    yield None
                else:
                    yield pending.pop(local)[1], self._result(local)
        except Exception as error:
            if self._client.status != "running" and not isinstance(error, InputError | RunError):
                raise RunError(f"the connection to the scheduler was lost. {_GO_ON}") from None
            raise
        finally:
            for remote, _ in pending.values():
                remote.release()

    @staticmethod
    def _result(local: Future[Any]) -> Any:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker

        try:
            return local.result()
        except KilledWorker:
            raise RunError(
                "one block has killed several workers in turn. Check their memory, and any method of your own. "
                f"{_GO_ON}"
            ) from None
        except (CancelledError, asyncio.CancelledError):
            raise RunError(f"the scheduler was lost, or it cancelled the work. {_GO_ON}") from None

    def _watch(self) -> None:
        self._cluster.watch()
        if self._client.status != "running":
            raise RunError(f"the connection to the scheduler was lost. {_GO_ON}")
        if self._cluster.is_local or time.monotonic() - self._counted < _ROLL_CALL:
            return
        try:
            threads = sum(self._client.sync(self._client.scheduler.ncores, callback_timeout=_PATIENCE).values())
        except (OSError, TimeoutError):
            raise RunError(f"the scheduler has stopped answering. {_GO_ON}") from None
        if not threads and not self._waiting:
            notify("The cluster has no workers. Waiting for one to join; Ctrl-C stops.")
        self.workers = max(threads, 1)
        self._counted = time.monotonic()
        self._waiting = not threads
