"""Find the files of a folder that are missing, fail their checksum, or are not the ones that the run wrote."""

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
    return list(_damage(stored))


def require_intact(context: TaskContext, cells: Sequence[Index], columns: Sequence[str]) -> None:
    """On a worker: raise Damaged for the first wrong file among the replications of these cells."""
    stored = context.stored
    ledger = Ledger(stored, cells)
    for cell in cells:
        for damage in _damaged_replications(stored, ledger, cell, columns):
            raise Damaged(f"{damage.key} is missing, fails its checksum, or is not the file that was written there")


def _damage(stored: StoredStudy) -> Iterator[Damage]:
    folder = stored.folder
    ledger = Ledger(stored)
    stored = replace(stored, traits=ledger.traits())
    store = folder.store
    recorded = set(folder.recorded_cells())
    yield from (Damage(key) for key in MANIFESTS if not codec.is_intact(store.get(key)))
    altered = [Damage(key) for key, mark in (stored.inventory or {}).items() if digest(store.get(key)) != mark]
    yield from altered
    cube = summary.read(store) if stored.inventory and stored.keeps_replications and not altered else None
    for cell in stored.spec.indices():
        key = folder.record_key(cell)
        # A sound record that lacks work of a complete study is an earlier one, or that of another cell.
        is_short = stored.inventory is not None and bool(ledger.missing(cell))
        if is_short or (cell in recorded and not codec.is_intact(store.get(key))):
            yield Damage(key)
        found = list(_damaged_replications(stored, ledger, cell, stored.columns))
        yield from found
        if cube is not None and not (found or is_short):
            yield from _at_odds_with_summary(stored, ledger, cube, cell)


def _at_odds_with_summary(stored: StoredStudy, ledger: Ledger, cube: Any, cell: Index) -> Iterator[Damage]:
    """Check the columns that lack checksums against the summary.

    Nothing says which file of a column that disagrees is wrong, so all its files are yielded.
    """
    for column, entry in ledger.record(cell).items():
        if lacks_checksums(entry) and not agrees_with_summary(stored, cube, cell, column):
            for name, positions in stored.positions(cell, column):
                for position, number in product(positions, stored.chunk_numbers(cell)):
                    yield Damage(stored.cube.key(name, position, number), (cell, column, number))


def _damaged_replications(stored: StoredStudy, ledger: Ledger, cell: Index, columns: Sequence[str]) -> Iterator[Damage]:
    for column in columns if stored.keeps_replications else ():
        yield from _damaged_column(stored, ledger, cell, column)


def _damaged_column(stored: StoredStudy, ledger: Ledger, cell: Index, column: str) -> Iterator[Damage]:
    # For each finished chunk, how many replications it has at least.
    counts = {
        number: stop - number * stored.chunk
        for start, stop in ledger.done(cell, column)
        for number in range(start // stored.chunk, -(-stop // stored.chunk))
    }
    in_parcels: dict[ChunkAddress, bytes] = {}
    lost = set()
    for part in ledger.parts(cell, column):
        try:
            in_parcels |= read_staged(stored.folder.store, part)
        except Damaged:
            lost |= {*part.chunks}
            yield from (Damage(part.key, (cell, column, number)) for number in part.chunks)
    entry = ledger.record(cell).get(column, {})
    length = stored.chunk * stored.shard
    for shard, numbers in groupby(counts, lambda number: number // stored.shard):
        in_shard = {number: counts[number] for number in numbers}
        summed = within(entry.get("summed", []), (shard * length, (shard + 1) * length))
        # A repair that was stopped has yet to bring back a part of what the checksums are of.
        can_sum = not lost and all(within(entry["done"], span) == [span] for span in summed)
        for name, positions in stored.positions(cell, column):
            for position in positions:
                first = ChunkAddress(name, position, min(in_shard))
                key = stored.cube.key(*first)
                chunks = (stored.cube.chunks_in_file(first) or {}) | in_parcels
                contents = {number: chunks.get(first._replace(chunk=number)) for number in in_shard}
                wrong = [one for one in in_shard if not _is_intact(stored, column, name, contents[one], in_shard[one])]
                recorded = entry.get("checksums", {}).get(key, 0)
                if can_sum and not wrong and recorded != _sum(stored, name, contents, summed):
                    wrong = list(in_shard)
                yield from (Damage(key, (cell, column, number)) for number in wrong if number not in lost)


def _is_intact(stored: StoredStudy, column: str, name: str, content: bytes | None, count: int) -> bool:
    if content is None:
        return stored.is_optional(column, name)
    if not codec.is_intact(content):
        return False
    # A sound chunk can still be an older, shorter version of itself. Its statuses then end in -1.
    return name != "status" or bool((np.frombuffer(codec.decode(content, name), "i1")[:count] >= 0).all())


def _sum(stored: StoredStudy, name: str, contents: dict[int, bytes | None], spans: Spans) -> int:
    """The checksum of one file's chunks, over these spans."""
    variable = stored.cube.variables[name]
    total: dict[str, int] = {}
    for number, content in contents.items():
        first = number * stored.chunk
        for start, stop in within(spans, (first, first + stored.chunk)) if content else ():
            values = np.frombuffer(codec.decode(content, name), variable.dtype)[start - first : stop - first]
            add_checksums(total, {name: checksum(values, variable.fill, start)})
    return total.get(name, 0)
