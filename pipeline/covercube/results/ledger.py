"""Record which replications are finished. Only the client writes this, after a block's data are flushed."""

import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from covercube.aggregation.tallies import Tally, add_packed, pack
from covercube.old_formats.records import upgraded_record
from covercube.plugins.problems import ProblemLog
from covercube.plugins.traits import Traits
from covercube.results.integrity import SAMPLE_DIGESTS, IntegrityRecord
from covercube.results.spans import Span, gaps, with_span, within, without_span
from covercube.results.stored import StoredStudy
from covercube.study.spec import Index
from covercube.study.variables import FIT
from covercube_storage.staging import StagedChunks, StagedColumn

# A cell's record is rewritten at most this often, in seconds. A crash loses the blocks of that time.
_FLUSH_INTERVAL = 0.5
# A record with its tallies can take megabytes.
_SAVED_TOGETHER = 128


class Work(NamedTuple):
    """A request for the replications from `start` up to `stop`, of some columns of one cell."""

    cell: Index
    start: int
    stop: int
    columns: tuple[str, ...]


@dataclass
class FinishedWork:
    """What a worker sends back about finished work. Under keep = "summary" it includes the packed tallies."""

    work: Work
    notes: dict[str, ProblemLog] = field(default_factory=dict)
    traits: dict[str, Traits] = field(default_factory=dict)
    integrity: dict[str, IntegrityRecord] = field(default_factory=dict)
    tallies: bytes = b""


