"""The report: one HTML page that needs no other file and no network."""

import base64
import math
import tomllib
from collections.abc import Callable
from contextlib import suppress
from importlib.resources import files
from itertools import takewhile
from pathlib import PurePosixPath
from typing import Any

import jinja2
import tomli_w

from covercube.errors import InputError
from covercube.reporting import cubes, findings, tables
from covercube.reporting.cubes import Cube
from covercube.reporting.plots import curves, diagnostics, samples
from covercube.reporting.plots.canvas import render

_MOST_ROWS = 1500


def fill(template: str, **values: Any) -> str:
    loader = jinja2.FunctionLoader(
        lambda name: files("covercube.reporting").joinpath("templates", name).read_text("utf-8")
    )
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.get_template(template).render(zip=zip, **values)


def embedded(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _figures(cube: Cube) -> list[tuple[str, str]]:
    axes, binned = cubes.cell_axes(cube), cubes.is_binned(cube)
    # These describe a few cells, as examples.
    first = {axis: cube[axis].values[0] for axis in axes}
    wanted: list[tuple[bool, str, Callable[[], Any]]] = [
        (
            True,
            "Coverage, with 95% Monte Carlo bands. The grey line is the nominal level.",
            lambda: curves.coverage(cube),
        )
    ]
    for axis in axes if binned and cube.sizes["a"] > 1 else ():
        caption = f"Coverage over all samples, against {cubes.axis_name(cube, axis)}."
        wanted.append((cube.sizes[axis] > 2, caption, lambda axis=axis: curves.coverage(cube, against=axis)))  # type: ignore[misc]
    wanted += [
        (
            min(cube.sizes["theta"], cube.sizes["a"]) > 2,
            "Coverage over the true value and the ancillary.",
            lambda: diagnostics.heat_map(cube, **{axis: first[axis] for axis in axes[1:]}),
        ),
        (
            True,
            "The two tail errors. Each should be half of one minus the level.",
            lambda: curves.tail_errors(cube),
        ),
        (
            True,
            "The p-values against the uniform law. An exact method stays in the grey 95% KS band.",
            lambda: diagnostics.p_values(cube),
        ),
        ("power" in cube, "Power against the null value.", lambda: curves.power(cube)),
        (
            "median_length" in cube,
            "Coverage against median length. Short and on the line is best.",
            lambda: diagnostics.coverage_length(cube),
        ),
        (
            "median_length" in cube,
            "The first 100 sets of one cell. Those that miss are at the top.",
            lambda: samples.zip_plot(cube, **first),
        ),
    ]
    figures = []
    for _, caption, draw in filter(lambda entry: entry[0], wanted):
        # A figure that these results cannot have is left out.
        with suppress(InputError):
            figures.append((caption, embedded(render(draw, dpi=120))))
    return figures


def _tables(cube: Cube, level: float) -> list[tuple[str, Any]]:
    cells, methods = math.prod(cube.sizes[axis] for axis in cubes.cell_axes(cube)), cube.sizes["ci_method"]
    cases = cells * (1 if cubes.is_binned(cube) else cube.sizes["a"])
    wanted = {
        "coverage": ("Coverage", tables.row_count(cube)),
        "methods": ("Each method at its worst", methods),
        "bins": (
            "Coverage in each bin",
            cells * cube.sizes["a"] * methods * (cubes.is_binned(cube) and cubes.has_several_bins(cube)),
        ),
        "differences": ("Paired differences", cases * methods * (methods - 1) // 2),
        "estimates": ("The estimate", cases * bool(cube.finite_count.any())),
        "densities": (
            "The densities of the estimate",
            cells * cube.sizes["a"] * cube.sizes.get("density", 0),
        ),
        "ancillary": (
            "Is a ancillary?",
            cells * cube.sizes["theta"] * (min(cube.sizes["theta"], cube.sizes["a"]) > 1),
        ),
    }
    return [
        (heading, tables.build_table(cube, name, level) if count <= _MOST_ROWS else name)
        for name, (heading, count) in wanted.items()
        if count and tables.TABLES[name][1] in cube
    ]


def _portable(study: str) -> str:
    """The study with its Python files named from the folder that they share, so that the page shows no path."""
    tables = tomllib.loads(study)
    holders = [(tables["methods"], range(len(tables["methods"]))), (tables["ancillary"], ["name"])]
    holders.append((tables["model"], tables["model"].keys() & {"simulate", "estimate"}))
    places = [(holder, key) for holder, keys in holders for key in keys if ".py:" in holder[key]]
    if not places:
        return study
    # A folder may have been written on another system.
    paths = [PurePosixPath(holder[key].replace("\\", "/")) for holder, key in places]
    levels = zip(*(path.parent.parts for path in paths), strict=False)
    shared = len(list(takewhile(lambda names: len(set(names)) == 1, levels)))
    for (holder, key), path in zip(places, paths, strict=True):
        holder[key] = "/".join(path.parts[shared:]) if shared > 1 else path.name
    return tomli_w.dumps(tables)


def write_page(cube: Cube) -> str:
    level = cubes.choose_level(cube, None)
    found = findings.findings(cube, level)
    return fill(
        "report.html",
        title=cube.attrs["title"],
        headline=findings.headline(found, level),
        findings=found,
        criterion=findings.criterion(cube, level),
        figures=_figures(cube),
        tables=_tables(cube, level),
        remarks=tables.remarks(cube),
        study=_portable(cube.attrs["study"]),
        versions=cube.attrs["versions"],
    )
