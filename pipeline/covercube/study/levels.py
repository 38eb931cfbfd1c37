"""Finds a value that a user names among the levels of an axis."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

from covercube.errors import InputError, shown


def matching_levels(wanted: Any, levels: Sequence[Any], axis: str) -> list[int]:
    """Return the indices of the levels that equal `wanted`. Numbers need agree only to rounding."""
    if isinstance(levels[0], str | bool):
        # The command line reads the label "10" as a number and "a,b" as a list, so they are turned back into text.
        text = ",".join(map(shown, wanted)) if isinstance(wanted, list) else shown(wanted)
        return [index for index, level in enumerate(levels) if shown(level) == text]
    if not isinstance(wanted, Real):
        raise InputError(f"{axis} must be a number, as in theta=0,n=50.")
    return [index for index, level in enumerate(levels) if math.isclose(level, wanted, rel_tol=1e-12)]
