"""From the tables of a study file to a Spec, with every check that needs no simulation."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from covercube.errors import InputError, listing, located, notify, suggest
from covercube.families.base import Cell, Family, require_settings
from covercube.families.needs import Ancillary, Feature, Need
from covercube.families.schema import require_inside, validated
from covercube.methods.registry import METHODS
from covercube.plugins.languages import names_function, read_function
from covercube.study import keys, model
from covercube.study.catalogue import Document, as_toml_value
from covercube.study.like import read_like
from covercube.study.methods import read_methods
from covercube.study.spec import ANCILLARY, SCENARIO, Spec, parse_formula, substitute_text_settings
from covercube.study.values import read_scenarios, read_values, vectors_as_covariates

# The cells of a study, by the family that each has.
CellsByFamily = dict[Family, list[Cell]]
_MOST_ENTRIES = 5e7
_TELLING_CELLS = 64


def resolve(document: Document) -> Spec:
    tables = as_toml_value(document.tables)
    if not isinstance(ancillary := tables.get("ancillary", {}), dict):
        tables["ancillary"] = {"name": ancillary}
    file = validated(keys.StudyFile, tables)
    replications, target = keys.read_replications(file.replications)
    base = model.definition(file.model, document.folder)
    if base.simulate_from and not file.simulate_from:
        notify(f"The [simulate_from] of {base.name} is no part of its model. Copy it into this study to use it.")
    like = None if file.ancillary.like is None else read_like(file, base, document.folder)
    if like:
        file = like.file
        base = like.base
    covariates = model.read_files(
        {k: v for k, v in base.covariates.items() if k not in file.covariates}, base.folder, base.table
    )
    covariates |= model.read_files(file.covariates, document.folder, base.table)
    functions = model.model_functions(base.table, base.folder)
    scenarios = read_scenarios(file, document.folder, base.table)
    first_levels = {name: keys.levels_of_axis(entry, name)[0] for name, entry in file.grid.items()}

    def family_of(scenario: Mapping[str, Any]) -> Family:
        values = {**base.settings, **file.settings, **scenario.get("settings", {}), **first_levels}
        truth = substitute_text_settings(file.simulate_from | scenario.get("simulate_from", {}), values)
        return model.build_family(base.table, covariates | scenario.get("covariates", {}), truth, functions)

    first = next(iter(scenarios.values()), {})
    family = family_of(first)
    if vectors := vectors_as_covariates(family, {**base.settings, **file.settings}, covariates):
        covariates |= vectors
        family = family_of(first)
    for label, scenario in scenarios.items():
        with located(f'the scenario "{label}"'):
            own = scenario.get("covariates", {})
            if vectors := vectors_as_covariates(family_of(scenario), scenario.get("settings", {}), covariates | own):
                scenario["covariates"] = own | vectors
    settings, grid = read_values(family, file, base.settings, scenarios)
    _check_nuisance(family, file.nuisance, grid, file.settings)

    name = file.ancillary.name or family.ancillaries[0]
    with located(ANCILLARY):
        if names_function(name):
            functions[ANCILLARY] = read_function(name, document.folder)
            name = functions[ANCILLARY].name
        elif name not in family.ancillaries:
            raise InputError(f'"{name}" is not an ancillary of this model. {suggest(str(name), family.ancillaries)}')
    edges = file.ancillary.edges
    given = like.label if like else file.ancillary.given
    if given is not None and (edges is not None or ANCILLARY in functions):
        key = "like" if like else "given"
        raise InputError(f"[ancillary] {key} cannot go with edges or with a user's own ancillary. Remove one.")
    with located("methods"):
        methods = read_methods(file.methods, document.folder, family)
    spec = Spec(
        title=file.title or Path(document.name).stem or "Coverage study",
        replications=replications,
        model=family.table,
        covariates=covariates,
        settings=settings,
        grid=grid,
        ancillary=name,
        edges=None if edges is None else keys.increasing_edges(edges),
        given=None if given is None else sorted({float(a) for a in keys.numbers(given, "ancillary", "given")}),
        methods=methods.names,
        functions=functions | methods.own,
        scenarios=scenarios,
        truth=None if file.truth == "theta" else file.truth,
        labels=methods.labels,
        target=target,
        draws_by_theta=file.draws_by_theta,
        like=like.responses if like else {},
        **{
            key: getattr(file, key)
            for key in ("seed", "simulate_from", "nuisance", "levels", "keep", "sets", "null", "bootstrap_size")
        },
    )
    for function in spec.functions.values():
        function.require_defined()
    if not spec.methods and spec.cell_count > _TELLING_CELLS:
        # Checking every cell of a large grid takes seconds, so some of them speak first.
        _require_size(spec, len(_default_methods(checked_cells(spec, _TELLING_CELLS))))
    if not spec.methods:
        spec = replace(spec, methods=_default_methods(checked_cells(spec)))
    check(spec)
    return spec


def _default_methods(cells: CellsByFamily) -> list[str]:
    first = next(iter(cells))
    if not (usual := [name for name in first.default_methods if name not in first.slow_methods]):
        raise InputError('the top level lacks the key "methods". A simulator of your own needs methods of your own.')
    return [
        name
        for name in usual
        if not any(family.refusal(METHODS[name].need, cell) for family, own in cells.items() for cell in own)
    ]


def _check_nuisance(
    family: Family, table: Mapping[str, list[float]], grid: Mapping[str, list[float]], settings: Mapping[str, float]
) -> None:
    if not table:
        return
    thetas = table.get("theta", [])
    if (
        not thetas
        or "theta" not in grid
        or thetas != sorted(set(thetas))
        or not thetas[0] <= grid["theta"][0] <= grid["theta"][-1] <= thetas[-1]
    ):
        raise InputError("[nuisance] needs theta: increasing values that reach from the grid's first to its last.")
    for name, row in table.items():
        if len(row) != len(thetas):
            raise InputError(f"[nuisance] {name} has {len(row)} values, and theta has {len(thetas)}. Make them agree.")
        setting = name.strip("`")
        is_set = name in grid or setting in (*settings, family.interest)
        if name != "theta" and (is_set or not family.takes(setting)):
            raise InputError(
                f'[nuisance] has "{name}", which is set elsewhere or which no formula uses. Remove it from one place.'
            )


def _require_size(spec: Spec, methods: int) -> None:
    if math.prod((spec.cell_count, len(spec.edges or range(21)) + 1, methods, len(spec.levels))) > _MOST_ENTRIES:
        raise InputError(
            "the summary would have over 50 million entries per variable. Use fewer cells, edges or levels."
        )


def checked_cells(spec: Spec, most: int = keys.MAX_CELLS) -> CellsByFamily:
    """All the cells, or at `most` so many from all over the grid."""
    if spec.cell_count > keys.MAX_CELLS:
        sizes = " × ".join(f"{len(values):,}" for values in spec.axes.values())
        raise InputError(f"[grid] has {sizes} cells. Keep it within {keys.MAX_CELLS:,}, or split the study.")
    indices = spec.spread_cells(most)
    if len(indices) == spec.cell_count:
        _require_used(spec, {spec.family_at(index) for index in indices})
    # Methods with one truth need one check, unless only some are built in.
    methods = {(spec.truth_formula(name), name in spec.built_in): name for name in reversed(spec.methods)}.values()
    cells: CellsByFamily = {}
    for index in indices:
        family = spec.family_at(index)
        cell = spec.cell(index)
        with located(f'the scenario "{spec.coordinates(index)[SCENARIO]}"' if len(spec.scenarios) > 1 else ""):
            _require_values(family, cell)
            family.check(cell)
            for method in methods:
                _require_truth(spec, family, cell, method)
        cells.setdefault(family, []).append(cell)
    return cells


def _truth_names(spec: Spec) -> set[str]:
    """The names that the study's truths use."""
    names: set[str] = set()
    for text in filter(None, map(spec.truth_formula, ["", *spec.methods])):
        with located(f'truth = "{text}"'):
            names.update(parse_formula(text).names)
    return names


