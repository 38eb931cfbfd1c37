"""What a column's entry in the ledger keeps, so that its files and its code can be checked later."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from covercube.numerics.arrays import Array, Arrays
from covercube.plugins.digests import UNKNOWN
from covercube.results.spans import Span, with_span, within

# Of a study with a user's function, so many replications are kept in the ledger itself.
REFERENCE_COUNT = 32
# Under this name, they include the digests of a simulator's samples.
SAMPLE_DIGESTS = "data"
_WRAP = 2**64


def checksum(values: Array, fill: float, start: int) -> int:
    """Of the replications from `start` on. Those of two spans add, and a value that is `fill` adds nothing.

    A chunk's own checksum cannot tell that it comes from another cell, or from an earlier run.
    """
    unsigned = f"<u{values.itemsize}"
    bits = values.view(unsigned) - np.array(fill, values.dtype).view(unsigned)
    weights = np.arange(2 * start + 1, 2 * (start + len(values)), 2, dtype=np.uint64)
    return int(np.dot(bits.astype(np.uint64, copy=False), weights))


def add_checksums(total: dict[str, int], more: Mapping[str, int]) -> None:
    for key, value in more.items():
        if value:
            total[key] = (total.get(key, 0) + value) % _WRAP


def _says_something(results: Array) -> bool:
    """A method without sets has NaN or -1 at every level, and is not computed again when the levels change."""
    return results.ndim == 1 or not (np.isnan(results) | (results == -1)).all()


@dataclass
class IntegrityRecord:
    """Of one column, for one span of replications."""

    # For each part of the span that lies in one chunk, by file of the cube.
    checksums: dict[Span, dict[str, int]] = field(default_factory=dict)
    # The results of the span's first replications.
    first: Arrays = field(default_factory=dict)
    # The sum of the digests of a simulator's samples. None if there are none, or one is unknown.
    data_digest: int | None = None

    def add_digests(self, digests: list[int], is_first: bool) -> None:
        if is_first:
            self.first[SAMPLE_DIGESTS] = np.array(digests[:REFERENCE_COUNT])
            self.data_digest = 0
        if self.data_digest is not None:
            self.data_digest = None if UNKNOWN in digests else self.data_digest + sum(digests)

    def enter(self, entry: dict[str, Any], span: Span) -> None:
        """`summed` and `drawn` have the spans that the checksums and the data's digest are of."""
        for part, checksums in self.checksums.items():
            # A chunk that is repaired is already in the checksums, and must agree with them.
            if not within(entry.get("summed", []), part):
                entry["summed"] = with_span(entry.get("summed", []), part)
                add_checksums(entry.setdefault("checksums", {}), checksums)
        if self.first and ("first" not in entry or span[0] < entry["first"]["start"]):
            values = {name: array.tolist() for name, array in self.first.items() if _says_something(array)}
            count = next(iter(self.first.values())).shape[-1]
            entry["first"] = {"start": span[0], "stop": span[0] + count, "values": values}
        if self.data_digest is not None and not within(entry.get("drawn", []), span):
            entry["drawn"] = with_span(entry.get("drawn", []), span)
            entry["data_digest"] = entry.get("data_digest", 0) + self.data_digest
