"""The tasks by which a worker reads the cells of a folder and summarises them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

from covercube.aggregation import cell as aggregate
from covercube.aggregation.cell import Chunk
from covercube.aggregation.measures import proportion
from covercube.aggregation.tallies import COVERED, Tally, add_packed, coverage_indicators
from covercube.errors import shown
from covercube.families.densities import with_density
from covercube.numerics.arrays import Array, Arrays
from covercube.plugins.call_tracking import current_tracker
from covercube.results.stored import StoredStudy, bytes_per_replication
from covercube.simulation.block import quadrature_coverage
from covercube.study.spec import Index
from covercube.study.variables import FIT

# A cell of up to this many replications is read once and cached; a larger one is read again in each pass.
_MOST_CACHED_REPLICATIONS = 2**17
_MOST_CACHED_BYTES = 2**27
# One task reads at most this many replications of a large cell.
PARTITION_SIZE = 2**21
_NOT_SUMMARISED = ("lower", "upper")


class TaskContext:
    """What a task is given on a worker's thread: the stored study, and a cache of the designs that it used last."""

    def __init__(self, stored: StoredStudy) -> None:
        self.stored = stored
        self.spec = stored.spec
        self.design = lru_cache(maxsize=3)(self.spec.design)

    def track_cell(self, cell: Index) -> None:
        """Record which cell this thread is in, in case a user's function does not return."""
        current_tracker().cell = ",".join(
            f"{name}={shown(value)}" for name, value in self.spec.coordinates(cell).items()
        )

    def chunk(self, cell: Index, columns: dict[str, Arrays], with_fit: bool = True) -> Chunk:
        """Prepare some replications' results for aggregation: bin them, and subtract the true values."""
        estimate = columns[FIT]["estimate"]
        ancillary = columns[FIT]["ancillary"]
        names = self.stored.densities(cell) if with_fit else ()
        transforms = {
            name: with_density(self.design(cell)).estimate_cdf(name, estimate, ancillary).astype(np.float32)
            for name in names
        }
        at = self.spec.cell(cell)
        methods = {name: dict(arrays) for name, arrays in columns.items() if name != FIT}
        for name, arrays in methods.items():
            if "method_estimate" in self.stored.variables(name):
                arrays["error"] = arrays["method_estimate"] - self.spec.true_value(at, name)
        return Chunk(
            self.stored.rules.bins(ancillary),
            estimate - self.spec.true_value(at),
            ancillary,
            transforms,
            methods,
            [name for name in methods if self.stored.traits_of(name).is_test_with_limits],
        )

    def read(self, cell: Index, number: int) -> Chunk:
        """Read the chunk with this number, of all the cell's columns."""
        stored = self.stored
        return self.chunk(
            cell, {column: stored.load(cell, column, number, _NOT_SUMMARISED) for column in stored.columns}
        )


def summarise_cells(context: TaskContext, cells: Sequence[Index]) -> list[Arrays]:
    """Return the summary of each of these cells."""
    return [_summarise(context, cell) | by_quadrature(context, cell) for cell in cells]


def _summarise(context: TaskContext, cell: Index) -> Arrays:
    """Summarise a cell from its replications, or from its tallies if only those are kept."""
    stored = context.stored
    spec = context.spec
    if not stored.keeps_replications:
        return aggregate.from_tallies(
            lambda batch: stored_tallies(stored, cell, [FIT, *batch]), stored.rules, spec.methods
        )
    size = stored.count(cell) * sum(bytes_per_replication(spec, column) for column in stored.columns)
    read = partial(context.read, cell)
    reader = cache(read) if stored.count(cell) <= _MOST_CACHED_REPLICATIONS and size <= _MOST_CACHED_BYTES else read
    partitions = partitions_of(stored, cell)
    return aggregate.from_replications(
        lambda function: (function(map(reader, numbers)) for numbers in partitions), stored.rules, spec.methods
    )


