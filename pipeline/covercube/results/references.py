"""Keep a column's first replications in its ledger entry, so that a user's code can be compared with them later.

The entry's "first" is a run of them, as {"start", "stop", "values"}. Blocks finish in any order, so runs that do not
yet adjoin it wait in "later".
"""

from typing import Any

import numpy as np

from covercube.numerics.arrays import Array, Arrays

REFERENCE_COUNT = 32
# Under this name, the values include the digests of a simulator's samples.
SAMPLE_DIGESTS = "data"

_Run = dict[str, Any]


def add_references(entry: dict[str, Any], start: int, arrays: Arrays) -> None:
    """Add the results from the replication `start` on, and keep the lowest REFERENCE_COUNT of all."""
    first = entry.get("first")
    if first and first["start"] <= start and first["stop"] - first["start"] == REFERENCE_COUNT:
        return
    values = {name: array.tolist() for name, array in arrays.items() if _has_values(array)}
    new = {"start": start, "stop": start + next(iter(arrays.values())).shape[-1], "values": values}
    runs: list[_Run] = []
    room = REFERENCE_COUNT
    for run in sorted([*filter(None, [first]), *entry.pop("later", []), new], key=lambda run: run["start"]):
        # A repair computes some replications for a second time.
        begin = max(run["start"], runs[-1]["stop"]) if runs else run["start"]
        end = min(run["stop"], begin + room)
        if begin < end:
            room -= end - begin
            part = _part(run, begin, end)
            runs.append(_joined(runs.pop(), part) if runs and runs[-1]["stop"] == begin else part)
    entry["first"] = runs[0]
    if runs[1:]:
        entry["later"] = runs[1:]


def forget_sample_digests(entry: dict[str, Any]) -> None:
    for run in (*filter(None, [entry.get("first")]), *entry.get("later", [])):
        run["values"].pop(SAMPLE_DIGESTS, None)


def _has_values(results: Array) -> bool:
    """Return whether a variable is worth keeping.

    A method without sets has NaN or -1 at every level, and is not computed again when the levels change.
    """
    return results.ndim == 1 or not (np.isnan(results) | (results == -1)).all()


def _part(run: _Run, start: int, stop: int) -> _Run:
    """Return the replications of a run from `start` up to `stop`."""
    wanted = slice(start - run["start"], stop - run["start"])
    arrays = {name: np.array(values)[..., wanted] for name, values in run["values"].items()}
    return {
        "start": start,
        "stop": stop,
        "values": {name: one.tolist() for name, one in arrays.items() if _has_values(one)},
    }


def _joined(earlier: _Run, later: _Run) -> _Run:
    """Return two adjoining runs as one. A variable by level that one of them left out was NaN or -1 there."""
    values = {}
    for name, example in (earlier["values"] | later["values"]).items():
        like = np.array(example)
        if like.ndim == 1 and not (name in earlier["values"] and name in later["values"]):
            continue
        fill = np.nan if like.dtype.kind == "f" else -1
        parts = [
            run["values"].get(name, np.full((len(like), run["stop"] - run["start"]), fill)) for run in (earlier, later)
        ]
        values[name] = np.concatenate(parts, axis=-1).tolist()
    return {"start": earlier["start"], "stop": later["stop"], "values": values}
