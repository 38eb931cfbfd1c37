"""Read what a folder holds of one cell, to compare it with replications that are computed again."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from covercube.aggregation.tallies import Tally
from covercube.numerics.arrays import Arrays
from covercube.old_formats.records import seeded_global_generators
from covercube.plugins.digests import UNKNOWN
from covercube.results.cells import TaskContext
from covercube.results.references import SAMPLE_DIGESTS
from covercube.results.spans import within
from covercube.results.stored import environment
from covercube.study.spec import Index
from covercube.study.variables import FIT
from covercube_storage.errors import Damaged


class StoredCell:
    """The stored results of one cell, from its files or from the reference replications in the ledger.

    `columns` are those among the wanted ones that have results. The files of a damaged cell are not read.
    """

    def __init__(self, context: TaskContext, cell: Index, wanted: Sequence[str], is_damaged: bool = False) -> None:
        self.cell = cell
        self._context = context
        self._stored = context.stored
        self._finished = context.finished_rows(cell)
        self._record = {name: entry for name, entry in self._finished.ledger.record(cell).items() if entry["done"]}
        self._reads_files = self._stored.keeps_replications and not is_damaged
        self.columns = [name for name in wanted if name in self._record]
        self.has_other_columns = len(self._record) > len(self.columns)
        self.is_same_environment = self._stored.environments == [environment()]

    def was_seeded(self, column: str) -> bool:
        """Return whether the global generators were seeded when this column was computed."""
        return seeded_global_generators(self._record[column])

    def has_replications(self, column: str) -> bool:
        """Return whether any single replication of the column is stored, as opposed to tallies alone."""
        return self._stored.keeps_replications or "first" in self._record[column]

    def start(self, column: str) -> int:
        """Return the replication from which to compare: the first reference replication, or else the first finished."""
        entry = self._record[column]
        return int(entry["first"]["start"] if "first" in entry else entry["done"][0][0])

    def parts(self, column: str, most: float = math.inf) -> Iterator[range]:
        """Yield the first `most` finished replications, as ranges that each lie in one chunk."""
        size = self._stored.chunk
        for start, stop in self._record[column]["done"]:
            for boundary in range(start // size * size, stop, size):
                rows = range(max(boundary, start), min(boundary + size, stop))
                yield rows[: int(min(most, size))]
                most -= len(rows)
                if most <= 0:
                    return

    def results(self, column: str, rows: range) -> Arrays:
        """Return the results of as many of these replications, from the first on, as can be read."""
        entry = self._record[column]
        done = within(entry["done"], (rows.start, rows.stop))
        if self._reads_files and done and done[0][0] == rows.start:
            number, offset = divmod(rows.start, self._stored.chunk)
            with suppress(Damaged):
                arrays = self._finished.load(self.cell, column, number)
                return {name: one[..., offset : offset + done[0][1] - rows.start] for name, one in arrays.items()}
        references = entry.get("first")
        if not references or not references["start"] <= rows.start < references["stop"]:
            return {}
        wanted = slice(rows.start - references["start"], rows.stop - references["start"])
        return {
            name: np.array(values)[..., wanted]
            for name, values in references["values"].items()
            if name != SAMPLE_DIGESTS
        }

    def tallies(self, columns: Sequence[str], most: int) -> dict[str, Tally]:
        """Return the tallies of these columns. If replications are kept, the first `most` of them are tallied."""
        if not self._stored.keeps_replications:
            return self._context.tallies(self.cell, columns)
        tallies: dict[str, Tally] = {}
        for column in columns:
            own: dict[str, Tally] = {}
            for rows in self.parts(column, most):
                arrays = {name: self.results(name, rows) for name in (FIT, column)}
                if all(one and next(iter(one.values())).shape[-1] == len(rows) for one in arrays.values()):
                    self._context.chunk(self.cell, arrays).add_to(own, self._stored.rules)
            tallies |= {name: tally for name, tally in own.items() if name == column}
        return tallies

    def has_other_samples(self, start: int, digests: Sequence[int]) -> bool | None:
        """Return whether a simulator's samples from `start` on differ from the stored ones, or None if unknown."""
        references = self._record.get(FIT, {}).get("first")
        if not references or not digests or start < references["start"]:
            return None
        stored = references["values"].get(SAMPLE_DIGESTS, [])[start - references["start"] :][: len(digests)]
        if not stored or UNKNOWN in stored:
            return None
        if stored == digests[: len(stored)]:
            return False if len(stored) == len(digests) else None
        # Another CPU may round otherwise.
        return True if self.is_same_environment else None

    @property
    def data_digest(self) -> int | None:
        """The sum of the digests of all a simulator's stored samples, or None if some have no digest."""
        entry = self._record[FIT]
        return entry["data_digest"] if entry.get("drawn") == entry["done"] else None
