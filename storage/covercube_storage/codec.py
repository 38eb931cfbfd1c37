"""Zarr's zstd and crc32c codecs, applied directly. zstd alone misses nearly every flipped bit."""

import google_crc32c
from numcodecs import zstd

from covercube_storage.errors import Damaged

LEVEL = 1


def encode(content: bytes | memoryview) -> bytes:
    packed = bytes(zstd.compress(content, LEVEL))
    return packed + google_crc32c.value(packed).to_bytes(4, "little")


def is_sound(stored: bytes | None) -> bool:
    return (
        stored is not None
        and len(stored) > 4
        and google_crc32c.value(stored[:-4]) == int.from_bytes(stored[-4:], "little")
    )


def decode(stored: bytes | None, key: str) -> bytes:
    if stored is None or not is_sound(stored):
        raise Damaged(f"{key} {'is missing' if stored is None else 'fails its checksum'}")
    return bytes(zstd.decompress(stored[:-4]))
