"""Apply Zarr's zstd and crc32c codecs directly. The checksum is needed, as zstd misses nearly every flipped bit."""

from typing import TypeGuard

import google_crc32c
from numcodecs import zstd

from covercube_storage.errors import Damaged

# Simulated floats hardly compress. At a negative level zstd copies them, and still packs flags and padding.
LEVEL = -1
# The CRC-32C of any bytes followed by their own CRC-32C. Checking for it saves a copy.
_RESIDUE = 0x48674BC7


def with_checksum(content: bytes) -> bytes:
    """Return the bytes followed by their CRC-32C."""
    return content + google_crc32c.value(content).to_bytes(4, "little")


def encode(content: bytes | memoryview) -> bytes:
    """Compress the bytes and append a checksum."""
    return with_checksum(bytes(zstd.compress(content, LEVEL)))


def is_intact(stored: bytes | None) -> TypeGuard[bytes]:
    """Return whether the bytes are present and end in their own checksum."""
    return stored is not None and len(stored) > 4 and google_crc32c.value(stored) == _RESIDUE


def decode(stored: bytes | None, key: str) -> bytes:
    """Undo `encode`. Raise Damaged, naming `key`, if the bytes are missing or corrupt."""
    if not is_intact(stored):
        raise Damaged(f"{key} {'is missing' if stored is None else 'fails its checksum'}")
    return decompress(stored, key)


def decompress(stored: bytes, key: str) -> bytes:
    """Undo `encode` for bytes that are known to be intact."""
    try:
        return bytes(zstd.decompress(memoryview(stored)[:-4]))
    except RuntimeError:
        raise Damaged(f"{key} is not compressed with zstd") from None
