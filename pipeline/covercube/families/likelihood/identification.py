"""Refuse a model whose parameters the design cannot tell apart, and say why."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from covercube.errors import InputError
from covercube.families.collinearity import collinear_terms, not_identified, tangled
from covercube.families.likelihood.fitter import Columns, Fitter
from covercube.families.likelihood.workspace import Batch


def require_identified(fitter: Fitter, draws: Sequence[Columns], when: str, rounding: Mapping[str, float]) -> None:
    """It is enough that one of these draws of the covariates will do. `rounding` is how each was stored."""
    model = fitter.model
    uses = Counter(name for part in model.parts.values() for form in part.forms for name in form.coefficients)
    for sample, part in model.parts.items():
        size = fitter.sizes[sample]
        for form in (form for form in part.forms if all(uses[name] == 1 for name in form.coefficients)):
            if len(form.coefficients) > size:
                raise InputError(
                    f"{part.process.place} has {len(form.coefficients)} coefficients and only {size} observations, "
                    "so they are not identified. Remove terms."
                )
            clauses = [form.dependence(fitter.values_of(sample, columns), size, rounding) for columns in draws]
            if all(clauses):
                raise collinear_terms(clauses[0], when, f"samples.{sample}")
    names = None
    for columns in draws:
        batch = Batch(fitter.scout.typical.data, fitter.stack(columns, 1))
        for theta in fitter.trial_points():
            metric = fitter.metric(batch, theta)
            if np.isfinite(metric).all() and not (names := tangled(metric, fitter.names)):
                return
    if names is None:
        raise InputError(
            f"no values of the parameters were found at which every law's arguments are in range {when}. "
            "Check the formulas, give the parameters a domain, or give starting values in [settings]."
        )
    raise not_identified(names, when)
