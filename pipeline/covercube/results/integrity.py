"""Compute what the ledger keeps of each column, so that its files and the user's code can be checked later."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from covercube.numerics.arrays import Array, Arrays
from covercube.plugins.digests import UNKNOWN
from covercube.results.spans import Span, with_span, within

# If a study has a user's function, the ledger itself keeps this many reference replications to compare with later.
REFERENCE_COUNT = 32
# Under this name, they include the digests of a simulator's samples.
SAMPLE_DIGESTS = "data"
_MODULUS = 2**64


def checksum(values: Array, fill: float, start: int) -> int:
    """Compute a checksum of the replications from `start` on, in which each is weighted by its number.

    The checksums of two spans add, and a value that is `fill` adds nothing. A chunk's own checksum cannot tell that it
    comes from another cell, or from an earlier run; this one can, as the ledger keeps it.
    """
    unsigned = f"<u{values.itemsize}"
    bits = values.view(unsigned) - np.array(fill, values.dtype).view(unsigned)
    weights = np.arange(2 * start + 1, 2 * (start + len(values)), 2, dtype=np.uint64)
    return int(np.dot(bits.astype(np.uint64, copy=False), weights))


def add_checksums(total: dict[str, int], more: Mapping[str, int]) -> None:
    """Add checksums, which are by file, to the totals."""
    for key, value in more.items():
        if value:
            total[key] = (total.get(key, 0) + value) % _MODULUS


def _has_values(results: Array) -> bool:
    """Return whether a variable is worth keeping as a reference.

    A method without sets has NaN or -1 at every level, and is not computed again when the levels change.
    """
    return results.ndim == 1 or not (np.isnan(results) | (results == -1)).all()


@dataclass
class IntegrityRecord:
    """The checksums, reference replications and sample digests of one column, for one span of replications."""

    # For each part of the span that lies in one chunk, by file of the cube.
    checksums: dict[Span, dict[str, int]] = field(default_factory=dict)
    # The results of the span's first replications.
    references: Arrays = field(default_factory=dict)
    # The sum of the digests of a simulator's samples. None if there are none, or one is unknown.
    data_digest: int | None = None

    def add_digests(self, digests: list[int], is_first: bool) -> None:
        """Add the digests of one chunk's samples. `is_first` says that it is the span's first chunk."""
        if is_first:
            self.references[SAMPLE_DIGESTS] = np.array(digests[:REFERENCE_COUNT])
            self.data_digest = 0
        if self.data_digest is not None:
            self.data_digest = None if UNKNOWN in digests else self.data_digest + sum(digests)

    def add_to_entry(self, entry: dict[str, Any], span: Span) -> None:
        """Merge this record into the column's entry in the ledger.

        In the entry, "summed" lists the spans that the checksums cover, and "drawn" those that the samples' digest
        covers. "first" holds the reference replications.
        """
        for piece, checksums in self.checksums.items():
            # A chunk that is repaired is already in the checksums, and must agree with them.
            if not within(entry.get("summed", []), piece):
                entry["summed"] = with_span(entry.get("summed", []), piece)
                add_checksums(entry.setdefault("checksums", {}), checksums)
        if self.references and ("first" not in entry or span[0] < entry["first"]["start"]):
            values = {name: array.tolist() for name, array in self.references.items() if _has_values(array)}
            count = next(iter(self.references.values())).shape[-1]
            entry["first"] = {"start": span[0], "stop": span[0] + count, "values": values}
        if self.data_digest is not None and not within(entry.get("drawn", []), span):
            entry["drawn"] = with_span(entry.get("drawn", []), span)
            entry["data_digest"] = entry.get("data_digest", 0) + self.data_digest
