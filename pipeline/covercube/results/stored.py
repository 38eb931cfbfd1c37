"""Describe a study as its results folder holds it: the manifest, and where each result goes in the cube."""

import math
import os
import platform
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from importlib.metadata import version
from typing import Any

import numpy as np

from covercube.aggregation.tallies import TallyRules
from covercube.errors import InputError, RunError, path_text
from covercube.fitting.status import Status
from covercube.numerics.arrays import Array, Arrays
from covercube.old_formats.records import upgraded_manifest
from covercube.old_formats.replications import format_1_variables
from covercube.plugins.traits import Traits
from covercube.results.integrity import checksum
from covercube.study.spec import ANCILLARY, Index, Spec
from covercube.study.variables import FIT, LONG_NAMES
from covercube.version import __version__
from covercube_storage.errors import Damaged, Failed, Refused
from covercube_storage.folder import FORMAT, STUDY, Folder
from covercube_storage.replications import ChunkAddress, CubeVariable, ReplicationCube
from covercube_storage.staging import WriteBuffer

_MANY_REPLICATIONS = 2**17
# A shard's index takes 16 bytes for each chunk that it may hold, and one task merges all its replications.
_MOST_CHUNKS_IN_SHARD = 512
_MOST_REPLICATIONS_IN_SHARD = 2**20
# The fields of a StoredStudy that the manifest holds as they are.
_MANIFEST_FIELDS = (
    "chunk", "epochs", "discarding", "environments", "inventory", "replacing", "format_1_methods", "shard",
    "check_draws",
)  # fmt: skip
_METHOD = ("ci_method",)
_LEVEL = ("ci_method", "level")
_FLAGS = {
    "flag_values": [int(status) for status in Status],
    "flag_meanings": " ".join(one.name.lower() for one in Status),
}
_VARIABLES = {
    name: CubeVariable(dtype, fill, axes, {"long_name": LONG_NAMES[name], **(_FLAGS if name == "status" else {})})
    for name, dtype, fill, axes in (
        ("estimate", "<f8", np.nan, ()),
        ("ancillary", "<f8", np.nan, ()),
        ("p_value", "<f4", np.nan, _METHOD),
        ("side", "i1", -128, _METHOD),
        ("status", "i1", -1, _METHOD),
        ("null_p_value", "<f4", np.nan, _METHOD),
        ("covered", "i1", -1, _LEVEL),
        ("length", "<f4", np.nan, _LEVEL),
        ("pieces", "<i2", -1, _LEVEL),
        ("null_covered", "i1", -1, _LEVEL),
        ("lower", "<f8", np.nan, _LEVEL),
        ("upper", "<f8", np.nan, _LEVEL),
        ("method_estimate", "<f8", np.nan, _METHOD),
        ("method_standard_error", "<f8", np.nan, _METHOD),
    )
}


@contextmanager
def storage_errors(*folders: str) -> Iterator[None]:
    """Turn the storage package's errors, in any of these folders, into covercube's."""
    try:
        yield
    except Refused as error:
        raise InputError(str(error)) from None
    except Damaged as error:
        commands = "; ".join(f"covercube verify {folder} --repair" for folder in folders or ["FOLDER"])
        raise RunError(f"{error}. Restore it with: {commands}") from None
    except Failed as error:
        raise RunError(f"{error} Finished work is kept: mend the cause and run the same command again.") from None


@cache
def environment() -> str:
    """Describe the libraries and the processor. Results agree to the bit where this does, and to rounding elsewhere."""
    from llvmlite.binding import get_host_cpu_name

    libraries = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "scipy", "numba", "sympy", "zarr", "xarray", "distributed")
    )
    processor = f"{platform.machine()} {get_host_cpu_name()}"
    return f"covercube {__version__}, Python {platform.python_version()}, {libraries}; {processor}"


def chunk_length(spec: Spec) -> int:
    """Choose the replications in a chunk, for a new folder.

    A chunk is the smallest block, so slow methods get short ones.
    """
    if any(method.refits for method in spec.built_in_methods):
        return 256
    if spec.family.is_slow:
        return 1024
    if spec.sets or spec.functions or spec.resampling_methods:
        return min(2048, spec.family.chunk)
    if spec.replications < _MANY_REPLICATIONS:
        return spec.family.chunk
    return min(spec.family_at(index).long_chunk(spec.cell(index)) for index in spec.indices())


