"""Apply Zarr's sharding codec directly. A shard is one file: an index of offsets and lengths, then the chunks."""

from collections.abc import Mapping

import numpy as np

from covercube_storage import codec

_ABSENT = 2**64 - 1


def index_bytes(size: int) -> int:
    """Return the length of the index of a shard of `size` chunks: two 8-byte numbers for each, and a checksum."""
    return 16 * size + 4


def join(chunks: Mapping[int, bytes], size: int) -> bytes:
    """Build a shard with `size` slots from its encoded chunks, which are given by slot."""
    index = np.full((size, 2), _ABSENT, "<u8")
    offset = index_bytes(size)
    for slot in sorted(chunks):
        index[slot] = offset, len(chunks[slot])
        offset += len(chunks[slot])
    return b"".join([codec.with_checksum(index.tobytes()), *(chunks[slot] for slot in sorted(chunks))])


def extents(start: bytes, size: int) -> dict[int, tuple[int, int]] | None:
    """Parse the start of a shard into the offset and length of each chunk. Return None if the index is damaged."""
    head = start[: index_bytes(size)]
    if len(head) < index_bytes(size) or not codec.is_intact(head):
        return None
    index = np.frombuffer(head, "<u8", 2 * size).reshape(size, 2)
    slots = np.flatnonzero(index[:, 0] != _ABSENT)
    return dict(zip(slots.tolist(), map(tuple, index[slots].tolist()), strict=True))
