"""Stage a block's chunks until their shard can be written.

A shard is written whole, by one task, and a block seldom fills one. So a block leaves its chunks in a staging file of
its own. Once the shard's last block has finished, the staged chunks are merged into it and their files deleted.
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

# The name of this subfolder is part of the stored format.
_STAGING = f"{STATE}/parcels"
# Above the first size, the buffer is written when another shard begins; above the second, at once.
_ENOUGH_BYTES = 2**24
_MOST_BYTES = 2**26

Cell = tuple[int, ...]


class StagedChunks(NamedTuple):
    """The byte range of a staging file that holds one column's chunks with these numbers."""

    key: str
    offset: int
    length: int
    chunks: list[int]


class StagedColumn(NamedTuple):
    """Staged chunks, with the cell and the column that they belong to."""

    cell: Cell
    column: str
    staged: StagedChunks


@dataclass
class _BufferedShard:
    """The buffered chunks of one shard of a cell, by column. The complete shard has `size` chunks."""

    size: int
    columns: dict[str, dict[ChunkAddress, bytes]] = field(default_factory=dict)


class WriteBuffer:
    """Collects a block's chunks, so that they are written in few files and flushed together."""

    def __init__(self, cube: ReplicationCube) -> None:
        self._cube = cube
        self.clear()

    def clear(self) -> None:
        self._shards: dict[tuple[Cell, int], _BufferedShard] = {}
        self._bytes = 0
        self._staged_columns: list[StagedColumn] = []

    def add(self, cell: Cell, column: str, chunks: Mapping[ChunkAddress, bytes], chunks_in_cell: int) -> None:
        """Buffer the chunks of all a column's variables, which must be for the same replications."""
        number = next(iter(chunks)).chunk // self._cube.shard
        if self._bytes > (_MOST_BYTES if (cell, number) in self._shards else _ENOUGH_BYTES):
            self._write()
        size = min(self._cube.shard, chunks_in_cell - number * self._cube.shard)
        self._shards.setdefault((cell, number), _BufferedShard(size)).columns.setdefault(column, {}).update(chunks)
        self._bytes += sum(map(len, chunks.values()))

    def flush(self) -> list[StagedColumn]:
        """Write all that is buffered. Return what has been staged, as opposed to written straight into its shard."""
        self._write()
        return self._staged_columns

    def _write(self) -> None:
        """Write each column that fills its shard into that shard, and the rest into a staging file for each shard."""
        files: dict[str, bytes] = {}
        for (cell, _), shard in self._shards.items():
            key = f"{_STAGING}/{secrets.token_hex(12)}"
            contents: list[bytes] = []
            for column, chunks in shard.columns.items():
                numbers = sorted({address.chunk for address in chunks})
                if len(numbers) == shard.size:
                    files |= self._cube.files(chunks)
                else:
                    content = _serialised(chunks)
                    staged = StagedChunks(key, sum(map(len, contents)), len(content), numbers)
                    self._staged_columns.append(StagedColumn(cell, column, staged))
                    contents.append(content)
            if contents:
                files[key] = b"".join(contents)
        self._shards = {}
        self._bytes = 0
        self._cube.store.put_all(files)


def _serialised(chunks: Mapping[ChunkAddress, bytes]) -> bytes:
    """Return a line of JSON that lists the chunks' addresses and lengths, then the chunks, then a checksum."""
    listed = json.dumps([[*address, len(content)] for address, content in chunks.items()])
    return codec.with_checksum(b"".join([listed.encode(), b"\n", *chunks.values()]))


def read_staged(store: Store, staged: StagedChunks) -> dict[ChunkAddress, bytes]:
    """Read staged chunks, still encoded. Raise Damaged if their file is missing or corrupt."""
    content = store.get(staged.key, staged.offset, staged.length)
    if content is None or not codec.is_intact(content):
        raise Damaged(f"{staged.key} {'is missing' if content is None else 'fails its checksum'}")
    offset = content.index(b"\n") + 1
    chunks = {}
    for name, index, number, length in json.loads(content[:offset]):
        chunks[ChunkAddress(name, tuple(index), number)] = content[offset : offset + length]
        offset += length
    return chunks


def merge_into_shards(cube: ReplicationCube, staged_chunks: Sequence[StagedChunks]) -> None:
    """Add one column's staged chunks to its shards. Of two chunks with the same address, the later is kept."""
    new: dict[ChunkAddress, bytes] = {}
    for staged in staged_chunks:
        new |= read_staged(cube.store, staged)
    one_address_per_file = {cube.key(*address): address for address in new}
    existing: dict[ChunkAddress, bytes] = {}
    for address in one_address_per_file.values():
        # What a damaged shard held stays missing, for verify to find.
        existing |= cube.chunks_in_file(address) or {}
    cube.store.put_all(cube.files(existing | new))


def discard_all(store: Store) -> None:
    """Delete every staging file, including those of blocks that were never recorded or that crashed while writing."""
    store.delete(*store.keys(_STAGING, r"[0-9a-f]{24}(#[0-9]+)?"))
    store.remove_if_empty(_STAGING)
