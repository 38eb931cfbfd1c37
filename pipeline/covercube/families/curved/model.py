"""Reads and checks the [model] table of a curved exponential family."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from covercube.distributions.registry import FOR_SAMPLES
from covercube.distributions.statistics import Free, SampleLaw
from covercube.errors import InputError, located, nearest
from covercube.families.base import Cell, whole
from covercube.families.curved.layout import ModelFunctions
from covercube.families.schema import WHOLE_LINE, Domain, Schema, Text, validated
from covercube.formulas.loading import load_generated
from covercube.formulas.parsing import Formula, parse_call

MAX_SAMPLES = 8


class _SampleTable(Schema):
    distribution: Text
    size: Text = "n"


class _CurvedModelTable(Schema):
    family: Literal["curved"]
    samples: dict[str, _SampleTable] = Field(min_length=1, max_length=MAX_SAMPLES)
    interest: str | None = None
    domain: dict[str, Domain] = Field(default_factory=dict)
    ancillary_sign: Literal[1, -1] = 1


class SampleFormulas(NamedTuple):
    """Holds one entry of [model.samples]: its law, and the formulas for the two parameters and the size."""

    law: type[SampleLaw]
    parameters: tuple[Formula, Formula]
    free: Free
    size: Formula

    def invalid_parameter(self, first: float, second: float) -> tuple[str, float, str] | None:
        """Return the name, value and required range of a parameter that the law cannot have, or None."""
        first_name, second_name = self.law.arguments
        if self.law.has_location and not np.isfinite(first):
            return first_name, first, "finite"
        if not self.law.has_location and not 0 < first < np.inf:
            return first_name, first, "finite and positive"
        return None if 0 < second < np.inf else (second_name, second, "finite and positive")


class CurvedModel:
    """Holds a checked curved model, and compiles its functions on first use."""

    def __init__(self, table: Mapping[str, Any]) -> None:
        model = validated(_CurvedModelTable, table, "model")
        self.interest = model.interest or (next(iter(model.domain)) if len(model.domain) == 1 else "theta")
        self.table: dict[str, Any] = model.model_dump() | {"interest": self.interest}
        if wrong := [name for name in model.domain if name != self.interest]:
            raise InputError(f'[model] domain has "{wrong[0]}", but the one parameter is "{self.interest}". Remove it.')
        self.branches = model.domain.get(self.interest, WHOLE_LINE)
        self.sign = model.ancillary_sign
        self.samples = {}
        for name, sample in model.samples.items():
            with located(f"[model.samples] {name}"):
                self.samples[name] = self._read_sample(sample)
        self.dimension = sum(sample.free.number for sample in self.samples.values())

    def _read_sample(self, table: _SampleTable) -> SampleFormulas:
        """Parse one entry of [model.samples]."""
        name, arguments = parse_call(table.distribution, {name: law.arguments for name, law in FOR_SAMPLES.items()})
        law = FOR_SAMPLES[name]
        assert law.sample is not None
        arguments |= {key: Formula.parse(value) for key, value in law.fixed.items()}
        first, second = (arguments[key] for key in law.sample.arguments)
        size = Formula.parse(table.size)
        free = Free(self.interest in first.names, self.interest in second.names)
        if not any(free):
            remedy = "Use that name in it, set [model] interest to the name that it uses, or remove the sample."
            if hint := nearest(self.interest, first.names + second.names):
                remedy = f"If the parameter has another name, set [model] interest. {hint}"
            raise InputError(f'the distribution does not depend on "{self.interest}". {remedy}')
        if self.interest in size.names or first.calls("round") or second.calls("round"):
            raise InputError(f'round is for sizes only, and a size cannot depend on "{self.interest}". Remove it.')
        return SampleFormulas(law.sample, (first, second), free, size)

    @cached_property
    def symbols(self) -> dict[str, str]:
        """The names other than the parameter that the formulas use, each with its place in the file."""
        return {
            symbol: f"[model.samples] {name}"
            for name, sample in self.samples.items()
            for formula in (*sample.parameters, sample.size)
            for symbol in formula.names
            if symbol != self.interest
        }

    @cached_property
    def constants(self) -> list[str]:
        """The symbols of the distributions themselves, without those that only sizes use."""
        names = {name for sample in self.samples.values() for formula in sample.parameters for name in formula.names}
        return sorted(names - {self.interest})

    def laws(self, cell: Cell) -> dict[str, SampleLaw]:
        """Evaluate each sample's size and parameters at the cell, and refuse invalid ones."""
        values = {**cell.values, self.interest: cell.theta}
        laws = {}
        for name, sample in self.samples.items():
            with located(f"[model.samples] {name}"):
                size = float(sample.size.evaluate(values))
                if size != round(size, 0):
                    size = whole(size, f"the size (round(...) makes one whole) at n = {cell.values.get('n', 0):g}")
                first, second = (float(formula.evaluate(values)) for formula in sample.parameters)
                if invalid := sample.invalid_parameter(first, second):
                    key, value, wanted = invalid
                    word = "the variance (var)" if key == "var" else f"the {key}"
                    raise InputError(
                        f"{word} is {value:g} at theta = {cell.theta:g}, but must be {wanted}. "
                        "Change the formula, its settings or the grid."
                    )
                laws[name] = sample.law(first, second, whole(size, "the size", sample.free.number), sample.free)
        return laws

    def refusal_of_scalar(self) -> str | None:
        """Say why the model has no scalar ancillary to condition on, or return None if it has one."""
        if self.dimension > 2:
            return f"with {self.dimension} sufficient statistics the ancillary is a vector, and this needs a scalar"
        return None

    @cached_property
    def _module(self) -> ModuleType:
        """The model's generated functions, from the cache or newly written."""
        parts = [(sample.law, sample.parameters, sample.free) for sample in self.samples.values()]

        def write() -> str:
            from covercube.families.curved.generation import write_source

            return write_source(parts, self.interest, self.constants)

        key = [(law.__name__, [formula.key for formula in formulas]) for law, formulas, _ in parts]
        return load_generated((key, self.interest), Path(__file__), write)

    def functions(self, laws: Mapping[str, SampleLaw], values: Mapping[str, float], signed: bool) -> ModelFunctions:
        """Return the compiled functions with one cell's constants. `signed` chooses the signed_lr ancillary."""
        constants = [values[name] for name in self.constants]
        constants += [number for law in laws.values() for number in (law.size, law.centre)]
        return ModelFunctions(
            geometry=self._module.geometry.address,
            derivatives=self._module.derivatives.address,
            embedding=self._module.embedding.address,
            constants=np.array(constants, float),
            dimension=self.dimension,
            signed=signed,
        )
