"""replications.zarr: one value per replication, in chunks that each belong to one block.

Zarr writes the metadata. Chunks are coded here, since its array interface costs milliseconds for each.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covercube_storage import codec, memory
from covercube_storage.place import Place

NAME = "replications.zarr"
# Labels are stored in chunks of a fixed length, so metadata from before a resize still reads them.
_LABELS_PER_CHUNK = 4096


@dataclass(frozen=True)
class Variable:
    """`axes` come between the cell's axes and `replication`."""

    dtype: str
    fill: float
    axes: tuple[str, ...] = ()
    attributes: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class ReplicationCube:
    place: Place
    variables: Mapping[str, Variable]
    chunk: int

    @staticmethod
    def key(name: str, index: Sequence[int], chunk: int) -> str:
        return f"{NAME}/{name}/c.{'.'.join(map(str, (*index, chunk)))}"

    def read(self, name: str, index: Sequence[int], chunk: int, optional: bool = False) -> NDArray[Any]:
        """An `optional` chunk that is absent holds the fill value."""
        key = self.key(name, index, chunk)
        variable = self.variables[name]
        if (content := self.place.get(key)) is None and optional:
            return np.full(self.chunk, variable.fill, variable.dtype)
        return np.frombuffer(codec.decode(content, key), variable.dtype)

    def write(self, name: str, index: Sequence[int], start: int, values: NDArray[Any], optional: bool = False) -> None:
        """Write values that lie in one chunk. What that chunk holds before `start` is kept."""
        chunk, offset = divmod(start, self.chunk)
        whole = np.empty(self.chunk, self.variables[name].dtype)
        if offset:
            whole[:offset] = self.read(name, index, chunk, optional)[:offset]
        whole[offset : offset + len(values)] = values
        whole[offset + len(values) :] = self.variables[name].fill
        self.place.put(self.key(name, index, chunk), codec.encode(whole.data.cast("B")))

    def discard(self, cell_axes: int, methods: set[int]) -> None:
        """Delete the chunks of these positions on the first axis after the cell's."""
        for name, variable in self.variables.items():
            if variable.axes:
                for key in list(self.place.keys(f"{NAME}/{name}")):
                    parts = key.rpartition("/")[2].split(".")
                    if parts[0] == "c" and int(parts[1 + cell_axes]) in methods:
                        self.place.delete(key)

    def describe(
        self,
        cell_axes: Sequence[str],
        labels: Mapping[str, Sequence[Any]],
        count: int,
        attributes: Mapping[str, Any],
        long_names: Mapping[str, str],
    ) -> dict[str, bytes]:
        """The files other than chunks of results, in the order in which to write them."""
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
                    compressors=memory.compressors(),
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
                    chunks=(*(1 for _ in axes), self.chunk),
                    dtype=variable.dtype,
                    fill_value=variable.fill,
                    compressors=memory.compressors(),
                    chunk_key_encoding={"name": "default", "separator": "."},
                    dimension_names=(*axes, "replication"),
                    attributes={**variable.attributes, **marker},
                )

        files = memory.build(fill)
        return {
            f"{NAME}/{key}": files[key]
            for key in sorted(files, key=lambda key: (key.endswith(memory.ROOT), key == memory.ROOT))
        }
