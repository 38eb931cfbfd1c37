"""Read the replications that the ledger has as finished, whether they are in their shard or still staged."""

from collections.abc import Collection
from functools import lru_cache

from covercube.numerics.arrays import Array, Arrays
from covercube.old_formats.replications import parse_format_2_rows
from covercube.results.ledger import Ledger
from covercube.results.spans import split_at_multiples, within, without_span
from covercube.study.spec import Index
from covercube_storage import staging
from covercube_storage.replications import ReplicationCube, RowAddress
from covercube_storage.staging import Rows, StagedSpan

# Each row of a column asks for the same spans, and slow fits leave many in a chunk.
_CACHED_SPANS = 256


def staged_rows(cube: ReplicationCube, content: bytes | None, span: StagedSpan) -> Rows:
    """Parse the bytes of a staged span. Raise Damaged if they are missing or corrupt."""
    parse = parse_format_2_rows if span.stored_format == 2 else staging.parse_rows
    return parse(cube, content, span)


class FinishedRows:
    """Reads a folder that may be unfinished. A replication that is not on record has the fill value."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self._stored = ledger.stored
        self._read_staged = lru_cache(_CACHED_SPANS)(self.read_staged)
        self._cached_chunk: tuple[Index, str, int] | None = None

    def chunk_numbers(self, cell: Index, column: str) -> list[int]:
        """Return the numbers of the chunks in which a column has finished replications."""
        size = self._stored.chunk
        return sorted({start // size for start, _ in split_at_multiples(self.ledger.done(cell, column), size)})

    def read_staged(self, span: StagedSpan) -> Rows:
        cube = self._stored.cube
        return staged_rows(cube, cube.store.get(span.key, span.offset, span.length), span)

    def read_row(self, cell: Index, column: str, row: RowAddress, number: int) -> Array:
        """Read one row's chunk with this number. Raise Damaged if a file that it needs is missing or corrupt."""
        stored = self._stored
        if self._cached_chunk != (cell, column, number):
            self._cached_chunk = (cell, column, number)
            self._read_staged.cache_clear()
        first = number * stored.chunk
        staged = [span for span in self.ledger.staged(cell, column) if span.start // stored.chunk == number]
        merged = within(self.ledger.done(cell, column), (first, first + stored.chunk))
        values = stored.cube.blank_chunk(row.name)
        for span in staged:
            merged = [(start, stop) for start, stop in without_span(merged, (span.start, span.stop))]
            # A level may have been added since, at which a method without limits has nothing.
            if (part := self._read_staged(span).get(row)) is not None:
                values[span.start - first : span.stop - first] = part
        if merged:
            in_shard = stored.read_row(cell, column, row, number)
            for start, stop in merged:
                values[start - first : stop - first] = in_shard[start - first : stop - first]
        return values

    def load(self, cell: Index, column: str, number: int, skipped: Collection[str] = ()) -> Arrays:
        """Read one chunk of a column, as `StoredStudy.load` does."""
        return self._stored.gather(cell, column, number, skipped, self.read_row)
