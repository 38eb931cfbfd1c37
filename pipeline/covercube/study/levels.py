"""Find a value that a user names among the levels of an axis."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

from covercube.errors import InputError, shown


def matching_levels(wanted: Any, levels: Sequence[Any], axis: str) -> list[int]:
    """A command line reads the label "10" as a number, and "a,b" as a list."""
    if isinstance(levels[0], str | bool):
        text = ",".join(map(shown, wanted)) if isinstance(wanted, list) else shown(wanted)
        return [place for place, level in enumerate(levels) if shown(level) == text]
    if not isinstance(wanted, Real):
        raise InputError(f"{axis} must be a number, as in theta=0,n=50.")
    return [place for place, level in enumerate(levels) if math.isclose(level, wanted, rel_tol=1e-12)]
