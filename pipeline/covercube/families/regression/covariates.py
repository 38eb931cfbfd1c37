"""The [covariates] table: fixed lists, formulas in i, and draws made once or in every replication."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from covercube.distributions.registry import FOR_COVARIATES
from covercube.errors import InputError, located
from covercube.families.schema import Schema, Text, validated
from covercube.formulas.parsing import Formula, parse_call
from covercube.numerics.arrays import Array, Arrays
from covercube.numerics.streams import Streams

_SIGNATURES = {name: law.arguments for name, law in FOR_COVARIATES.items()}


class _DrawTable(Schema):
    draw: Text
    redraw: bool = False


@dataclass(frozen=True)
class _Draw:
    law: str
    arguments: tuple[Formula, ...]
    redraw: bool


class Covariates:
    """Checked covariates. A formula may use i, n, settings and the covariates above it."""

    def __init__(self, table: Mapping[str, Any]) -> None:
        self.sources: dict[str, Array | Formula | _Draw] = {}
        self.symbols: dict[str, str] = {}
        for name, entry in table.items():
            place = f"[covariates] {name}"
            above = {"i", *self.sources}
            self.sources[name] = self._read(name, entry)
            used = set(self.inputs(name)) - above
            if late := sorted(used & table.keys()):
                raise InputError(f'{place} uses "{late[0]}", which is not listed above it. Reorder them.')
            self.symbols |= dict.fromkeys(sorted(used), place)

    @staticmethod
    def _read(name: str, entry: Any) -> Array | Formula | _Draw:
        if isinstance(entry, dict):
            table = validated(_DrawTable, entry, f"covariates.{name}")
        with located(f"[covariates] {name}"):
            if isinstance(entry, dict):
                law, arguments = parse_call(table.draw, _SIGNATURES)
                return _Draw(law, tuple(arguments.values()), table.redraw)
            if isinstance(entry, str):
                return Formula.parse(entry)
            if isinstance(entry, list) and entry and all(type(x) in (int, float) and abs(x) < 1e300 for x in entry):
                return np.array(entry, float)
            raise InputError('give a list of finite numbers, a formula in i, { file = "..." } or { draw = "..." }.')

    @property
    def redrawn(self) -> bool:
        return any(isinstance(source, _Draw) and source.redraw for source in self.sources.values())

    @property
    def length(self) -> int | None:
        """The n that the fixed lists imply."""
        return next((len(source) for source in self.sources.values() if isinstance(source, np.ndarray)), None)

    def realise(self, values: Mapping[str, float], seed: int, generator: np.random.Generator, count: int) -> Arrays:
        """Each covariate, with one row, or with `count` rows if it is redrawn."""
        n = int(values["n"])
        known: dict[str, Any] = {**values, "i": np.arange(1.0, n + 1)}
        for name, source in self.sources.items():
            with located(f"[covariates] {name}"):
                if isinstance(source, _Draw):
                    stream = generator if source.redraw else Streams(seed, f"n={n}").generator(f"covariate {name}")
                    column = self._draw(source, known, stream, (count if source.redraw else 1, n))
                elif isinstance(source, Formula):
                    column = source.evaluate(known) * np.ones((1, n))
                elif len(source) != n:
                    raise InputError(f"it has {len(source)} values, but n is {n}. Make them agree.")
                else:
                    column = source[None]
                if not np.isfinite(column).all():
                    raise InputError(
                        f"it is not finite at i = {np.argwhere(~np.isfinite(column))[0, 1] + 1}. Correct it."
                    )
            known[name] = column
        return {name: known[name] for name in self.sources}

    @staticmethod
    def _draw(source: _Draw, known: Mapping[str, Any], stream: np.random.Generator, shape: tuple[int, int]) -> Array:
        draw = FOR_COVARIATES[source.law].draw
        assert draw is not None
        try:
            return draw(stream, shape, *(formula.evaluate(known) for formula in source.arguments))
        except (ValueError, OverflowError) as error:
            raise InputError(f"cannot draw from this {source.law} ({error}). Correct its arguments.") from None

    def inputs(self, name: str) -> list[str]:
        """The names that a covariate's formulas use."""
        source = self.sources[name]
        if isinstance(source, _Draw):
            return [symbol for formula in source.arguments for symbol in formula.names]
        return list(source.names) if isinstance(source, Formula) else []

    def uses(self, name: str) -> bool:
        return any(name in self.inputs(other) for other in self.sources)
