"""Give a summary cube of format 1 or 2 the attributes and variables of the current format."""

import json
from collections.abc import Sequence
from typing import Any

from covercube.errors import listing
from covercube.methods.titles import title_of
from covercube.plugins.traits import Traits


def with_axes_in_full(cube: Any) -> Any:
    """Return the cube with format 1's attribute "dimensions" under its current name, "axes_in_full".

    SciPy's netCDF writer takes the old name for its own.
    """
    if not any("dimensions" in variable.attrs for variable in cube.variables.values()):
        return cube
    cube = cube.copy()
    for variable in cube.variables.values():
        if "dimensions" in variable.attrs:
            variable.attrs["axes_in_full"] = variable.attrs.pop("dimensions")
    return cube


def upgraded_summary(cube: Any, usual_level: float) -> Any:
    """Return the cube as tables and figures expect it: with the methods' traits and each cell's count.

    Formats 1 and 2 have the figures of an interval that ignores its level at every level. They are kept only at
    `usual_level`.
    """
    if "replication_count" not in cube:
        # Format 1 has one count for all cells.
        counts = cube.unbinned_count * 0 + cube.attrs["replications"]
        cube = cube.assign(replication_count=counts.assign_attrs(cube.unbinned_count.attrs))
    if "traits" in cube.attrs:
        return cube

    # The traits were not recorded, but two of them show in the warnings that the methods drew.
    fixed_level = _methods_warned(cube, "never reads sample.level")
    traits = dict.fromkeys(fixed_level, (Traits.GIVES_LIMITS | Traits.MET_LEVELS).names)
    doubts = json.loads(cube.attrs.get("doubts", "[]"))
    if disagreeing := _methods_warned(cube, "its p_value and its limits disagree"):
        doubts.append(
            f"{listing(map(title_of, disagreeing))}: this summary of an earlier release has the coverage of a p-value "
            "that disagrees with the limits. Run the study again to correct it."
        )
    cube = cube.assign_attrs(traits=json.dumps(traits), doubts=json.dumps(doubts))
    if not fixed_level:
        return cube
    is_meaningful = ~cube.ci_method.isin(fixed_level) | (cube.level == usual_level)
    by_level = [name for name, array in cube.data_vars.items() if {"ci_method", "level"} <= set(array.dims)]
    return cube.assign({name: cube[name].where(is_meaningful) for name in by_level})


def recorded_traits(cube: Any, own_methods: Sequence[str]) -> dict[str, Traits]:
    """Return the traits that a summary shows of the user's own methods, for rebuilding a lost ledger.

    Formats 1 and 2 have no such attribute. There, a method with a median length gave limits.
    """
    if recorded := json.loads(cube.attrs.get("traits", "{}")):
        return {name: Traits.named(names) for name, names in recorded.items()}
    if "median_length" not in cube:
        return {}
    return {name: Traits.GIVES_LIMITS for name in own_methods if cube.median_length.sel(ci_method=name).notnull().any()}


def _methods_warned(cube: Any, words: str) -> list[str]:
    """Return the methods that have a warning with these words."""
    return [note["function"] for note in json.loads(cube.attrs.get("notes", "[]")) if words in note["message"]]
