"""Extend the methods that format 1 began. They go on without their own estimates and the limits of their sets."""

from collections.abc import Mapping, Sequence

from covercube_storage.replications import ReplicationCube, stored_files

_ADDED_IN_FORMAT_2 = ("lower", "upper", "method_estimate", "method_standard_error")


def format_1_variables(variables: Sequence[str]) -> list[str]:
    """Return those of a method's variables that format 1 stored."""
    return [name for name in variables if name not in _ADDED_IN_FORMAT_2]


def find_format_1_methods(
    stored_format: int, cube: ReplicationCube | None, variables: Mapping[str, Sequence[str]], cell_axes: int
) -> list[str]:
    """Find the methods that format 1 began, in a folder that has lost its manifest.

    `variables` has the current format's variables of each method, in the cube's order of methods. `cube` is None if
    only tallies are kept. Once a folder has grown, such a method has results but no file of a newer variable.
    """
    if stored_format == 1:
        return list(variables)
    # Only a folder that began without shards can have begun in format 1.
    if cube is None or cube.shard > 1:
        return []

    def has_files(name: str, method_position: int) -> bool:
        files = stored_files(cube.store, name, cell_axes + len(cube.variables[name].axes))
        return any(position[cell_axes] == method_position for position in files.values())

    found = []
    for position, (method, names) in enumerate(variables.items()):
        newer = [name for name in names if name in _ADDED_IN_FORMAT_2]
        if newer and has_files("status", position) and not any(has_files(name, position) for name in newer):
            found.append(method)
    return found
