"""Reproduces van Garderen and Sowell (2016), on the p** formula and its confidence regions."""

import math
from functools import partial
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm

from covercube import plot
from covercube.api.data import infer
from covercube.families.densities import with_curve
from covercube.inference.densities import density, norming_constant
from covercube.methods.inversion import confidence_sets
from covercube.methods.registry import METHODS
from covercube.numerics.arrays import Array
from covercube.reporting.plots.canvas import Panels
from covercube.reproduction.runner import PaperRunner, Rebuilt, simulated
from covercube.reproduction.verdicts import Value
from covercube.study.study import Study


def _fitted(first: float, second: float) -> Any:
    """Fit the nonlinear regression to a sample with these two means."""
    return infer("parabola", {"x": [first] * 10, "y": [second] * 40}, methods=["r"])


def _gap(values: Array, densities: Array) -> tuple[Value, Value]:
    """Return the ends of the gap in the support, where the density is 0."""
    impossible = values[densities == 0]
    return Value(impossible.min()), Value(impossible.max())


def _figure_5() -> dict[str, Value]:
    """Find the gap in p**, and the zeros of the observed information j, in the errors-in-variables model."""
    values = np.linspace(-1.2, -0.3, 9001)
    pstar, pstarstar = (
        density("errors_in_variables", values, theta=-1, n=25, a=-0.75, kind=kind) for kind in ("p*", "p**")
    )
    # p* has the factor √|j|.
    dips = values[1:-1][(pstar[1:-1] < pstar[:-2]) & (pstar[1:-1] <= pstar[2:])]
    labels = ("gap, lower end", "gap, upper end", "j is zero at, lower", "j is zero at, upper")
    return dict(zip(labels, (*_gap(values, pstarstar), Value(dips[0]), Value(dips[-1])), strict=True))


@np.errstate(all="ignore")
def _figure_8() -> dict[str, Value]:
    """Find the p** set at the estimate -1.2 given a = -0.5, and fit a sample whose two maxima tie."""
    design: Any = Study(
        model="parabola", grid={"theta": 0, "n": 50}, ancillary={"given": -0.5}, replications=1
    )._spec.design((0, 0, 0))
    pieces = confidence_sets(
        METHODS["pstarstar"], with_curve(design, "a belt").with_estimates(np.array([-1.2])), [0.95]
    )[0]
    tied = _fitted(1e-9, 0.25)
    return {
        f"set at -1.2, end {place}": Value(end) for place, end in enumerate(np.sort(np.concatenate(pieces[1:])), 1)
    } | {
        "size of the estimate at t = (0, 0.25)": Value(abs(tied.estimates["theta"])),
        "a at t = (0, 0.25)": Value(tied.ancillary["affine"]),
    }


def _draw_constants() -> Any:
    """Draw the norming constant of p** over θ and a."""
    thetas = np.linspace(-3, 3, 25)
    ancillaries = np.linspace(-1, 1, 21)
    constants = np.array([norming_constant("parabola", theta=theta, n=50, a=ancillaries) for theta in thetas])
    panels = Panels([""], None)
    image = panels.axes[0].pcolormesh(thetas, ancillaries, constants.T, norm=LogNorm(), cmap="viridis")
    panels.figure.colorbar(
        image, label="norming constant of p**", ticks=[0.3, 0.4, 1, 2, 5], format="{x:g}"
    ).minorticks_off()
    return panels.finish("θ", "a (affine)")


def rebuild(runner: PaperRunner) -> dict[str, Rebuilt]:
    """Run the paper's studies, and return our version of each of its figures."""
    binned = runner.run("parabola", changes={"theta": 0, "n": 50})
    given, laws, small, weak, weak_given = map(
        runner.run,
        (
            "parabola_given",
            "parabola_ancillary",
            "errors_in_variables_given",
            "weak_proxy",
            "weak_proxy_given",
        ),
    )
    values = np.linspace(-1, 1, 4001)
    constant = partial(norming_constant, "parabola", n=50)
    gap = _gap(values, density("parabola", values, theta=1, n=50, a=-0.75, kind="p**"))
    count = weak.attrs["replications"]
    below = weak.bin_count.where(weak.a_upper <= -0.4 + 1e-9, 0).sum().item() / count
    belt = partial(plot.belt, methods="pstarstar")
    return {
        "Figure 1": Rebuilt(
            {
                "estimate at t = (-0.7392, 2.4366)": Value(_fitted(-0.7392, 2.4366).estimates["theta"]),
                "size of the estimate at t = (0, 2.37)": Value(abs(_fitted(1e-9, 2.37).estimates["theta"])),
            },
            partial(plot.sample_space, laws, theta=1, method="r"),
        ),
        "Figure 2": Rebuilt(draw=partial(plot.densities, given, theta=0, a=-0.5)),
        "Figure 3": Rebuilt(
            {"gap at a = -0.75, lower end": gap[0], "gap at a = -0.75, upper end": gap[1]},
            partial(plot.densities, given, theta=1, a=[0, -0.25, -0.5, -0.75]),
        ),
        "Figure 4": Rebuilt(
            {
                "at θ = 2, a = 0.5": Value(constant(theta=2, a=0.5)),
                "at θ = 0, a = -1": Value(constant(theta=0, a=-1)),
            },
            _draw_constants,
        ),
        "Figure 5": Rebuilt(_figure_5(), partial(plot.densities, small, a=-0.75)),
        "Figure 6": Rebuilt(
            {"P(a < -0.4)": Value(below, math.sqrt(below * (1 - below) / count))},
            partial(plot.densities, weak_given, a=-0.4),
        ),
        "Figure 7": Rebuilt(
            {
                f"marginal coverage of {name}, %": simulated(
                    binned.sel(ci_method=name, level=0.95), "marginal_coverage"
                )
                for name in ("pstarstar", "wald_expected", "wald")
            },
            partial(plot.coverage, binned),
        ),
        "Figure 8": Rebuilt(_figure_8(), partial(belt, given, theta=0, a=-0.5, limits=(-2.5, 2.5))),
        "Figure 9": Rebuilt(draw=partial(belt, weak_given, a=-0.4, limits=(-1.5, 0))),
        "Figure 10": Rebuilt(draw=partial(plot.ancillary, laws)),
        "Figure 11": Rebuilt(draw=partial(belt, given, theta=0, a=0, limits=(-2.5, 2.5))),
        "Figure 12": Rebuilt(draw=partial(belt, small, a=-0.75, limits=(-2.5, 1))),
    }
