"""Define the tasks that write replications, and find the shards that are ready to be merged."""

from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from covercube.execution import tasks
from covercube.results import draws
from covercube.results.cells import TaskContext
from covercube.results.ledger import Ledger, Work
from covercube.study.spec import Index
from covercube_storage import staging
from covercube_storage.staging import StagedChunks, StagedColumn


class StoredBlock(NamedTuple):
    """A worker's report of a block, with where it staged the chunks."""

    block: tasks.BlockReport
    staged_columns: list[StagedColumn]
    # The methods of the worker's generator that fail the folder's check draws.
    other_draws: list[str]


class WaitingShard(NamedTuple):
    """A shard of a cell, with the staged chunks that wait for it, by column."""

    cell: Index
    number: int
    staged: Mapping[str, list[StagedChunks]]


def store_block(context: TaskContext, works: Sequence[Work], seconds: float) -> StoredBlock:
    """Run a block. Its results are on the device when this returns."""
    write_buffer = context.stored.write_buffer
    try:
        block = tasks.run_block(context, works, seconds)
        return StoredBlock(block, write_buffer.flush(), draws.differing(context.stored.check_draws))
    finally:
        write_buffer.clear()


def merge_shard(context: TaskContext, shard: WaitingShard) -> None:
    """Write a shard's staged chunks into it. This is a worker's task."""
    for staged in shard.staged.values():
        staging.merge_into_shards(context.stored.cube, staged)


def waiting_shards(ledger: Ledger, cells: Iterable[Index]) -> list[WaitingShard]:
    return [WaitingShard(cell, *entry) for cell in cells for entry in ledger.waiting_shards(cell).items()]


class ReadyShards:
    """A queue of the shards that have staged chunks and lack no work. Each is handed out once."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._queue: deque[WaitingShard] = deque()
        self._seen: set[tuple[Index, int]] = set()

    def update(self, cells: Iterable[Index]) -> None:
        """Queue those shards of these cells that have become ready."""
        length = self._ledger.stored.chunk * self._ledger.stored.shard
        for shard in waiting_shards(self._ledger, cells):
            start = shard.number * length
            lacks_work = any(
                work.start < start + length and start < work.stop for work in self._ledger.missing(shard.cell)
            )
            if not lacks_work and (shard.cell, shard.number) not in self._seen:
                self._seen.add((shard.cell, shard.number))
                self._queue.append(shard)

    def take(self) -> WaitingShard | None:
        return self._queue.popleft() if self._queue else None
