"""What a user's own function raised or warned of."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

_MOST_NOTES = 12


class Problem(NamedTuple):
    """`kind` is "error" or "warning"."""

    kind: str
    message: str
    replication: int


@dataclass
class ProblemLog:
    """Errors and warnings by kind, each with its count and its first example."""

    entries: dict[str, dict[str, Any]] = field(default_factory=dict)

    def add(self, kind: str, message: str, replication: int, count: int = 1) -> None:
        key = f"{kind} {re.sub(r'[-+]?[0-9][0-9.e+-]*', '#', message)[:80]}"
        if key not in self.entries and len(self.entries) >= _MOST_NOTES:
            key = f"{kind} (others)"
        entry = self.entries.setdefault(key, {"kind": kind, "count": 0, "replication": math.inf})
        entry["count"] += count
        if replication < entry["replication"]:
            entry.update(message=message[:300], replication=replication)

    def extend(self, problems: Iterable[Problem]) -> None:
        for problem in problems:
            self.add(*problem)

    def merge(self, other: Mapping[str, Mapping[str, Any]]) -> None:
        for entry in other.values():
            self.add(**entry)
