"""Find the files of a folder that are missing or fail their checksum."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from covercube.results.ledger import Ledger
from covercube.results.stored import Stored
from covercube.study.spec import Index
from covercube_storage import codec
from covercube_storage.folder import MANIFESTS, digest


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
                for start, stop in ledger.done(cell, column):
                    for number in range(start // stored.chunk, -(-stop // stored.chunk)):
                        yield from _damaged_chunks(stored, cell, column, number, stop - number * stored.chunk)


def _damaged_chunks(stored: Stored, cell: Index, column: str, number: int, count: int) -> Iterator[Damage]:
    for name, positions in stored.positions(cell, column):
        for position in positions:
            key = stored.cube.key(name, position, number)
            content = stored.folder.place.get(key)
            sound = codec.is_sound(content) or (content is None and stored.is_optional(column, name))
            # A sound chunk can still be an older, shorter version of itself.
            if not sound or (name == "status" and (stored.cube.read(name, position, number)[:count] < 0).any()):
                yield Damage(key, (cell, column, number))
