"""Apply the profile fitter's checks of identification to a regression's columns."""

from collections.abc import Mapping, Sequence

from covercube.datafiles.columns import DOUBLE_ROUNDING
from covercube.families.collinearity import dependence
from covercube.families.profile.identification import require_identified, require_separate_terms
from covercube.families.regression.design import RegressionDesign
from covercube.families.regression.searched import SearchedRegressionDesign
from covercube.formulas.parsing import HIDDEN
from covercube.numerics.arrays import Arrays


def require_identified_regression(
    design: RegressionDesign, draws: Sequence[Arrays], when: str, stored: Mapping[str, float] | None = None
) -> None:
    """Check a design with these draws of its covariates. Real data give the rounding with which each was `stored`."""
    rounding = dict.fromkeys(design.columns, DOUBLE_ROUNDING) | dict(stored or {})
    values = [design.values | columns for columns in draws]
    require_separate_terms(design.model.linear_terms, values, design.cell.n, rounding, "the mean", when)
    if not isinstance(design, SearchedRegressionDesign):
        return

    def cause() -> str:
        covariates = {name: column.ravel() for name, column in draws[0].items() if not name.startswith(HIDDEN)}
        return dependence(covariates, rounding, intercept=True)

    fitter = design.fitter
    # A study must be identified at its true values; real data at any.
    points = fitter.trial_points if stored is not None else lambda: [fitter.guess]
    require_identified(fitter, (design.stack(columns, 1) for columns in draws), points, when, cause)
