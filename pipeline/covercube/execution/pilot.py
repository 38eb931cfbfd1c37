"""Small trial runs before any folder is made: they find bad input, choose the bins and time the study."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np
from tqdm import tqdm

from covercube.aggregation.tallies import Rules
from covercube.errors import InputError, notify
from covercube.execution.compute import Results, ancillary, compute
from covercube.execution.stored import bytes_per_replication, chunk_length
from covercube.numerics.arrays import Array
from covercube.study.growth import FIT
from covercube.study.spec import Spec

_CHECKED_CELLS, _SAMPLED_CELLS = 64, 12
_BINS = 20
_MOST_DOUBTS = 3
_MOST_TALLY_BYTES = 10**9
# Starting the workers, summarising and drawing take about this long.
_START_SECONDS = 5


@np.errstate(all="ignore")
def try_out(spec: Spec) -> list[str]:
    """Set up cells from all over the grid, and say what looks wrong in them.

    One replication compiles the kernels once for all local workers.
    """
    if not _can_simulate(spec):
        return []
    doubts = []
    for index in spec.spread(_CHECKED_CELLS):
        design = spec.design(index)
        doubts += design.doubts()
    methods = [name for name in spec.methods if name not in (*spec.functions, "bootstrap")]
    compute(replace(spec, functions={}), design, range(1), methods)
    doubts = list(dict.fromkeys(doubts))[:_MOST_DOUBTS]
    for doubt in (*spec.family.doubts(design.cell), *doubts):
        notify(doubt)
    return doubts


def require_memory(spec: Spec) -> None:
    """Under keep = "summary", a worker and the client each hold all the tallies of a cell."""
    if spec.keep != "summary":
        return
    rules = Rules(
        tuple(range(_BINS) if spec.edges is None else spec.edges), tuple(spec.levels), spec.replications, True
    )
    size = sum(rules.method_bytes(with_lengths=spec.sets or name in spec.functions) for name in spec.methods)
    if size > _MOST_TALLY_BYTES:
        raise InputError(
            f"the tallies of one cell would take {tqdm.format_sizeof(size, 'B')} of memory, and the limit is "
            f'{tqdm.format_sizeof(_MOST_TALLY_BYTES, "B")}. Set keep = "replications", '
            "or use fewer edges, levels or methods."
        )


def _can_simulate(spec: Spec) -> bool:
    return all(function.pickled for key, function in spec.functions.items() if key.startswith("[model]"))


@np.errstate(all="ignore")
def pilot_ancillaries(spec: Spec, count: int) -> Array:
    """About `count` ancillaries from across the grid, from a random stream of their own."""
    cells, results = spec.spread(_SAMPLED_CELLS), Results({})
    size = -(-count // len(cells))
    parts = [
        ancillary(spec, spec.design(index).simulate(range(size), "pilot"), slice(None), results) for index in cells
    ]
    values = np.concatenate(parts)
    errors = [entry["message"] for entry in results.notes[FIT].entries.values()] if FIT in results.notes else []
    if errors and np.isnan(values).all():
        raise InputError(f"the ancillary failed on every trial sample ({errors[0]}). Mend it.")
    return np.asarray(values[np.isfinite(values)])


def with_edges(spec: Spec) -> Spec:
    """The study with about twenty round edges, unless it has edges or given values."""
    if spec.edges is not None or spec.given is not None:
        return spec
    values = pilot_ancillaries(spec, min(spec.family.chunk // 2, 6000))
    if not len(values) or np.ptp(np.quantile(values, [0.002, 0.998])) <= 1e-7 * np.abs(values).mean():
        return replace(spec, edges=[])
    low, first, third, high = np.quantile(values, [0.002, 0.25, 0.75, 0.998])
    if third - first > 1e-7 * (high - low):
        # A long tail must not leave the bulk in one bin.
        low, high = max(low, first - 2.5 * (third - first)), min(high, third + 2.5 * (third - first))
    power = math.floor(math.log10((high - low) / _BINS))
    step = min(
        (unit * 10.0**power for unit in (1, 2, 2.5, 5, 10)),
        key=lambda step: abs(math.log((high - low) / step / _BINS)),
    )
    multiples = range(math.floor(low / step) + 1, math.floor(high / step) + 1)
    return replace(spec, edges=[round(multiple * step, 1 - power) + 0.0 for multiple in multiples])


@dataclass(frozen=True)
class Estimate:
    """What a study will take. `cpu_seconds` leaves out the Python files in `not_run`, and is NaN without a model."""

    cells: int
    replications: int
    blocks: int
    disk_bytes: int
    cpu_seconds: float
    not_run: tuple[str, ...]

    def __str__(self) -> str:
        from dask.system import CPU_COUNT

        lines = [
            "The study is valid.",
            f"cells         {self.cells:,}",
            f"replications  {self.replications:,}",
            f"blocks        about {self.blocks:,}",
            f"disk          about {tqdm.format_sizeof(self.disk_bytes, 'B')}",
        ]
        if math.isnan(self.cpu_seconds):
            lines.append("time          unknown, as the simulator was not run")
        else:
            wall = _START_SECONDS + self.cpu_seconds / min(CPU_COUNT, self.blocks)
            lines.append(
                f"time          about {_duration(wall)} on {CPU_COUNT} cores ({_duration(self.cpu_seconds)} of CPU)"
            )
        lines += [
            f"It will run the Python code in {name}. This check neither ran nor timed it." for name in self.not_run
        ]
        return "\n".join(lines)


def _duration(seconds: float) -> str:
    size, unit = next(
        pair
        for pair in ((86400, "days"), (3600, "hours"), (60, "minutes"), (1, "s"))
        if seconds >= 2 * pair[0] or pair[0] == 1
    )
    return f"{max(seconds / size, 1):,.0f} {unit}"


def estimate(spec: Spec) -> Estimate:
    require_memory(spec)
    not_run = tuple(one.reference for one in spec.functions.values() if not one.pickled)
    total, chunk, seconds = spec.cell_count * spec.replications, chunk_length(spec), math.nan
    if _can_simulate(spec):
        usable = {key: one for key, one in spec.functions.items() if one.pickled}
        methods = [name for name in spec.methods if name in usable or name not in spec.functions]
        try_out(spec)
        seconds = spec.cell_count * float(
            np.mean([_cell_seconds(spec, usable, index, methods) for index in spec.spread(3)])
        )
    chunks = spec.cell_count * -(-spec.replications // chunk)
    blocks = chunks if math.isnan(seconds) else min(chunks, math.ceil(seconds / 2) + 8)
    size = total * sum(bytes_per_replication(spec, column) for column in (FIT, *spec.methods))
    summary = (
        spec.cell_count
        * len(spec.methods)
        * (20_000 if spec.keep == "replications" else min(4 * spec.replications + 4000, 400_000))
    )
    return Estimate(spec.cell_count, total, blocks, size + summary, seconds, not_run)


def _cell_seconds(spec: Spec, usable: dict, index: tuple[int, ...], methods: list[str]) -> float:
    """Time ever larger batches twice over: the first pass includes the cell's tables, the second does not."""
    began, design, size = time.process_time(), spec.design(index), 4
    trial = replace(spec, functions=usable, ancillary=spec.family.ancillaries[0])
    while True:
        compute(trial, design, range(size), methods)
        warm = time.process_time()
        compute(trial, design, range(size), methods)
        spent = time.process_time() - warm
        if spent > 0.02 or size >= min(spec.replications, 16384):
            return warm - began + 1.3 * spent / size * spec.replications
        size *= 8
