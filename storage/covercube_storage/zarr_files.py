"""Zarr builds a store in memory; its files are then written in an order that survives a crash."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

from covercube_storage.codec import LEVEL
from covercube_storage.store import Store

ROOT = "zarr.json"


def compressors() -> list[Any]:
    from zarr.codecs import Crc32cCodec, ZstdCodec

    return [ZstdCodec(level=LEVEL), Crc32cCodec()]


def build(fill: Callable[[Any], object]) -> dict[str, bytes]:
    """The files of the store that `fill` writes, with consolidated metadata in the root."""
    import zarr

    files: dict[str, Any] = {}
    store = zarr.storage.MemoryStore(files)
    with warnings.catch_warnings(), zarr.config.set({"array.write_empty_chunks": True}):
        # Consolidated metadata is not yet in the Zarr 3 specification, but xarray expects it.
        warnings.filterwarnings("ignore", message=".*[Cc]onsolidated metadata.*")
        fill(store)
        zarr.consolidate_metadata(store)
    return {key: content.to_bytes() for key, content in files.items()}


def write(store: Store, name: str, files: Mapping[str, bytes]) -> None:
    """Write files, among them those of the store `name`: chunks, then what describes them, and its root last."""
    root = f"{name}/{ROOT}"
    store.put_all({key: content for key, content in files.items() if not key.endswith(ROOT)})
    store.put_all({key: content for key, content in files.items() if key.endswith(ROOT) and key != root})
    store.put_all({key: content for key, content in files.items() if key == root})
