"""The ways in which the data may have come about, other than the fitted model."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class World:
    """A way in which the data may have come about. `keys` are those of a study, and `name` is its folder's."""

    name: str
    description: str
    keys: dict[str, Any]
    # What to do if no method holds in it.
    remedy: str = ""
