"""Find the files of a folder that are missing or fail their checksum."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from covercube.results.ledger import Ledger
from covercube.results.stored import Stored
from covercube.study.spec import Index
from covercube_storage import codec
from covercube_storage.errors import Damaged
from covercube_storage.folder import MANIFESTS, digest
from covercube_storage.parcels import unwrap
from covercube_storage.replications import Address


@dataclass(frozen=True)
class Damage:
    """A file that is missing or wrong. `chunk` is the (cell, column, number) that would restore it."""

    key: str
    chunk: tuple[Index, str, int] | None = None


def find_damage(stored: Stored) -> list[Damage]:
    return list(_damage(stored))


def _damage(stored: Stored) -> Iterator[Damage]:
    folder = stored.folder
    ledger = Ledger(stored)
    stored = replace(stored, with_limits=frozenset(ledger.with_limits()))
    place = folder.place
    recorded = set(folder.recorded_cells())
    yield from (Damage(key) for key in MANIFESTS if not codec.is_sound(place.get(key)))
    yield from (Damage(key) for key, mark in (stored.inventory or {}).items() if digest(place.get(key)) != mark)
    for cell in stored.spec.indices():
        if (stored.inventory is not None or cell in recorded) and not codec.is_sound(
            place.get(folder.record_key(cell))
        ):
            yield Damage(folder.record_key(cell))
        if stored.keeps_replications:
            for column in stored.columns:
                yield from _damaged_column(stored, ledger, cell, column)


def _damaged_column(stored: Stored, ledger: Ledger, cell: Index, column: str) -> Iterator[Damage]:
    # For each chunk that should be in its shard, how many replications it has at least.
    counts = {
        number: stop - number * stored.chunk
        for start, stop in ledger.done(cell, column)
        for number in range(start // stored.chunk, -(-stop // stored.chunk))
    }
    for part in ledger.parts(cell, column):
        for number in part.chunks:
            counts.pop(number, None)
        try:
            unwrap(stored.folder.place, part)
        except Damaged:
            yield from (Damage(part.key, (cell, column, number)) for number in part.chunks)
    for _, numbers in groupby(counts, lambda number: number // stored.shard):
        in_shard = {number: counts[number] for number in numbers}
        for name, positions in stored.positions(cell, column):
            for position in positions:
                for number in _damaged_chunks(stored, column, name, position, in_shard):
                    yield Damage(stored.cube.key(name, position, number), (cell, column, number))


def _damaged_chunks(stored: Stored, column: str, name: str, position: Index, counts: dict[int, int]) -> Iterator[int]:
    """Among these chunks of one file."""
    chunks = stored.cube.neighbours(Address(name, position, min(counts)))
    if chunks is None:
        yield from counts
        return
    for number, count in counts.items():
        content = chunks.get(Address(name, position, number))
        sound = codec.is_sound(content) or (content is None and stored.is_optional(column, name))
        # A sound chunk can still be an older, shorter version of itself. Its statuses then end in -1.
        if not sound or (name == "status" and (np.frombuffer(codec.decode(content, name), "i1")[:count] < 0).any()):
            yield number
