"""The cluster that covercube starts on this machine."""

import logging
import os
import subprocess
import sys
import tempfile
import uuid
from contextlib import suppress
from typing import Any

from covercube.errors import InputError
from covercube.execution.clusters import NO_DASHBOARD, ONE_THREAD, Cluster, WorkersDied, close_quietly
from covercube.execution.lifetime import ProcessGroup

# Dask's watch over itself would take several per cent of a laptop's cores.
_UNWATCHED = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
}
# glibc would hand each batch's arrays back to the system, and fetching them again takes a third of a cheap study.
_KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**23), "MALLOC_TRIM_THRESHOLD_": str(2**25)}
_QUIET_WORKER = {
    "DASK_LOGGING__DISTRIBUTED": "critical",
    **{"DASK_" + key.upper().replace(".", "__").replace("-", "_"): str(value) for key, value in _UNWATCHED.items()},
}
# A pool that a user's function keeps open is ended with its worker, which is no leak to warn of.
_QUIET_TRACKER = "ignore:resource_tracker"


class LocalCluster(Cluster):
    """A scheduler in this process and one-thread workers beside it, all on loopback."""

    is_local = True

    def __init__(self, workers: int | None) -> None:
        super().__init__()
        if workers is not None and (type(workers) is not int or not 1 <= workers <= 1024):
            raise InputError(f"workers is {workers}, but must be a whole number from 1 to 1024.")
        self._wanted = workers
        self._address = ""
        self._restarts = 0
        self._workers: list[ProcessGroup] = []

    def prepare(self, most_workers: int) -> None:
        from dask.system import CPU_COUNT

        if not self.scratch:
            self.scratch = self.enter_context(
                tempfile.TemporaryDirectory(prefix="covercube-", ignore_cleanup_errors=True)
            )
            self.callback(self._stop_workers)
        wanted = self._wanted or min(CPU_COUNT, most_workers)
        while len(self._workers) < wanted:
            self._workers.append(self._start_worker())
        self.expected = len(self._workers)

    def _start_worker(self) -> ProcessGroup:
        """Its own group keeps Ctrl-C from reaching it."""
        name = f"covercube-{uuid.uuid4().hex}"
        command = [sys.executable, "-P", "-m", "covercube.execution.worker", self.scratch, name]
        if not self._workers:
            command.append("rehearse")
        # What a user's function prints must not mix with results. A windowed Python has no standard error.
        output = subprocess.DEVNULL if sys.__stderr__ is None else 2
        environment = {
            **_KEEP_MEMORY,
            **os.environ,
            **ONE_THREAD,
            **_QUIET_WORKER,
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
            "PYTHONWARNINGS": ",".join(filter(None, [_QUIET_TRACKER, os.environ.get("PYTHONWARNINGS")])),
        }
        worker = ProcessGroup(name, command, output, environment)
        self._send_address(worker)
        return worker

    def _send_address(self, worker: ProcessGroup) -> None:
        assert worker.leader.stdin is not None
        with suppress(OSError):
            if self._address:
                worker.leader.stdin.write(f"{self._address}\n".encode())
                worker.leader.stdin.flush()

    def _connect(self) -> Any:
        import dask
        import distributed

        self.enter_context(dask.config.set(_UNWATCHED))
        cluster = distributed.LocalCluster(
            n_workers=0,
            host="127.0.0.1",
            protocol="tls://" if distributed.Security().require_encryption else "tcp://",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={**NO_DASHBOARD, "local_directory": self.scratch},
            silence_logs=logging.CRITICAL,
        )
        self.callback(close_quietly, cluster)
        self._address = cluster.scheduler_address
        for worker in self._workers:
            self._send_address(worker)
        client = distributed.Client(cluster, set_as_default=False)
        self.callback(close_quietly, client)
        self.callback(self._stop_workers)
        return client

    def watch(self) -> None:
        for worker in [worker for worker in self._workers if worker.leader.poll() is not None]:
            self._workers.remove(worker)
            worker.end()
            if self._restarts < 2 * self.expected:
                self._restarts += 1
                self._workers.append(self._start_worker())
        if not self._workers:
            raise WorkersDied("every worker has died, and so have their replacements.")

    def _stop_workers(self) -> None:
        while self._workers:
            self._workers.pop().end()
