"""One sample's law and censoring: as the model fits it, or as it makes the data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from covercube.distributions.registry import FOR_RESPONSES
from covercube.distributions.responses import ResponseLaw
from covercube.errors import InputError, located
from covercube.families.predictors import LinearPredictors
from covercube.families.schema import Schema, Text
from covercube.formulas.parsing import Formula, parse_call
from covercube.formulas.terms import describe_undefined
from covercube.numerics.arrays import Array

_SIGNATURES = {name: tuple(law.arguments) for name, law in FOR_RESPONSES.items()}


class SampleTable(Schema):
    distribution: Text
    size: Text = "n"
    censoring: Text | None = None
    event: Text | None = None


@dataclass(frozen=True)
class SampleModel:
    """One entry of `samples`. `place` names its table, for messages."""

    place: str
    law_name: str
    arguments: Mapping[str, Formula]
    size: Formula
    censoring: Formula | None
    event: str | None

    @classmethod
    def read(cls, place: str, table: SampleTable) -> "SampleModel":
        with located(f"{place} distribution"):
            law_name, arguments = parse_call(table.distribution, _SIGNATURES)
        with located(f"{place} size"):
            size = Formula.parse(table.size)
        with located(f"{place} censoring"):
            censoring = Formula.parse(table.censoring) if table.censoring else None
        process = cls(place, law_name, arguments, size, censoring, table.event)
        if process.is_censored and process.law.is_discrete:
            raise InputError(f"{place} is a count, and only a continuous law can be censored. Remove that key.")
        return process

    @property
    def law(self) -> ResponseLaw:
        return FOR_RESPONSES[self.law_name]

    @property
    def is_censored(self) -> bool:
        return bool(self.censoring or self.event)

    @property
    def names(self) -> list[str]:
        """The names in the law's arguments."""
        return list(dict.fromkeys(name for formula in self.arguments.values() for name in formula.names))

    @property
    def whole_arguments(self) -> dict[str, Formula]:
        """The arguments that must be whole numbers, as the number of trials."""
        return {key: self.arguments[key] for key, allowed in self.law.arguments.items() if allowed.is_whole}

    @property
    def formulas(self) -> list[Formula]:
        return [*self.arguments.values(), *([self.censoring] if self.censoring else [])]

    def spelled_out(self, predictors: LinearPredictors) -> "SampleModel":
        arguments = {key: predictors.spelled_out(formula) for key, formula in self.arguments.items()}
        return replace(self, arguments=arguments, censoring=self.censoring and predictors.spelled_out(self.censoring))

    def known(self, values: Mapping[str, Any]) -> dict[str, Array]:
        """Evaluate the arguments whose every name has a value."""
        return {
            key: np.atleast_2d(formula.evaluate(values))
            for key, formula in self.arguments.items()
            if all(name in values for name in formula.names)
        }

    def check(self, values: Mapping[str, Any], row_numbers: Array, where: str) -> None:
        """Refuse a known argument outside its range. `where` words the place of a row, with {} for its number."""
        for key, numbers in self.known(values).items():
            allowed = self.law.arguments[key]
            if not (valid := allowed.holds(numbers)).all():
                draw, row = np.argwhere(~valid)[0]
                formula = self.arguments[key]
                raise InputError(
                    f"{self.place}: {self.law_name}'s {key}, {str(formula)[:60]}, is {numbers[draw, row]:g} "
                    f"in {where.format(row_numbers[row])}, but must be {allowed.words}"
                    f"{describe_undefined(formula, values, row)}. Correct the formula or the values that it uses."
                )

    def draw(
        self, generator: np.random.Generator, values: Mapping[str, Any], shape: tuple[int, int]
    ) -> tuple[Array, Array]:
        """Draw responses on the law's own scale, and say whether each is observed rather than censored."""
        arguments = self.known(values)
        responses = self.law.draw(generator, shape, *arguments.values())
        for key, numbers in arguments.items():
            if not (valid := self.law.arguments[key].holds(numbers)).all():
                responses = np.where(valid, responses, np.nan)
        if self.censoring is None:
            return responses, np.ones(shape, bool)
        times = np.clip(self.censoring.evaluate(values), self.law.support.lower, self.law.support.upper)
        limits = self.law.transform.forward(times)
        return np.minimum(responses, limits), responses <= limits
