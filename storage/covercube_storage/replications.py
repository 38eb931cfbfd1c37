"""Read and write replications.zarr, which has one value of each variable for each replication.

`layout` says how it is cut into chunks and files. Zarr writes the metadata. Chunks are encoded here, since Zarr's array
interface costs milliseconds for each.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numcodecs import VLenUTF8
from numpy.typing import NDArray

from covercube_storage import codec, shards, zarr_files
from covercube_storage.errors import Damaged
from covercube_storage.layout import Layout, Position
from covercube_storage.store import Store

NAME = "replications.zarr"
# Labels are stored in chunks of a fixed length, so metadata from before a resize still reads them.
_LABELS_PER_CHUNK = 4096
# A file that holds at most this many bytes is read whole, as its many small chunks are wanted one after another.
_SMALL_FILE_BYTES = 2**21
_CACHED_FILES = 64


@dataclass(frozen=True)
class CubeVariable:
    """The type, fill value and attributes of one array. Its `axes` come between the cell's axes and `replication`."""

    dtype: str
    fill: float
    axes: tuple[str, ...] = ()
    attributes: Mapping[str, Any] = field(default_factory=dict)


class RowAddress(NamedTuple):
    """Identifies a row of replications by its variable, and its position on the axes before `replication`."""

    name: str
    position: Position


class FileAddress(NamedTuple):
    """Identifies a file by its variable, and its position on all the axes, counted in files."""

    name: str
    position: Position

    @property
    def key(self) -> str:
        return f"{NAME}/{self.name}/c.{'.'.join(map(str, self.position))}"


class RowPart(NamedTuple):
    """The values of a row from the replication `start` on. They lie in one chunk."""

    row: RowAddress
    start: int
    values: NDArray[Any]


class _OpenFile(NamedTuple):
    """The offset and length of each chunk in a file, by slot; and the file's content, if it is small."""

    extents: Mapping[int, Sequence[int]]
    content: bytes | None = None


