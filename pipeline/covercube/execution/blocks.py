"""Cut the missing work into blocks that each take a few seconds."""

import math
from collections import deque
from collections.abc import Iterable

from covercube.results.ledger import Work

# A shorter block spends over 5% of its time on overhead. A longer one loses too much to a crash.
_SHORTEST_SECONDS = 2.0
_LONGEST_SECONDS = 30.0
# With many workers, blocks lengthen so that no more than this many finish in a second.
_BLOCKS_PER_SECOND = 30
_FEW_CHUNKS = 4
# One fast block may be a fluke, so the next is at most this many times as large.
_MOST_GROWTH = 8
_LEAST_MEASURED_SECONDS = 1e-3


class BlockQueue:
    """Hands out the missing work in blocks, whose size follows the measured speed.

    Blocks end on chunk boundaries, so no two write the same chunk. `left` counts the replications still in the queue.
    """

    def __init__(self, works: Iterable[Work], chunk: int, fixed_size: int | None = None) -> None:
        self._queue = deque(works)
        self._chunk = chunk
        self._fixed = fixed_size
        self.left = sum(work.stop - work.start for work in self._queue)
        self._size = 1.0

    @staticmethod
    def seconds(workers: int) -> float:
        """Return how long a block should take with this many workers."""
        return min(max(workers / _BLOCKS_PER_SECOND, _SHORTEST_SECONDS), _LONGEST_SECONDS)

    def take(self, workers: int) -> list[Work]:
        """Return the next block, or [] if nothing is left.

        Blocks shrink near the end, so that workers finish together.
        """
        wanted = self._fixed or max(min(self._size, self.left / (2 * max(workers, 1))), 1)
        block = []
        while self._queue and wanted > 0:
            work = self._queue.popleft()
            stop = min(work.stop, math.ceil((work.start + wanted) / self._chunk) * self._chunk)
            if self._is_kept_whole(work, workers):
                stop = work.stop
            if stop < work.stop:
                self._queue.appendleft(work._replace(start=stop))
            block.append(work._replace(stop=stop))
            wanted -= stop - work.start
            self.left -= stop - work.start
        return block

    def _is_kept_whole(self, work: Work, workers: int) -> bool:
        """Return whether this work goes into one block whatever its size.

        Each worker that shares a cell must set it up, so a small one is shared only when cells run short.
        """
        is_small = work.stop - work.start <= _FEW_CHUNKS * self._chunk
        return is_small and not self._fixed and len(self._queue) >= workers

    def adapt(self, replications: int, seconds: float, handed_back: list[Work], workers: int) -> None:
        """Size the next blocks by a finished block's speed, and queue the work that it handed back."""
        ideal_size = replications * self.seconds(workers) / max(seconds, _LEAST_MEASURED_SECONDS)
        self._size = min(ideal_size, _MOST_GROWTH * max(self._size, replications))
        self._queue.extendleft(reversed(handed_back))
        self.left += sum(work.stop - work.start for work in handed_back)
