"""Build a Zarr store in memory, and write its files in an order that survives a crash."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

from covercube_storage.codec import LEVEL
from covercube_storage.store import Store

ROOT = "zarr.json"


def compressors() -> list[Any]:
    """Return the Zarr codecs that match `codec.encode`."""
    from zarr.codecs import Crc32cCodec, ZstdCodec

    return [ZstdCodec(level=LEVEL), Crc32cCodec()]


def build(fill: Callable[[Any], object]) -> dict[str, bytes]:
    """Call `fill` on an empty Zarr store, and return its files, with consolidated metadata in the root."""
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
    """Write the files of the Zarr group `name`, and any others: first chunks, then metadata, and its root last."""
    root = f"{name}/{ROOT}"
    store.put_all({key: content for key, content in files.items() if not key.endswith(ROOT)})
    store.put_all({key: content for key, content in files.items() if key.endswith(ROOT) and key != root})
    store.put_all({key: content for key, content in files.items() if key == root})
