"""Which replications are finished. The client alone writes this, and only after a block's data are flushed."""

import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from covercube.aggregation.tallies import Tally, add_packed, pack
from covercube.plugins.notes import Notes
from covercube.results.stored import Stored
from covercube.study.spec import Index
from covercube_storage.parcels import Delivery, Part

Span = tuple[int, int]
# A cell's record is rewritten at most this often, in seconds. A crash loses the blocks of that time.
_FLUSH_INTERVAL = 0.5
# A record with its tallies can take megabytes.
_SAVED_TOGETHER = 128


class Work(NamedTuple):
    """Replications start to stop of some columns of one cell."""

    cell: Index
    start: int
    stop: int
    columns: tuple[str, ...]


@dataclass
class Finished:
    """What a worker sends back. Under keep = "summary" it includes the packed tallies."""

    work: Work
    notes: dict[str, Notes] = field(default_factory=dict)
    with_limits: set[str] = field(default_factory=set)
    tallies: bytes = b""


def gaps(spans: Sequence[Sequence[int]], count: int) -> tuple[Span, ...]:
    """What sorted spans leave of 0 to count."""
    ends = [0, *(end for span in spans for end in span), count]
    return tuple((start, stop) for start, stop in zip(ends[::2], ends[1::2], strict=True) if start < stop)


def _with_span(spans: Sequence[Sequence[int]], new: Span) -> list[list[int]]:
    merged: list[list[int]] = []
    for start, stop in sorted([*map(tuple, spans), new]):
        if merged and start <= merged[-1][1]:
            merged[-1][1] = max(merged[-1][1], stop)
        else:
            merged.append([start, stop])
    return merged


