"""Zarr's sharding codec, applied directly: an index of offsets and lengths, then the chunks, in one file."""

from collections.abc import Mapping

import numpy as np

from covercube_storage import codec

_ABSENT = 2**64 - 1


def index_bytes(size: int) -> int:
    """For a shard of `size` chunks. The index ends in its checksum."""
    return 16 * size + 4


def join(chunks: Mapping[int, bytes], size: int) -> bytes:
    """`chunks` are by their place in the shard."""
    index = np.full((size, 2), _ABSENT, "<u8")
    offset = index_bytes(size)
    for place in sorted(chunks):
        index[place] = offset, len(chunks[place])
        offset += len(chunks[place])
    return b"".join([codec.with_checksum(index.tobytes()), *(chunks[place] for place in sorted(chunks))])


def extents(start: bytes, size: int) -> dict[int, tuple[int, int]] | None:
    """The offset and the length of each chunk, from the start of a shard. None if its index is damaged."""
    head = start[: index_bytes(size)]
    if len(head) < index_bytes(size) or not codec.is_intact(head):
        return None
    index = np.frombuffer(head, "<u8", 2 * size).reshape(size, 2)
    places = np.flatnonzero(index[:, 0] != _ABSENT)
    return dict(zip(places.tolist(), map(tuple, index[places].tolist()), strict=True))
