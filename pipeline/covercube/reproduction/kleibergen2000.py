"""Reproduces Kleibergen (2000), on LIML and tests with weak instruments."""

import math
from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps

from covercube import plot
from covercube.inference.densities import density
from covercube.reporting.cubes import Cube
from covercube.reporting.plots.canvas import Panels
from covercube.reproduction.runner import PaperRunner, Rebuilt, simulated
from covercube.reproduction.verdicts import Value


def _ks_distance(cube: Cube, name: str = "marginal_ks") -> Value:
    """Return a KS distance. Its error is the largest that an empirical distribution function has, 1 / (2 √n)."""
    return Value(cube[name].item(), 0.5 / math.sqrt(cube.attrs["replications"]))


def _densities(cube: Cube, pi1: float, instrument_counts: list[int]) -> Rebuilt:
    """Compare the density of LIML with its simulated estimates, for these numbers of instruments."""
    numbers = {
        f"KS distance, k = {k}": _ks_distance(cube.sel(k=k, pi1=pi1), "marginal_density_ks") for k in instrument_counts
    }
    return Rebuilt(
        numbers, partial(plot.densities, cube, pi1=pi1, k=instrument_counts, limits=(-1, 4) if pi1 == 0.1 else None)
    )


def _by_instruments(cube: Cube, method: str, pi1: float) -> Rebuilt:
    """Compare one method's p-values with the uniform law, for 5 and for 20 instruments."""
    numbers = {f"KS distance, k = {k}": _ks_distance(cube.sel(k=k, pi1=pi1, ci_method=method)) for k in (5, 20)}
    return Rebuilt(numbers, partial(plot.p_values, cube, methods=[method], pi1=pi1, k=[5, 20]))


def _by_method(cube: Cube, methods: list[str], **cell: Any) -> Rebuilt:
    """Compare several methods' p-values with the uniform law, in one cell."""
    numbers = {f"KS distance, {method}": _ks_distance(cube.sel(ci_method=method, **cell)) for method in methods}
    return Rebuilt(numbers, partial(plot.p_values, cube, methods=methods, **cell))


def _liml_density(pi1: float, values: Any, cumulative: bool = False) -> Any:
    return density("iv", values, theta=1, n=100, settings={"k": 3, "pi1": pi1}, cumulative=cumulative)


def _draw_weakening() -> Any:
    """Draw the density of LIML as the instruments weaken from π₁ = 1 to 0."""
    panels = Panels([""], None)
    values = np.linspace(0, 3.5, 800)
    for place, pi1 in enumerate((1, 0.5, 0.25, 0.1, 0.05, 0.02, 0.01, 0)):
        look = {"color": colormaps["viridis"](place / 8), "linestyle": ("-", "--", "-.", ":")[place % 4]}
        panels.axes[0].plot(values, _liml_density(pi1, values), **look, label=f"pi1 = {pi1}")
    return panels.finish("estimate of β", "density", "", list(panels.axes[0].lines))


def rebuild(runner: PaperRunner) -> dict[str, Rebuilt]:
    """Run the paper's studies, and return our version of each of its figures."""
    main, large, specification, joint, subset = map(
        runner.run, ("iv", "iv_large", "iv_specification", "iv_joint", "iv_subset")
    )
    values = np.linspace(0, 4, 4001)
    tests = _by_method(main, ["kleibergen", "likelihood_ratio_f", "r"], k=20, pi1=0.1)
    covered = {
        pi1: simulated(main.sel(k=20, pi1=pi1, ci_method="kleibergen", level=0.95), "marginal_coverage")
        for pi1 in (0, 0.1)
    }
    sizes = {f"size of K at π₁ = {pi1}, %": Value(100 - one.value, one.error) for pi1, one in covered.items()}
    return {
        "Figure 1": _densities(main, 0, [1, 5, 20]),
        "Figure 2": _densities(main, 0.1, [1, 5]),
        "Figure 3": _densities(main, 1, [1, 5]),
        "Figure 4": _densities(main, 1, [20]),
        "Figure 5": Rebuilt(
            {"median at π₁ = 0": Value(float(np.interp(0.5, _liml_density(0, values, True), values)))},
            _draw_weakening,
        ),
        "Figure 6": _by_instruments(specification, "overidentification", 0.1),
        "Figure 7": _by_instruments(specification, "overidentification", 1),
        "Figure 8": _by_method(specification, ["overidentification", "overidentification_lr"], k=20, pi1=0.1),
        "Figure 9": _by_instruments(main, "likelihood_ratio_f", 0.1),
        "Figure 10": Rebuilt(
            {"KS distance, k = 20": _ks_distance(large.sel(ci_method="likelihood_ratio_f"))},
            partial(plot.p_values, large, methods=["likelihood_ratio_f"]),
        ),
        "Figure 11": _by_instruments(main, "likelihood_ratio_f", 1),
        "Figure 12": Rebuilt({**tests.numbers, **sizes}, tests.draw),
        "Figure 13": _by_method(joint, ["kleibergen", "likelihood_ratio_f"], pi1=0.1),
        "Figure 14": _by_method(subset, ["kleibergen", "likelihood_ratio_f"], pi1=0.1),
    }
