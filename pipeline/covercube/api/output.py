"""Tables and the HTML page."""

import os
from pathlib import Path
from typing import Any

from covercube.errors import InputError, suggest
from covercube.reporting.cubes import as_cube
from covercube.reporting.files import write_file
from covercube.reporting.formats import FORMATS
from covercube.reporting.tables.catalogue import build_table


def show(results: Any, format: str = "table", *, table: str | None = None, level: float | None = None) -> str:
    """A table of a results folder or a cube, as "table" (plain text), "csv", "json", "markdown" or "latex".

    `table` is "coverage", "bins", "methods", "estimates", "differences", "densities" or "ancillary". Without a
    `level`, CSV and JSON hold every level, and the others the one nearest 0.95.
    """
    if format not in FORMATS:
        raise InputError(f'"{format}" is not a format. {suggest(format, FORMATS)}')
    return FORMATS[format](build_table(as_cube(results), table, level, all_levels=format in ("csv", "json")))


def report(results: Any, out: str | os.PathLike[str] | None = None) -> Path:
    """Write one self-contained HTML page, and return its path.

    By default it is report.html in a local results folder, and otherwise in the working folder.
    """
    from covercube.reporting.page import write_page

    cube = as_cube(results)
    folder = Path(results if isinstance(results, str | os.PathLike) and os.path.isdir(results) else "")
    path = (folder.parent if folder.name == "summary.zarr" else folder) / "report.html" if out is None else Path(out)
    write_file(path, write_page(cube))
    return path