def _require_used(spec: Spec, families: set[Family]) -> None:
    """A number that nothing uses is a slip. Text, truth values and vectors may be meant for a user's functions."""
    known = {"theta", "n", *_truth_names(spec)}
    places = [("[settings]", spec.settings), ("[grid]", {name: levels[0] for name, levels in spec.grid.items()})]
    places += [(f'the scenario "{label}"', one.get("settings", {})) for label, one in spec.scenarios.items()]
    for place, values in places:
        for name, value in values.items():
            is_known = name in known and (name, place) != ("theta", "[settings]")
            if type(value) in (int, float) and not is_known and not any(one.takes(name) for one in families):
                raise InputError(f'{place} has "{name}", which no formula uses. {suggest(name, spec.family.symbols)}')


def _require_values(family: Family, cell: Cell) -> None:
    if family.needs_theta_and_n:
        if math.isnan(cell.theta):
            raise InputError(
                '[grid] lacks the key "theta". List the true values of the interest parameter under that name.'
            )
        if "n" not in cell.values:
            raise InputError('[grid] lacks the key "n". List the sample sizes.')
        if texts := [name for name in cell.others if name in family.symbols]:
            raise InputError(f'{family.symbols[texts[0]]} uses "{texts[0]}", which is not one number. Make it one.')
    known = [*cell.values, *cell.others, *([] if math.isnan(cell.theta) else [family.interest])]
    require_settings(family.symbols, known, "[settings] or [grid]")


