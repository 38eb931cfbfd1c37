"""A study with everything resolved: what execution, aggregation and the results folder work from."""

import itertools
import json
import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import tomli_w

from covercube.errors import InputError, located
from covercube.families.base import Cell, Design, Family, Options
from covercube.formulas.parsing import Formula
from covercube.methods.base import Method
from covercube.plugins.function import UserFunction
from covercube.plugins.languages import unloaded_function
from covercube.study.methods import built_in_method
from covercube.study.model import build_family

Index = tuple[int, ...]
# The key of `functions` under which a user's own ancillary is held. A method is held under its name.
ANCILLARY = "[ancillary] name"
SIMULATOR = "[model] simulate"
SCENARIO = "scenario"
# A record leaves these out at their defaults, so that an older study's stays as it was.
_OPTIONAL = ("nuisance", "scenarios", "truth", "labels", "target", "like", "draws_by_theta")


def substitute_text_settings(table: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """[simulate_from], in which the name of a setting that is text stands for that text."""
    resolved = {}
    for key, entry in table.items():
        if isinstance(entry, Mapping):
            resolved[key] = substitute_text_settings(entry, values)
        else:
            resolved[key] = values[entry] if isinstance(entry, str) and isinstance(values.get(entry), str) else entry
    return resolved


@dataclass(frozen=True)
class Spec:
    """`edges` is None until default ones have been chosen. Axes keep the order in which they grew."""

    title: str
    seed: int
    replications: int
    model: Mapping[str, Any]
    covariates: Mapping[str, Any]
    simulate_from: Mapping[str, Any]
    settings: Mapping[str, Any]
    grid: Mapping[str, list[Any]]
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
    # By label: settings, covariates and simulate_from. The labels are the grid's axis `scenario`.
    scenarios: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    # What is to be covered, if not theta.
    truth: str | None = None
    # For a method that needs them: the built-in `method` behind its label, and its own `truth`.
    labels: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    # From `replications`, a cell doubles until it has this `coverage_se`, or this `max`.
    target: Mapping[str, Any] = field(default_factory=dict)
    # The responses whose whole ancillary is held fixed. `given` then has one value, which labels it.
    like: Mapping[str, list[float]] = field(default_factory=dict)
    # Whether a cell's random numbers follow from the size of its theta alone.
    draws_by_theta: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        """The family holds machine code, so each process builds its own."""
        return Spec, tuple(getattr(self, one.name) for one in fields(self))

    @cached_property
    def family(self) -> Family:
        """That of the first cell. The others differ from it only in their covariates and [simulate_from]."""
        return self.family_at(next(self.indices()))

    @cached_property
    def _families(self) -> dict[str, Family]:
        return {}

    def _scenario(self, index: Index) -> Mapping[str, Any]:
        return self.scenarios[self.coordinates(index)[SCENARIO]] if self.scenarios else {}

    def family_at(self, index: Index) -> Family:
        scenario = self._scenario(index)
        truth = {**self.simulate_from, **scenario.get("simulate_from", {})}
        truth = substitute_text_settings(truth, self._given_values(index)) if truth else truth
        key = repr((truth, self.coordinates(index)[SCENARIO] if scenario.get("covariates") else None))
        if key not in self._families:
            covariates = {**self.covariates, **scenario.get("covariates", {})}
            self._families[key] = build_family(self.model, covariates, truth, self.functions)
        return self._families[key]

    @cached_property
    def axes(self) -> dict[str, list[Any]]:
        """The dimensions along which cells lie."""
        return {**self.grid, **({} if self.given is None else {"a": self.given})}

    @property
    def cell_count(self) -> int:
        return math.prod(map(len, self.axes.values()))

    @property
    def own_methods(self) -> list[str]:
        return [name for name in self.methods if name in self.functions]

    @cached_property
    def built_in(self) -> dict[str, Method]:
        """Under the names that their results have."""
        return {name: built_in_method(name, self.labels) for name in self.methods if name not in self.functions}

    @property
    def built_in_methods(self) -> list[Method]:
        return list(self.built_in.values())

    @property
    def resampling_methods(self) -> list[str]:
        return [method.name for method in self.built_in_methods if method.resamples]

    def indices(self) -> Iterator[Index]:
        return itertools.product(*(range(len(values)) for values in self.axes.values()))

    def spread_cells(self, most: int) -> list[Index]:
        """At most about this many cells, which reach every part of the grid."""
        everything = list(self.indices())
        if len(everything) <= most:
            return everything
        # Steps of the golden ratio do not fall in step with any axis.
        places = {int(step * 0.6180339887 % 1 * len(everything)) for step in range(most - 1)}
        return [everything[place] for place in sorted({*places, len(everything) - 1})]

    def coordinates(self, index: Index) -> dict[str, Any]:
        return {name: values[place] for (name, values), place in zip(self.axes.items(), index, strict=True)}

    def _given_values(self, index: Index) -> dict[str, Any]:
        return {**self.settings, **self._scenario(index).get("settings", {}), **self.coordinates(index)}

    def cell(self, index: Index) -> Cell:
        swept = {**self._scenario(index).get("settings", {}), **self.coordinates(index)}
        if self.scenarios:
            del swept[SCENARIO]
        # Among the [settings], theta is a nuisance parameter of that name.
        theta = swept.pop("theta", math.nan)
        given = None if self.given is None else swept.pop("a")
        following = {
            name.strip("`"): float(np.interp(theta, self.nuisance["theta"], row))
            for name, row in self.nuisance.items()
            if name != "theta"
        }
        values = {**self.settings, **following, **swept}
        if self.scenarios:
            values = self.family_at(index).defaults | values
        others = {name: value for name, value in values.items() if isinstance(value, str | list)}
        numbers = {name: value for name, value in values.items() if name not in others}
        return Cell(theta, numbers, given, others, self.like)

    def truth_formula(self, method: str = "") -> str | None:
        return self.labels.get(method, {}).get("truth", self.truth)

    def true_value(self, cell: Cell, method: str = "") -> float:
        """What the method is to cover; without one, what the model's estimate is for."""
        if (text := self.truth_formula(method)) is None:
            return cell.theta
        values = {**cell.values, self.family.interest: cell.theta, "theta": cell.values.get("theta", cell.theta)}
        return float(parse_formula(text).evaluate(values))

    def has_estimates(self, method: str) -> bool:
        """Whether a method's estimate and standard error are stored. Most built-in ones only repeat the model's."""
        return method in self.functions or method in self.labels or self.sets or bool(self.built_in[method].studentise)

    @property
    def target_level(self) -> float:
        return min(sorted(self.levels), key=lambda level: abs(level - 0.95))

    def design(self, index: Index) -> Design:
        ancillary = self.family.ancillaries[0] if ANCILLARY in self.functions else self.ancillary
        options = Options(self.seed, ancillary, self.bootstrap_size, self.draws_by_theta)
        return self.family_at(index).design(self.cell(index), options)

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
            if key in keys and not function.is_loaded:
                with located(f'its study needs "{function.name}"'):
                    functions[key] = function.loaded_from_folder()
                    if functions[key].is_edit_of(function):
                        raise InputError(
                            "its code has changed. Restore it, or list it in the study and add --recompute "
                            f"{function.name}."
                        )
        return replace(self, functions=functions)

    def _methods_entry(self) -> list[str] | dict[str, Any]:
        own = [self.functions[name] for name in self.own_methods]
        if not self.labels and all(one.name == one.defined_name and not one.arguments for one in own):
            return [self.functions[name].reference if name in self.functions else name for name in self.methods]
        table: dict[str, Any] = {}
        for name in self.methods:
            keys: dict[str, Any] = {key: text for key, text in self.labels.get(name, {}).items() if key == "truth"}
            if function := self.functions.get(name):
                # A bare list would be taken for several methods.
                keys |= {
                    key: [one] if isinstance(one, list) else one for key, one in _storable(function.arguments).items()
                }
            reference = function.reference if function else self.built_in[name].name
            table[name] = {"function": reference, **keys} if keys else reference
        return table

    def to_toml(self) -> str:
        """A study file that gives the same results."""
        named = self.functions[ANCILLARY].reference if ANCILLARY in self.functions else self.ancillary
        ancillary: dict[str, Any] = {"name": named, "edges": self.edges, "given": self.given}
        if self.like:
            ancillary = {"name": named, "like": self.like}
        tables = {
            "title": self.title,
            "seed": self.seed,
            "replications": {**self.target, "min": self.replications} if self.target else self.replications,
            "truth": self.truth,
            "draws_by_theta": self.draws_by_theta or None,
            "methods": self._methods_entry(),
            **{key: getattr(self, key) for key in ("levels", "keep", "sets", "null", "bootstrap_size")},
            "model": self.model,
            "simulate_from": self.simulate_from,
            "grid": {name: values for name, values in self.grid.items() if not (self.scenarios and name == SCENARIO)},
            **{key: getattr(self, key) for key in ("settings", "nuisance", "covariates")},
            SCENARIO: [{"label": label, **keys} for label, keys in self.scenarios.items()] or None,
            "ancillary": {key: value for key, value in ancillary.items() if value is not None},
        }
        return tomli_w.dumps({key: value for key, value in tables.items() if value is not None and value != {}})

    def to_record(self) -> dict[str, Any]:
        """For the manifest. Of a user's function it keeps the fingerprint, never the code."""
        functions = {
            key: [one.name, one.reference, one.fingerprint, *([_storable(one.arguments)] if one.arguments else [])]
            for key, one in self.functions.items()
        }
        record = {one.name: getattr(self, one.name) for one in fields(self)} | {"functions": functions}
        return {key: value for key, value in record.items() if key not in _OPTIONAL or value}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Spec":
        functions = {
            key: unloaded_function(name, reference, arguments[0] if arguments else {}, fingerprint)
            for key, (name, reference, fingerprint, *arguments) in record["functions"].items()
        }
        return cls(**{**record, "functions": functions})


parse_formula = cache(Formula.parse)


def _storable(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """From Python an argument may be any object. Then its fingerprint tells it apart, and its type describes it."""
    return dict(json.loads(json.dumps(arguments, default=lambda value: f"python:{type(value).__name__}")))
