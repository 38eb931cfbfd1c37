"""Where blocks run: processes on this machine, a scheduler elsewhere, SLURM jobs, or the user's own client."""

import logging
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from functools import cached_property
from typing import Any

from covercube.errors import InputError, RunError

_CONNECT_SECONDS = 10
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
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
_NO_DASHBOARD = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
_NO_WORKER_DASHBOARD = ("--no-dashboard", "--dashboard-address=127.0.0.1:0")


class Cluster(ExitStack):
    """A way to a distributed.Client, which is made on first use and closed with the `with` block."""

    # Whether the workers are certain to share this machine's files and its covercube.
    is_local = False
    # How many workers to plan for until they have joined.
    expected = 1

    @cached_property
    def client(self) -> Any:
        return self._connect()

    def _connect(self) -> Any:
        raise NotImplementedError

    def prepare(self, most_workers: int) -> None:
        """Start whatever can start while the study is still being checked."""

    def watch(self) -> None:
        """Raise RunError if the work can never finish."""


class NoCluster(Cluster):
    """This process alone, for work that is done sooner than workers could start."""

    is_local = True

    def _connect(self) -> None:
        return None


class GivenCluster(Cluster):
    def __init__(self, client: Any) -> None:
        super().__init__()
        if (
            not hasattr(client, "scheduler_info")
            or getattr(client, "asynchronous", False)
            or client.status != "running"
        ):
            raise InputError(
                "client must be a running distributed.Client that is not asynchronous. For an address, use scheduler=."
            )
        self.client = client


class RemoteCluster(Cluster):
    """Dask's own configuration, TLS included, applies."""

    def __init__(self, address: str) -> None:
        super().__init__()
        self._address = address

    def _connect(self) -> Any:
        from distributed import Client

        try:
            client = Client(self._address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, RuntimeError, AssertionError, TimeoutError) as error:
            raise InputError(
                f"the scheduler at {self._address} does not answer ({error.__cause__ or error}). Check the address, "
                "that `dask scheduler` runs there, and Dask's TLS settings."
            ) from None
        self.callback(_close_quietly, client)
        return client