def _require_truth(spec: Spec, family: Family, cell: Cell, method: str) -> None:
    if (text := spec.truth_formula(method)) is None:
        # A test needs no truth, and only its calls can show that a function is one.
        return
    known = [*cell.values, *([] if math.isnan(cell.theta) else ["theta", family.interest])]
    for formula in filter(None, (spec.truth, text)):
        for name in parse_formula(formula).names:
            if name not in known:
                raise InputError(
                    f'truth = "{formula}" uses "{name}", which is no number of the cell. {suggest(name, known)}'
                )
    if not math.isfinite(value := spec.true_value(cell, method)):
        raise InputError(f'truth = "{text}" is not finite in some cell. Correct it.')
    if method in spec.built_in:
        require_inside("truth", value, family.domain(family.interest), family.ends(family.interest, cell))


def check(spec: Spec) -> None:
    """Refuse a study that any of its cells cannot run."""
    asked: dict[str, Need] = {f'methods has "{name}"': method.need for name, method in spec.built_in.items()}
    if ANCILLARY not in spec.functions:
        asked[f'[ancillary] name is "{spec.ancillary}"'] = Ancillary(spec.ancillary)
    if spec.like:
        asked["[ancillary] has like"] = Feature.LIKE
    elif spec.given is not None:
        asked["[ancillary] has given"] = Feature.GIVEN
    if spec.sets and spec.built_in:
        asked["sets is true"] = Feature.SETS
    if spec.cell_count <= keys.MAX_CELLS:
        _require_size(spec, len(spec.methods))
    for family, cells in checked_cells(spec).items():
        for request, need in asked.items():
            require_offered(family, cells, request, need)
        if spec.null is not None:
            for cell in cells:
                require_inside("null", spec.null, family.domain(family.interest), family.ends(family.interest, cell))


def require_offered(family: Family, cells: Sequence[Cell], request: str, need: Need) -> None:
    if reason := next(filter(None, (family.refusal(need, cell) for cell in cells)), None):
        usable = [name for name, method in METHODS.items() if not family.refusal(method.need, cells[0])]
        choices = (
            f" This model's methods are {listing(usable, 20)}." if request.startswith("methods") and usable else ""
        )
        raise InputError(f"{request}, which this model cannot have: {reason}. Remove it.{choices}")
