"""Counts the errors and warnings of a user's function."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

# Beyond this many entries, further errors share one, and so do further warnings.
_MAX_ENTRIES = 12
# Messages are grouped by so many of their first characters, and an example keeps so many.
_KEY_LENGTH = 80
_MESSAGE_LENGTH = 300
_NUMBER = re.compile(r"[-+]?[0-9][0-9.e+-]*")


class Problem(NamedTuple):
    """An error or a warning in one replication. `kind` is "error" or "warning"."""

    kind: str
    message: str
    replication: int


@dataclass
class ProblemLog:
    """Groups errors and warnings by their message, apart from its numbers, and keeps a count and an example of each.

    The example is that of the earliest replication, so the log does not depend on the order in which blocks finish.
    """

    entries: dict[str, dict[str, Any]] = field(default_factory=dict)

    def add(self, kind: str, message: str, replication: int, count: int = 1) -> None:
        """Count a problem, of which `replication` is the first example."""
        key = f"{kind} {_NUMBER.sub('#', message)[:_KEY_LENGTH]}"
        if key not in self.entries and len(self.entries) >= _MAX_ENTRIES:
            key = f"{kind} (others)"
        entry = self.entries.setdefault(key, {"kind": kind, "count": 0, "replication": math.inf})
        entry["count"] += count
        if replication < entry["replication"]:
            entry.update(message=message[:_MESSAGE_LENGTH], replication=replication)

    def extend(self, problems: Iterable[Problem]) -> None:
        for problem in problems:
            self.add(*problem)

    def merge(self, other: Mapping[str, Mapping[str, Any]]) -> None:
        """Add the entries of another log."""
        for entry in other.values():
            self.add(**entry)
