"""Find the files of a folder that are missing, fail their checksum, or are not the ones that the run wrote."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, product
from typing import Any

import numpy as np

from covercube.old_formats.records import lacks_checksums
from covercube.results.agreement import agrees_with_summary
from covercube.results.cells import TaskContext
from covercube.results.integrity import add_checksums, checksum
from covercube.results.ledger import Ledger
from covercube.results.spans import Spans, within
from covercube.results.stored import StoredStudy
from covercube.study.spec import Index
from covercube_storage import codec, summary
from covercube_storage.errors import Damaged
from covercube_storage.folder import MANIFESTS, digest
from covercube_storage.replications import ChunkAddress
from covercube_storage.staging import read_staged


@dataclass(frozen=True)
class Damage:
    """A file that is missing or wrong. `chunk` is the (cell, column, number) that would restore it."""

    key: str
    chunk: tuple[Index, str, int] | None = None


def find_damage(stored: StoredStudy) -> list[Damage]:
    """Check every file of the folder itself, and list those that are missing or wrong."""
    return list(_damage(stored))


def require_intact(context: TaskContext, cells: Sequence[Index], columns: Sequence[str]) -> None:
    """Raise Damaged for the first wrong file among the replications of these cells. This is a worker's task."""
    stored = context.stored
    ledger = Ledger(stored, cells)
    for cell in cells:
        for damage in _damaged_replications(stored, ledger, cell, columns):
            raise Damaged(f"{damage.key} is missing, fails its checksum, or is not the file that was written there")


def _damage(stored: StoredStudy) -> Iterator[Damage]:
    """Check the manifests, the files in the inventory, and then each cell's record and replications."""
    folder = stored.folder
    ledger = Ledger(stored)
    stored = replace(stored, traits=ledger.traits())
    store = folder.store
    recorded = set(folder.recorded_cells())
    yield from (Damage(key) for key in MANIFESTS if not codec.is_intact(store.get(key)))
    altered = [Damage(key) for key, expected in (stored.inventory or {}).items() if digest(store.get(key)) != expected]
    yield from altered
    cube = summary.read(store) if stored.inventory and stored.keeps_replications and not altered else None
    for cell in stored.spec.indices():
        key = folder.record_key(cell)
        # An intact record that lacks work of a complete study is an earlier one, or that of another cell.
        is_incomplete = stored.inventory is not None and bool(ledger.missing(cell))
        if is_incomplete or (cell in recorded and not codec.is_intact(store.get(key))):
            yield Damage(key)
        found = list(_damaged_replications(stored, ledger, cell, stored.columns))
        yield from found
        if cube is not None and not (found or is_incomplete):
            yield from _disagreeing_with_summary(stored, ledger, cube, cell)


def _disagreeing_with_summary(stored: StoredStudy, ledger: Ledger, cube: Any, cell: Index) -> Iterator[Damage]:
    """Check the columns that lack checksums against the summary.

    Nothing says which file of a column that disagrees is wrong, so all its files are yielded.
    """
    for column, entry in ledger.record(cell).items():
        if lacks_checksums(entry) and not agrees_with_summary(stored, cube, cell, column):
            for name, positions in stored.positions(cell, column):
                for position, number in product(positions, stored.chunk_numbers(cell)):
                    yield Damage(stored.cube.key(name, position, number), (cell, column, number))


def _damaged_replications(stored: StoredStudy, ledger: Ledger, cell: Index, columns: Sequence[str]) -> Iterator[Damage]:
    if stored.keeps_replications:
        for column in columns:
            yield from _damaged_column(stored, ledger, cell, column)


def _damaged_column(stored: StoredStudy, ledger: Ledger, cell: Index, column: str) -> Iterator[Damage]:
    """Check a column's finished chunks: each against its own checksum, and each shard against the ledger's."""
    # For each finished chunk, how many replications it has at least.
    counts = {
        number: stop - number * stored.chunk
        for start, stop in ledger.done(cell, column)
        for number in range(start // stored.chunk, math.ceil(stop / stored.chunk))
    }
    staged_chunks: dict[ChunkAddress, bytes] = {}
    lost: set[int] = set()
    for staged in ledger.staged(cell, column):
        try:
            staged_chunks |= read_staged(stored.folder.store, staged)
        except Damaged:
            lost.update(staged.chunks)
            yield from (Damage(staged.key, (cell, column, number)) for number in staged.chunks)

    entry = ledger.record(cell).get(column, {})
    shard_length = stored.chunk * stored.shard
    for shard, group in groupby(counts, lambda number: number // stored.shard):
        numbers = list(group)
        summed = within(entry.get("summed", []), (shard * shard_length, (shard + 1) * shard_length))
        # A repair that was stopped has yet to bring back some of the replications in the checksums.
        can_sum = not lost and all(within(entry["done"], span) == [span] for span in summed)
        for name, positions in stored.positions(cell, column):
            for position in positions:
                first = ChunkAddress(name, position, min(numbers))
                key = stored.cube.key(*first)
                chunks = (stored.cube.chunks_in_file(first) or {}) | staged_chunks
                contents = {number: chunks.get(first._replace(chunk=number)) for number in numbers}
                wrong = [
                    number
                    for number in numbers
                    if not _is_intact(stored, column, name, contents[number], counts[number])
                ]
                recorded = entry.get("checksums", {}).get(key, 0)
                if can_sum and not wrong and recorded != _checksum_over(stored, name, contents, summed):
                    wrong = numbers
                yield from (Damage(key, (cell, column, number)) for number in wrong if number not in lost)


def _is_intact(stored: StoredStudy, column: str, name: str, content: bytes | None, count: int) -> bool:
    """Return whether a chunk passes its own checksum and holds `count` replications, or may be absent."""
    if content is None:
        return stored.is_optional(column, name)
    if not codec.is_intact(content):
        return False
    # An intact chunk can still be an older, shorter version of itself. Its statuses then end in -1.
    return name != "status" or bool((np.frombuffer(codec.decode(content, name), "i1")[:count] >= 0).all())


def _checksum_over(stored: StoredStudy, name: str, contents: dict[int, bytes | None], spans: Spans) -> int:
    """Compute the checksum of one file's chunks over these spans of replications, as the ledger records it."""
    variable = stored.cube.variables[name]
    total: dict[str, int] = {}
    for number, content in contents.items():
        if not content:
            continue
        first = number * stored.chunk
        for start, stop in within(spans, (first, first + stored.chunk)):
            values = np.frombuffer(codec.decode(content, name), variable.dtype)[start - first : stop - first]
            add_checksums(total, {name: checksum(values, variable.fill, start)})
    return total.get(name, 0)
