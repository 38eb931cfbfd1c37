"""[ancillary] like: a study of samples that share the whole ancillary of some real data."""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from covercube.datafiles.source import DataSource
from covercube.errors import InputError, listing, located, notify
from covercube.families.base import Cell, Family, Observation, Options
from covercube.families.needs import Feature
from covercube.study import keys, model
from covercube.study.model import Definition

_BINS = "Bin the samples instead: remove like, and give edges or take the default ones."


class Likeness(NamedTuple):
    """The study and its model with what the data fix; their responses; and their scalar ancillary, as a label."""

    file: keys.StudyFile
    base: Definition
    responses: dict[str, list[float]]
    label: float


def read_like(file: keys.StudyFile, base: Definition, folder: Path) -> Likeness:
    _require_alone(file)
    covariates = model.without_files({**base.covariates, **file.covariates})
    functions = model.model_functions(base.table, base.folder)
    family = model.build_family(base.table, covariates, {}, functions, is_draft=True)
    if not family.may_have_exact_ancillary:
        raise InputError(
            "[ancillary] like needs an exact ancillary, which this model lacks: only curved families and linear "
            f"regressions have one. {_BINS}"
        )
    first_levels = {name: keys.levels_of_axis(entry, name)[0] for name, entry in file.grid.items() if name != "theta"}
    values = {**base.settings, **file.settings, **(file.scenario[0].settings if file.scenario else {}), **first_levels}
    values = {name: value for name, value in values.items() if type(value) in (int, float) and name != "n"}
    with located("[ancillary] like"):
        source = _source(file, folder)
        family = family.with_data(source, values)
    if reason := family.refusal(Feature.LIKE, Cell(math.nan, values)):
        raise InputError(f"[ancillary] like needs an exact ancillary, which this model lacks: {reason}. {_BINS}")
    if not family.interest:
        raise InputError('[model] lacks the key "interest". Name the parameter whose interval is studied.')
    name = file.ancillary.name if file.ancillary.name in family.ancillaries else family.ancillaries[0]
    with located("[ancillary] like"), np.errstate(all="ignore"):
        observation = family.observe(source, values, family.interest, Options(file.seed, name))
        replica = observation.replica([])
    for note in observation.notes:
        notify(f"{source.name}: {note}")
    found = replica.get("covariates", {})
    beside = list(observation.responses)
    if replaced := [
        key for key, entry in file.covariates.items() if entry != found.get(key) and source.has(key, beside)
    ]:
        notify(f"[covariates] {listing(replaced)}: under like, the column of the data is used instead.")
    fixed = model.build_family(replica["model"], found, {}, {})
    return Likeness(
        _with_data(file, family, fixed, observation, replica["grid"]["n"]),
        replace(base, table=replica["model"], covariates=found, settings=_defaults(base, fixed, observation)),
        {key: column.tolist() for key, column in observation.responses.items()},
        _rounded(np.nan_to_num(observation.samples.ancillary[0]), 4),
    )


def _require_alone(file: keys.StudyFile) -> None:
    if file.ancillary.edges is not None or file.ancillary.given is not None:
        raise InputError("[ancillary] like cannot go with edges or given. Remove one.")
    if file.simulate_from or any(one.simulate_from for one in file.scenario):
        raise InputError(f"[ancillary] like cannot go with [simulate_from], since it draws from the model. {_BINS}")
    if any(one.covariates or "n" in one.settings for one in file.scenario):
        raise InputError("under [ancillary] like, n and the covariates come from the data. Remove those of a scenario.")


def _source(file: keys.StudyFile, folder: Path) -> DataSource:
    """A table of columns may leave the covariates to [covariates], as a results folder's study.toml does."""
    like = file.ancillary.like
    if isinstance(like, str | os.PathLike):
        return DataSource(folder / os.path.expanduser(like))
    if not isinstance(like, Mapping):
        return DataSource(like)
    columns: dict[str, Any] = {}
    for name, entry in file.covariates.items():
        if isinstance(entry, list):
            columns[name] = entry
        elif isinstance(entry, Mapping) and "values" in entry:
            import pandas as pd

            columns[name] = pd.Series(pd.Categorical(entry["values"], entry.get("levels")))
    return DataSource(columns | dict(like))


def _rounded(value: float, digits: int = 6) -> float:
    """So that a study is the same on a machine whose fit differs by rounding."""
    return float(f"{value:.{digits}g}") + 0.0


def _defaults(base: Definition, fixed: Family, observation: Observation) -> dict[str, Any]:
    """A parameter that the model's file leaves out takes its estimate."""
    estimates = {name: _rounded(values[0]) for name, values in observation.samples.estimates.items()}
    return {name: value for name, value in {**estimates, **base.settings}.items() if name != "n" and fixed.takes(name)}


def _with_data(
    file: keys.StudyFile, family: Family, fixed: Family, observation: Observation, sizes: list[float]
) -> keys.StudyFile:
    """`fixed` is the family with the sizes and covariates of the data."""
    stated = file.grid.get("n", file.settings.get("n"))
    # Where a curved model has the data's sizes as numbers, n is only a label.
    is_label = not family.has_covariates and fixed.table == family.table
    if stated is not None and not is_label and keys.levels_of_axis(stated, "n") != sizes:
        raise InputError(
            f"n is {listing(keys.levels_of_axis(stated, 'n'))}, but the data of [ancillary] like have "
            f"n = {sizes[0]:g}. Remove n, or make it agree."
        )
    of_sizes = [name for name in file.settings if name != "n" and family.takes(name) and not fixed.takes(name)]
    if of_sizes:
        notify(f"[settings] {listing(of_sizes)}: not used under like, since the data give the sizes and covariates.")
    grid = {"theta": _rounded(observation.centre["theta"]), **file.grid, "n": sizes if stated is None else stated}
    settings = {name: value for name, value in file.settings.items() if name not in ("n", *of_sizes)}
    return file.model_copy(update={"grid": grid, "settings": settings, "covariates": {}})
