"""Estimate the time, disk space and memory that a study will take."""

import math
import time
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from tqdm import tqdm

from covercube.aggregation.tallies import TallyRules
from covercube.errors import InputError
from covercube.execution.blocks import BlockQueue
from covercube.plugins.languages import language_of
from covercube.results.stored import bytes_per_replication, chunk_length, files_per_shard, shard_length
from covercube.simulation.block import compute
from covercube.simulation.pilot import DEFAULT_BINS, can_simulate, run_pilot
from covercube.study.spec import Spec
from covercube.study.variables import FIT

# Starting the workers, summarising and drawing take about this long.
_START_SECONDS = 5
_MOST_TALLY_BYTES = 10**9
# About this many blocks are shorter than usual, at the start and the end of a run.
_SHORT_BLOCKS = 8
# The summary, the cubes' metadata, the manifests, study.toml and the figure are about this many.
_OTHER_FILES = 200


def require_memory(spec: Spec) -> None:
    """Raise InputError if a cell's tallies are too large. Under keep = "summary" the client and a worker hold them."""
    if spec.keep != "summary":
        return
    rules = TallyRules(
        tuple(range(DEFAULT_BINS) if spec.edges is None else spec.edges), tuple(spec.levels), spec.replications, True
    )
    size = sum(rules.method_bytes(with_lengths=spec.sets or name in spec.functions) for name in spec.methods)
    if size > _MOST_TALLY_BYTES:
        raise InputError(
            f"the tallies of one cell would take {tqdm.format_sizeof(size, 'B')} of memory, and the limit is "
            f'{tqdm.format_sizeof(_MOST_TALLY_BYTES, "B")}. Set keep = "replications", '
            "or use fewer edges, levels or methods."
        )


@dataclass(frozen=True)
class Estimate:
    """What a study will take. `cpu_seconds` leaves out the Python files in `not_run`, and is NaN without a model."""

    cells: int
    replications: int
    blocks: int
    disk_bytes: int
    cpu_seconds: float
    not_run: tuple[str, ...]
    files: int

    def __str__(self) -> str:
        from dask.system import CPU_COUNT

        lines = [
            "The study is valid.",
            f"cells         {self.cells:,}",
            f"replications  {self.replications:,}",
            f"blocks        about {self.blocks:,}",
            f"disk          about {tqdm.format_sizeof(self.disk_bytes, 'B')}",
            f"files         about {self.files:,}",
        ]
        if math.isnan(self.cpu_seconds):
            lines.append("time          unknown, as the simulator was not run")
        else:
            wall = _START_SECONDS + self.cpu_seconds / min(CPU_COUNT, self.blocks)
            lines.append(
                f"time          about {_duration(wall)} on {CPU_COUNT} cores ({_duration(self.cpu_seconds)} of CPU)"
            )
        lines += [
            f"It will run the {language_of(name)} code in {name}. This check neither ran nor timed it."
            for name in self.not_run
        ]
        return "\n".join(lines)


def _duration(seconds: float) -> str:
    for size, unit in ((86400, "days"), (3600, "hours"), (60, "minutes")):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"


def estimate(spec: Spec) -> Estimate:
    """Check a study by a pilot run, time a few of its cells, and scale up. No file of the user's is run."""
    require_memory(spec)
    if spec.target:
        # What a method that covers at its level would need.
        needed = spec.target_level * (1 - spec.target_level) / spec.target["coverage_se"] ** 2
        doublings = max(math.ceil(math.log2(needed / spec.replications)), 0)
        spec = replace(spec, replications=min(spec.replications * 2**doublings, spec.target["max"]))
    not_run = tuple(dict.fromkeys(one.reference for one in spec.functions.values() if not one.is_loaded))
    total = spec.cell_count * spec.replications
    chunk = chunk_length(spec)
    seconds = math.nan
    if can_simulate(spec):
        usable = {key: one for key, one in spec.functions.items() if one.is_loaded}
        methods = [name for name in spec.methods if name in usable or name not in spec.functions]
        run_pilot(spec)
        seconds = spec.cell_count * float(
            np.mean([_cell_seconds(spec, usable, index, methods) for index in spec.spread_cells(3)])
        )
    blocks = spec.cell_count * math.ceil(spec.replications / chunk)
    if not math.isnan(seconds):
        blocks = min(blocks, math.ceil(seconds / BlockQueue.seconds(workers=1)) + _SHORT_BLOCKS)
    return Estimate(spec.cell_count, total, blocks, _disk_bytes(spec), seconds, not_run, file_count(spec))


def _disk_bytes(spec: Spec) -> int:
    """Estimate the size of the folder: its replications, and for each cell and method a summary or tallies."""
    per_replication = sum(bytes_per_replication(spec, column) for column in (FIT, *spec.methods))
    # Only non-zero counters are stored, so tallies grow with the replications until their histograms are full.
    per_method = 20_000 if spec.keep == "replications" else min(4 * spec.replications + 4000, 400_000)
    return spec.cell_count * (spec.replications * per_replication + len(spec.methods) * per_method)


def file_count(spec: Spec) -> int:
    """Estimate the files in a new folder once the study is complete. Each cell has its shards and its record."""
    chunk = chunk_length(spec)
    shards = math.ceil(spec.replications / (chunk * shard_length(chunk)))
    per_shard = sum(files_per_shard(spec, column) for column in (FIT, *spec.methods))
    return spec.cell_count * (shards * per_shard + 1) + _OTHER_FILES


@np.errstate(all="ignore")
def are_quick(specs: Iterable[Spec]) -> bool:
    """Return whether one process would be done about as soon as workers could start.

    A user's code is left to workers.
    """
    seconds = 0.0
    for spec in specs:
        if spec.functions:
            return False
        seconds += spec.cell_count * _cell_seconds(spec, {}, spec.spread_cells(1)[0], spec.methods)
        if seconds > _START_SECONDS:
            return False
    return True


def _cell_seconds(spec: Spec, usable: dict, index: tuple[int, ...], methods: list[str]) -> float:
    """Estimate the CPU time of one cell by timing ever larger batches.

    Each batch runs twice: the first pass includes building the cell's tables, and the second gives the speed.
    """
    began = time.process_time()
    design = spec.design(index)
    size = 4
    trial = replace(spec, methods=methods, functions=usable, ancillary=spec.family.ancillaries[0])
    while True:
        # The last replications are the typical ones: a cell's first may do without its tables.
        rows = range(max(spec.replications - size, 0), max(spec.replications, size))
        compute(trial, design, rows, methods)
        warm = time.process_time()
        compute(trial, design, rows, methods)
        spent = time.process_time() - warm
        # A small batch is mostly the overhead of its calls, unless a replication is very slow.
        is_long_enough = spent > 0.4 or (spent > 0.02 and size >= 256)
        if is_long_enough or size >= min(spec.replications, 16384):
            return warm - began + 1.3 * spent / size * spec.replications
        size *= 8
