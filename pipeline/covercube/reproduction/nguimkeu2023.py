"""Reproduces Nguimkeu (2023), on third-order inference in regression."""

from functools import partial
from typing import Any

from covercube import plot
from covercube.api.data import infer
from covercube.api.folders import replay
from covercube.reporting.cubes import Cube, methods_of
from covercube.reproduction.runner import PaperRunner, Rebuilt, simulated
from covercube.reproduction.verdicts import Value
from covercube.study.study import Study

_TABLE_2 = {
    "normal errors, normal analysis": "logistic_normal",
    "normal errors, Student analysis": "logistic_normal_as_student",
    "Student errors, normal analysis": "logistic_student_as_normal",
    "Student errors, Student analysis": "logistic_student",
}


def _rates(designs: dict[str, Cube]) -> dict[str, Value]:
    """Return each method's coverage and two tail errors at the 95% level, for each design."""
    return {
        f"{design}, {method}, {name.replace('_', ' ')}": simulated(
            cube.sel(ci_method=method, level=0.95), f"marginal_{name}"
        )
        for design, cube in designs.items()
        for method in methods_of(cube)
        for name in ("coverage", "lower_miss", "upper_miss")
    }


def _growth(runner: PaperRunner) -> tuple[Rebuilt, Rebuilt]:
    """Rebuild the growth curve's estimates (Table 4) and its intervals for log σ (Table 5).

    Inference on log σ shifts with its estimate, so any sample shows what the printed estimate implies.
    """
    cube = runner.run("growth_curve")
    fit: Any = infer("growth_curve", replay(runner.study_folder("growth_curve"), {}, 0).data, interest="log_sigma")
    shift = Study.load("growth_curve").settings["log_sigma"] - fit.estimates["log_sigma"]
    estimates = {
        "log_sigma, standard error": Value(fit.standard_error),
        "log likelihood": Value(fit.diagnostics["log_likelihood"] - fit.diagnostics["n"] * shift),
    }
    ends = {
        f"log_sigma, {method}, {side}": Value(end + shift)
        for method, result in fit.methods.items()
        for piece in result.set
        for side, end in zip(("lower", "upper"), piece, strict=True)
        if piece[0] < fit.estimates["log_sigma"] < piece[1]
    }
    return Rebuilt(estimates), Rebuilt(ends, partial(plot.coverage, cube))


def rebuild(runner: PaperRunner) -> dict[str, Rebuilt]:
    """Run the paper's studies, and return our version of each of its tables."""
    table_1 = {"b1=0": runner.run("student_slope"), "sigma=1": runner.run("student_scale")}
    table_2 = {design: runner.run(name) for design, name in _TABLE_2.items()}
    table_3 = runner.run("heteroskedastic")
    return {
        "Table 1": Rebuilt(_rates(table_1), partial(plot.coverage, table_1["b1=0"])),
        "Table 2": Rebuilt(_rates(table_2)),
        "Table 3": Rebuilt(_rates({f"g={g}": table_3.sel(theta=g) for g in (0, 1)}), partial(plot.coverage, table_3)),
        **dict(zip(("Table 4", "Table 5"), _growth(runner), strict=True)),
    }