class Ledger:
    """The records of a folder's cells, which change in memory until `flush` saves them.

    A record maps each column of a cell to an entry: its "epoch", its finished spans ("done"), its functions' errors and
    warnings ("notes"), its "traits", and what an `IntegrityRecord` adds. Under "parts" the entry lists the finished
    chunks that are staged and not yet in their shard. With `cells`, only their records are read.
    """

    def __init__(self, stored: StoredStudy, cells: Sequence[Index] | None = None) -> None:
        self.stored = stored
        cells = stored.folder.recorded_cells() if cells is None else cells
        with ThreadPoolExecutor(1 if stored.folder.store.is_local else 16) as pool:
            found = pool.map(lambda cell: upgraded_record(stored.folder.record_or_nothing(cell)[0], cell), cells)
            self._records: dict[Index, dict[str, Any]] = dict(zip(cells, found, strict=True))
        self._tallies: dict[Index, dict[str, Tally]] = {}
        self._packed: dict[Index, bytes] = {}
        self._merged_staging_files: set[str] = set()
        self._unsaved: set[Index] = set()
        self._saved_at = time.monotonic()

    def record(self, cell: Index) -> dict[str, Any]:
        """Return a cell's entries by column, except those of an earlier epoch or copied from another cell."""
        return {
            name: entry
            for name, entry in self._records.get(cell, {}).items()
            if entry["epoch"] == self.stored.epochs.get(name, 0) and tuple(entry["cell"]) == cell
        }

    def done(self, cell: Index, column: str) -> list[list[int]]:
        """Return the spans of a column's finished replications."""
        return list(self.record(cell).get(column, {}).get("done", []))

    def missing(self, cell: Index) -> list[Work]:
        """Return the work that a cell lacks. Columns that lack the same replications are computed together."""
        together: dict[tuple[Span, ...], list[str]] = {}
        record = self.record(cell)
        for column in self.stored.columns:
            lacking = gaps(record.get(column, {}).get("done", []), self.stored.count(cell))
            together.setdefault(lacking, []).append(column)
        return [Work(cell, *span, tuple(columns)) for spans, columns in together.items() for span in spans]

    def all_missing(self) -> Iterator[Work]:
        return (work for cell in self.stored.spec.indices() for work in self.missing(cell))

    def traits(self) -> dict[str, Traits]:
        """Return the traits of the user's own methods, united over all cells."""
        names: dict[str, set[str]] = {}
        for cell in self._records:
            for column, entry in self.record(cell).items():
                names.setdefault(column, set()).update(entry.get("traits", []))
        return {column: Traits.named(found) for column, found in names.items() if found}

    def add_traits(self, cell: Index, traits: Mapping[str, Traits]) -> None:
        for column, entry in self.record(cell).items():
            if column in traits:
                entry["traits"] = sorted({*entry.get("traits", []), *traits[column].names})
                self._unsaved.add(cell)

    def forget_sample_digests(self, cell: Index) -> None:
        """Drop the digests of a simulator's samples, once it draws other samples that give the same results."""
        if entry := self.record(cell).get(FIT):
            entry.pop("drawn", None)
            entry.pop("data_digest", None)
            if "first" in entry:
                entry["first"]["values"].pop(SAMPLE_DIGESTS, None)
            self._unsaved.add(cell)

    def notes(self, cell: Index) -> Mapping[str, Mapping[str, Any]]:
        """Return the errors and warnings of the user's functions in a cell, by column."""
        return {name: entry["notes"] for name, entry in self.record(cell).items() if entry["notes"]}

    def add(self, finished: FinishedWork) -> None:
        """Record finished work. If only tallies are kept, add its tallies to the cell's."""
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
            entry["done"] = with_span(entry["done"], (start, stop))
            finished.integrity.get(column, IntegrityRecord()).add_to_entry(entry, (start, stop))
            if column in finished.notes:
                ProblemLog(entry["notes"]).merge(finished.notes[column].entries)
        self.add_traits(cell, finished.traits)
        self._unsaved.add(cell)
        if cell in self._tallies and not self.missing(cell):
            self._packed[cell] = pack(self._tallies.pop(cell))

    def add_staged(self, staged_column: StagedColumn) -> None:
        """Record where finished chunks wait until they are merged into their shard."""
        self._entry(staged_column.cell, staged_column.column).setdefault("parts", []).append(list(staged_column.staged))

    def _entry(self, cell: Index, column: str) -> dict[str, Any]:
        """Return a column's entry, creating it if need be. Outdated entries have been dropped before work is added."""
        empty = {"epoch": self.stored.epochs.get(column, 0), "cell": cell, "done": [], "notes": {}}
        return self._records.setdefault(cell, {}).setdefault(column, empty)

    def staged(self, cell: Index, column: str) -> list[StagedChunks]:
        """Return the staged chunks of a column."""
        return [StagedChunks(*fields) for fields in self.record(cell).get(column, {}).get("parts", [])]

    def waiting_shards(self, cell: Index) -> dict[int, dict[str, list[StagedChunks]]]:
        """Return a cell's staged chunks, by the number of their shard and by column."""
        shards: dict[int, dict[str, list[StagedChunks]]] = {}
        for column in self.record(cell):
            for staged in self.staged(cell, column):
                shards.setdefault(staged.chunks[0] // self.stored.shard, {}).setdefault(column, []).append(staged)
        return shards

    def mark_merged(self, cell: Index, shard: int) -> None:
        """Record that a shard's staged chunks are in it. Their files are deleted once the record has been saved."""
        for column, merged in self.waiting_shards(cell)[shard].items():
            keys = {staged.key for staged in merged}
            self._set_staged(cell, column, [staged for staged in self.staged(cell, column) if staged.key not in keys])
            self._merged_staging_files |= keys

    def _set_staged(self, cell: Index, column: str, staged_chunks: Sequence[StagedChunks]) -> None:
        entry = self._records[cell][column]
        entry["parts"] = [list(staged) for staged in staged_chunks]
        if not staged_chunks:
            del entry["parts"]
        self._unsaved.add(cell)

    def drop_outdated(self) -> None:
        """Take earlier epochs off the records, so that these are right even without the manifest."""
        for cell, record in self._records.items():
            if len(current := self.record(cell)) < len(record):
                self._records[cell] = current
                self._unsaved.add(cell)

    def latest_epochs(self) -> dict[str, int]:
        """Return the highest epoch of each column in any record, except where that is 0."""
        epochs: dict[str, int] = {}
        for record in self._records.values():
            for column, entry in record.items():
                if entry["epoch"] > epochs.get(column, 0):
                    epochs[column] = entry["epoch"]
        return epochs

    def forget(self, cell: Index, column: str, chunk: int) -> None:
        """Take a chunk off the record. Notes cannot be divided, so a column that has some goes whole."""
        if entry := self.record(cell).get(column):
            size = self.stored.chunk
            entry["done"] = [] if entry["notes"] else without_span(entry["done"], (chunk * size, (chunk + 1) * size))
            entry["notes"] = {}
            self._forget_checksums(entry)
            self._set_staged(
                cell, column, [staged for staged in self.staged(cell, column) if chunk not in staged.chunks]
            )

    def _forget_checksums(self, entry: dict[str, Any]) -> None:
        """Drop the checksums of the shards that have no finished work left, and so will be written anew."""
        length = self.stored.chunk * self.stored.shard
        for shard in {int(key.rpartition(".")[2]) for key in entry.get("checksums", {})}:
            span = (shard * length, (shard + 1) * length)
            if not within(entry["done"], span):
                entry["summed"] = without_span(entry["summed"], span)
                entry["checksums"] = {
                    key: total for key, total in entry["checksums"].items() if not key.endswith(f".{shard}")
                }

    def flush(self, force: bool = False) -> None:
        """Save the changed records, if enough time has passed since the last save or with `force`."""
        if self._unsaved and (force or time.monotonic() - self._saved_at > _FLUSH_INTERVAL):
            folder = self.stored.folder
            cells = sorted(self._unsaved)
            for start in range(0, len(cells), _SAVED_TOGETHER):
                batch = cells[start : start + _SAVED_TOGETHER]
                folder.save_records({cell: (self._records[cell], self._attachment(cell)) for cell in batch})
            self._unsaved.clear()
            self._packed.clear()
            folder.store.delete(*self._merged_staging_files)
            self._merged_staging_files.clear()
            self._saved_at = time.monotonic()

    def _attachment(self, cell: Index) -> bytes:
        """Return the packed tallies that are saved with a cell's record, if only tallies are kept."""
        if self.stored.keeps_replications:
            return b""
        if cell in self._tallies:
            return pack(self._tallies[cell])
        return self._packed[cell] if cell in self._packed else self.stored.folder.record_or_nothing(cell)[1]
