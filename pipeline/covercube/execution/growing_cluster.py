"""Begin the work at once in this process, and start local workers only if it lasts long enough to repay them."""

import time
from concurrent.futures import ThreadPoolExecutor

from covercube.aggregation.warm_up import is_warm
from covercube.execution.local import LocalCluster

# Kernels release Python's lock, but the code between them does not. So more threads than this gain nothing.
_MOST_THREADS = 4
# Workers take about two seconds to start. They are started once the speed is known, if the work is long enough in
# all and enough of it is left.
_SECONDS_TO_KNOW_SPEED = 1.0
_LONG_WORK_SECONDS = 6.0
_ENOUGH_LEFT_SECONDS = 3.0


class GrowingCluster(LocalCluster):
    """The default cluster: threads of this process at first, and then the local workers that relieve them."""

    def __init__(self) -> None:
        super().__init__(None)
        self._most_workers = 1
        self._has_started_workers = False
        self._thread_count = 0
        # The seconds for which the threads have worked on each set of tasks, by the time at which it was begun.
        self._seconds: dict[float, float] = {}

    def prepare(self, most_workers: int, needs_processes: bool) -> None:
        from dask.system import CPU_COUNT

        self._most_workers = min(most_workers, CPU_COUNT)
        # At first use, a worker compiles the summary's kernels while this process compiles the model's.
        if self._has_started_workers or needs_processes or (CPU_COUNT > 1 and not is_warm()):
            self._start_workers()
            self.threads = None
            return
        if not self.threads:
            self._thread_count = min(CPU_COUNT, _MOST_THREADS)
            self.threads = self.enter_context(ThreadPoolExecutor(self._thread_count, "covercube"))
        self.expected = min(most_workers, self._thread_count)

    def _start_workers(self) -> None:
        self._has_started_workers = True
        super().prepare(self._most_workers, needs_processes=True)

    def note_progress(self, began: float, share_done: float) -> None:
        """Start the workers if they would now pay, and hand over to them once enough have joined."""
        if not self.threads:
            return
        if self._has_started_workers:
            if self.joined_workers() >= min(self._thread_count, self.expected):
                self.threads = None
            return
        spent = self._seconds[began] = time.monotonic() - began
        # While nothing has come back, as much again is taken to be left.
        left = spent * (1 - share_done) / share_done if share_done else spent
        is_long = sum(self._seconds.values()) + left > _LONG_WORK_SECONDS and left > _ENOUGH_LEFT_SECONDS
        if spent > _SECONDS_TO_KNOW_SPEED and is_long and self._most_workers > 1:
            self._start_workers()
            _ = self.client

    def watch(self) -> None:
        if self._has_started_workers:
            super().watch()
