"""The p*, p** and exact densities of the estimate given the ancillary."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from covercube.families.curved import layout, masses, mesh
from covercube.families.curved.curve import Curve, Points, geometry_at, new_scratch, vector
from covercube.families.curved.masses import Cells, subdivide
from covercube.families.curved.terms import (
    ESTIMATE,
    FIRST,
    NEGLIGIBLE,
    NOTHING,
    SECOND,
    WEIGHT,
    Density,
    node_terms,
    terms_all,
)
from covercube.numerics.arrays import Array
from covercube.numerics.interpolation import Interpolant
from covercube.numerics.inverse_table import PROBABILITIES

DENSITIES = ("pstar", "pstarstar", "exact")
# Bounds on a panel's error times its share of the mass: for p-values, and for the ends of simulated sets.
FINE = 2e-9
COARSE = 2e-6
_MOST_PANELS = 4096
_TAILS = np.clip(PROBABILITIES, 1e-10, 1 - 1e-12)


class Densities:
    """One of the three densities of a model, for any a and θ."""

    def __init__(self, curve: Curve, name: str, points: Points, reaches: Array) -> None:
        self.curve = curve
        self.functions = curve.functions
        self.points = points
        orientations = curve.orientation(points.theta)
        self._density = Density(self.functions, points, reaches, orientations, name != "pstar", name == "exact")
        self._scratch = new_scratch(self.functions)
        self._marks = mesh.Marks(np.empty(_MOST_PANELS, bool), np.empty(_MOST_PANELS), np.empty(_MOST_PANELS))
        self._panels = np.empty((_MOST_PANELS, 5, 4))

    def naturals(self, theta: Array | list[float]) -> Array:
        return np.ascontiguousarray(vector(geometry_at(self.functions, theta), layout.NATURAL))

    def terms(self, u: Array, a: Array) -> Array:
        """(u, c, t₁, t₂) at each estimate, whether or not it is in the support."""
        out = np.empty((len(u), 4))
        oriented = a * self.curve.orientation(u)
        terms_all(self.functions, self._density.exact, np.ascontiguousarray(u), oriented, self._scratch, out)
        return out

    def nodes(self, a: float) -> Array:
        out = np.empty((len(self.points.theta), 4))
        node_terms(self._density, float(a), self._scratch, out)
        return out

    def panels(self, a: float, naturals: Array, tolerance: float, nodes: Array | None = None) -> Array:
        nodes = self.nodes(a) if nodes is None else nodes
        count = mesh.build(
            self._density, nodes, float(a), naturals, tolerance, self._scratch, self._marks, self._panels
        )
        return self._panels[:count].copy()

    def law(self, a: float, natural: Array, cells: int = 32, tolerance: float = FINE) -> "ConditionalLaw":
        panels = self.panels(a, natural[None], tolerance)
        return ConditionalLaw(panels[np.argsort(panels[:, 0, ESTIMATE])], natural, cells)


def log_density(terms: Array, naturals: Array) -> Array:
    """log f + κ(θ), before normalising."""
    return np.asarray(terms[:, WEIGHT] + naturals[..., 0] * terms[:, FIRST] + naturals[..., 1] * terms[:, SECOND])


def masses_below(panels: Array, bounds: Array, naturals: Array, levels: Array) -> Array:
    out = np.empty(levels.shape)
    masses.masses_below(panels, bounds, naturals, levels, out, np.empty(levels.shape[1]))
    return out


@dataclass(frozen=True)
class ConditionalLaw:
    """A density at one a and θ, with each half panel cut into `cells`. It has no panels if a cannot occur."""

    panels: Array
    natural: Array
    cells: int

    @cached_property
    def _cut(self) -> tuple[float, Cells]:
        """The peak of log_density, and all the cells in order."""
        cells = Cells(*np.empty((len(Cells._fields), len(self.panels), 2, self.cells)))
        return subdivide(self.panels, self.natural, cells), Cells(*(array.ravel() for array in cells))

    @property
    def possible(self) -> bool:
        peak, _ = self._cut
        return len(self.panels) > 0 and peak > NOTHING / 2

    @cached_property
    def _knots(self) -> tuple[Array, Array]:
        """The distribution function at both ends of every cell, so that it is flat across a gap."""
        _, cells = self._cut
        cumulative = np.append(0, np.cumsum(cells.masses))
        edges = np.maximum.accumulate(np.column_stack([cells.starts, cells.ends]).ravel())
        return edges, np.repeat(cumulative / cumulative[-1], 2)[1:-1]

    @property
    def log_total(self) -> float:
        """The logarithm of the integral of exp(log_density)."""
        peak, cells = self._cut
        return float(peak + np.log(cells.masses.sum()))

    def holds(self, u: Array) -> Array:
        """Whether each value is in the support, and not so far out that the density is negligible."""
        panel = np.searchsorted(self.panels[:, 0, ESTIMATE], u, side="right") - 1
        return np.asarray((panel >= 0) & (u <= self.panels[panel, 4, ESTIMATE]))

    @cached_property
    def cdf(self) -> Interpolant:
        return Interpolant(*self._knots)

    @cached_property
    def quantile(self) -> Interpolant:
        return Interpolant(*self._knots[::-1])

    def quantile_row(self) -> Array:
        return np.interp(_TAILS, *self._knots[::-1]) if self.possible else np.full(len(_TAILS), np.nan)

    def threshold_row(self) -> Array:
        """The levels of log_density below which each of the tabulated probabilities lies."""
        if not self.possible:
            return np.full(len(_TAILS), np.nan)
        peak, cells = self._cut
        ends = log_density(self.panels[:, ::4].reshape(-1, 4), self.natural) - peak
        levels = np.unique(np.concatenate([cells.levels, ends, np.linspace(-NEGLIGIBLE, 0, 64)]))
        levels = levels[levels >= -NEGLIGIBLE]
        whole_mesh = np.array([[0, len(self.panels)]])
        (shares,) = masses_below(self.panels, whole_mesh, self.natural[None], peak + levels[None])
        # On these two scales the relation is nearly straight, from the peak to the far tail.
        depths = np.sqrt(levels[-1] - levels)
        return np.asarray(peak + levels[-1] - np.interp(_straighten(_TAILS), _straighten(shares), depths) ** 2)


def _straighten(probability: Array) -> Array:
    """The normal quantile of half the probability, which is -√2 times the depth under a normal law."""
    return np.asarray(ndtri(np.maximum.accumulate(np.maximum(probability, 1e-300)) / 2))
