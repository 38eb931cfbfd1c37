"""Reproduces Ariza and van Garderen (2010), on conditional bimodality in the Keynesian model."""

import itertools
import math
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from covercube import plot
from covercube.inference.densities import density
from covercube.methods.capabilities import LIKELIHOOD
from covercube.reporting.cubes import Cube
from covercube.reporting.plots.canvas import BLUE, Panels
from covercube.reproduction.runner import PaperRunner, Rebuilt
from covercube.reproduction.verdicts import Value
from covercube.study.study import Study

# Each scenario's n and γ.
_SCENARIOS = {"I": (25, 0.02), "II": (250, 0.02), "III": (25, 0.2)}
_ANCILLARIES = ("affine", "signed_lr")
_BETAS = (0, 0.6, 0.95, 0.99)
# The standard deviation of Kolmogorov's law.
_KOLMOGOROV = math.sqrt(math.pi**2 / 12 - math.pi / 2 * math.log(2) ** 2)


def _largest_ancillary(scenario: str, ancillary: str) -> float:
    """Return a value 0.01 inside the ancillary's upper bound.

    The bound is γ √(n (1 + γ²/2)) for affine, and γ √n for signed_lr.
    """
    n, gamma = _SCENARIOS[scenario]
    inflation = 1 + gamma**2 / 2 if ancillary == "affine" else 1
    return round(gamma * math.sqrt(n * inflation) - 0.01, 6)


def _conditions(scenario: str, ancillary: str, values: tuple[float, ...]) -> dict[str, float]:
    """Return the values of a to condition on, by their labels: these values, and the largest."""
    return {f"a = {a:g}": a for a in values} | {"largest a": _largest_ancillary(scenario, ancillary)}


def _cell(scenario: str) -> dict[str, float]:
    return dict(zip(("n", "gamma"), _SCENARIOS[scenario], strict=True))


def _replications(runner: PaperRunner, ancillary: str) -> Cube:
    return xr.open_zarr(runner.study_folder(f"keynes-{ancillary}") / "replications.zarr")


def _wrong_side(runner: PaperRunner, ancillary: str, beta: float) -> dict[str, Value]:
    """Return P(estimate > 1), on the wrong side of the pole: by p* given each a, and marginally by simulation."""
    numbers: dict[str, Value] = {}
    for scenario, (n, gamma) in _SCENARIOS.items():
        below = partial(
            density,
            "keynes",
            1.0,
            theta=beta,
            n=n,
            kind="p*",
            ancillary=ancillary,
            settings={"gamma": gamma},
            cumulative=True,
        )
        numbers |= {
            f"{scenario}, {label}": Value(1 - float(below(a=a)))
            for label, a in _conditions(scenario, ancillary, (-4, -1)).items()
        }
        wrong = _replications(runner, ancillary).estimate.sel(theta=beta, **_cell(scenario)).values > 1
        numbers[f"{scenario}, marginal"] = Value(wrong.mean(), wrong.std() / math.sqrt(len(wrong)))
    return numbers


def _ks_statistic(distance: Any, count: float) -> Value:
    """Return √count times a KS distance. Its error is the spread that it has if the two laws are equal."""
    return Value(distance.item() * math.sqrt(count), _KOLMOGOROV, _KOLMOGOROV)


def _illustration() -> Any:
    """Return the small design of the paper's first figures."""
    return Study(model="keynes", grid={"theta": 0, "n": 10}, settings={"gamma": 1}, replications=1)._spec.design((0, 0))


def _draw_line(x: Any, y: Any, names: tuple[str, str]) -> Any:
    panels = Panels([""], None)
    panels.axes[0].plot(x, y, color=BLUE)
    return panels.finish(*names)


def _draw_canonical() -> Any:
    """Draw the curve of the canonical parameter η(β), for γ = 1."""
    beta = np.linspace(-3, 4, 300)
    return _draw_line(
        (1 - beta**2) / 4, -((1 - beta) ** 2) / 8, ("first canonical parameter", "second canonical parameter")
    )


