"""What a worker does. Each task is a plain function that a test can call without a cluster."""

import pickle
import socket
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np

from covercube.aggregation import cell as aggregate
from covercube.aggregation.cell import Chunk
from covercube.aggregation.tallies import Tally, add_packed, pack
from covercube.errors import InputError
from covercube.execution.compute import compute, quadrature_coverage
from covercube.execution.ledger import Finished, Work
from covercube.execution.stored import Stored, bytes_per_replication, environment
from covercube.methods.notes import Notes
from covercube.numerics.arrays import Array, Arrays
from covercube.study.growth import FIT
from covercube.study.spec import Index
from covercube.version import __version__
from covercube_storage.lock import is_held

# A cell of up to this many replications is read once and held; a larger one is read again in each pass.
_HELD = 2**17
_HELD_BYTES = 2**27
# Designs hold the kernels' scratch space, so threads must not share them.
_THREAD = threading.local()


@dataclass(frozen=True)
class Job:
    """What every task of a run carries: the pickled Stored, and the lock that shows the run to be live."""

    version: str
    lock: str
    token: str
    stored: bytes


class Context:
    """A job as one thread of a worker holds it."""

    def __init__(self, stored: Stored) -> None:
        self.stored, self.spec = stored, stored.spec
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


def perform(job: Job, task: Callable[..., Any], *arguments: Any) -> Any:
    """Run a task, once it is certain that this worker is in step with the run."""
    if job.version != __version__:
        raise InputError(
            f"a worker on {socket.gethostname()} runs covercube {__version__}, not {job.version}. "
            "Install the same version."
        )
    if getattr(_THREAD, "token", None) != job.token:
        _THREAD.context, _THREAD.token = Context(pickle.loads(job.stored)), job.token
    place = _THREAD.context.stored.folder.place
    if not is_held(place, job.lock, job.token):
        raise InputError(unseen_folder(socket.gethostname(), place.url))
    with np.errstate(all="ignore"):
        return task(_THREAD.context, *arguments)


def unseen_folder(worker: str, url: str) -> str:
    return f"the worker on {worker} cannot see this run's folder, {url}. Use a shared file system or an s3:// folder."


@dataclass
class Block:
    """A block's outcome. Work that did not fit in its time is handed back."""

    finished: list[Finished]
    left: list[Work]
    seconds: float
    environment: str


def run_block(context: Context, works: Sequence[Work], seconds: float) -> Block:
    began, left = time.monotonic(), list(works)
    finished: list[Finished] = []
    while left and (not finished or time.monotonic() < began + seconds):
        finished.append(_run_work(context, left[0], began + seconds))
        left[0] = left[0]._replace(start=finished[-1].work.stop)
        left = left[left[0].start == left[0].stop :]
    return Block(finished, left, time.monotonic() - began, environment())


def _run_work(context: Context, work: Work, deadline: float) -> Finished:
    stored, (cell, start, end, columns) = context.stored, work
    finished, methods = Finished(work), [name for name in columns if name != FIT]
    tallies: dict[str, Tally] = {}
    while start < end and (start == work.start or time.monotonic() < deadline):
        stop = min((start // stored.chunk + 1) * stored.chunk, end)
        results = compute(context.spec, context.design(cell), range(start, stop), methods)
        if stored.keeps_replications:
            for column in columns:
                stored.write(cell, column, start, results.columns[column])
        else:
            context.chunk(cell, results.columns, FIT in columns).add_to(tallies, stored.rules, FIT in columns)
        for column, notes in results.notes.items():
            finished.notes.setdefault(column, Notes()).merge(notes.entries)
        finished.with_limits |= results.with_limits
        start = stop
    finished.work, finished.tallies = work._replace(stop=start), pack(tallies)
    return finished


def summarise_cells(context: Context, cells: Sequence[Index]) -> list[Arrays]:
    return [_summarise(context, cell) for cell in cells]


def _summarise(context: Context, cell: Index) -> Arrays:
    stored, spec = context.stored, context.spec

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


def compare_ancillaries(context: Context, lines: Sequence[Index]) -> list[Array]:
    """For each position on the axes after theta: the KS distances between the ancillaries of every two theta."""
    return [_compare(context, line) for line in lines]


def _compare(context: Context, line: Index) -> Array:
    stored, cells = context.stored, [(place, *line) for place in range(len(context.spec.grid["theta"]))]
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