def shard_length(chunk: int) -> int:
    """Choose the chunks in one file. That does not depend on the count, so a trial can grow into a large study."""
    return min(_MOST_CHUNKS_IN_SHARD, _MOST_REPLICATIONS_IN_SHARD // chunk)


def variables_of(spec: Spec, column: str) -> list[str]:
    """Return the names of the variables of replications.zarr that a column fills."""
    if column == FIT:
        return ["estimate", "ancillary"]
    is_own = column in spec.functions
    has_sets = spec.sets or is_own
    names = ["p_value", "side", "status"]
    if spec.null is not None:
        names.append("null_p_value")
    if has_sets:
        names += ["covered", "length", "pieces"]
    if spec.null is not None and is_own:
        names.append("null_covered")
    if has_sets:
        names += [name for name in ("lower", "upper") if name not in spec.axes]
    if spec.has_estimates(column):
        names += ["method_estimate", "method_standard_error"]
    return names


def bytes_per_replication(spec: Spec, column: str) -> int:
    """Return the size of one replication of a column before compression, which leaves about five sixths."""
    variables = [_VARIABLES[name] for name in variables_of(spec, column) if spec.keep == "replications"]
    return sum(np.dtype(one.dtype).itemsize * (len(spec.levels) if "level" in one.axes else 1) for one in variables)


def files_per_shard(spec: Spec, column: str) -> int:
    """Return the files that one shard of a column takes: one for each variable, or for each of its levels."""
    variables = [_VARIABLES[name] for name in variables_of(spec, column) if spec.keep == "replications"]
    return sum(len(spec.levels) if "level" in one.axes else 1 for one in variables)


@dataclass
class StoredStudy:
    """A study with the state that its folder's manifest records, and access to its stored replications."""

    url: str
    spec: Spec
    chunk: int
    # What the ledger shows of the user's own methods.
    traits: dict[str, Traits] = field(default_factory=dict)
    # A column's epoch rises when it must be recomputed. Work recorded under an earlier one does not count.
    epochs: dict[str, int] = field(default_factory=dict)
    # Methods whose outdated chunks have yet to be deleted.
    discarding: list[str] = field(default_factory=list)
    # Methods that --recompute has begun to replace. The summary has their old figures until the run ends.
    replacing: list[str] = field(default_factory=list)
    # Each `environment` in which some of the results were computed.
    environments: list[str] = field(default_factory=list)
    # Checksums of the files other than chunks of results. None until the study is complete.
    inventory: dict[str, str] | None = None
    # The methods that store fewer variables; see `old_formats.replications`.
    format_1_methods: list[str] = field(default_factory=list)
    # The cells that have grown toward the study's target, each with its count.
    counts: dict[Index, int] = field(default_factory=dict)
    # The chunks in each file of the cube.
    shard: int = 1
    # What NumPy's generator gave when the folder was begun; see `draws`.
    check_draws: dict[str, list[float]] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the fields that a worker needs."""
        needed = ("epochs", "environments", "format_1_methods", "counts", "shard", "check_draws")
        for_workers = partial(StoredStudy, **{key: getattr(self, key) for key in needed})
        return for_workers, (self.url, self.spec, self.chunk, self.traits)

    @classmethod
    def read(cls, folder: Folder) -> "StoredStudy | None":
        """Read the folder's manifest. Return None if no study has started there."""
        if (manifest := folder.manifest()) is None:
            return None
        manifest = upgraded_manifest(manifest)
        return cls(
            folder.store.url,
            Spec.from_record(manifest["study"]),
            counts={tuple(cell): count for cell, count in manifest["counts"]},
            **{key: manifest[key] for key in _MANIFEST_FIELDS},
        )

    @classmethod
    def require(cls, folder: Folder) -> "StoredStudy":
        """Read the folder's manifest. Raise InputError if no study has started there."""
        if (stored := cls.read(folder)) is None:
            raise InputError(f"{folder.name} is not a results folder. Check the path, or run a study into it first.")
        return stored

    def save(self) -> None:
        """Write the folder's manifest."""
        fields = {key: getattr(self, key) for key in _MANIFEST_FIELDS}
        self.folder.save_manifest({"study": self.spec.to_record(), **fields, "counts": sorted(self.counts.items())})

    def count(self, cell: Index) -> int:
        """Return the number of replications that the cell is to have."""
        return max(self.counts.get(cell, 0), self.spec.replications)

    def chunk_numbers(self, cell: Index) -> range:
        return range(math.ceil(self.count(cell) / self.chunk))

    @property
    def most_replications(self) -> int:
        return max([self.spec.replications, *self.counts.values()])

    def versions(self, library: str) -> list[str]:
        """Return the versions of a library that the stored results were computed with."""
        return sorted(set(re.findall(rf"\b{library} ([^\s,;]+)", " ".join(self.environments))))

    def variables(self, column: str) -> list[str]:
        """Return the names of the variables that this folder stores for a column."""
        names = variables_of(self.spec, column)
        return format_1_variables(names) if column in self.format_1_methods else names

    @cached_property
    def folder(self) -> Folder:
        return Folder(self.url)

    @property
    def columns(self) -> list[str]:
        return [FIT, *self.spec.methods]

    @property
    def keeps_replications(self) -> bool:
        return self.spec.keep == "replications"

    @cached_property
    def rules(self) -> TallyRules:
        spec = self.spec
        return TallyRules(
            tuple(spec.edges or ()),
            tuple(sorted(spec.levels)),
            self.most_replications,
            not self.keeps_replications,
        )

    def densities(self, index: Index) -> tuple[str, ...]:
        """Return the names of the densities that the cell's estimates are compared with.

        Tallies cannot be extended when a method is added, so theirs must not depend on the methods.
        """
        spec = self.spec
        methods = [method.name for method in spec.built_in_methods] if self.keeps_replications else []
        return () if ANCILLARY in spec.functions else spec.family_at(index).densities(methods, spec.cell(index))

    @cached_property
    def cube(self) -> ReplicationCube:
        names = {name for column in self.columns for name in self.variables(column)}
        variables = {name: one for name, one in _VARIABLES.items() if name in names}
        return ReplicationCube(self.folder.store, variables, self.chunk, self.shard)

    @cached_property
    def write_buffer(self) -> WriteBuffer:
        return WriteBuffer(self.cube)

    def positions(self, cell: Index, column: str) -> Iterator[tuple[str, list[Index]]]:
        """Yield each variable of the column with its positions in the cube: one, or one for each level, ascending."""
        position = cell if column == FIT else (*cell, self.spec.methods.index(column))
        for name in self.variables(column):
            if "level" in _VARIABLES[name].axes:
                yield name, [(*position, self.spec.levels.index(level)) for level in self.rules.levels]
            else:
                yield name, [tuple(position)]

    def traits_of(self, method: str) -> Traits:
        return self.traits.get(method, Traits.NONE)

    def gives_limits(self, method: str) -> bool:
        return Traits.GIVES_LIMITS in self.traits_of(method)

    def is_optional(self, column: str, name: str) -> bool:
        """Return whether a variable's chunks may be absent.

        A method that gives only p-values is not recomputed for a new level, and so has no chunks at it.
        """
        return "level" in _VARIABLES[name].axes and not self.spec.sets and not self.gives_limits(column)

    def _by_address(self, cell: Index, column: str, chunk: int, arrays: Arrays) -> Iterator[tuple[ChunkAddress, Array]]:
        """Yield each row of a column's results, in its stored type, with the address of its chunk."""
        for name, positions in self.positions(cell, column):
            for position, values in zip(positions, np.atleast_2d(arrays[name]), strict=True):
                yield ChunkAddress(name, position, chunk), np.asarray(values, _VARIABLES[name].dtype)

    def write(self, cell: Index, column: str, start: int, arrays: Arrays) -> None:
        """Put results that lie in one chunk into the write buffer. They are stored once that has been flushed."""
        number, offset = divmod(start, self.chunk)
        chunks = {
            address: self.cube.encoded(address, offset, values, self.is_optional(column, address.name))
            for address, values in self._by_address(cell, column, number, arrays)
        }
        self.write_buffer.add(cell, column, chunks, len(self.chunk_numbers(cell)))

    def checksums(self, cell: Index, column: str, start: int, arrays: Arrays) -> dict[str, int]:
        """Return the checksums of the results that `write` takes, by file."""
        return {
            self.cube.key(*address): checksum(values, _VARIABLES[address.name].fill, start)
            for address, values in self._by_address(cell, column, start // self.chunk, arrays)
        }

    def load(self, cell: Index, column: str, chunk: int, skipped: Collection[str] = ()) -> Arrays:
        """Read one chunk of a column, by variable. A variable that is by level has a row for each."""
        arrays = {}
        count = self.count(cell) - chunk * self.chunk
        for name, positions in self.positions(cell, column):
            if name in skipped:
                continue
            rows = [
                self.cube.read(name, position, chunk, self.is_optional(column, name))[:count] for position in positions
            ]
            arrays[name] = np.array(rows) if "level" in _VARIABLES[name].axes else rows[0].copy()
        return arrays

    def ancillaries(self, cell: Index, chunk: int) -> Array:
        return self.load(cell, FIT, chunk, skipped=["estimate"])["ancillary"]

    def attributes(self) -> dict[str, Any]:
        """Return the attributes that both of the folder's cubes have."""
        spec = self.spec
        return {
            "covercube_format": FORMAT,
            "title": spec.title,
            "study": spec.to_toml(),
            "versions": "\n".join(self.environments or [environment()]),
        }

    def metadata_files(self) -> Mapping[str, bytes]:
        """Return study.toml and the metadata of the replications' cube, by key."""
        spec = self.spec
        files = {STUDY: self.spec.to_toml().encode()}
        if not self.keeps_replications:
            return files
        labels: dict[str, Any] = {**spec.axes, "ci_method": spec.methods}
        labels = {
            name: [float(one) for one in values] if any(type(one) is float for one in values) else values
            for name, values in labels.items()
        }
        if "covered" in self.cube.variables:
            labels["level"] = spec.levels
        return files | self.cube.metadata_files(
            list(spec.axes), labels, self.most_replications, self.attributes(), LONG_NAMES
        )


@contextmanager
def opened(url: str | os.PathLike[str]) -> Iterator[StoredStudy]:
    """Read a results folder's study, and turn storage errors within the `with` block into covercube's."""
    with storage_errors(path_text(url, "the folder")):
        yield StoredStudy.require(Folder(url))
