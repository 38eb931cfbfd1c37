"""Workers as the jobs of a queue: SLURM, PBS, SGE, LSF or HTCondor, by way of dask-jobqueue."""

import shutil
import subprocess
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from covercube.errors import InputError, RunError, notify, suggest
from covercube.execution.clusters import GO_ON, Cluster, close_quietly
from covercube.execution.queue_options import QUEUES, complete_options

_LOOK_SECONDS = 1.0
# A queue's controller serves everyone, so it is asked less often than the run's own scheduler.
_ASK_QUEUE_SECONDS = 15.0


class QueueCluster(Cluster):
    """Keeps `jobs` jobs in the queue. `options` are the keywords of its class in dask-jobqueue.

    Dask's adaptive scaling cannot do that: it never notices the end of a job that had several workers.
    """

    def __init__(self, queue: str, jobs: int, options: Mapping[str, Any]) -> None:
        super().__init__()
        if not isinstance(queue, str):
            raise InputError('cluster names a job queue, such as "slurm". For a Dask cluster of your own, use client=.')
        if queue not in QUEUES:
            raise InputError(f'"{queue}" is not a job queue. {suggest(queue, QUEUES)}')
        self._queue = queue
        self._title = QUEUES[queue]
        if type(jobs) is not int or jobs < 1:
            raise InputError(f"the number of {self._title} jobs must be a whole number, 1 or more.")
        if not isinstance(options, Mapping):
            raise InputError('cluster_options must be a dict, such as {"queue": "short", "cores": 8}.')
        self._jobs = jobs
        self._options = options
        self.expected = jobs
        self._cluster: Any = None
        self._next_look = 0.0
        self._next_question = 0.0
        # By the queue's job ids: those that have given a worker, and since when one has had none left.
        self._joined: set[str] = set()
        self._empty_since: dict[str, float] = {}
        # Since a job last gave a worker, how many have ended without one.
        self._false_starts = 0

    def _connect(self) -> Any:
        try:
            import dask_jobqueue
        except ImportError:
            raise InputError(
                f'{self._title} needs dask-jobqueue. In the project\'s folder, run: pip install ".[slurm]"'
            ) from None
        from distributed import Client

        cluster_class = getattr(dask_jobqueue, f"{self._title}Cluster")
        if not shutil.which(command := cluster_class.job_cls.submit_command):
            raise InputError(f"{command} is not on the PATH. Run this on a node that can submit {self._title} jobs.")
        options = complete_options(self._queue, self._options)
        try:
            self._cluster = cluster_class(**options)
            self.callback(close_quietly, self._cluster)
            self._cluster.sync(self._submit, [])
        except (TypeError, ValueError, RuntimeError, OSError) as error:
            raise InputError(f"{self._title} jobs cannot be started: {error}") from None
        client = Client(self._cluster, set_as_default=False)
        self.callback(close_quietly, client)
        return client

    async def _submit(self, ended: list[str]) -> None:
        """Cancel what is left of these jobs, and fill the queue. Awaiting a cluster raises what a submission does."""
        await self._cluster.scale_down(ended)
        self._cluster.scale(jobs=self._jobs)
        await self._cluster

    def watch(self) -> None:
        if time.monotonic() < self._next_look:
            return
        self._next_look = time.monotonic() + _LOOK_SECONDS
        ids, working = self._cluster.sync(self._roll_call)
        if working - self._joined:
            self._false_starts = 0
        self._joined |= working
        lost = self._lost(set(ids.values()), working)
        unstarted = self._ended_unseen(set(ids.values()) - self._joined - {""})
        self._false_starts += len(unstarted)
        if self._false_starts > 2 * self._jobs and not working:
            raise RunError(
                f"{self._false_starts} {self._title} jobs in a row have ended without giving a worker. Their logs say "
                f"why: see slurm-{max(unstarted, default='*')}.out, or the log_directory. Check the options "
                f"job_script_prologue, python and interface. {GO_ON}"
            )
        for job in sorted(lost | unstarted):
            notify(f"{self._title} job {job} has ended. Submitting another.")
        ended = [name for name, job in ids.items() if not job or job in lost | unstarted]
        if ended:
            self._replace(ended)

    async def _roll_call(self) -> tuple[dict[str, str], set[str]]:
        """Each job's id by its name, or "" if it is not in the queue; and the ids of those that have a worker."""
        cluster = self._cluster
        workers = {worker.name for worker in cluster.scheduler.workers.values()}
        ids = {}
        working = set()
        for name, spec in cluster.worker_spec.items():
            ids[name] = getattr(cluster.workers.get(name), "job_id", None) or ""
            if ids[name] and any(name + suffix in workers for suffix in spec.get("group", [""])):
                working.add(ids[name])
        return ids, working

    def _lost(self, ids: set[str], working: set[str]) -> set[str]:
        """The jobs whose workers have all been gone for longer than a nanny takes to start one again."""
        import dask
        from dask.utils import parse_timedelta

        now = time.monotonic()
        patience = parse_timedelta(dask.config.get("distributed.deploy.lost-worker-timeout"))
        self._empty_since = {job: self._empty_since.get(job, now) for job in (ids & self._joined) - working}
        return {job for job, since in self._empty_since.items() if now - since > patience}

    def _ended_unseen(self, waiting: set[str]) -> set[str]:
        """Which of these jobs, which never gave a worker, have left the queue. Only SLURM is asked."""
        if self._queue != "slurm" or not waiting or time.monotonic() < self._next_question:
            return set()
        self._next_question = time.monotonic() + _ASK_QUEUE_SECONDS
        # A controller that does not answer says nothing of the jobs.
        with suppress(OSError, subprocess.SubprocessError):
            command = ["squeue", "--me", "--all", "--noheader", "--format=%A"]
            listed = subprocess.run(command, capture_output=True, text=True, check=True, timeout=10).stdout
            return waiting - set(listed.split())
        return set()

    def _replace(self, ended: list[str]) -> None:
        try:
            self._cluster.sync(self._submit, ended)
        except (RuntimeError, ValueError, OSError) as error:
            notify(f"{self._title} has refused a job, which will be submitted again. {error}")
            self._next_look = time.monotonic() + _ASK_QUEUE_SECONDS
