"""Take tasks away from workers that stay paused.

Dask pauses a worker at 80% of its memory. If that memory is never freed, the worker keeps its tasks for ever.
"""

import time
from collections.abc import Collection

from covercube.errors import RunError, notify
from covercube.execution.clusters import HOW_TO_RESUME, Cluster

# Time enough to collect garbage, or to spill the data of a user's other work.
_LONGEST_PAUSE_SECONDS = 20.0


class PausedWorkers:
    """Tracks how long each worker has been paused and idle."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        # Since when a worker has been paused with no task running, whose end could have freed the memory.
        self._idle_since: dict[str, float] = {}
        self._has_told = False

    def stranded_tasks(self, addresses: Collection[str], running: Collection[str]) -> set[str]:
        """Return the keys of the tasks that wait on workers that stay paused. Raise RunError if every worker does."""
        workers = self._cluster.ask("identity", n_workers=-1)["workers"] if set(addresses) - set(running) else {}
        now = time.monotonic()
        self._idle_since = {
            address: self._idle_since.get(address, now)
            for address, worker in workers.items()
            if worker["status"] == "paused" and not worker["metrics"].get("task_counts", {}).get("executing")
        }
        stuck = [address for address, since in self._idle_since.items() if now - since > _LONGEST_PAUSE_SECONDS]
        if not stuck:
            return set()
        from dask.utils import format_bytes

        first = workers[stuck[0]]
        usage = f"{format_bytes(first['metrics']['memory'])} of its {format_bytes(first['memory_limit'] or 0)}"
        if len(stuck) == len(workers):
            raise RunError(
                f"Dask has paused every worker for lack of memory: the one at {stuck[0]} uses {usage}. "
                f"{self._cluster.more_memory} {HOW_TO_RESUME}"
            )
        if not self._has_told:
            self._has_told = True
            notify(f"\nDask has paused the worker at {stuck[0]}, which uses {usage} of memory. Others take its blocks.")
        return {key for keys in self._cluster.ask("processing", workers=stuck).values() for key in keys}