class SlurmCluster(Cluster):
    """`options` are `jobs`, and the keywords of dask_jobqueue.SLURMCluster."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        super().__init__()
        self._options = dict(options)
        self.expected = self._options.pop("jobs", 1)
        if type(self.expected) is not int or self.expected < 1:
            raise InputError("the number of SLURM jobs must be a whole number, 1 or more.")

    def _connect(self) -> Any:
        try:
            from dask_jobqueue import SLURMCluster
        except ImportError:
            raise InputError(
                'SLURM needs dask-jobqueue. In the project\'s folder, run: pip install ".[slurm]"'
            ) from None
        import dask
        from distributed import Client

        if not shutil.which("sbatch"):
            raise InputError("sbatch is not on the PATH. Run this on a node that can submit SLURM jobs.")
        configured = {
            key: dask.config.get(f"jobqueue.slurm.{key}", None) for key in ("cores", "memory", "job-script-prologue")
        }
        options = {"cores": configured["cores"] or 1, **self._options}
        options = {
            "memory": configured["memory"] or f"{options['cores']}GB",
            "processes": options["cores"],
            **options,
        }
        prologue = options.get("job_script_prologue") or configured["job-script-prologue"] or []
        options["job_script_prologue"] = [*(f"export {key}=1" for key in _ONE_THREAD), *prologue]
        options.setdefault(
            "worker_extra_args",
            [*(dask.config.get("jobqueue.slurm.worker-extra-args", None) or []), *_NO_WORKER_DASHBOARD],
        )
        options["scheduler_options"] = _NO_DASHBOARD | options.get("scheduler_options", {})
        if "security" not in options and dask.config.get("distributed.comm.require-encryption"):
            from distributed import Security

            options["security"] = Security()
        try:
            cluster = SLURMCluster(**options)
            self.callback(_close_quietly, cluster)
            # An adaptive cluster replaces a job that is pre-empted or runs out of time.
            cluster.scale(jobs=self.expected)
            cluster.sync(_submitted, cluster)
            cluster.adapt(minimum_jobs=self.expected, maximum_jobs=self.expected)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"SLURM jobs cannot be started: {error}") from None
        client = Client(cluster, set_as_default=False)
        self.callback(_close_quietly, client)
        return client


async def _submitted(cluster: Any) -> None:
    """Awaiting a cluster submits its jobs, and raises what the submission raises."""
    await cluster


class LocalCluster(Cluster):
    """A scheduler in this process and one-thread workers beside it, all on loopback."""

    is_local = True

    def __init__(self, workers: int | None) -> None:
        super().__init__()
        if workers is not None and (type(workers) is not int or not 1 <= workers <= 1024):
            raise InputError(f"workers is {workers}, but must be a whole number from 1 to 1024.")
        self._wanted = workers
        self._address = ""
        self._folder = ""
        self._restarts = 0
        self._processes: list[subprocess.Popen[str]] = []

    def prepare(self, most_workers: int) -> None:
        from dask.system import CPU_COUNT

        if not self._folder:
            self._folder = self.enter_context(
                tempfile.TemporaryDirectory(prefix="covercube-", ignore_cleanup_errors=True)
            )
            self.callback(self._stop_workers)
        wanted = self._wanted or min(CPU_COUNT, most_workers)
        self._processes += [self._start_worker() for _ in range(wanted - len(self._processes))]
        self.expected = len(self._processes)

    def _start_worker(self) -> "subprocess.Popen[str]":
        # Its own session keeps Ctrl-C from reaching it. What a user's function prints must not mix with results.
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "covercube.execution.worker", self._folder],
            stdin=subprocess.PIPE,
            stdout=2,
            text=True,
            start_new_session=True,
            env={
                **_KEEP_MEMORY,
                **os.environ,
                **_ONE_THREAD,
                **_QUIET_WORKER,
                "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
            },
        )
        self._send_address(process)
        return process

    def _send_address(self, process: "subprocess.Popen[str]") -> None:
        with suppress(OSError):
            if self._address:
                print(self._address, file=process.stdin, flush=True)

    def _connect(self) -> Any:
        import dask
        import distributed

        self.enter_context(dask.config.set(_UNWATCHED))
        cluster = distributed.LocalCluster(
            n_workers=0,
            host="127.0.0.1",
            protocol="tls://" if distributed.Security().require_encryption else "tcp://",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={**_NO_DASHBOARD, "local_directory": self._folder},
            silence_logs=logging.CRITICAL,
        )
        self.callback(_close_quietly, cluster)
        self._address = cluster.scheduler_address
        for process in self._processes:
            self._send_address(process)
        client = distributed.Client(cluster, set_as_default=False)
        self.callback(_close_quietly, client)
        self.callback(self._stop_workers)
        return client

    def watch(self) -> None:
        for place, process in enumerate(self._processes):
            if process.poll() is not None and self._restarts < 2 * len(self._processes):
                self._restarts += 1
                _end(process)
                self._processes[place] = self._start_worker()
        if all(process.poll() is not None for process in self._processes):
            raise RunError(
                "every worker has died, and so have their replacements. Check the memory, and any method of your own. "
                "Finished work is kept: run the same command again to go on."
            )

    def _stop_workers(self) -> None:
        while self._processes:
            _end(self._processes.pop())


def _end(process: "subprocess.Popen[str]") -> None:
    process.kill()
    with suppress(OSError):
        process.communicate()


def _close_quietly(resource: Any) -> None:
    """The other end may be gone, and the run's own outcome matters more than that."""
    logger = logging.getLogger("distributed.client")
    was_disabled = logger.disabled
    logger.disabled = True
    try:
        with suppress(Exception):
            resource.close(timeout=5)
    finally:
        logger.disabled = was_disabled


def choose_cluster(
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    slurm: Mapping[str, Any] | None = None,
) -> Cluster:
    if sum(option is not None for option in (workers, scheduler, client, slurm)) > 1:
        raise InputError("workers, scheduler, client and slurm each choose where to run. Give only one.")
    if client is not None:
        return GivenCluster(client)
    if scheduler is not None:
        return RemoteCluster(scheduler)
    return LocalCluster(workers) if slurm is None else SlurmCluster(slurm)