def by_quadrature(context: TaskContext, cell: Index) -> Arrays:
    """Compute the cell's coverage by numerical integration, if the study is simulated given its ancillary."""
    if context.spec.given is None:
        return {}
    thresholds = context.stored.rules.thresholds
    return {"quadrature_coverage": quadrature_coverage(context.spec, context.design(cell), thresholds)}


def partitions_of(stored: StoredStudy, cell: Index) -> list[range]:
    """Divide the numbers of the cell's chunks into partitions that one task can take."""
    numbers = stored.chunk_numbers(cell)
    step = PARTITION_SIZE // stored.chunk
    return [numbers[start : start + step] for start in numbers[::step]]


def apply_to_partition(
    context: TaskContext, function: Callable[[Iterable[Chunk]], Any], cell: Index, numbers: range
) -> Any:
    """Call a function on the stream of these chunks of a cell."""
    return function(context.read(cell, number) for number in numbers)


def stored_tallies(stored: StoredStudy, cell: Index, columns: Sequence[str]) -> dict[str, Tally]:
    """Read the tallies of these columns, which are attached to the cell's record."""
    tallies: dict[str, Tally] = {}
    add_packed(tallies, stored.folder.record(cell)[1], columns)
    return tallies


def coverage_errors(context: TaskContext, cells: Sequence[Index]) -> list[float]:
    """Return for each cell the largest Monte Carlo error of a method's marginal coverage, at the target's level."""
    return [_coverage_error(context, cell) for cell in cells]


def _coverage_error(context: TaskContext, cell: Index) -> float:
    """Count each method's covering sets in one cell, and return the largest standard error of a coverage."""
    stored = context.stored
    level = stored.rules.levels.index(context.spec.target_level)
    errors = [0.0]
    for method in context.spec.methods:
        answered = covered = 0
        by_limits = stored.traits_of(method).is_test_with_limits
        if stored.keeps_replications:
            for number in stored.chunk_numbers(cell):
                arrays = stored.load(cell, method, number, _NOT_SUMMARISED)
                has_answer, accepted = coverage_indicators(stored.rules, arrays, by_limits)
                answered += int(has_answer.sum())
                covered += int(accepted[level].sum())
        else:
            tally = stored_tallies(stored, cell, [method])[method]
            outcomes = (tally.outcomes_by_limits() if by_limits else tally.outcomes())[:, level]
            answered = int(outcomes.sum())
            covered = int(outcomes[:, COVERED].sum())
        # An estimator has no coverage to wait for.
        if answered:
            errors.append(float(proportion(np.array(covered), np.array(answered))[1]))
    return max(errors)


def compare_ancillaries(context: TaskContext, positions: Sequence[Index]) -> list[Array]:
    """Return the KS distances between the ancillaries of every two theta, at each position on the other axes."""
    return [_ancillary_distances(context, position) for position in positions]


def _ancillary_distances(context: TaskContext, position: Index) -> Array:
    """Compute the distances at one position: exactly from replications, or else from the tallies."""
    stored = context.stored
    cells = [(theta, *position) for theta in range(len(context.spec.grid["theta"]))]
    if not stored.keeps_replications:
        return aggregate.tallied_ancillary_distances(
            (stored_tallies(stored, cell, [FIT])[FIT] for cell in cells), stored.rules
        )

    def read(cell: Index, number: int) -> Array:
        return stored.ancillaries(cell, number).astype(np.float32)

    reader = cache(read) if stored.most_replications * len(cells) <= 8 * _MOST_CACHED_REPLICATIONS else read

    def partitions() -> Iterator[Iterator[tuple[int, Array]]]:
        chunks = [(cell, number) for cell in cells for number in stored.chunk_numbers(cell)]
        step = PARTITION_SIZE // min(stored.chunk, stored.most_replications)
        for start in range(0, len(chunks), step):
            yield ((cell[0], reader(cell, number)) for cell, number in chunks[start : start + step])

    return aggregate.ancillary_distances(partitions, len(cells), stored.rules)
