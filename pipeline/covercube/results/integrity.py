"""Compute what the ledger keeps of each column, so that its files and the user's code can be checked later."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from covercube.numerics.arrays import Array, Arrays
from covercube.plugins.digests import UNKNOWN
from covercube.results.references import add_references
from covercube.results.spans import Span, with_span, within
from covercube_storage.replications import NAME, RowAddress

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


def checksum_key(row: RowAddress, shard: int) -> str:
    """Return the name under which the ledger keeps the checksum of one row in the shard with this number."""
    return f"{NAME}/{row.name}/c.{'.'.join(map(str, row.position))}.{shard}"


def add_checksums(total: dict[str, int], more: Mapping[str, int]) -> None:
    """Add checksums to the totals of the same names."""
    for key, value in more.items():
        if value:
            total[key] = (total.get(key, 0) + value) % _MODULUS


@dataclass
class IntegrityRecord:
    """The checksums, reference replications and sample digests of one column, for one span of replications."""

    # For each part of the span that lies in one shard, by `checksum_key`.
    checksums: dict[Span, dict[str, int]] = field(default_factory=dict)
    # The results of the span's first replications, in parts, each under the number of its first.
    references: dict[int, Arrays] = field(default_factory=dict)
    # The sum of the digests of a simulator's samples. None if there are none, or one is unknown.
    data_digest: int | None = None

    def add_part(self, part: Span, checksums: dict[str, int]) -> None:
        """Add the checksums of some replications. They join those before them, if that is in the same shard."""
        last = next(reversed(self.checksums), None)
        if last and last[1] == part[0] and self.checksums[last].keys() == checksums.keys():
            earlier = self.checksums.pop(last)
            part = (last[0], part[1])
            checksums = {key: earlier[key] + value for key, value in checksums.items()}
        self.checksums[part] = checksums

    def add_digests(self, digests: list[int], is_first: bool) -> None:
        """Add the digests of one chunk's samples. `is_first` says that it is the span's first chunk."""
        if is_first:
            self.data_digest = 0
        if self.data_digest is not None:
            self.data_digest = None if UNKNOWN in digests else self.data_digest + sum(digests)

    def add_to_entry(self, entry: dict[str, Any], span: Span) -> None:
        """Merge this record into the column's entry in the ledger.

        In the entry, "summed" lists the spans that the checksums cover, and "drawn" those that the samples' digest
        covers. For the reference replications, see `references`.
        """
        self.add_checksums_to(entry)
        for start, arrays in self.references.items():
            add_references(entry, start, arrays)
        if self.data_digest is not None and not within(entry.get("drawn", []), span):
            entry["drawn"] = with_span(entry.get("drawn", []), span)
            entry["data_digest"] = entry.get("data_digest", 0) + self.data_digest

    def add_checksums_to(self, entry: dict[str, Any]) -> None:
        for piece, checksums in self.checksums.items():
            # A chunk that is repaired is already in the checksums, and must agree with them.
            if not within(entry.get("summed", []), piece):
                entry["summed"] = with_span(entry.get("summed", []), piece)
                add_checksums(entry.setdefault("checksums", {}), checksums)
