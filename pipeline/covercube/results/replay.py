"""Compute one replication of a folder's study again, with its data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from covercube.errors import InputError, listing, shown, suggest
from covercube.fitting.status import Status
from covercube.simulation.block import compute
from covercube.study.levels import places_of
from covercube.study.spec import Index, Spec
from covercube.study.variables import FIT


@dataclass(frozen=True)
class Replay:
    """One replication, computed again. Each method has its status, and its p-value, limits or error."""

    at: dict[str, Any]
    replication: int
    data: Any
    estimates: dict[str, float]
    ancillary: float
    methods: dict[str, dict[str, Any]]

    def __str__(self) -> str:
        where = ", ".join(f"{name} = {shown(value)}" for name, value in self.at.items())
        columns = self.data if isinstance(self.data, dict) else {"sample": self.data}
        texts = {
            name: np.array2string(one, threshold=5000, precision=8, max_line_width=110)
            if isinstance(one, np.ndarray)
            else repr(one)
            for name, one in columns.items()
        }
        lines = [
            f"Replication {self.replication} at {where}",
            "",
            "Data",
            *(f"  {name}: {text}" for name, text in texts.items()),
            "",
        ]
        lines += ["Estimates: " + ", ".join(f"{name} = {value:.8g}" for name, value in self.estimates.items())]
        lines += [f"Ancillary: {self.ancillary:.8g}", ""]
        width = max(map(len, self.methods))
        for name, found in self.methods.items():
            words = (
                f"{key} = {value:.6g}" if isinstance(value, float) else f"{key} = {value}"
                for key, value in found.items()
            )
            lines.append(f"{name:<{width}}  {', '.join(words)}")
        return "\n".join(lines)


def _locate(spec: Spec, at: Mapping[str, Any]) -> Index:
    if unknown := sorted(at.keys() - spec.axes.keys()):
        name = unknown[0]
        raise InputError(f'"{name}" is not an axis of this study. {suggest(name, spec.axes)}')
    index = []
    for name, values in spec.axes.items():
        matches = places_of(at[name], values, name) if name in at else list(range(len(values)))
        if len(matches) != 1:
            raise InputError(f"give {name} as one of {listing(map(shown, sorted(values)))}.")
        index += matches
    return tuple(index)


@np.errstate(all="ignore")
def replay(spec: Spec, at: Mapping[str, Any], replication: int, count: Callable[[Index], int]) -> Replay:
    """`spec` has all the functions loaded that can be, and `count` gives a cell's replications."""
    index = _locate(spec, at)
    if not (isinstance(replication, Integral) and 0 <= replication < count(index)):
        raise InputError(f"the study has no replication {replication}. Choose one from 0 to {count(index) - 1}.")
    rows = range(replication, replication + 1)
    design = spec.design(index)
    runnable = [name for name in spec.methods if name not in spec.functions or spec.functions[name].pickled]
    results = compute(spec, design, rows, runnable)
    samples = design.simulate(rows)
    methods: dict[str, dict[str, Any]] = {
        name: {"status": "not replayed: pass the study that holds this function"} for name in spec.methods
    }
    for name in runnable:
        arrays = results.columns[name]
        found: dict[str, Any] = {"status": Status(arrays["status"][0]).name.lower()}
        methods[name] = found
        if not np.isnan(arrays["p_value"][0]):
            found |= {"p_value": float(arrays["p_value"][0]), "side": int(arrays["side"][0])}
        if "covered" in arrays and arrays["covered"][0, 0] >= 0:
            found["covered"] = dict(zip(sorted(spec.levels), map(bool, arrays["covered"][:, 0]), strict=True))
            found["length"] = dict(
                zip(sorted(spec.levels), (float(f"{one:.6g}") for one in arrays["length"][:, 0]), strict=True)
            )
        for key in ("estimate", "standard_error"):
            if not np.isnan(value := float(arrays.get(f"method_{key}", [np.nan])[0])):
                found[key] = value
        if name in results.notes:
            found |= {entry["kind"]: entry["message"] for entry in results.notes[name].entries.values()}
    data = samples.data(slice(0, 1))
    data = {name: column[0] for name, column in data.items()} if isinstance(data, dict) else data[0]
    estimates = {name: float(values[0]) for name, values in samples.estimates.items()}
    return Replay(
        spec.coordinates(index),
        replication,
        data,
        estimates,
        float(results.columns[FIT]["ancillary"][0]),
        methods,
    )
