"""Find the files of a folder that are missing, fail their checksum, or are not the ones that the run wrote."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

from covercube.old_formats.records import lacks_checksums
from covercube.results.agreement import agrees_with_summary
from covercube.results.cells import TaskContext
from covercube.results.finished import FinishedRows
from covercube.results.integrity import add_checksums, checksum_key
from covercube.results.ledger import Ledger, Work
from covercube.results.spans import within
from covercube.results.stored import StoredStudy
from covercube.study.spec import Index
from covercube_storage import codec, records, summary
from covercube_storage.errors import Damaged
from covercube_storage.folder import MANIFESTS, digest
from covercube_storage.replications import RowAddress


@dataclass(frozen=True)
class Damage:
    """A file that is missing or wrong. If it holds replications, `work` is a part of what would restore it."""

    key: str
    work: Work | None = None


def find_damage(stored: StoredStudy) -> list[Damage]:
    """Check every file of the folder itself, and list those that are missing or wrong."""
    return list(_damage(stored))


def require_intact(context: TaskContext, cells: Sequence[Index], columns: Sequence[str]) -> None:
    """Raise Damaged for the first wrong file among the replications of these cells. This is a worker's task."""
    for cell in cells:
        for damage in _damaged_replications(context.finished_rows(cell), cell, columns):
            raise Damaged(f"{damage.key} is missing, fails its checksum, or is not the file that was written there")


def _damage(stored: StoredStudy) -> Iterator[Damage]:
    """Check the manifests, the files in the inventory, and then each tile's record and replications."""
    ledger = Ledger(stored)
    stored = ledger.stored = replace(stored, traits=ledger.traits())
    finished = FinishedRows(ledger)
    store = stored.folder.store
    layout = stored.layout
    yield from (Damage(key) for key in MANIFESTS if not codec.is_intact(store.get(key)))
    altered = [Damage(key) for key, expected in (stored.inventory or {}).items() if digest(store.get(key)) != expected]
    yield from altered
    cube = summary.read(store) if stored.inventory and stored.keeps_replications and not altered else None
    for tile in layout.tiles(stored.spec.shape):
        key = records.key(layout, tile)
        if (content := store.get(key)) is not None and not codec.is_intact(content):
            yield Damage(key)
        for cell in layout.cells_in(tile, stored.spec.shape):
            # An intact record that lacks work of a complete study is an earlier one, or that of another tile.
            is_incomplete = stored.inventory is not None and bool(ledger.missing(cell))
            if is_incomplete:
                yield Damage(key)
            found = list(_damaged_replications(finished, cell, stored.columns))
            yield from found
            if cube is not None and not (found or is_incomplete):
                yield from _disagreeing_with_summary(ledger, cube, cell)


def _damaged_chunk(stored: StoredStudy, cell: Index, column: str, row: RowAddress, number: int) -> Damage:
    work = Work(cell, number * stored.chunk, (number + 1) * stored.chunk, (column,))
    return Damage(stored.cube.key(row, number), work)


def _disagreeing_with_summary(ledger: Ledger, cube: Any, cell: Index) -> Iterator[Damage]:
    """Check the columns that lack checksums against the summary.

    Nothing says which file of a column that disagrees is wrong, so all its files are yielded.
    """
    stored = ledger.stored
    for column, entry in ledger.record(cell).items():
        if lacks_checksums(entry) and not agrees_with_summary(stored, cube, cell, column):
            for row in stored.row_addresses(cell, column):
                yield from (_damaged_chunk(stored, cell, column, row, number) for number in stored.chunk_numbers(cell))


def _damaged_replications(finished: FinishedRows, cell: Index, columns: Sequence[str]) -> Iterator[Damage]:
    """Check the staged spans of a cell's columns, and then their finished chunks, shard by shard."""
    stored = finished.ledger.stored
    if not stored.keeps_replications:
        return
    for column in columns:
        lost = list(_damaged_staging_files(finished, cell, column))
        yield from lost
        unreadable = {one.work.start // stored.chunk for one in lost if one.work}
        numbers = finished.chunk_numbers(cell, column)
        for _, in_shard in groupby(numbers, lambda number: number // stored.layout.shard):
            yield from _damaged_shard(finished, cell, column, list(in_shard), unreadable)


def _damaged_staging_files(finished: FinishedRows, cell: Index, column: str) -> Iterator[Damage]:
    for span in finished.ledger.staged(cell, column):
        try:
            finished.read_staged(span)
        except Damaged:
            yield Damage(span.key, Work(cell, span.start, span.stop, (column,)))


def _damaged_shard(
    finished: FinishedRows, cell: Index, column: str, numbers: list[int], unreadable: set[int]
) -> Iterator[Damage]:
    """Check a column's chunks in one shard: each against its own checksum, and each row against the ledger's.

    The `unreadable` chunks have lost a staged span, and are passed over.
    """
    stored = finished.ledger.stored
    entry = finished.ledger.record(cell)[column]
    shard = numbers[0] // stored.layout.shard
    length = stored.layout.shard_length
    summed = within(entry.get("summed", []), (shard * length, (shard + 1) * length))
    rows = stored.row_addresses(cell, column)
    totals: dict[str, int] = {}
    wrong: dict[RowAddress, list[int]] = {}
    for number in sorted(set(numbers) - unreadable):
        first = number * stored.chunk
        span = (first, first + stored.chunk)
        for row in rows:
            try:
                values = finished.read_row(cell, column, row, number)
            except Damaged:
                wrong.setdefault(row, []).append(number)
                continue
            # An intact chunk can still be an older version of itself. Some of its statuses are then -1.
            if row.name == "status" and any(
                (values[start - first : stop - first] < 0).any() for start, stop in within(entry["done"], span)
            ):
                wrong.setdefault(row, []).append(number)
            for start, stop in within(summed, span):
                add_checksums(totals, stored.checksums({row: values[start - first : stop - first]}, start))

    # A repair that was stopped has yet to bring back some of the replications in the checksums.
    can_sum = not unreadable and all(within(entry["done"], span) == [span] for span in summed)
    for row in rows:
        key = checksum_key(row, shard)
        if can_sum and row not in wrong and totals.get(key, 0) != entry.get("checksums", {}).get(key, 0):
            wrong[row] = numbers
        yield from (_damaged_chunk(stored, cell, column, row, number) for number in wrong.get(row, []))
