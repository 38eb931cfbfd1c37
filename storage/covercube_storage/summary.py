"""Read and write summary.zarr.

Its root metadata is removed first and written last, so no reader takes half a summary for a whole one.
"""

import json
from typing import Any

from covercube_storage import codec, zarr_files
from covercube_storage.errors import Damaged
from covercube_storage.store import Store

NAME = "summary.zarr"
_READ_ATTEMPTS = 5
# The root, and each array's metadata and its one chunk. Zarr allows slashes or dots in a chunk's name.
_FILES = r"zarr\.json|[^/]+/(zarr\.json|c([./]0)*)"


def serialise(dataset: Any) -> dict[str, bytes]:
    """Turn an xarray Dataset into the files of summary.zarr, by key. Each array is one chunk."""
    # With dots, a chunk needs no folder for each of its axes.
    shared = {"compressors": zarr_files.compressors(), "chunk_key_encoding": {"name": "default", "separator": "."}}
    encoding = {name: {**shared, "chunks": array.shape} for name, array in dataset.variables.items()}
    files = zarr_files.build(lambda store: dataset.to_zarr(store, zarr_format=3, consolidated=False, encoding=encoding))
    return {f"{NAME}/{key}": content for key, content in files.items()}


def write(store: Store, files: dict[str, bytes]) -> None:
    """Replace the stored summary by these files, and remove what is left of the old one."""
    store.delete(f"{NAME}/{zarr_files.ROOT}")
    stale = set(store.keys(NAME, _FILES)) - files.keys()
    store.delete(*stale)
    for key in sorted(stale, key=len, reverse=True):
        store.remove_if_empty(*(key.rsplit("/", depth)[0] for depth in range(1, key.count("/"))))
    zarr_files.write(store, NAME, files)


def read(store: Store) -> Any | None:
    """Load the summary into memory. Return None if there is no complete one, and raise Damaged if it is corrupt."""
    import xarray as xr
    import zarr
    import zarr.buffer

    # A run may be replacing the summary. The files belong together if the root is the same before and after.
    for _ in range(_READ_ATTEMPTS):
        if (root := store.get(f"{NAME}/{zarr_files.ROOT}")) is None:
            return None
        files = {key.removeprefix(f"{NAME}/"): store.get(key) for key in store.keys(NAME, _FILES)}
        if store.get(f"{NAME}/{zarr_files.ROOT}") == root == files.get(zarr_files.ROOT):
            break
    else:
        return None
    try:
        arrays = json.loads(root)["consolidated_metadata"]["metadata"]
    except (ValueError, KeyError, TypeError):
        raise Damaged(f"{NAME}/{zarr_files.ROOT} cannot be read") from None
    for name in arrays:
        chunks = [content for key, content in files.items() if key.startswith(f"{name}/c")]
        if not chunks or not all(map(codec.is_intact, chunks)):
            raise Damaged(f"{NAME}/{name} is missing or fails its checksum")
    wrap = zarr.buffer.default_buffer_prototype().buffer.from_bytes
    in_memory = zarr.storage.MemoryStore({key: wrap(content) for key, content in files.items() if content is not None})
    try:
        cube = xr.open_zarr(in_memory, chunks=None).load().drop_encoding()
    except Exception as error:  # Metadata has no checksum, and Zarr raises many kinds of error for what is wrong in it.
        raise Damaged(f"{NAME} has metadata that Zarr cannot use ({type(error).__name__}: {error!s:.200})") from None
    return cube
