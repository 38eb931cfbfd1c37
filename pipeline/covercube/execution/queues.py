"""Run workers as the jobs of a queue: SLURM, PBS, SGE, LSF or HTCondor, by way of dask-jobqueue."""

import shutil
import time
from collections.abc import Mapping
from copy import copy
from typing import Any

from covercube.errors import InputError, RunError, notify, suggest
from covercube.execution.clusters import (
    HOW_TO_RESUME,
    NO_DASHBOARD,
    NO_ROUTES,
    Cluster,
    EndedJob,
    close_http_port,
    close_quietly,
    lost_worker_seconds,
)
from covercube.execution.job_states import cause_of_end, has_left_slurm, slurm_states, walltime_seconds
from covercube.execution.queue_options import QUEUES, complete_options
from covercube.execution.queue_security import own_security, with_new_credentials

_POLL_SECONDS = 1.0
# A queue's controller serves everyone, so it is asked less often than the run's own scheduler.
_ASK_QUEUE_SECONDS = 15.0


def _without_job_cancelling(cluster_class: Any) -> Any:
    """Return a subclass that leaves a job in the queue when its only worker has gone.

    Dask cancels such a job, even between two restarts, which would hide why the worker has gone.
    """
    from distributed import SpecCluster

    def update(self: Any, operation: str, message: Any) -> None:
        super(SpecCluster, self)._update_worker_status(operation, message)

    return type(cluster_class.__name__, (cluster_class,), {"_update_worker_status": update})


