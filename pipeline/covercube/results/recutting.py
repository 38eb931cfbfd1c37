"""Cut a folder's files anew when its study has grown into another shape, as a trial does into the real thing.

The stored replications are staged under the new layout, and get records of their own. Nothing else changes until the
manifest names that layout, so a crash leaves the folder whole in one layout or in the other.
"""

from dataclasses import replace

from covercube.old_formats.records import lacks_checksums
from covercube.results.finished import FinishedRows
from covercube.results.integrity import IntegrityRecord
from covercube.results.layouts import layout_for
from covercube.results.ledger import Ledger
from covercube.results.spans import split_at_multiples, within
from covercube.results.stored import StoredStudy
from covercube.results.variables import bytes_per_replication
from covercube.study.spec import Index
from covercube_storage.staging import WriteBuffer

# The stored replications are rewritten if they take no more than this many bytes, or this share of the final size.
_FEW_BYTES = 2**28
_SMALL_SHARE = 1 / 16


def is_worth_recutting(ledger: Ledger) -> bool:
    """Return whether another layout suits the study, and little has to be rewritten.

    A folder that formats 1 and 2 began keeps its layout. So does one without checksums, as new ones would vouch for
    replications that have not been checked.
    """
    stored = ledger.stored
    if not stored.layout.tile or stored.layout == layout_for(stored.spec):
        return False
    if not stored.keeps_replications:
        return True
    sizes = {column: bytes_per_replication(stored.spec, column) for column in stored.columns}
    stored_bytes = 0
    for cell in ledger.recorded_cells():
        for column, entry in ledger.record(cell).items():
            if entry["done"] and lacks_checksums(entry):
                return False
            stored_bytes += sizes[column] * sum(stop - start for start, stop in entry["done"])
    final_bytes = stored.spec.cell_count * stored.spec.expected_replications * sum(sizes.values())
    return stored_bytes <= max(_FEW_BYTES, _SMALL_SHARE * final_bytes)


def recut(ledger: Ledger) -> None:
    """Move the ledger and its study to the layout that suits it. The old files are left for the run to delete."""
    new = replace(ledger.stored, layout=layout_for(ledger.stored.spec), has_old_files=True)
    buffer = WriteBuffer(new.cube)
    finished = FinishedRows(ledger)
    checksums = {
        (cell, column): _stage(finished, cell, column, new, buffer)
        for cell in ledger.recorded_cells()
        for column in ledger.record(cell)
        if new.keeps_replications
    }
    ledger.move_to(new, buffer.flush(), checksums)
    ledger.flush(force=True)
    new.save()


def _stage(finished: FinishedRows, cell: Index, column: str, new: StoredStudy, buffer: WriteBuffer) -> IntegrityRecord:
    """Stage a column's finished replications for the new layout, and return their checksums in it."""
    old = finished.ledger.stored
    integrity = IntegrityRecord()
    for number in finished.chunk_numbers(cell, column):
        arrays = finished.load(cell, column, number)
        first = number * old.chunk
        done = within(finished.ledger.done(cell, column), (first, first + old.chunk))
        for start, stop in split_at_multiples(done, new.chunk):
            rows = new.rows(
                cell, column, {name: one[..., start - first : stop - first] for name, one in arrays.items()}
            )
            buffer.add(cell, column, start, rows)
            integrity.checksums[start, stop] = new.checksums(rows, start)
    return integrity