@np.errstate(all="ignore")
def _draw_likelihood() -> Any:
    """Draw one sample's log likelihood, with a gap around the pole at β = 1."""
    beta = np.linspace(-1.5, 3, 451)
    root = LIKELIHOOD.test_of(_illustration().simulate(range(1)), beta, np.zeros(len(beta), int)).root
    return _draw_line(
        beta,
        np.where(np.abs(beta - 1) > 0.02, -(root**2) / 2, np.nan),
        ("β", "log likelihood, less its maximum"),
    )


def rebuild(runner: PaperRunner) -> dict[str, Rebuilt]:
    """Run the paper's studies, and return our version of each of its tables and figures."""
    binned = {
        name: runner.run("keynes", f"keynes-{name}", {"ancillary.name": name, "methods": ["r"]})
        for name in _ANCILLARIES
    }
    given, table_4 = {}, {}
    for scenario, name in itertools.product(_SCENARIOS, _ANCILLARIES):
        conditions = _conditions(scenario, name, (-4, -2, 0))
        changes = {**_cell(scenario), "ancillary.name": name, "ancillary.given": list(conditions.values())}
        given[scenario, name] = cube = runner.run("keynes_given", f"keynes_given-{scenario}-{name}", changes)
        for beta, (label, a) in itertools.product(_BETAS, conditions.items()):
            distance = cube.density_ks.sel(theta=beta, a=a, density="pstar")
            table_4[f"{scenario}, {name}, β = {beta:g}, {label}"] = _ks_statistic(distance, cube.attrs["replications"])
    tests = {
        f"{scenario}, {name}, β = {first:g} and {second:g}": _ks_statistic(
            cube.ancillary_ks.sel(theta=first, other_theta=second, **_cell(scenario)),
            cube.attrs["replications"] / 2,
        )
        for scenario, (name, cube), (first, second) in itertools.product(
            _SCENARIOS, binned.items(), itertools.combinations(_BETAS, 2)
        )
    }
    settings = {
        f"{scenario}, {symbol}": Value(binned["affine"].sel(_cell(scenario), method="nearest")[axis].item())
        for scenario in _SCENARIOS
        for symbol, axis in (("n", "n"), ("γ", "gamma"))
    }
    bounds = {
        f"largest {name} in {scenario}": Value(_replications(runner, name).ancillary.sel(_cell(scenario)).values.max())
        for scenario, name in (("I", "signed_lr"), ("II", "affine"))
    }
    small = runner.run(
        "keynes",
        "keynes-illustration",
        {"theta": 0, "n": 10, "gamma": 1, "methods": ["r"], "replications": 10_000},
    )

    def densities(scenario: str, name: str, beta: float) -> Rebuilt:
        return Rebuilt(draw=partial(plot.densities, given[scenario, name], theta=beta))

    def densities_in_i_and_iii(name: str, beta: float) -> Rebuilt:
        cube = binned[name].sel(theta=[beta], n=[25])
        return Rebuilt(draw=partial(plot.densities, cube, a=[-4, -1, 0]))

    def ancillary_law(scenario: str, name: str) -> Rebuilt:
        return Rebuilt(draw=partial(plot.ancillary, binned[name], **_cell(scenario)))

    return {
        "Figure 1": Rebuilt(draw=_draw_canonical),
        "Figure 2": Rebuilt(draw=partial(plot.sample_space, small)),
        "Figure 3": Rebuilt(draw=_draw_likelihood),
        "Table 1": Rebuilt(settings),
        "Figure 4": densities("I", "affine", 0.6),
        "Table 2": Rebuilt(_wrong_side(runner, "affine", 0.6)),
        "Figure 5": densities("III", "signed_lr", 0.99),
        "Table 3": Rebuilt(_wrong_side(runner, "signed_lr", 0.99)),
        "Table 4": Rebuilt(table_4),
        "Figure 6": Rebuilt(bounds, partial(plot.ancillary, binned["affine"], gamma=0.02)),
        **{
            f"Figure {number}": densities_in_i_and_iii(*case)
            for number, case in enumerate(itertools.product(_ANCILLARIES, (0, 0.99)), 7)
        },
        "Figure 11": ancillary_law("I", "affine"),
        "Figure 12": ancillary_law("III", "affine"),
        "Figure 13": ancillary_law("II", "signed_lr"),
        **{f"Table {number}": Rebuilt(tests) for number in range(5, 9)},
    }
