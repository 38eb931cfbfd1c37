"""The aggregation stage of a run: cells are summarised on the workers, and laid out as a cube here."""

import itertools
import json
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from covercube.aggregation.summary import assemble
from covercube.execution import tasks
from covercube.execution.fanout import FanOut
from covercube.execution.ledger import Ledger
from covercube.execution.stored import Stored
from covercube.numerics.arrays import Array, Arrays
from covercube.study.spec import Index

# ancillary_ks has an entry for every two values of theta, so it is left out beyond this many.
MOST_THETAS = 128
_MOST_EXAMPLES = 200


def summarise(stored: Stored, ledger: Ledger, fan_out: FanOut, job: tasks.Job, tick: Callable[[], None]) -> Any:
    spec, cells = stored.spec, list(stored.spec.indices())
    shape = tuple(map(len, spec.axes.values()))
    lines = list(itertools.product(*map(range, shape[1:]))) if spec.given is None and shape[0] <= MOST_THETAS else []
    # With one theta there is nothing to compare, and so nothing to read.
    distances = np.zeros((shape[0], *shape)) if lines else None
    stacked: Arrays = {}
    queue = itertools.chain(
        ((tasks.summarise_cells, batch) for batch in _batches(cells, spec.replications, fan_out.workers)),
        (
            (tasks.compare_ancillaries, batch)
            for batch in _batches(lines * (shape[0] > 1), spec.replications * shape[0], fan_out.workers)
        ),
    )
    for event in fan_out.run(job, lambda: next(queue, None)):
        tick()
        for index, result in zip(event[0][1], event[1], strict=True) if event else ():
            if isinstance(result, dict):
                for name, values in result.items():
                    _slot(stacked, name, len(cells), values)[np.ravel_multi_index(index, shape)] = values
            elif distances is not None:
                distances[:, :, *index] = result
    examples = _add_notes(stored, ledger, cells, stacked)
    attributes = stored.attributes() | {
        "interest": spec.family.interest,
        "ancillary": spec.ancillary,
        "replications": spec.replications,
        "estimator_has_moments": int(spec.family.has_moments),
        "notes": json.dumps(examples),
    }
    with np.errstate(all="ignore"):
        return assemble(spec, stacked, distances, attributes)


def _batches(items: Sequence[Index], replications: int, workers: int) -> list[Sequence[Index]]:
    size = max(min(len(items) // (4 * workers), 2**21 // replications, 200), 1)
    return [items[start : start + size] for start in range(0, len(items), size)]


def _slot(stacked: Arrays, name: str, count: int, like: Array) -> Array:
    """A cell may lack an entry, as one with several regressors lacks the LIML density."""
    if name not in stacked:
        stacked[name] = np.full((count, *like.shape), np.nan if like.dtype.kind == "f" else 0, like.dtype)
    return stacked[name]


def _add_notes(stored: Stored, ledger: Ledger, cells: Sequence[Index], stacked: Arrays) -> list[dict[str, Any]]:
    """Count the errors and warnings of a user's functions, and give one example of each kind."""
    spec = stored.spec
    examples: dict[tuple[str, str], dict[str, Any]] = {}
    if spec.own_methods:
        stacked |= {
            name: np.zeros((len(cells), len(spec.methods)), np.int64) for name in ("error_count", "warning_count")
        }
    for place, cell in enumerate(cells):
        for column, notes in sorted(ledger.notes(cell).items()):
            for key, entry in sorted(notes.items()):
                if column in spec.methods:
                    stacked[f"{entry['kind']}_count"][place, spec.methods.index(column)] += entry["count"]
                first = {
                    "function": column or "the fit",
                    **entry,
                    "count": 0,
                    "at": spec.coordinates(cell),
                }
                examples.setdefault((column, key), first)["count"] += entry["count"]
    return list(examples.values())[:_MOST_EXAMPLES]
