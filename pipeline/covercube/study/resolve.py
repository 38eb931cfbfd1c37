"""From the tables of a study file to a Spec, with every check that needs no simulation."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from covercube.errors import InputError, listing, located, notify, suggest
from covercube.families.base import Cell, Family, require_settings, whole
from covercube.families.schema import require_inside, validated
from covercube.methods.registry import METHODS, YIELDING, method_name
from covercube.plugins.functions import UserFunction, names_function
from covercube.study import keys, model
from covercube.study.catalogue import Document, plain
from covercube.study.spec import ANCILLARY, Spec
from covercube.study.variables import RESERVED


def resolve(document: Document) -> Spec:
    tables = plain(document.tables)
    if not isinstance(ancillary := tables.get("ancillary", {}), dict):
        tables["ancillary"] = {"name": ancillary}
    file = validated(keys.StudyFile, tables)
    base = model.definition(file.model, document.folder)
    if base.simulate_from and not file.simulate_from:
        notify(f"The [simulate_from] of {base.name} is no part of its model. Copy it into this study to use it.")
    covariates = model.read_files(
        {k: v for k, v in base.covariates.items() if k not in file.covariates}, base.folder, base.table
    )
    covariates |= model.read_files(file.covariates, document.folder, base.table)
    functions = model.model_functions(base.table, base.folder)
    family = model.build_family(base.table, covariates, file.simulate_from, functions)
    settings, grid = _values(family, file.grid, tables.get("settings", {}), base.settings)
    _check_nuisance(family, file.nuisance, grid, file.settings)
    settings = {name: value for name, value in settings.items() if name == "theta" or name not in file.nuisance}

    name = file.ancillary.name or family.ancillaries[0]
    with located(ANCILLARY):
        if names_function(name):
            functions[ANCILLARY] = UserFunction.of(name, document.folder)
            name = functions[ANCILLARY].name
        elif name not in family.ancillaries:
            raise InputError(f'"{name}" is not an ancillary of this model. {suggest(str(name), family.ancillaries)}')
    edges = file.ancillary.edges
    given = file.ancillary.given
    if given is not None and (edges is not None or ANCILLARY in functions):
        raise InputError("[ancillary] given cannot go with edges or with a user's own ancillary. Remove one.")
    with located("methods"):
        methods, own = read_methods(file.methods or [], document.folder, family)
    spec = Spec(
        title=file.title or Path(document.name).stem or "Coverage study",
        model=family.table,
        covariates=covariates,
        settings=settings,
        grid=grid,
        ancillary=name,
        edges=None if edges is None else keys.increasing_edges(edges),
        given=None if given is None else sorted({float(a) for a in keys.numbers(given, "ancillary", "given")}),
        methods=methods,
        functions=functions | own,
        **{
            key: getattr(file, key)
            for key in (
                "seed",
                "replications",
                "simulate_from",
                "nuisance",
                "levels",
                "keep",
                "sets",
                "null",
                "bootstrap_size",
            )
        },
    )
    for function in spec.functions.values():
        function.check()
    if not methods:
        spec = replace(spec, methods=default_methods(family, checked_cells(spec)))
    check(spec)
    return spec


def read_methods(entries: Sequence[Any], folder: Path, family: Family) -> tuple[list[str], dict[str, UserFunction]]:
    """The methods' names, without repeats, and the user's own functions among them."""
    names: dict[str, None] = {}
    own: dict[str, UserFunction] = {}
    # A user's own simulator has no built-in methods, so all their names are free.
    taken = (METHODS.keys() - YIELDING if family.default_methods else set()) | {
        method_name(str(one)) for one in entries if not names_function(one)
    }
    for entry in entries:
        if not names_function(entry):
            names[method_name(str(entry))] = None
            continue
        function = UserFunction.of(entry, folder)
        if function.name in taken or own.get(function.name, function) != function or function.name.startswith("["):
            raise InputError(f'the name "{function.name}" is taken by another method. Rename your function.')
        names[function.name] = None
        own[function.name] = function
    return list(names), own


def default_methods(family: Family, cells: Sequence[Cell]) -> list[str]:
    if not family.default_methods:
        raise InputError('the top level lacks the key "methods". A simulator of your own needs methods of your own.')
    return [
        name for name in family.default_methods if not any(family.refusal(METHODS[name].need, cell) for cell in cells)
    ]


def _values(
    family: Family, axes: Mapping[str, Any], own: Mapping[str, float], inherited: Mapping[str, float]
) -> tuple[dict[str, float], dict[str, list[float]]]:
    """The settings and the grid. n is always an axis, even where it is given as a setting."""
    if "theta" not in axes:
        raise InputError(
            '[grid] lacks the key "theta". List the true values of the interest parameter under that name.'
        )
    grid = {name: sorted(set(keys.numbers(entry, "grid", name))) for name, entry in axes.items()}
    settings = {**family.defaults, **inherited, **own}
    for name in grid:
        if name in own and name != "theta":
            raise InputError(f'"{name}" is in both [grid] and [settings]. Keep one.')
        if name in RESERVED or not re.fullmatch(r"[^\W\d]\w*", name) or name.startswith("__"):
            raise InputError(
                f'[grid] cannot sweep "{name}": that cannot be a dimension of the results. Rename the symbol.'
            )
    if "n" not in grid and "n" not in settings:
        raise InputError('[grid] lacks the key "n". List the sample sizes.')
    if own.get(family.interest, grid["theta"][0]) not in grid["theta"] or family.interest in grid.keys() - {"theta"}:
        raise InputError(
            f'"{family.interest}" is the interest parameter, so it takes its value from [grid] theta. '
            "Remove it elsewhere."
        )
    sizes: list[float] = [whole(n, "[grid] n, the sample size,") for n in grid.get("n", [settings.get("n", 0)])]
    grid = {"theta": [float(theta) for theta in grid["theta"]], "n": sizes} | {
        name: grid[name] for name in grid if name not in ("theta", "n")
    }
    # A nuisance parameter may itself be called theta.
    settings = {
        name: value
        for name, value in settings.items()
        if name != family.interest and (name == "theta" or name not in grid)
    }
    for section, names in (("settings", settings), ("grid", list(grid)[2:])):
        for name in names:
            if not family.takes(name):
                raise InputError(f'[{section}] has "{name}", which no formula uses. {suggest(name, family.symbols)}')
    return settings, grid


def _check_nuisance(
    family: Family, table: Mapping[str, list[float]], grid: Mapping[str, list[float]], settings: Mapping[str, float]
) -> None:
    if not table:
        return
    thetas = table.get("theta", [])
    if (
        not thetas
        or thetas != sorted(set(thetas))
        or not thetas[0] <= grid["theta"][0] <= grid["theta"][-1] <= thetas[-1]
    ):
        raise InputError("[nuisance] needs theta: increasing values that reach from the grid's first to its last.")
    for name, row in table.items():
        if len(row) != len(thetas):
            raise InputError(f"[nuisance] {name} has {len(row)} values, and theta has {len(thetas)}. Make them agree.")
        if name != "theta" and (name in (*grid, *settings, family.interest) or not family.takes(name)):
            raise InputError(
                f'[nuisance] has "{name}", which is set elsewhere or which no formula uses. Remove it from one place.'
            )


def checked_cells(spec: Spec) -> list[Cell]:
    if spec.cell_count > keys.MAX_CELLS:
        sizes = " × ".join(f"{len(values):,}" for values in spec.axes.values())
        raise InputError(f"[grid] has {sizes} cells. Keep it within {keys.MAX_CELLS:,}, or split the study.")
    require_settings(
        spec.family.symbols,
        [*spec.settings, *list(spec.grid)[1:], *(spec.nuisance.keys() - {"theta"}), spec.family.interest],
        "[settings] or [grid]",
    )
    cells = [spec.cell(index) for index in spec.indices()]
    for cell in cells:
        spec.family.check(cell)
    return cells


def check(spec: Spec) -> None:
    """Refuse a study that any of its cells cannot run."""
    family = spec.family
    cells = checked_cells(spec)
    asked = {f'methods has "{name}"': METHODS[name].need for name in spec.methods if name not in spec.functions}
    if ANCILLARY not in spec.functions:
        asked[f'[ancillary] name is "{spec.ancillary}"'] = spec.ancillary
    if spec.given is not None:
        asked["[ancillary] has given"] = "given"
    if spec.sets and set(spec.methods) - spec.functions.keys():
        asked["sets is true"] = "sets"
    for request, need in asked.items():
        require_offered(family, cells, request, need)
    if spec.null is not None:
        for cell in cells:
            require_inside("null", spec.null, family.domain(family.interest), family.ends(family.interest, cell))
    if math.prod((spec.cell_count, len(spec.edges or range(21)) + 1, len(spec.methods), len(spec.levels))) > 5e7:
        raise InputError(
            "the summary would have over 50 million entries per variable. Use fewer cells, edges or levels."
        )


def require_offered(family: Family, cells: Sequence[Cell], request: str, need: str) -> None:
    if reason := next(filter(None, (family.refusal(need, cell) for cell in cells)), None):
        usable = [name for name, method in METHODS.items() if not family.refusal(method.need, cells[0])]
        choices = (
            f" This model's methods are {listing(usable, 20)}." if request.startswith("methods") and usable else ""
        )
        raise InputError(f"{request}, which this model cannot have: {reason}. Remove it.{choices}")
