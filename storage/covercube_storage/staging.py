"""How a block's chunks get into shards.

A shard is written whole, by one task, and a block seldom fills one. So a block leaves its chunks in one file of its
own, a parcel. Once the shard's last block has finished, its parcels are gathered into it and deleted.
"""

import json
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from covercube_storage import codec
from covercube_storage.errors import Damaged
from covercube_storage.lock import STATE
from covercube_storage.replications import ChunkAddress, ReplicationCube
from covercube_storage.store import Store

_PARCELS = f"{STATE}/parcels"
# Beyond the first, what is held is written when another shard begins; beyond the second, at once.
_ENOUGH_BYTES = 2**24
_MOST_BYTES = 2**26

Cell = tuple[int, ...]


class StagedChunks(NamedTuple):
    """The stretch of a parcel that holds these chunks of one column."""

    key: str
    offset: int
    length: int
    chunks: list[int]


class StagedColumn(NamedTuple):
    cell: Cell
    column: str
    part: StagedChunks


@dataclass
class _Shard:
    """What is held of one shard of a cell, by column. It has `size` chunks when it is whole."""

    size: int
    columns: dict[str, dict[ChunkAddress, bytes]] = field(default_factory=dict)


class WriteBuffer:
    """Holds a block's chunks, so that they are written in few files and flushed together."""

    def __init__(self, cube: ReplicationCube) -> None:
        self._cube = cube
        self.clear()

    def clear(self) -> None:
        self._held: dict[tuple[Cell, int], _Shard] = {}
        self._bytes = 0
        self._staged_columns: list[StagedColumn] = []

    def hold(self, cell: Cell, column: str, chunks: Mapping[ChunkAddress, bytes], chunks_in_cell: int) -> None:
        """`chunks` are those of all the column's variables, for the same replications."""
        number = next(iter(chunks)).chunk // self._cube.shard
        if self._bytes > (_MOST_BYTES if (cell, number) in self._held else _ENOUGH_BYTES):
            self._write()
        size = min(self._cube.shard, chunks_in_cell - number * self._cube.shard)
        self._held.setdefault((cell, number), _Shard(size)).columns.setdefault(column, {}).update(chunks)
        self._bytes += sum(map(len, chunks.values()))

    def send(self) -> list[StagedColumn]:
        """Write all that is held. Returns what has gone into parcels, and not straight into its shards."""
        self._write()
        return self._staged_columns

    def _write(self) -> None:
        files: dict[str, bytes] = {}
        for (cell, _), shard in self._held.items():
            key = f"{_PARCELS}/{secrets.token_hex(12)}"
            contents: list[bytes] = []
            for column, chunks in shard.columns.items():
                numbers = sorted({address.chunk for address in chunks})
                if len(numbers) == shard.size:
                    files |= self._cube.files(chunks)
                else:
                    content = _wrapped(chunks)
                    part = StagedChunks(key, sum(map(len, contents)), len(content), numbers)
                    self._staged_columns.append(StagedColumn(cell, column, part))
                    contents.append(content)
            if contents:
                files[key] = b"".join(contents)
        self._held = {}
        self._bytes = 0
        self._cube.store.put_all(files)


def _wrapped(chunks: Mapping[ChunkAddress, bytes]) -> bytes:
    listed = json.dumps([[*address, len(content)] for address, content in chunks.items()])
    return codec.with_checksum(b"".join([listed.encode(), b"\n", *chunks.values()]))


def read_staged(store: Store, part: StagedChunks) -> dict[ChunkAddress, bytes]:
    content = store.get(part.key, part.offset, part.length)
    if content is None or not codec.is_intact(content):
        raise Damaged(f"{part.key} {'is missing' if content is None else 'fails its checksum'}")
    offset = content.index(b"\n") + 1
    chunks = {}
    for name, index, number, length in json.loads(content[:offset]):
        chunks[ChunkAddress(name, tuple(index), number)] = content[offset : offset + length]
        offset += length
    return chunks


def merge_into_shards(cube: ReplicationCube, parts: Sequence[StagedChunks]) -> None:
    """Add these parts, of one column, to its shards. A later part takes the place of an earlier."""
    chunks: dict[ChunkAddress, bytes] = {}
    for part in parts:
        chunks |= read_staged(cube.store, part)
    earlier: dict[ChunkAddress, bytes] = {}
    for address in {cube.key(*address): address for address in chunks}.values():
        # What a damaged shard held stays missing, for verify to find.
        earlier |= cube.chunks_in_file(address) or {}
    cube.store.put_all(cube.files(earlier | chunks))


def discard_all(store: Store) -> None:
    """Also the parcels of blocks that were never recorded, and those that were being written in a crash."""
    store.delete(*store.keys(_PARCELS, r"[0-9a-f]{24}(#[0-9]+)?"))
    store.remove_if_empty(_PARCELS)
