"""Define the tasks that move staged replications, and decide when a shard needs one."""

from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

import numpy as np

from covercube.execution.fanout import Task
from covercube.results.cells import TaskContext
from covercube.results.finished import staged_rows
from covercube.results.ledger import Ledger, Work
from covercube.results.spans import split_at_multiples
from covercube_storage.layout import ShardAddress
from covercube_storage.replications import ReplicationCube, RowPart
from covercube_storage.staging import Rows, StagedColumn, WriteBuffer

# Slow fits leave a small staging file every few seconds. When an unfinished shard has this many, they are joined.
_MOST_STAGING_FILES = 64


def merge_shard(context: TaskContext, staged: Sequence[StagedColumn]) -> list[StagedColumn]:
    """Write staged replications into their shard. This is a worker's task, after which nothing is staged."""
    cube = context.stored.cube
    cube.write(
        RowPart(row, one.span.start, values) for one, rows in _read(cube, staged) for row, values in rows.items()
    )
    return []


def join_staging_files(context: TaskContext, staged: Sequence[StagedColumn]) -> list[StagedColumn]:
    """Copy staged replications to a new file, with adjoining spans as one. This is a worker's task.

    The shard itself is not written, since a worker that was presumed dead could later replace it by an older version.
    """
    cube = context.stored.cube
    runs: list[tuple[StagedColumn, list[Rows]]] = []
    for one, rows in sorted(_read(cube, staged), key=lambda pair: (pair[0].cell, pair[0].column, pair[0].span.start)):
        if runs and _continues(runs[-1][0], runs[-1][1], one, cube.layout.chunk):
            runs[-1][1].append(rows)
        else:
            runs.append((one, [rows]))
    buffer = WriteBuffer(cube)
    for first, parts in runs:
        joined = {row: np.concatenate([part[row] for part in parts]) for row in parts[0]}
        buffer.add(first.cell, first.column, first.span.start, joined)
    return buffer.flush()


def _continues(first: StagedColumn, parts: Sequence[Rows], following: StagedColumn, chunk: int) -> bool:
    """Return whether a span begins, within the same chunk, where the `parts` from `first` on end."""
    stop = first.span.start + sum(len(next(iter(part.values()))) for part in parts)
    is_same_column = (first.cell, first.column) == (following.cell, following.column)
    return is_same_column and following.span.start == stop and stop % chunk > 0


def _read(cube: ReplicationCube, staged: Sequence[StagedColumn]) -> Iterator[tuple[StagedColumn, Rows]]:
    """Yield each staged span with its rows. Every file is read once."""
    for key, in_file in groupby(sorted(staged, key=lambda one: one.span.key), lambda one: one.span.key):
        content = cube.store.get(key)
        for one in in_file:
            part = content and content[one.span.offset : one.span.offset + one.span.length]
            yield one, staged_rows(cube, part, one.span)


def by_shard(ledger: Ledger, staged: Iterable[StagedColumn]) -> dict[ShardAddress, list[StagedColumn]]:
    """Group staged spans by the shard that they wait for."""
    shards: dict[ShardAddress, list[StagedColumn]] = {}
    for one in staged:
        shards.setdefault(ledger.stored.layout.shard_of(one.cell, one.span.start), []).append(one)
    return shards


class ShardQueue:
    """Follows the shards that some missing work belongs to, and hands out one task at a time for each."""

    def __init__(self, ledger: Ledger, missing: Iterable[Work]) -> None:
        self._ledger = ledger
        self._lacking: Counter[ShardAddress] = Counter()
        for work in missing:
            self._lacking.update(self._counts(work))
        self._staged: dict[ShardAddress, list[StagedColumn]] = {}
        self._busy: set[ShardAddress] = set()
        self._tasks: deque[Task] = deque()

    def _counts(self, work: Work) -> dict[ShardAddress, int]:
        """Count the work's replications in each shard."""
        layout = self._ledger.stored.layout
        spans = split_at_multiples([(work.start, work.stop)], layout.shard_length)
        return {layout.shard_of(work.cell, start): stop - start for start, stop in spans}

    def add_block(self, finished: Iterable[Work], staged: Iterable[StagedColumn]) -> None:
        """Take note of a block's finished work, and of where it staged that."""
        for work in finished:
            self._lacking.subtract(self._counts(work))
        for shard, own in by_shard(self._ledger, staged).items():
            self._add(shard, own)

    def add_result(self, moved: Sequence[StagedColumn], staged: list[StagedColumn]) -> None:
        """Take note that a task from `take` has moved its spans, and has left these staged."""
        shard = self._ledger.stored.layout.shard_of(moved[0].cell, moved[0].span.start)
        self._busy.remove(shard)
        self._add(shard, staged)

    def _add(self, shard: ShardAddress, staged: list[StagedColumn]) -> None:
        """Add to a shard's staged spans, and queue the task that it now needs."""
        waiting = self._staged.setdefault(shard, [])
        waiting += staged
        if not waiting or shard in self._busy:
            return
        is_complete = not self._lacking[shard]
        if is_complete or len({one.span.key for one in waiting}) >= _MOST_STAGING_FILES:
            self._tasks.append((merge_shard if is_complete else join_staging_files, self._staged.pop(shard)))
            self._busy.add(shard)

    def take(self) -> Task | None:
        return self._tasks.popleft() if self._tasks else None
