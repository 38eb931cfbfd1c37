"""Refuse a regression whose parameters the design cannot tell apart, and say why."""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from covercube.datafiles.columns import DOUBLE_ROUNDING
from covercube.errors import InputError
from covercube.families.collinearity import collinear_terms, dependence, not_identified, tangled
from covercube.families.regression.fitter import RegressionFitter
from covercube.families.regression.setting import RegressionSetting
from covercube.formulas.parsing import HIDDEN
from covercube.numerics.arrays import Array, Arrays


def require_separate_terms(
    design: RegressionSetting, draws: Sequence[Arrays], when: str, rounding: Mapping[str, float] | None = None
) -> None:
    """Refuse linear terms that are collinear in every one of these draws of the covariates."""
    rounding = dict.fromkeys(design.columns, DOUBLE_ROUNDING) | dict(rounding or {})
    collinear = [
        design.model.linear_terms.dependence(design.values | columns, design.cell.n, rounding) for columns in draws
    ]
    if all(collinear):
        raise collinear_terms(collinear[0], when, "the mean")


def require_identified(
    design: RegressionFitter,
    points: Sequence[Array],
    draws: Sequence[Arrays],
    when: str,
    rounding: Mapping[str, float] | None = None,
) -> None:
    """It is enough that one of these parameter values is identified with one of these draws of the covariates.

    `rounding` is the relative error with which each covariate was stored.
    """
    require_separate_terms(design, draws, when, rounding)
    rounding = dict.fromkeys(design.columns, DOUBLE_ROUNDING) | dict(rounding or {})
    names = None
    for point, columns in product(points, draws):
        information = design.normal_information(point, columns)
        if np.isfinite(information).all() and not (names := tangled(information, design.names)):
            return
    if names is None:
        raise InputError(f"the model's formulas or their derivatives are not finite {when}. Check their domains.")
    covariates = {name: column.ravel() for name, column in draws[0].items() if not name.startswith(HIDDEN)}
    raise not_identified(names, when, dependence(covariates, rounding, intercept=True))
