"""The [model] table of a curved exponential family."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from covercube.datafiles.table import Table
from covercube.errors import InputError, located, suggest
from covercube.families.base import CLASSICAL, Cell, Family, Observation, Options, whole
from covercube.families.curved.densities import DENSITIES
from covercube.families.curved.design import CurvedDesign
from covercube.families.curved.laws import LAWS, SIGNATURES, Law
from covercube.families.curved.layout import Functions
from covercube.families.schema import WHOLE_LINE, Domain, Schema, Text, require_inside, validated
from covercube.formulas.loading import load_generated
from covercube.formulas.parsing import Formula, parse_call

MAX_SAMPLES = 8


class _SampleTable(Schema):
    distribution: Text
    size: Text = "n"


class _ModelTable(Schema):
    family: Literal["curved"]
    samples: dict[str, _SampleTable] = Field(min_length=1, max_length=MAX_SAMPLES)
    interest: str | None = None
    domain: dict[str, Domain] = Field(default_factory=dict)
    ancillary_sign: Literal[1, -1] = 1


class Sample(NamedTuple):
    distribution: str
    parameters: tuple[Formula, Formula]
    free: tuple[bool, bool]
    size: Formula


class CurvedFamily(Family):
    name = "curved"
    ancillaries = ("affine", "signed_lr")
    default_methods = (*CLASSICAL, "pstarstar")
    chunk = 32768

    def __init__(self, table: Mapping[str, Any]) -> None:
        model = validated(_ModelTable, table, "model")
        self.interest = model.interest or (next(iter(model.domain)) if len(model.domain) == 1 else "theta")
        self.table = model.model_dump() | {"interest": self.interest}
        if wrong := [name for name in model.domain if name != self.interest]:
            raise InputError(f'[model] domain has "{wrong[0]}", but the one parameter is "{self.interest}". Remove it.')
        self.branches, self.sign = model.domain.get(self.interest, WHOLE_LINE), model.ancillary_sign
        self.samples = {}
        for name, sample in model.samples.items():
            with located(f"[model.samples] {name}"):
                self.samples[name] = self._read_sample(sample)
        self.dimension = sum(sum(sample.free) for sample in self.samples.values())

    def _read_sample(self, table: _SampleTable) -> Sample:
        distribution, arguments = parse_call(table.distribution, SIGNATURES)
        if distribution == "exponential":
            distribution, arguments = "gamma", {"shape": Formula.parse(1), **arguments}
        first, second = arguments.values()
        size, free = Formula.parse(table.size), (self.interest in first.names, self.interest in second.names)
        if not any(free):
            hint = suggest(self.interest, first.names + second.names)
            hint = f"If the parameter has another name, set [model] interest. {hint}" if "?" in hint else ""
            raise InputError(
                f'the distribution does not depend on "{self.interest}". '
                + (hint or "Use that name in it, set [model] interest to the name that it uses, or remove the sample.")
            )
        if self.interest in size.names or first.calls("round") or second.calls("round"):
            raise InputError(f'round is for sizes only, and a size cannot depend on "{self.interest}". Remove it.')
        return Sample(distribution, (first, second), free, size)

    @cached_property
    def symbols(self) -> dict[str, str]:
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

    def laws(self, cell: Cell) -> dict[str, Law]:
        values, laws = {**cell.values, self.interest: cell.theta}, {}
        for name, sample in self.samples.items():
            with located(f"[model.samples] {name}"):
                size = float(sample.size.evaluate(values))
                if size != round(size, 0):
                    size = whole(size, f"the size (round(...) makes one whole) at n = {cell.values.get('n', 0):g}")
                first, second = (float(formula.evaluate(values)) for formula in sample.parameters)
                for key, value in zip(SIGNATURES[sample.distribution], (first, second), strict=True):
                    if not (np.isfinite(value) and (value > 0 or (sample.distribution, key) == ("normal", "mean"))):
                        word = "the variance (var)" if key == "var" else f"the {key}"
                        raise InputError(
                            f"{word} is {value:g} at theta = {cell.theta:g}, but must be finite"
                            f"{'' if key == 'mean' and sample.distribution == 'normal' else ' and positive'}. "
                            "Change the formula, its settings or the grid."
                        )
                laws[name] = LAWS[sample.distribution](
                    first, second, whole(size, "the size", sum(sample.free)), sample.free
                )
        return laws

    def domain(self, name: str) -> list[list[float]]:
        return self.branches

    def check(self, cell: Cell) -> None:
        require_inside("[grid] theta", cell.theta, self.branches)
        if any(law.needs_data and law.size > 10**6 for law in self.laws(cell).values()):
            raise InputError("a gamma sample whose shape depends on theta is drawn whole. Keep its size within 1e6.")

    def refusal(self, need: str, cell: Cell) -> str | None:
        if need in (*DENSITIES, "given", "signed_lr") and self.dimension > 2:
            return f"with {self.dimension} sufficient statistics the ancillary is a vector, and this needs a scalar"
        if need == "given" and self.dimension == 1:
            return "with one sufficient statistic the model has no ancillary"
        if need in ("exact", "given") and any(s.distribution == "gamma" and s.free[0] for s in self.samples.values()):
            return "the sufficient statistic of a gamma whose shape depends on theta has no closed-form density"
        offered = ("likelihood", "information", "departure", "sets", "given", *DENSITIES, *self.ancillaries)
        return None if need in offered else "it is not a method for curved families"

    def densities(self, methods: Sequence[str], cell: Cell) -> tuple[str, ...]:
        return tuple(name for name in DENSITIES if cell.given is not None or name in methods)

    @cached_property
    def _module(self) -> ModuleType:
        parts = [sample[:3] for sample in self.samples.values()]

        def write() -> str:
            from covercube.families.curved.generation import write_source

            return write_source(parts, self.interest, self.constants)

        key = [(name, [formula.key for formula in formulas]) for name, formulas, _ in parts]
        return load_generated((key, self.interest), Path(__file__).parent, write)

    def functions(self, laws: Mapping[str, Law], values: Mapping[str, float], signed: bool) -> Functions:
        constants = [values[name] for name in self.constants]
        constants += [number for law in laws.values() for number in (law.size, law.centre)]
        addresses = (getattr(self._module, name).address for name in ("geometry", "slope", "embedding"))
        geometry, slope, embedding = addresses
        return Functions(geometry, slope, embedding, np.array(constants, float), self.dimension, signed)

    def design(self, cell: Cell, options: Options) -> CurvedDesign:
        return CurvedDesign(self, self.laws(cell), cell, options)

    def observe(self, table: Table, settings: Mapping[str, float], interest: str, options: Options) -> Observation:
        from covercube.families.curved.observation import observe

        return observe(self, table, settings, options)
