"""What the tests of stored results folders share."""

import shutil
import tomllib
from pathlib import Path

import xarray as xr

import stored_functions


def unpack(source, folder):
    if source.is_dir():
        shutil.copytree(source, folder)
    else:
        shutil.unpack_archive(f"{source}.zip", folder)


def stored_tables(folder):
    """The tables of a folder's study, with each stored function in place of its name."""
    return _with_functions(tomllib.loads(Path(folder, "study.toml").read_text()))


def _with_functions(entry):
    if isinstance(entry, dict):
        return {key: _with_functions(value) for key, value in entry.items()}
    if isinstance(entry, list):
        return [_with_functions(value) for value in entry]
    if isinstance(entry, str) and entry.startswith("python:"):
        return getattr(stored_functions, entry.removeprefix("python:"))
    return entry


def assert_same_to_rounding(first, second):
    xr.testing.assert_allclose(_without_tied_sides(first), _without_tied_sides(second), rtol=2e-5, atol=2e-6)


def _without_tied_sides(cube):
    """Where the estimate is the true value, the side is the sign of a rounding error, which depends on the CPU."""
    return cube.assign(side=cube.side.where(~(cube.p_value > 1 - 1e-6), 0)) if "side" in cube else cube