class Ledger:
    """A record maps each column of a cell to its epoch, its finished spans, its notes and whether it gave limits.

    It also lists the parts of parcels that hold finished work which is not yet in its shard.
    """

    def __init__(self, stored: Stored) -> None:
        self.stored = stored
        cells = list(stored.folder.recorded_cells())
        with ThreadPoolExecutor(1 if stored.folder.place.is_local else 16) as pool:
            found = pool.map(lambda cell: stored.folder.record_or_nothing(cell)[0], cells)
            self._records: dict[Index, dict[str, Any]] = dict(zip(cells, found, strict=True))
        self._tallies: dict[Index, dict[str, Tally]] = {}
        self._packed: dict[Index, bytes] = {}
        self._spent_parcels: set[str] = set()
        self._unsaved: set[Index] = set()
        self._saved_at = time.monotonic()

    def record(self, cell: Index) -> dict[str, Any]:
        epochs = self.stored.epochs
        return {
            name: entry for name, entry in self._records.get(cell, {}).items() if entry["epoch"] == epochs.get(name, 0)
        }

    def done(self, cell: Index, column: str) -> list[list[int]]:
        return list(self.record(cell).get(column, {}).get("done", []))

    def missing(self, cell: Index) -> list[Work]:
        """Columns that lack the same replications are computed together."""
        together: dict[tuple[Span, ...], list[str]] = {}
        record = self.record(cell)
        for column in self.stored.columns:
            lacking = gaps(record.get(column, {}).get("done", []), self.stored.count(cell))
            together.setdefault(lacking, []).append(column)
        return [Work(cell, *span, tuple(columns)) for spans, columns in together.items() for span in spans]

    def all_missing(self) -> Iterator[Work]:
        return (work for cell in self.stored.spec.indices() for work in self.missing(cell))

    def with_limits(self) -> set[str]:
        return {name for cell in self._records for name, entry in self.record(cell).items() if entry["limits"]}

    def notes(self, cell: Index) -> Mapping[str, Mapping[str, Any]]:
        return {name: entry["notes"] for name, entry in self.record(cell).items() if entry["notes"]}

    def add(self, finished: Finished) -> None:
        cell, start, stop, columns = finished.work
        self._records[cell] = record = self.record(cell)
        if not self.stored.keeps_replications:
            if cell not in self._tallies:
                add_packed(
                    self._tallies.setdefault(cell, {}),
                    self.stored.folder.record_or_nothing(cell)[1] if record else b"",
                    list(record),
                )
            add_packed(self._tallies[cell], finished.tallies)
        for column in columns:
            entry = self._entry(cell, column)
            entry["done"] = _with_span(entry["done"], (start, stop))
            entry["limits"] |= column in finished.with_limits
            if column in finished.notes:
                Notes(entry["notes"]).merge(finished.notes[column].entries)
        self._unsaved.add(cell)
        if cell in self._tallies and not self.missing(cell):
            self._packed[cell] = pack(self._tallies.pop(cell))

    def add_part(self, delivery: Delivery) -> None:
        self._entry(delivery.cell, delivery.column).setdefault("parts", []).append(list(delivery.part))

    def _entry(self, cell: Index, column: str) -> dict[str, Any]:
        """Outdated entries have been dropped by the time that work is added."""
        empty = {"epoch": self.stored.epochs.get(column, 0), "done": [], "notes": {}, "limits": False}
        return self._records.setdefault(cell, {}).setdefault(column, empty)

    def parts(self, cell: Index, column: str) -> list[Part]:
        return [Part(*part) for part in self.record(cell).get(column, {}).get("parts", [])]

    def waiting_shards(self, cell: Index) -> dict[int, dict[str, list[Part]]]:
        """The cell's parts, by the number of their shard and by column."""
        shards: dict[int, dict[str, list[Part]]] = {}
        for column in self.record(cell):
            for part in self.parts(cell, column):
                shards.setdefault(part.chunks[0] // self.stored.shard, {}).setdefault(column, []).append(part)
        return shards

    def mark_gathered(self, cell: Index, shard: int) -> None:
        """The shard's parcels are deleted once the saved record no longer lists them."""
        for column, parts in self.waiting_shards(cell)[shard].items():
            keys = {part.key for part in parts}
            self._keep_parts(cell, column, [part for part in self.parts(cell, column) if part.key not in keys])
            self._spent_parcels |= keys

    def _keep_parts(self, cell: Index, column: str, parts: Sequence[Part]) -> None:
        entry = self._records[cell][column]
        entry["parts"] = [list(part) for part in parts]
        if not parts:
            del entry["parts"]
        self._unsaved.add(cell)

    def drop_outdated(self) -> None:
        """Take earlier epochs off the records, so that these are right even without the manifest."""
        for cell, record in self._records.items():
            if len(current := self.record(cell)) < len(record):
                self._records[cell] = current
                self._unsaved.add(cell)

    def latest_epochs(self) -> dict[str, int]:
        epochs: dict[str, int] = {}
        for record in self._records.values():
            for column, entry in record.items():
                if entry["epoch"] > epochs.get(column, 0):
                    epochs[column] = entry["epoch"]
        return epochs

    def forget(self, cell: Index, column: str, chunk: int) -> None:
        """Take a chunk off the record. Notes cannot be divided, so a column that has some goes whole."""
        if entry := self.record(cell).get(column):
            count = self.stored.count(cell)
            size = self.stored.chunk
            lacking = _with_span(gaps(entry["done"], count), (chunk * size, min((chunk + 1) * size, count)))
            entry["done"] = [] if entry["notes"] else [list(span) for span in gaps(lacking, count)]
            entry["notes"] = {}
            self._keep_parts(cell, column, [part for part in self.parts(cell, column) if chunk not in part.chunks])

    def flush(self, force: bool = False) -> None:
        if self._unsaved and (force or time.monotonic() - self._saved_at > _FLUSH_INTERVAL):
            folder = self.stored.folder
            cells = sorted(self._unsaved)
            for start in range(0, len(cells), _SAVED_TOGETHER):
                batch = cells[start : start + _SAVED_TOGETHER]
                folder.save_records({cell: (self._records[cell], self._attachment(cell)) for cell in batch})
            self._unsaved.clear()
            self._packed.clear()
            folder.place.delete(*self._spent_parcels)
            self._spent_parcels.clear()
            self._saved_at = time.monotonic()

    def _attachment(self, cell: Index) -> bytes:
        if self.stored.keeps_replications:
            return b""
        if cell in self._tallies:
            return pack(self._tallies[cell])
        return self._packed[cell] if cell in self._packed else self.stored.folder.record_or_nothing(cell)[1]
