"""Refuse a model whose parameters the design cannot tell apart, and say why.

Where covariates are drawn anew for each sample, it is enough that one of a few draws will do.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from covercube.errors import InputError
from covercube.families.basis import LinearTerms
from covercube.families.collinearity import collinear_terms, not_identified, unidentified
from covercube.families.profile.fitter import ProfileFitter
from covercube.families.profile.hooks import Batch
from covercube.numerics.arrays import Array

# One draw of a redrawn design may be singular by chance, as a constant dummy is, so this many more are tried.
FURTHER_DRAWS = 8


def require_separate_terms(
    terms: LinearTerms, draws: Sequence[Mapping[str, Any]], n: int, rounding: Mapping[str, float], place: str, when: str
) -> None:
    """Refuse linear terms that are collinear. `rounding` is the relative error with which each covariate was stored."""
    if len(terms.coefficients) > n:
        raise InputError(
            f"{place} has {len(terms.coefficients)} coefficients and only {n} observations, so they are not "
            "identified. Remove terms."
        )
    clauses = [terms.dependence(values, n, rounding) for values in draws]
    if all(clauses):
        raise collinear_terms(clauses[0], when, place)


def require_identified(
    fitter: ProfileFitter,
    draws: Iterable[Array],
    points: Callable[[], Iterable[Array]],
    when: str,
    cause: Callable[[], str] = str,
) -> None:
    """Refuse a model whose information is singular at all these points, with each of these stacked covariates.

    `cause` gives a clause on what is wrong with the covariates, if the family can tell.
    """
    names = None
    for covariates in draws:
        batch = Batch(fitter.objective.typical.data, covariates)
        for theta in points():
            information = fitter.reference_information(batch, theta)
            if np.isfinite(information).all() and not (names := unidentified(information, fitter.names)):
                return
    if names is None:
        raise InputError(
            f"no values of the parameters were found at which the model's formulas and their derivatives are finite "
            f"and in range {when}. Check the formulas, give the parameters a domain, or give starting values in "
            "[settings]."
        )
    raise not_identified(names, when, cause())
