"""A mean, a scale, an error law and a correlation: the model that is fitted, or the one that makes the data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from covercube.distributions.base import ErrorLaw
from covercube.distributions.registry import FOR_ERRORS
from covercube.errors import InputError, located
from covercube.families.disturbances import Draw, SharedPart, StandardisedLaw
from covercube.families.predictors import LinearPredictors
from covercube.families.regression import correlation
from covercube.formulas.parsing import Formula, parse_call
from covercube.formulas.terms import describe_undefined
from covercube.numerics.arrays import Array


@dataclass(frozen=True)
class RegressionEquation:
    """y = mean + scale × error. `section` names the table that it was read from, for messages."""

    section: str
    mean: Formula
    scale: Formula
    errors: str
    error_arguments: tuple[Formula, ...]
    correlation: str
    rho: Formula
    # Only simulated errors have these. The first takes the place of `errors`.
    standardised: StandardisedLaw | None = None
    shared: SharedPart | None = None

    @classmethod
    def read(cls, section: str, mean: str, scale: str, errors: str, correlated: str | None) -> "RegressionEquation":
        with located(f"{section} mean"):
            mean_formula = Formula.parse(mean)
        with located(f"{section} scale"):
            scale_formula = Formula.parse(scale)
        with located(f"{section} errors"):
            law, arguments = parse_call(errors, {name: law.error_arguments for name, law in FOR_ERRORS.items()})
        kind = ""
        rho = Formula.parse(0)
        if correlated not in (None, "none"):
            with located(f"{section} correlation"):
                kind, given = parse_call(str(correlated), correlation.SIGNATURES)
            (rho,) = given.values()
        return cls(section, mean_formula, scale_formula, law, tuple(arguments.values()), kind, rho)

    @classmethod
    def read_truth(
        cls, mean: str, scale: str, errors: str, correlated: str | None, shared: SharedPart | None
    ) -> "RegressionEquation":
        standardised = StandardisedLaw.unless_error_law(errors)
        process = cls.read("[simulate_from]", mean, scale, "normal" if standardised else errors, correlated)
        if standardised:
            process = replace(process, standardised=standardised, error_arguments=standardised.arguments)
        return replace(process, shared=shared)

    def spelled_out(self, predictors: LinearPredictors) -> "RegressionEquation":
        return replace(self, mean=predictors.spelled_out(self.mean), scale=predictors.spelled_out(self.scale))

    @property
    def formulas(self) -> list[tuple[str, Formula]]:
        """All its formulas, each with the key that holds it."""
        keys = [("mean", self.mean), ("scale", self.scale), ("correlation", self.rho)]
        keys += [("errors", formula) for formula in self.error_arguments]
        shared = self.shared.formulas if self.shared else []
        return [*((f"{self.section} {key}", formula) for key, formula in keys), *shared]

    @property
    def error_names(self) -> list[str]:
        """The symbols in the error law's arguments."""
        return [name for formula in self.error_arguments for name in formula.names]

    def law(self, values: Mapping[str, Any]) -> ErrorLaw:
        """Return the error law at these settings, with its arguments checked."""
        law = FOR_ERRORS[self.errors]
        assert law.errors is not None
        arguments = [float(formula.evaluate(values)) for formula in self.error_arguments]
        for name, value in zip(law.error_arguments, arguments, strict=True):
            try:
                law.errors.check(name, value)
            except InputError as error:
                raise InputError(f"{self.section} errors {error}") from None
        return law.errors(*arguments)

    def drawing(self, values: Mapping[str, Any]) -> Draw:
        """Return the function that draws independent errors."""
        return self.standardised.at(values) if self.standardised else self.law(values).draw

    def check(self, values: Mapping[str, Any], when: str) -> None:
        """Refuse values at which the mean is not finite, the scale not positive, or the correlation not within ±1."""
        self.drawing(values)
        if self.shared:
            self.shared.check(values)
        mean, scale = (np.atleast_2d(formula.evaluate(values)) for formula in (self.mean, self.scale))
        for key, numbers, valid in (
            ("mean", mean, np.isfinite(mean)),
            ("scale", scale, np.isfinite(scale) & (scale > 0)),
        ):
            if not valid.all():
                draw, row = np.argwhere(~valid)[0]
                wanted = "finite and positive" if key == "scale" else "finite"
                raise InputError(
                    f"{self.section} {key} is {numbers[draw, row]:g} for observation {row + 1} {when}, but must be "
                    f"{wanted}{describe_undefined(getattr(self, key), values, row)}. "
                    "Change the formula, the settings or the covariates."
                )
        if not abs(rho := float(self.rho.evaluate(values))) < 1:
            raise InputError(f"{self.section} correlation is {rho:g} {when}. Keep it strictly between -1 and 1.")

    def respond(self, values: Mapping[str, Any], errors: Array) -> Array:
        """Return the responses that these errors give. The errors are overwritten."""
        if self.correlation:
            rows = np.zeros((errors.shape[1], correlation.FILTER_WIDTH))
            correlation.colour_all(correlation.CODES[self.correlation], float(self.rho.evaluate(values)), rows, errors)
        errors *= self.scale.evaluate(values)
        errors += self.mean.evaluate(values)
        return errors
