"""Read and write replications.zarr, which has one value of each variable for each replication.

Each chunk belongs to one block, and a file, called a shard, holds many chunks. Zarr writes the metadata. Chunks are
encoded here, since Zarr's array interface costs milliseconds for each.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numcodecs import VLenUTF8
from numpy.typing import NDArray

from covercube_storage import codec, shards, zarr_files
from covercube_storage.errors import Damaged
from covercube_storage.store import Store

NAME = "replications.zarr"
# Labels are stored in chunks of a fixed length, so metadata from before a resize still reads them.
_LABELS_PER_CHUNK = 4096
_CACHED_INDEXES = 256


@dataclass(frozen=True)
class CubeVariable:
    """The type, fill value and attributes of one array. Its `axes` come between the cell's axes and `replication`."""

    dtype: str
    fill: float
    axes: tuple[str, ...] = ()
    attributes: Mapping[str, Any] = field(default_factory=dict)


class ChunkAddress(NamedTuple):
    """Identifies a chunk by its variable, its position on the axes before `replication`, and its number along that."""

    name: str
    position: tuple[int, ...]
    chunk: int


@dataclass(frozen=True)
class ReplicationCube:
    """The arrays of replications.zarr. A chunk has `chunk` replications, and a file has `shard` chunks.

    Where `shard` is 1 the array is not sharded: a file is the bare chunk, without an index.
    """

    store: Store
    variables: Mapping[str, CubeVariable]
    chunk: int
    shard: int

    def key(self, name: str, index: Sequence[int], chunk: int) -> str:
        """Return the key of the file that holds a chunk."""
        return f"{NAME}/{name}/c.{'.'.join(map(str, (*index, chunk // self.shard)))}"

    def read(self, name: str, index: Sequence[int], chunk: int, optional: bool = False) -> NDArray[Any]:
        """Read and decode a chunk. An `optional` one that is absent holds the fill value; any other raises Damaged."""
        key = self.key(name, index, chunk)
        variable = self.variables[name]
        if self.shard == 1:
            content = self.store.get(key)
        else:
            extent = self._extents(key).get(chunk % self.shard)
            content = self.store.get(key, *extent) if extent else None
        if content is None and optional:
            return np.full(self.chunk, variable.fill, variable.dtype)
        return np.frombuffer(codec.decode(content, f"chunk {chunk} in {key}"), variable.dtype)

    @cached_property
    def _extents(self) -> Callable[[str], Mapping[int, tuple[int, int]]]:
        """A function that reads a shard's index, once for all its chunks. See `shards.extents`."""

        def read_index(key: str) -> Mapping[int, tuple[int, int]]:
            if (start := self.store.get(key, 0, shards.index_bytes(self.shard))) is None:
                return {}
            if (found := shards.extents(start, self.shard)) is None:
                raise Damaged(f"{key} fails its checksum")
            return found

        return lru_cache(_CACHED_INDEXES)(read_index)

    def chunks_in_file(self, address: ChunkAddress) -> dict[ChunkAddress, bytes] | None:
        """Read all the chunks that share a file with this one, still encoded. Return None if its index is damaged."""
        if (content := self.store.get(self.key(*address))) is None:
            return {}
        if self.shard == 1:
            return {address: content}
        if (found := shards.extents(content, self.shard)) is None:
            return None
        first = address.chunk // self.shard * self.shard
        return {
            address._replace(chunk=first + store): content[offset : offset + length]
            for store, (offset, length) in found.items()
        }

    def encoded(self, address: ChunkAddress, offset: int, values: NDArray[Any], optional: bool = False) -> bytes:
        """Encode the chunk with these values from `offset` on. The stored values before `offset` are kept."""
        variable = self.variables[address.name]
        whole = np.empty(self.chunk, variable.dtype)
        if offset:
            # The shard is about to change, so its index must not be remembered.
            whole[:offset] = replace(self).read(*address, optional)[:offset]
        whole[offset : offset + len(values)] = values
        whole[offset + len(values) :] = variable.fill
        return codec.encode(whole.data.cast("B"))

    def files(self, chunks: Mapping[ChunkAddress, bytes]) -> dict[str, bytes]:
        """Return the files, by key, that hold these encoded chunks and no others."""
        grouped: dict[str, dict[int, bytes]] = {}
        for address, content in chunks.items():
            grouped.setdefault(self.key(*address), {})[address.chunk % self.shard] = content
        if self.shard == 1:
            return {key: by_slot[0] for key, by_slot in grouped.items()}
        return {key: shards.join(by_slot, self.shard) for key, by_slot in grouped.items()}

    def discard(self, cell_axes: int, methods: set[int]) -> None:
        """Delete the chunks of these methods, given by their positions on the first axis after the cell's."""
        for name, variable in self.variables.items():
            if variable.axes:
                keys = stored_files(self.store, name, cell_axes + len(variable.axes))
                self.store.delete(*(key for key, position in keys.items() if position[cell_axes] in methods))

    def _layout(self, axes: int) -> dict[str, Any]:
        """Return Zarr's keywords for the chunks and shards of an array with this many axes before `replication`."""
        single = (1,) * axes
        layout: dict[str, Any] = {"chunks": (*single, self.chunk), "compressors": zarr_files.compressors()}
        if self.shard > 1:
            layout["shards"] = {"shape": (*single, self.chunk * self.shard), "index_location": "start"}
        return layout

    def metadata_files(
        self,
        cell_axes: Sequence[str],
        labels: Mapping[str, Sequence[Any]],
        count: int,
        attributes: Mapping[str, Any],
        long_names: Mapping[str, str],
    ) -> dict[str, bytes]:
        """Build the cube's metadata and the labels of its axes, for `count` replications. Return the files by key."""
        import zarr

        def fill(store: Any) -> None:
            group = zarr.create_group(store, attributes=dict(attributes))
            for axis, values in labels.items():
                kind = type(values[0])
                array = group.create_array(
                    axis,
                    shape=(len(values),),
                    chunks=(_LABELS_PER_CHUNK,),
                    dtype=kind,
                    compressors=zarr_files.compressors(),
                    dimension_names=(axis,),
                    attributes={"long_name": long_names.get(axis, axis)},
                )
                array[:] = np.array(values, object if kind is str else kind)
            for name, variable in self.variables.items():
                axes = (*cell_axes, *variable.axes)
                marker = {} if np.isnan(variable.fill) else {"_FillValue": int(variable.fill)}
                group.create_array(
                    name,
                    shape=(*(len(labels[axis]) for axis in axes), count),
                    dtype=variable.dtype,
                    fill_value=variable.fill,
                    chunk_key_encoding={"name": "default", "separator": "."},
                    dimension_names=(*axes, "replication"),
                    attributes={**variable.attributes, **marker},
                    **self._layout(len(axes)),
                )

        return {f"{NAME}/{key}": content for key, content in zarr_files.build(fill).items()}


def labels(store: Store, axis: str) -> list[str]:
    """Read the labels of an axis of text, as far as its first chunk goes."""
    key = f"{NAME}/{axis}/c/0"
    return [label for label in VLenUTF8().decode(codec.decode(store.get(key), key)) if label]


def stored_files(store: Store, name: str, axes: int) -> dict[str, tuple[int, ...]]:
    """List the files of a variable that has this many axes before `replication`, each with its position on them."""
    keys = store.keys(f"{NAME}/{name}", "c" + r"\.[0-9]+" * (axes + 1))
    return {key: tuple(map(int, key.rpartition("/")[2].split(".")[1:-1])) for key in keys}
