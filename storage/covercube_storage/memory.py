"""Zarr builds a store in memory; its files are then written one by one, in an order that survives a crash."""

import warnings
from collections.abc import Callable
from typing import Any

from covercube_storage.codec import LEVEL

ROOT = "zarr.json"


def compressors() -> list[Any]:
    from zarr.codecs import Crc32cCodec, ZstdCodec

    return [ZstdCodec(level=LEVEL), Crc32cCodec()]


def build(fill: Callable[[Any], object]) -> dict[str, bytes]:
    """The files of the store that `fill` writes, with consolidated metadata in the root, which comes last."""
    import zarr

    files: dict[str, Any] = {}
    store = zarr.storage.MemoryStore(files)
    with warnings.catch_warnings(), zarr.config.set({"array.write_empty_chunks": True}):
        # Consolidated metadata is not yet in the Zarr 3 specification, but xarray expects it.
        warnings.filterwarnings("ignore", message=".*[Cc]onsolidated metadata.*")
        fill(store)
        zarr.consolidate_metadata(store)
    return {key: files[key].to_bytes() for key in sorted(files, key=lambda key: key == ROOT)}