class QueueCluster(Cluster):
    """Keeps `jobs` jobs in the queue. `options` are the keywords of its class in dask-jobqueue.

    Dask's adaptive scaling cannot do that: it never notices the end of a job that had several workers.
    """

    has_jobs = True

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
        self._next_poll = 0.0
        self._next_queue_query = 0.0
        self._walltime: float | None = None
        # By the queue's job ids: when each was submitted, when it gave a worker, and since when it has had none left.
        self._submitted: dict[str, float] = {}
        self._joined: dict[str, float] = {}
        self._empty_since: dict[str, float] = {}
        # Dask's name for each job that is not known to have ended. It gives the same name to that job's replacement.
        self._names: dict[str, str] = {}
        self._ended: list[EndedJob] = []
        # Since a job last gave a worker, how many have ended without one.
        self._failed_starts = 0

    def _connect(self) -> Any:
        """Start the scheduler, submit the jobs, and return a client."""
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
        self._walltime = walltime_seconds(self._queue, options.get("walltime"))
        self.more_memory = f"Raise the option memory, which is {options['memory']} for all the workers of one job."
        try:
            self._start_scheduler(_without_job_cancelling(cluster_class), options)
            self._cluster.sync(self._submit, [])
        except (TypeError, ValueError, RuntimeError, OSError) as error:
            raise InputError(f"{self._title} jobs cannot be started: {error}") from None
        client = Client(self._cluster, set_as_default=False)
        self.callback(close_quietly, client)
        return client

    def _start_scheduler(self, cluster_class: Any, options: dict[str, Any]) -> None:
        """Create dask-jobqueue's cluster with TLS, and with no HTTP port unless the user asks for a dashboard."""
        import dask

        own = own_security(options)
        options = {**options, "security": own} if own else with_new_credentials(self._queue, options, self)
        scheduler = {**options["scheduler_options"], "protocol": "tls://"}
        if not own or scheduler.get("security") in (None, True):
            scheduler["security"] = options["security"]
        wants_http = any(scheduler[key] not in (None, unwanted) for key, unwanted in NO_DASHBOARD.items())
        with dask.config.set({} if wants_http else NO_ROUTES):
            self._cluster = cluster_class(**{**options, "protocol": "tls://", "scheduler_options": scheduler})
        self.callback(close_quietly, self._cluster)
        if not wants_http:
            self._cluster.sync(close_http_port, self._cluster.scheduler)
        jobs = self._cluster.new_spec["options"]
        if not own:
            # A job finds the copy of the key that its node can see. dask-jobqueue would name this machine's.
            jobs["security"] = None
        elif jobs["security"].tls_worker_key is None:
            # The key is in the certificate's file, and dask-jobqueue would write "--tls-key None".
            jobs["security"] = copy(jobs["security"])
            jobs["security"].tls_worker_key = jobs["security"].tls_worker_cert

    async def _submit(self, ended: list[str]) -> None:
        """Cancel what is left of these jobs, and fill the queue. Awaiting a cluster raises what a submission does."""
        await self._cluster.scale_down(ended)
        began = time.monotonic()
        self._cluster.scale(jobs=self._jobs)
        try:
            await self._cluster
        finally:
            for name, job in self._cluster.workers.items():
                if job.job_id and job.job_id not in self._submitted:
                    self._submitted[job.job_id] = began
                    self._names[job.job_id] = name

    def watch(self) -> None:
        """Report the jobs that have ended, and submit others. Raise RunError if jobs keep ending without a worker."""
        if time.monotonic() < self._next_poll:
            return
        self._next_poll = time.monotonic() + _POLL_SECONDS
        ids, working = self._cluster.sync(self._poll)
        for job in working - self._joined.keys():
            self._joined[job] = time.monotonic()
            self._failed_starts = 0
        lost = self._lost(working)
        unstarted = self._ended_without_worker(self._names.keys() - self._joined.keys())
        self._failed_starts += len(unstarted)
        if self._failed_starts > 2 * self._jobs and not working:
            raise self._never_started(unstarted)
        states = unstarted | ((slurm_states() or {}) if lost and self._queue == "slurm" else {})
        for job in sorted(lost | unstarted.keys()):
            self._record_end(job, states.get(job))
        if vacant := [name for name, job in ids.items() if job not in self._names]:
            self._replace(vacant)

    def ended_job(self, worker_name: str, seen: float) -> EndedJob | None:
        """Return the worker's job if it has ended. A job's workers have its name, with a number if they are several."""
        names = (worker_name, worker_name.rpartition("-")[0])
        return next((job for job in self._ended if job.name in names and job.when > seen), None)

    def after_deaths(self) -> str:
        return "Check the option memory, the jobs' logs, and any method of your own for a crash or an exit."

    async def _poll(self) -> tuple[dict[str, str], set[str]]:
        """Return each job's id by its name ("" if it is not in the queue), and the ids of those that have a worker."""
        cluster = self._cluster
        workers = {worker.name for worker in cluster.scheduler.workers.values()}
        ids = {}
        working = set()
        for name, spec in cluster.worker_spec.items():
            ids[name] = getattr(cluster.workers.get(name), "job_id", None) or ""
            if ids[name] and any(name + suffix in workers for suffix in spec.get("group", [""])):
                working.add(ids[name])
        return ids, working

    def _lost(self, working: set[str]) -> set[str]:
        """Return the jobs whose workers have all been gone for longer than a nanny takes to start one again."""
        now = time.monotonic()
        empty = (self._names.keys() & self._joined.keys()) - working
        self._empty_since = {job: self._empty_since.get(job, now) for job in empty}
        return {job for job, since in self._empty_since.items() if now - since > lost_worker_seconds()}

    def _ended_without_worker(self, waiting: set[str]) -> dict[str, str | None]:
        """Return the states of the waiting jobs that have ended. Only SLURM is asked."""
        if self._queue != "slurm" or not waiting or time.monotonic() < self._next_queue_query:
            return {}
        self._next_queue_query = time.monotonic() + _ASK_QUEUE_SECONDS
        # A controller that does not answer says nothing of the jobs.
        if (states := slurm_states()) is None:
            return {}
        return {job: states.get(job) for job in waiting if has_left_slurm(states.get(job))}

    def _never_started(self, states: Mapping[str, str | None]) -> RunError:
        """Return the error for jobs that keep ending without a worker, with advice that fits their states."""
        if "TIMEOUT" in states.values():
            advice = "The last reached its walltime first, so raise the option walltime."
        elif "OUT_OF_MEMORY" in states.values():
            advice = f"The last ran out of memory. {self.more_memory}"
        else:
            advice = "Check the options job_script_prologue, python, interface and shared_temp_directory."
        return RunError(
            f"{self._failed_starts} {self._title} jobs in a row have ended without giving a worker. Their logs say "
            f"why: see slurm-{max(states, default='*')}.out, or the log_directory. {advice} {HOW_TO_RESUME}"
        )

    def _record_end(self, job: str, state: str | None) -> None:
        end = self._empty_since.get(job, time.monotonic())
        cause, words = cause_of_end(state, self._walltime, end - self._submitted[job], end - self._joined.get(job, end))
        self._ended.append(EndedJob(job, self._names.pop(job), end, cause))
        notify(f"\n{self._title} job {job} has ended: {words}. Submitting another.")

    def _replace(self, ended: list[str]) -> None:
        """Submit jobs in place of these. If the queue refuses, a later poll tries again."""
        try:
            self._cluster.sync(self._submit, ended)
        except (RuntimeError, ValueError, OSError) as error:
            notify(f"{self._title} has refused a job, which will be submitted again. {error}")
            self._next_poll = time.monotonic() + _ASK_QUEUE_SECONDS
