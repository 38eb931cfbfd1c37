"""Read one cell of a folder, and summarise it. This runs on a worker."""

from collections.abc import Iterator, Sequence
from functools import cache, lru_cache

import numpy as np

from covercube.aggregation import cell as aggregate
from covercube.aggregation.cell import Chunk
from covercube.aggregation.tallies import Tally, add_packed
from covercube.numerics.arrays import Array, Arrays
from covercube.results.stored import Stored, bytes_per_replication
from covercube.simulation.block import quadrature_coverage
from covercube.study.spec import Index
from covercube.study.variables import FIT

# A cell of up to this many replications is read once and held; a larger one is read again in each pass.
_HELD = 2**17
_HELD_BYTES = 2**27


class OpenStudy:
    """A stored study as one thread holds it, with the designs that it used last."""

    def __init__(self, stored: Stored) -> None:
        self.stored = stored
        self.spec = stored.spec
        self.design = lru_cache(maxsize=3)(self.spec.design)

    def chunk(self, cell: Index, columns: dict[str, Arrays], with_fit: bool = True) -> Chunk:
        estimate, ancillary = columns[FIT]["estimate"], columns[FIT]["ancillary"]
        names = self.stored.densities(cell) if with_fit else ()
        transforms = {
            name: self.design(cell).estimate_cdf(name, estimate, ancillary).astype(np.float32) for name in names
        }
        methods = {name: arrays for name, arrays in columns.items() if name != FIT}
        return Chunk(
            self.stored.rules.bins(ancillary),
            estimate - self.spec.grid["theta"][cell[0]],
            ancillary,
            transforms,
            methods,
        )

    @property
    def chunk_numbers(self) -> range:
        return range(-(-self.spec.replications // self.stored.chunk))


def summarise_cells(context: OpenStudy, cells: Sequence[Index]) -> list[Arrays]:
    return [_summarise(context, cell) for cell in cells]


def _summarise(context: OpenStudy, cell: Index) -> Arrays:
    stored = context.stored
    spec = context.spec

    def read(number: int) -> Chunk:
        return context.chunk(cell, {column: stored.load(cell, column, number) for column in stored.columns})

    if stored.keeps_replications:
        size = spec.replications * sum(bytes_per_replication(spec, column) for column in stored.columns)
        reader = cache(read) if spec.replications <= _HELD and size <= _HELD_BYTES else read
        out = aggregate.from_replications(lambda: map(reader, context.chunk_numbers), stored.rules, spec.methods)
    else:
        out = aggregate.from_tallies(lambda batch: _tallies(stored, cell, [FIT, *batch]), stored.rules, spec.methods)
    if spec.given is not None:
        out["quadrature_coverage"] = quadrature_coverage(spec, context.design(cell), stored.rules.thresholds)
    return out


def _tallies(stored: Stored, cell: Index, columns: Sequence[str]) -> dict[str, Tally]:
    tallies: dict[str, Tally] = {}
    add_packed(tallies, stored.folder.record(cell)[1], columns)
    return tallies


def compare_ancillaries(context: OpenStudy, lines: Sequence[Index]) -> list[Array]:
    """For each position on the axes after theta: the KS distances between the ancillaries of every two theta."""
    return [_compare(context, line) for line in lines]


def _compare(context: OpenStudy, line: Index) -> Array:
    stored = context.stored
    cells = [(place, *line) for place in range(len(context.spec.grid["theta"]))]
    if not stored.keeps_replications:
        return aggregate.tallied_ancillary_distances(
            (_tallies(stored, cell, [FIT])[FIT] for cell in cells), stored.rules
        )

    def read(cell: Index, number: int) -> Array:
        return stored.cube.read("ancillary", cell, number)[: context.spec.replications - number * stored.chunk].astype(
            np.float32
        )

    reader = cache(read) if context.spec.replications * len(cells) <= 8 * _HELD else read

    def chunks() -> Iterator[tuple[int, Array]]:
        return ((cell[0], reader(cell, number)) for cell in cells for number in context.chunk_numbers)

    return aggregate.ancillary_distances(chunks, len(cells), stored.rules)
