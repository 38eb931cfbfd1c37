"""Instrumental variables as a family."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from covercube.datafiles.source import DataSource
from covercube.errors import InputError, suggest
from covercube.families.base import CLASSICAL, Cell, Family, Observation, Options, whole
from covercube.families.iv.design import InstrumentDesign, ReducedForm
from covercube.families.iv.model import MAX_VARIABLES, ModelTable, require_enough
from covercube.families.iv.observation import observe
from covercube.families.schema import validated


class InstrumentFamily(Family):
    ancillaries = ("overidentification", "strength")
    default_methods = (*CLASSICAL, "anderson_rubin", "kleibergen", "clr")
    chunk = 32768
    has_moments = False

    def __init__(self, table: Mapping[str, Any]) -> None:
        self.model = model = validated(ModelTable, table, "model")
        self.table = model.model_dump(exclude_defaults=True) | {"joint": model.joint}
        self.interest = model.interest or next(iter(model.endogenous), "theta")
        if model.interest and model.interest not in model.endogenous:
            raise InputError(
                f'[model] interest has "{model.interest}", which is not endogenous. '
                f"{suggest(model.interest, model.endogenous)}"
            )
        if form := model.reduced_form:
            size = len(form.coefficients) + 2
            for key, matrix, wanted in (
                ("covariance", form.covariance, size),
                ("concentration", form.concentration, size - 1),
            ):
                square = len(matrix) == wanted and all(len(row) == wanted for row in matrix)
                if not (square and np.allclose(matrix, np.transpose(matrix), atol=0) and _is_definite(matrix)):
                    raise InputError(
                        f"[model.reduced_form] {key} must be a positive definite {wanted} × {wanted} matrix."
                    )

    @property
    def defaults(self) -> dict[str, float]:
        return {"k": 5, "pi1": 1} if self.model.reduced_form else {"k": 5, "pi1": 0.1, "rho": 0.99, "m": 2}

    @property
    def symbols(self) -> dict[str, str]:
        return dict.fromkeys(self.defaults, "the iv model")

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(self.model.endogenous)

    def _regressors(self, cell: Cell) -> int:
        form = self.model.reduced_form
        return (
            len(form.coefficients) + 1
            if form
            else whole(cell.values["m"], "m, the number of endogenous variables,", 2) - 1
        )

    def check(self, cell: Cell) -> None:
        if self.model.endogenous or self.model.instruments:
            raise InputError(
                'this model names columns of real data, so it is for infer and audit. To simulate, use the model "iv".'
            )
        regressors = self._regressors(cell)
        if regressors >= MAX_VARIABLES:
            raise InputError(f"m is {regressors + 1}. Keep it within {MAX_VARIABLES}.")
        require_enough(cell.n, whole(cell.values["k"], "k, the number of instruments,", 0), regressors, 0)
        if not abs(rho := cell.values.get("rho", 0)) < 1:
            raise InputError(
                f"rho is {rho:g}, but a correlation needs |rho| < 1. Choose a value strictly between -1 and 1."
            )
        if not self.model.reduced_form and max(abs(cell.theta), abs(cell.values["pi1"])) > 1e4:
            raise InputError(
                "theta and pi1 must be within ±10,000, where the arithmetic holds. Coverage does not depend on theta."
            )

    def refusal(self, need: str, cell: Cell) -> str | None:
        regressors = self._regressors(cell)
        if need == "departure" and regressors > 1:
            return "it needs exactly one endogenous regressor"
        if need in ("conditioning", "sets", "strength") and self.model.joint and regressors > 1:
            return "it is for one coefficient, not for a joint test"
        if need == "restrictions" and cell.values["k"] <= regressors:
            return "it needs more instruments than endogenous regressors"
        if need == "given":
            return "only a curved family can be simulated given its ancillary. Use edges"
        offered = (
            "likelihood",
            "departure",
            "instruments",
            "score",
            "conditioning",
            "restrictions",
            "sets",
            *self.ancillaries,
        )
        return None if need in offered else "it is not a method for instrumental variables"

    def densities(self, methods: Sequence[str], cell: Cell) -> tuple[str, ...]:
        return ("liml",) if self._regressors(cell) == 1 else ()

    def design(self, cell: Cell, options: Options) -> InstrumentDesign:
        regressors = self._regressors(cell)
        form = self.model.reduced_form
        coefficients = [cell.theta, *form.coefficients] if form and not self.model.joint else [cell.theta] * regressors
        loadings = np.column_stack([coefficients, np.eye(regressors)])
        if form:
            strength = np.linalg.cholesky(form.concentration).T
            factor = np.linalg.cholesky(form.covariance).T
        else:
            structural = np.eye(regressors + 1)
            structural[0, 1:] = structural[1:, 0] = cell.values["rho"] / np.sqrt(regressors)
            strength = np.eye(regressors)
            factor = np.linalg.cholesky(structural).T @ np.vstack([np.eye(1, regressors + 1), loadings])
        mean = np.sqrt(cell.n) * cell.values["pi1"] * strength @ loadings
        names = ["y", *(f"x{index + 1}" for index in range(regressors))]
        return InstrumentDesign(cell, options, names, self.model.joint, ReducedForm(mean, np.ascontiguousarray(factor)))

    def observe(
        self, source: DataSource, settings: Mapping[str, float], interest: str, options: Options
    ) -> Observation:
        return observe(self.model, source, interest, options)


def _is_definite(matrix: list[list[float]]) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True
