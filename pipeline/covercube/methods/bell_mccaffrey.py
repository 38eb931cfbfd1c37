"""Bell and McCaffrey's (2002) Σ_g (w_g'e_g)² with w_g = M_gg^-½ c_g, on Satterthwaite's degrees of freedom."""

from covercube.methods.base import Robustness, Studentised
from covercube.methods.studentised import LinearFit, studentised_method


def studentise(fit: LinearFit) -> Studentised:
    squares = fit.least_squares
    design = squares.regressors
    error = squares.sandwich_error(design.cluster_weights(0.5), design.clusters)
    return Studentised(squares.estimate, error, design.satterthwaite_freedom)


BELL_MCCAFFREY = studentised_method(
    "bell_mccaffrey",
    "HC2 or CR2, with degrees of freedom from the design",
    "least_squares",
    studentise,
    Robustness.CLUSTERS,
    4,
)
