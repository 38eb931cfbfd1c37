"""A study with everything resolved: what execution, aggregation and the results folder work from."""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import tomli_w

from covercube.errors import InputError, located
from covercube.families.base import Cell, Design, Family, Options
from covercube.methods.base import Method
from covercube.methods.registry import METHODS
from covercube.plugins.fingerprint import is_unchanged
from covercube.plugins.functions import UserFunction
from covercube.study.model import build_family

Index = tuple[int, ...]
# The key of `functions` under which a user's own ancillary is held. A method is held under its name.
ANCILLARY = "[ancillary] name"


@dataclass(frozen=True)
class Spec:
    """`edges` is None until default ones have been chosen. Axes keep the order in which they grew."""

    title: str
    seed: int
    replications: int
    model: Mapping[str, Any]
    covariates: Mapping[str, Any]
    simulate_from: Mapping[str, Any]
    settings: Mapping[str, float]
    grid: Mapping[str, list[float]]
    ancillary: str
    edges: list[float] | None
    given: list[float] | None
    methods: list[str]
    levels: list[float]
    keep: str
    sets: bool
    null: float | None
    bootstrap_size: int
    functions: Mapping[str, UserFunction]
    # Settings that change with theta: a list of its values, and under each name a list as long.
    nuisance: Mapping[str, list[float]] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        """The family holds machine code, so each process builds its own."""
        return Spec, tuple(getattr(self, one.name) for one in fields(self))

    @cached_property
    def family(self) -> Family:
        return build_family(self.model, self.covariates, self.simulate_from, self.functions)

    @cached_property
    def axes(self) -> dict[str, list[float]]:
        """The dimensions along which cells lie."""
        return {**self.grid, **({} if self.given is None else {"a": self.given})}

    @property
    def cell_count(self) -> int:
        return math.prod(map(len, self.axes.values()))

    @property
    def own_methods(self) -> list[str]:
        return [name for name in self.methods if name in self.functions]

    @property
    def built_in_methods(self) -> list[Method]:
        return [METHODS[name] for name in self.methods if name not in self.functions]

    @property
    def resampling_methods(self) -> list[str]:
        return [method.name for method in self.built_in_methods if method.resamples]

    def indices(self) -> Iterator[Index]:
        return itertools.product(*(range(len(values)) for values in self.axes.values()))

    def spread(self, most: int) -> list[Index]:
        """At most about this many cells, which reach every part of the grid."""
        everything = list(self.indices())
        if len(everything) <= most:
            return everything
        # Steps of the golden ratio do not fall in step with any axis.
        places = {int(step * 0.6180339887 % 1 * len(everything)) for step in range(most - 1)}
        return [everything[place] for place in sorted({*places, len(everything) - 1})]

    def coordinates(self, index: Index) -> dict[str, float]:
        return {name: values[place] for (name, values), place in zip(self.axes.items(), index, strict=True)}

    def cell(self, index: Index) -> Cell:
        values = self.coordinates(index)
        theta = values.pop("theta")
        given = values.pop("a", None)
        following = {
            name: float(np.interp(theta, self.nuisance["theta"], row))
            for name, row in self.nuisance.items()
            if name != "theta"
        }
        return Cell(theta, {**self.settings, **following, **values}, given)

    def design(self, index: Index) -> Design:
        ancillary = self.family.ancillaries[0] if ANCILLARY in self.functions else self.ancillary
        return self.family.design(self.cell(index), Options(self.seed, ancillary, self.bootstrap_size))

    def loaded(self) -> "Spec":
        """The study with the Python files that it names run."""
        functions = {}
        for key, function in self.functions.items():
            with located(key if key.startswith("[") else "methods"):
                functions[key] = function.loaded()
        return replace(self, functions=functions) if functions else self

    def reloaded(self, keys: Collection[str]) -> "Spec":
        """A stored study with these of its functions loaded, which must be as they were."""
        functions = dict(self.functions)
        for key, function in self.functions.items():
            if key in keys and not function.pickled:
                with located(f'its study needs "{function.name}"'):
                    functions[key] = function.loaded()
                    if not is_unchanged(function.fingerprint, functions[key].fingerprint):
                        raise InputError(
                            "its code has changed. Restore it, or list it in the study and add --recompute "
                            f"{function.name}."
                        )
        return replace(self, functions=functions)

    def to_toml(self) -> str:
        """A study file that gives the same results."""
        named = {name: function.reference for name, function in self.functions.items()}
        ancillary = {"name": named.get(ANCILLARY, self.ancillary), "edges": self.edges, "given": self.given}
        tables = {
            **{key: getattr(self, key) for key in ("title", "seed", "replications")},
            "methods": [named.get(name, name) for name in self.methods],
            **{key: getattr(self, key) for key in ("levels", "keep", "sets", "null", "bootstrap_size")},
            **{
                key: getattr(self, key)
                for key in ("model", "simulate_from", "grid", "settings", "nuisance", "covariates")
            },
            "ancillary": {key: value for key, value in ancillary.items() if value is not None},
        }
        return tomli_w.dumps({key: value for key, value in tables.items() if value is not None and value != {}})

    def to_record(self) -> dict[str, Any]:
        """For the manifest. Of a user's function it keeps the fingerprint, never the code."""
        functions = {key: [one.name, one.reference, one.fingerprint] for key, one in self.functions.items()}
        record = {one.name: getattr(self, one.name) for one in fields(self)} | {"functions": functions}
        return {key: value for key, value in record.items() if key != "nuisance" or value}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Spec":
        functions = {
            key: UserFunction(name, reference, b"", mark)
            for key, (name, reference, mark) in record["functions"].items()
        }
        return cls(**{**record, "functions": functions})