@dataclass(frozen=True)
class ReplicationCube:
    """The arrays of replications.zarr. A file with room for only one chunk is that bare chunk, without an index."""

    store: Store
    variables: Mapping[str, CubeVariable]
    layout: Layout
    cell_axes: int

    @cached_property
    def _file_shapes(self) -> dict[str, Position]:
        return {name: self.layout.file_shape(self.cell_axes, len(one.axes)) for name, one in self.variables.items()}

    def _slots(self, name: str) -> int:
        return math.prod(self._file_shapes[name])

    def locate(self, row: RowAddress, chunk: int) -> tuple[FileAddress, int]:
        """Return the file that holds a row's chunk with this number, and the chunk's slot in that file."""
        file = []
        slot = 0
        for place, side in zip((*row.position, chunk), self._file_shapes[row.name], strict=True):
            file.append(place // side)
            slot = slot * side + place % side
        return FileAddress(row.name, tuple(file)), slot

    def key(self, row: RowAddress, chunk: int) -> str:
        """Return the key of the file that holds a row's chunk."""
        return self.locate(row, chunk)[0].key

    def blank_chunk(self, name: str) -> NDArray[Any]:
        """Return a chunk that holds the fill value throughout."""
        return np.full(self.layout.chunk, self.variables[name].fill, self.variables[name].dtype)

    def read(self, row: RowAddress, chunk: int, optional: bool = False) -> NDArray[Any]:
        """Read and decode a chunk. An `optional` one that is absent holds the fill value; any other raises Damaged.

        Each file's index is remembered, so this cube must not be read before its files are final.
        """
        file, slot = self.locate(row, chunk)
        content = self._encoded_chunk(file, slot)
        if content is None and optional:
            return self.blank_chunk(row.name)
        if not codec.is_intact(content):
            raise Damaged(f"chunk {chunk} in {file.key} {'is missing' if content is None else 'fails its checksum'}")
        return np.frombuffer(codec.decompress(content, file.name), self.variables[row.name].dtype)

    def _encoded_chunk(self, file: FileAddress, slot: int) -> bytes | None:
        if self._slots(file.name) == 1:
            return self.store.get(file.key)
        extents, content = self._open(file)
        if slot not in extents:
            return None
        offset, length = extents[slot]
        return self.store.get(file.key, offset, length) if content is None else content[offset : offset + length]

    @cached_property
    def _open(self) -> Callable[[FileAddress], _OpenFile]:
        """A function that reads a file's index, once for all its chunks."""

        def open_file(file: FileAddress) -> _OpenFile:
            slots = self._slots(file.name)
            is_small = slots * self.blank_chunk(file.name).nbytes <= _SMALL_FILE_BYTES
            if (start := self.store.get(file.key, 0, None if is_small else shards.index_bytes(slots))) is None:
                return _OpenFile({})
            if (extents := shards.extents(start, slots)) is None:
                raise Damaged(f"{file.key} fails its checksum")
            return _OpenFile(extents, start if is_small else None)

        return lru_cache(_CACHED_FILES)(open_file)

    def _chunks_in(self, file: FileAddress) -> dict[int, bytes]:
        """Read a file's chunks by slot, still encoded. What a damaged index hides stays missing, for verify to find."""
        if (content := self.store.get(file.key)) is None:
            return {}
        if self._slots(file.name) == 1:
            return {0: content}
        extents = shards.extents(content, self._slots(file.name)) or {}
        return {slot: content[offset : offset + length] for slot, (offset, length) in extents.items()}

    def _joined(self, file: FileAddress, chunks: Mapping[int, bytes]) -> bytes:
        """Return the content of a file with these encoded chunks."""
        return chunks[0] if self._slots(file.name) == 1 else shards.join(chunks, self._slots(file.name))

    def write(self, parts: Iterable[RowPart]) -> None:
        """Put these values into their files, and keep all else that those hold."""
        by_file: dict[FileAddress, dict[int, list[RowPart]]] = {}
        for part in parts:
            file, slot = self.locate(part.row, part.start // self.layout.chunk)
            by_file.setdefault(file, {}).setdefault(slot, []).append(part)
        files = {}
        for file, by_slot in by_file.items():
            chunks = self._chunks_in(file)
            for slot, own_parts in by_slot.items():
                chunks[slot] = self._overwritten(file.name, chunks.get(slot), own_parts)
            files[file.key] = self._joined(file, chunks)
        self.store.put_all(files)

    def _overwritten(self, name: str, stored: bytes | None, parts: Sequence[RowPart]) -> bytes:
        """Encode a chunk that has these parts in place of its stored values."""
        values = self.blank_chunk(name)
        if codec.is_intact(stored):
            values[:] = np.frombuffer(codec.decompress(stored, name), values.dtype)
        for part in parts:
            offset = part.start % self.layout.chunk
            values[offset : offset + len(part.values)] = part.values
        return codec.encode(values.data.cast("B"))

    def discard_chunks(self, chunks: Iterable[tuple[RowAddress, int]]) -> None:
        """Take these chunks, each given by its row and its number, out of their files."""
        by_file: dict[FileAddress, set[int]] = {}
        for row, number in chunks:
            file, slot = self.locate(row, number)
            by_file.setdefault(file, set()).add(slot)
        for file, slots in by_file.items():
            self._discard_slots(file, slots)

    def discard_methods(self, methods: set[int]) -> None:
        """Take out every chunk of these methods, which are given by their positions on that axis."""
        side = self.layout.methods
        for name, variable in self.variables.items():
            if not variable.axes:
                continue
            # For each slot, its method's position among those of the file.
            method_in_file = np.indices(self._file_shapes[name])[self.cell_axes].ravel()
            for file in self.stored_files(name):
                is_discarded = np.isin(file.position[self.cell_axes] * side + method_in_file, list(methods))
                if is_discarded.any():
                    self._discard_slots(file, set(np.flatnonzero(is_discarded).tolist()))

    def _discard_slots(self, file: FileAddress, slots: set[int]) -> None:
        is_whole_file = len(slots) == self._slots(file.name)
        kept = {} if is_whole_file else {slot: one for slot, one in self._chunks_in(file).items() if slot not in slots}
        if kept:
            self.store.put(file.key, self._joined(file, kept))
        else:
            self.store.delete(file.key)

    def stored_files(self, name: str) -> list[FileAddress]:
        """List the files that a variable has."""
        keys = self.store.keys(f"{NAME}/{name}", "c" + r"\.[0-9]+" * len(self._file_shapes[name]))
        return [FileAddress(name, tuple(map(int, key.rpartition("/")[2].split(".")[1:]))) for key in keys]

    def _zarr_layout(self, name: str) -> dict[str, Any]:
        """Return Zarr's keywords for the chunks and shards of a variable."""
        *others, chunks = self._file_shapes[name]
        chunk = self.layout.chunk
        keywords: dict[str, Any] = {"chunks": (*(1 for _ in others), chunk), "compressors": zarr_files.compressors()}
        if self._slots(name) > 1:
            keywords["shards"] = {"shape": (*others, chunks * chunk), "index_location": "start"}
        return keywords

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
                    **self._zarr_layout(name),
                )

        return {f"{NAME}/{key}": content for key, content in zarr_files.build(fill).items()}


def labels(store: Store, axis: str) -> list[str]:
    """Read the labels of an axis of text, as far as its first chunk goes."""
    key = f"{NAME}/{axis}/c/0"
    return [label for label in VLenUTF8().decode(codec.decode(store.get(key), key)) if label]
