"""Looking after a results folder: its progress, its integrity, and one replication's story."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from covercube.errors import InputError, listing, path_text, suggest
from covercube.execution.compute import compute
from covercube.execution.ledger import Ledger
from covercube.execution.stored import Stored, storage_errors
from covercube.methods.base import Status
from covercube.study.growth import FIT
from covercube.study.spec import Index, Spec
from covercube_storage import codec
from covercube_storage.folder import MANIFESTS, Folder, digest
from covercube_storage.lock import current_holder


@dataclass(frozen=True)
class Progress:
    """How far a study is. `done` counts the replications that every method has finished."""

    title: str
    done: int
    total: int
    cells_done: int
    cells: int
    complete: bool
    running: str | None

    def __str__(self) -> str:
        state = (
            f"running, by {self.running}"
            if self.running
            else "complete"
            if self.complete
            else "stopped; run the study again to go on"
        )
        return (
            f"{self.title}\n{self.done:,} of {self.total:,} replications done "
            f"({self.done * 1000 // self.total / 10:g}%), "
            f"{self.cells_done:,} of {self.cells:,} cells: {state}"
        )


@contextmanager
def opened(url: str | os.PathLike[str]) -> Iterator[Stored]:
    with storage_errors(path_text(url, "the folder")):
        yield Stored.require(Folder(url))


def progress(stored: Stored) -> Progress:
    spec, ledger, lacking = stored.spec, Ledger(stored), []
    for cell in spec.indices():
        count = reached = 0
        for start, stop in sorted(work[1:3] for work in ledger.missing(cell)):
            count, reached = count + max(stop - max(start, reached), 0), max(reached, stop)
        lacking.append(count)
    total, holder = spec.cell_count * spec.replications, current_holder(stored.folder.place)
    complete = stored.inventory is not None and not any(lacking)
    return Progress(
        spec.title,
        total - sum(lacking),
        total,
        lacking.count(0),
        spec.cell_count,
        complete,
        str(holder) if holder else None,
    )


@dataclass(frozen=True)
class Damage:
    """A file that is missing or wrong. `chunk` is the (cell, column, number) that would restore it."""

    key: str
    chunk: tuple[Index, str, int] | None = None


def find_damage(stored: Stored) -> list[Damage]:
    return list(_damage(stored))


def _damage(stored: Stored) -> Iterator[Damage]:
    folder, ledger = stored.folder, Ledger(stored)
    stored = replace(stored, with_limits=frozenset(ledger.with_limits()))
    place, recorded = folder.place, set(folder.recorded_cells())
    yield from (Damage(key) for key in MANIFESTS if not codec.is_sound(place.get(key)))
    yield from (Damage(key) for key, mark in (stored.inventory or {}).items() if digest(place.get(key)) != mark)
    for cell in stored.spec.indices():
        if (stored.inventory is not None or cell in recorded) and not codec.is_sound(
            place.get(folder.record_key(cell))
        ):
            yield Damage(folder.record_key(cell))
        for column in stored.columns if stored.keeps_replications else ():
            for start, stop in ledger.done(cell, column):
                for number in range(start // stored.chunk, -(-stop // stored.chunk)):
                    yield from _damaged_chunks(stored, cell, column, number, stop - number * stored.chunk)


def _damaged_chunks(stored: Stored, cell: Index, column: str, number: int, count: int) -> Iterator[Damage]:
    for name, positions in stored.positions(cell, column):
        for position in positions:
            key = stored.cube.key(name, position, number)
            content = stored.folder.place.get(key)
            sound = codec.is_sound(content) or (content is None and stored.is_optional(column, name))
            # A sound chunk can still be an older, shorter version of itself.
            if not sound or (name == "status" and (stored.cube.read(name, position, number)[:count] < 0).any()):
                yield Damage(key, (cell, column, number))


@dataclass(frozen=True)
class Replay:
    """One replication, computed again. Each method has its status, and its p-value, limits or error."""

    at: dict[str, float]
    replication: int
    data: Any
    estimates: dict[str, float]
    ancillary: float
    methods: dict[str, dict[str, Any]]

    def __str__(self) -> str:
        where = ", ".join(f"{name} = {value:g}" for name, value in self.at.items())
        columns = self.data if isinstance(self.data, dict) else {"sample": self.data}
        shown = {
            name: np.array2string(one, threshold=5000, precision=8, max_line_width=110)
            if isinstance(one, np.ndarray)
            else repr(one)
            for name, one in columns.items()
        }
        lines = [
            f"Replication {self.replication} at {where}",
            "",
            "Data",
            *(f"  {name}: {text}" for name, text in shown.items()),
            "",
        ]
        lines += ["Estimates: " + ", ".join(f"{name} = {value:.8g}" for name, value in self.estimates.items())]
        lines += [f"Ancillary: {self.ancillary:.8g}", ""]
        width = max(map(len, self.methods))
        for name, found in self.methods.items():
            words = (
                f"{key} = {value:.6g}" if isinstance(value, float) else f"{key} = {value}"
                for key, value in found.items()
            )
            lines.append(f"{name:<{width}}  {', '.join(words)}")
        return "\n".join(lines)


def _locate(spec: Spec, at: Mapping[str, float]) -> Index:
    for name in at.keys() - spec.axes.keys():
        raise InputError(f'"{name}" is not an axis of this study. {suggest(name, spec.axes)}')
    if words := [name for name, value in at.items() if not isinstance(value, Real)]:
        raise InputError(f"{words[0]} must be a number, as in theta=0,n=50.")
    index = []
    for name, values in spec.axes.items():
        matches = [
            place
            for place, value in enumerate(values)
            if name not in at or np.isclose(value, at[name], rtol=1e-12, atol=0)
        ]
        if len(matches) != 1:
            raise InputError(f"give {name} as one of {listing(sorted(values))}.")
        index += matches
    return tuple(index)


@np.errstate(all="ignore")
def replay(spec: Spec, at: Mapping[str, float], replication: int) -> Replay:
    """`spec` has all the functions loaded that can be."""
    if not (isinstance(replication, Integral) and 0 <= replication < spec.replications):
        raise InputError(f"the study has no replication {replication}. Choose one from 0 to {spec.replications - 1}.")
    index, rows = _locate(spec, at), range(replication, replication + 1)
    design = spec.design(index)
    runnable = [name for name in spec.methods if name not in spec.functions or spec.functions[name].pickled]
    results, samples = compute(spec, design, rows, runnable), design.simulate(rows)
    methods: dict[str, dict[str, Any]] = {
        name: {"status": "not replayed: pass the study that holds this function"} for name in spec.methods
    }
    for name in runnable:
        arrays = results.columns[name]
        found: dict[str, Any] = {"status": Status(arrays["status"][0]).name.lower()}
        methods[name] = found
        if not np.isnan(arrays["p_value"][0]):
            found |= {"p_value": float(arrays["p_value"][0]), "side": int(arrays["side"][0])}
        if "covered" in arrays and arrays["covered"][0, 0] >= 0:
            found["covered"] = dict(zip(sorted(spec.levels), map(bool, arrays["covered"][:, 0]), strict=True))
            found["length"] = dict(
                zip(sorted(spec.levels), (float(f"{one:.6g}") for one in arrays["length"][:, 0]), strict=True)
            )
        if name in results.notes:
            found |= {entry["kind"]: entry["message"] for entry in results.notes[name].entries.values()}
    data = samples.data(slice(0, 1))
    data = {name: column[0] for name, column in data.items()} if isinstance(data, dict) else data[0]
    estimates = {name: float(values[0]) for name, values in samples.estimates.items()}
    return Replay(
        spec.coordinates(index),
        replication,
        data,
        estimates,
        float(results.columns[FIT]["ancillary"][0]),
        methods,
    )
