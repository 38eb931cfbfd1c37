"""Cut the missing work into blocks that each take a few seconds: one replication of a cell, or thousands of cells."""

import math
from collections import deque
from collections.abc import Iterable

from covercube.execution.pacing import Timing, aligned_stop, cautious_size
from covercube.plugins.sample import GROUP_SIZE
from covercube.results.ledger import Work
from covercube.study.spec import Spec

# A shorter block spends over 5% of its time on Dask. A longer one loses too much to a crash.
_SHORTEST_SECONDS = 2.0
LONGEST_SECONDS = 20.0
# With many workers, blocks lengthen so that no more than this many finish in a second.
_BLOCKS_PER_SECOND = 50
# A block hands back what is left after this many times its seconds, and in any case in time to lose under 30 s.
_PATIENCE = 2
_LAST_DEADLINE_SECONDS = 24.0
# Near the end blocks shrink, but not below this share of their seconds.
_LAST_BLOCK_SHARE = 0.25
# A cell that takes this long is never shared. Nor is one of a few blocks, while each worker can have one of its own.
_BRIEF_CELL_SECONDS = 1.0
_FEW_BLOCKS = 4
# One fast block may be a fluke, so the next is at most this many times as large.
_MOST_GROWTH = 8


def block_seconds(workers: int) -> float:
    """Return how long a block should take on a Dask cluster with this many workers."""
    return min(max(workers / _BLOCKS_PER_SECOND, _SHORTEST_SECONDS), LONGEST_SECONDS)


def deadline_seconds(seconds: float) -> float:
    """Return after how long a block that should take `seconds` begins nothing more."""
    return min(_PATIENCE * seconds, _LAST_DEADLINE_SECONDS)


def first_block_size(spec: Spec) -> int:
    """Return the replications in a block before their speed is known."""
    return cautious_size(spec) or spec.family.chunk


class BlockQueue:
    """Hands out the missing work in blocks, whose size follows the measured speed unless it is fixed.

    `left` counts the replications still in the queue.
    """

    def __init__(self, works: Iterable[Work], spec: Spec, fixed_size: int | None = None) -> None:
        self._queue = deque(works)
        self.left = sum(work.stop - work.start for work in self._queue)
        # Where a replication is known to be quick, a task for a few would be all overhead.
        self._first_size = first_block_size(spec)
        self._fixed_size = fixed_size and math.ceil(fixed_size / self._first_size) * self._first_size
        self._latest: Timing | None = None
        self._largest = float(self._first_size)

    def take(self, workers: int, seconds: float) -> list[Work]:
        """Return the next block, or [] if nothing is left. It should take about so many seconds."""
        wanted = self._fixed_size or self._size(workers, seconds)
        block = []
        while self._queue and wanted > 0:
            work = self._queue.popleft()
            stop = min(work.stop, work.start + int(wanted) if self._fixed_size else aligned_stop(work.start, wanted))
            if stop < work.stop and self._is_kept_whole(work, workers, seconds):
                stop = work.stop
            if stop < work.stop:
                self._queue.appendleft(work._replace(start=stop))
            block.append(work._replace(stop=stop))
            wanted -= stop - work.start
            self.left -= stop - work.start
            # A first block has one cell, since setting that up may take longer than all its replications.
            if stop < work.stop or not (self._latest or self._fixed_size):
                break
        return block

    def _size(self, workers: int, seconds: float) -> int:
        """Return the replications that take so many seconds. Near the end it is fewer, so workers finish together."""
        if self._latest is None:
            return self._first_size
        even_share = max(self.left / (2 * workers), self._latest.worthwhile_size(_LAST_BLOCK_SHARE * seconds))
        return max(int(min(self._latest.worthwhile_size(seconds), even_share, self._largest)), 1)

    def _is_kept_whole(self, work: Work, workers: int, seconds: float) -> bool:
        """Return whether this work goes into one block, since each worker that shares a cell must set it up."""
        count = work.stop - work.start
        has_cells_for_all = len(self._queue) >= workers
        if self._fixed_size:
            return False
        if self._latest is None:
            return has_cells_for_all and count <= _FEW_BLOCKS * self._first_size
        longest = _FEW_BLOCKS * seconds if has_cells_for_all else _BRIEF_CELL_SECONDS
        return count <= min(self._latest.speed * longest, _FEW_BLOCKS * self._largest)

    def adapt(self, block: Timing, handed_back: list[Work]) -> None:
        """Size the next blocks by a finished block's speed, and queue the work that it handed back."""
        self._latest = block
        # Work that comes back shows that the study has slower cells than the earlier blocks had.
        growth = GROUP_SIZE if block.per_group else _MOST_GROWTH
        self._largest = max(0 if handed_back else self._largest, growth * block.replications)
        self._queue.extendleft(reversed(handed_back))
        self.left += sum(work.stop - work.start for work in handed_back)
