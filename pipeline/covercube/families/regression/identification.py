"""Refuse a regression whose parameters the design cannot tell apart, and say why."""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from covercube.datafiles.columns import DOUBLE_ROUNDING
from covercube.errors import InputError, listing
from covercube.families.collinearity import dependence, storage_error
from covercube.families.regression.fitter import RegressionFitter
from covercube.numerics.arrays import Array, Arrays

# The information, scaled to a unit diagonal, is singular if its smallest eigenvalue is below this.
_SINGULAR = 1e-13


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
    rounding = dict.fromkeys(design.columns, DOUBLE_ROUNDING) | dict(rounding or {})
    collinear = [_collinear_terms(design, columns, rounding) for columns in draws]
    if all(collinear):
        raise InputError(
            f"the parameters are not identified {when}: in the mean, {collinear[0]}. Remove a term, or change the "
            "design. If a covariate lies far from 0, as a year does, centre it before taking its powers."
        )
    tangled = None
    for point, columns in product(points, draws):
        information = design.normal_information(point, columns)
        if np.isfinite(information).all():
            scale = np.where(information.diagonal() > 0, np.sqrt(information.diagonal()), 1)
            values, vectors = np.linalg.eigh(information / scale / scale[:, None])
            if values[0] > _SINGULAR:
                return
            tangled = [name for name, weight in zip(design.names, vectors[:, 0], strict=True) if abs(weight) > 1e-4]
    if tangled is None:
        raise InputError(f"the model's formulas or their derivatives are not finite {when}. Check their domains.")
    cause = dependence({name: column.ravel() for name, column in draws[0].items()}, rounding, intercept=True)
    subject = f"the parameter {tangled[0]} is" if len(tangled) == 1 else f"the parameters {listing(tangled)} are"
    raise InputError(
        f"{subject} not identified {when}: other values give the same distribution, to double precision. "
        f"{f'Among the covariates, {cause}. ' if cause else ''}Remove a term or a parameter, "
        "or change the design. If a covariate lies far from 0, as a year does, centre it."
    )


def _collinear_terms(design: RegressionFitter, columns: Arrays, rounding: Mapping[str, float]) -> str:
    """A clause on the first linear term that adds nothing to those before it; else ""."""
    terms = design.model.linear_terms
    multiplied = terms.columns(design.values | columns)
    if not all(np.isfinite(column).all() for column in multiplied.values()):
        return ""
    named, errors = {}, {}
    for coefficient, column in multiplied.items():
        term = terms.term(coefficient)
        named[str(term)] = column.ravel()
        errors[str(term)] = max(
            [DOUBLE_ROUNDING, *(storage_error(columns[name], rounding[name]) for name in term.names if name in columns)]
        )
    return dependence(named, errors, intercept=False).replace("the column", "the term")
