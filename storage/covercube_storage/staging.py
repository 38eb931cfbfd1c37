"""Stage a block's results until their shard can be written.

A shard is written whole, by one task, and a block may have a single replication of it. So a block leaves its results
in a staging file of its own. Once the shard's last block has finished, they are merged into it and the files deleted.
"""

import json
import secrets
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from covercube_storage import codec
from covercube_storage.layout import Position, ShardAddress
from covercube_storage.lock import STATE
from covercube_storage.replications import ReplicationCube, RowAddress
from covercube_storage.store import Store

# The name of this subfolder is part of the stored format.
_STAGING = f"{STATE}/parcels"
# Above this size, the buffer is written without waiting for the block to end.
_MOST_BYTES = 2**25

# The same replications of several rows of the cube.
Rows = Mapping[RowAddress, NDArray[Any]]


class StagedSpan(NamedTuple):
    """The byte range of a staging file that holds one column's replications from `start` up to `stop`.

    They lie in one chunk. `stored_format` says how the bytes are to be read.
    """

    key: str
    offset: int
    length: int
    start: int
    stop: int
    stored_format: int = 3


class StagedColumn(NamedTuple):
    """Staged replications, with the cell and the column that they belong to."""

    cell: Position
    column: str
    span: StagedSpan


class WriteBuffer:
    """Collects a block's results, and writes one staging file for each shard that they belong to."""

    def __init__(self, cube: ReplicationCube) -> None:
        self._cube = cube
        self._keys: dict[ShardAddress, str] = {}
        self._files: dict[str, bytearray] = {}
        self._bytes = 0
        self._staged: list[StagedColumn] = []

    def add(self, cell: Position, column: str, start: int, rows: Rows) -> None:
        """Buffer all the rows of a column, for some replications from `start` on that lie in one chunk."""
        if self._bytes > _MOST_BYTES:
            self.flush()
        shard = self._cube.layout.shard_of(cell, start)
        if shard not in self._keys:
            self._keys[shard] = f"{_STAGING}/{secrets.token_hex(12)}"
        key = self._keys[shard]
        file = self._files.setdefault(key, bytearray())
        content = _serialised(rows)
        stop = start + len(next(iter(rows.values())))
        self._staged.append(StagedColumn(cell, column, StagedSpan(key, len(file), len(content), start, stop)))
        file += content
        self._bytes += len(content)

    def flush(self) -> list[StagedColumn]:
        """Write what is buffered, and return all that has been staged so far."""
        self._cube.store.put_all({key: bytes(file) for key, file in self._files.items()})
        self._keys = {}
        self._files = {}
        self._bytes = 0
        return self._staged


def _serialised(rows: Rows) -> bytes:
    """Encode a line of JSON that lists the rows' addresses, and then their values."""
    values = (row.tobytes() for row in rows.values())
    return codec.encode(b"".join([json.dumps(list(rows)).encode(), b"\n", *values]))


def parse_rows(cube: ReplicationCube, content: bytes | None, span: StagedSpan) -> Rows:
    """Undo `_serialised` for the bytes of a span. Raise Damaged if they are missing or corrupt."""
    decoded = codec.decode(content, span.key)
    offset = decoded.index(b"\n") + 1
    rows = {}
    for name, position in json.loads(decoded[:offset]):
        values = np.frombuffer(decoded, cube.variables[name].dtype, span.stop - span.start, offset)
        rows[RowAddress(name, tuple(position))] = values
        offset += values.nbytes
    return rows


def discard_all(store: Store) -> None:
    """Delete every staging file, including those of blocks that were never recorded or that crashed while writing."""
    store.delete(*store.keys(_STAGING, r"[0-9a-f]{24}(#[0-9]+)?"))
    store.remove_if_empty(_STAGING)
