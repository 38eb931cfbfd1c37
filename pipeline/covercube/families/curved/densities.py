"""The p*, p** and exact densities of the estimate given the ancillary."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from covercube.families.curved import layout, masses, mesh, vector_support
from covercube.families.curved.curve import Curve, Points, geometry_at, new_scratch, vector
from covercube.families.curved.frames import Frames
from covercube.families.curved.masses import Cells, subdivide
from covercube.families.curved.terms import (
    ESTIMATE,
    NEGLIGIBLE,
    NOTHING,
    STATISTICS,
    WEIGHT,
    Density,
    node_terms,
    rivals_of,
    terms_all,
)
from covercube.numerics.arrays import Array
from covercube.numerics.interpolation import Interpolant
from covercube.numerics.inverse_table import PROBABILITIES

DENSITIES = ("pstar", "pstarstar", "exact")
# Bounds on a panel's error times its share of the mass: for tables and real data, and for single simulated samples.
FINE = 2e-9
COARSE = 2e-6
_MOST_PANELS = 4096
_TAILS = np.clip(PROBABILITIES, 1e-10, 1 - 1e-12)
# From a function's values at 0, 1/4, ..., 1 to the coefficients of x, ..., x⁵ in its integral from 0.
_INTEGRATED_QUARTIC = np.linalg.inv(np.vander(np.linspace(0, 1, 5), increasing=True)).T / np.arange(1, 6)


class Densities:
    """One of the three densities of a model, for any θ and any a. Each a is an array, even if of one entry."""

    def __init__(self, curve: Curve, frames: Frames, name: str, points: Points, reaches: Array) -> None:
        self.curve = curve
        self.functions = curve.functions
        self.points = points
        orientations = curve.orientation(points.theta)
        self._density = Density(
            self.functions, frames, points, rivals_of(points), reaches, orientations, name != "pstar", name == "exact"
        )
        self._scratch = new_scratch(self.functions)
        self.width = STATISTICS + len(self._scratch.statistic)
        self._room = mesh.Room(
            chosen=np.empty(_MOST_PANELS, bool),
            values=np.empty(_MOST_PANELS),
            oriented=np.empty(_MOST_PANELS),
            nodes=np.empty((len(points.theta), self.width)),
            panels=np.empty((_MOST_PANELS, 5, self.width)),
            level=np.empty(1),
        )

    def naturals(self, theta: Array | list[float]) -> Array:
        return np.ascontiguousarray(vector(geometry_at(self.functions, theta), layout.NATURAL))

    def terms(self, u: Array, a: Array) -> Array:
        """(u, c, t) at each estimate, whether or not it is in the support. There is one a, or a row for each."""
        out = np.empty((len(u), self.width))
        oriented = a * self.curve.orientation(u)[:, None]
        terms_all(self._density, np.ascontiguousarray(u), oriented, self._scratch, out)
        return out

    def _aimed(self, a: Array) -> float:
        """As `frames.aim`."""
        if len(a) == 1:
            return float(a[0])
        if length := float(np.linalg.norm(a)):
            self._density.frames.direction[:] = a / length
        return length

    def nodes(self, a: Array) -> Array:
        out = np.empty_like(self._room.nodes)
        if len(a) == 1:
            node_terms(self._density, self._aimed(a), self._scratch, out)
        else:
            everywhere = np.ones(len(out), bool)
            vector_support.node_terms(self._density, self._aimed(a), everywhere, self._scratch, self._room.values, out)
        return out

    def panels(self, a: Array, naturals: Array, tolerance: float, nodes: Array | None = None) -> Array:
        nodes = self.nodes(a) if nodes is None else nodes
        count = mesh.build(self._density, nodes, self._aimed(a), naturals, tolerance, self._scratch, self._room)
        return self._room.panels[:count].copy()

    def law(self, a: Array, natural: Array, cells: int = 32, tolerance: float = FINE) -> "ConditionalLaw":
        panels = self.panels(a, natural[None], tolerance)
        return ConditionalLaw(panels[np.argsort(panels[:, 0, ESTIMATE])], natural, cells)

    def tails(self, u: Array, a: Array, naturals: Array) -> Array:
        """For each row, on a mesh of its own: the mass of the estimates that are no likelier than u."""
        meshes = [self.panels(one, natural[None], FINE) for one, natural in zip(a, naturals, strict=True)]
        return masses_below(*stacked(meshes), naturals, log_density(self.terms(u, a), naturals)[:, None])[:, 0]

    def shares_before(self, u: Array, a: Array, natural: Array) -> Array:
        """For each row, on a rough mesh of its own: the mass of the estimates below u. NaN where a has no law."""
        panels, bounds = stacked([self.panels(one, natural[None], COARSE) for one in a])
        rows = np.repeat(np.arange(len(u)), bounds[:, 1] - bounds[:, 0])
        levels = log_density(panels.reshape(-1, self.width), natural).reshape(-1, 5)
        peaks = np.full(len(u), NOTHING / 2)
        np.maximum.at(peaks, rows, levels.max(axis=1))
        starts = panels[:, 0, ESTIMATE]
        widths = panels[:, 4, ESTIMATE] - starts
        # The quartic through a panel's five heights is integrated from its start to a share of its width.
        integrals = np.exp(levels - peaks[rows, None]) @ _INTEGRATED_QUARTIC * widths[:, None]
        shares = np.nan_to_num((u[rows] - starts) / widths).clip(0, 1)
        below = (integrals * shares[:, None] ** np.arange(1, 6)).sum(axis=1)
        return np.clip(np.bincount(rows, below, len(u)) / np.bincount(rows, integrals.sum(axis=1), len(u)), 0, 1)

    def quick_tails(self, u: Array, a: Array, naturals: Array) -> Array:
        """As `tails`, for a study with a vector ancillary, in one kernel and to fewer digits."""
        out = np.empty(len(u))
        vector_support.tails(
            self._density, u, self.curve.orientation(u), a, naturals, COARSE, self._scratch, self._room, out
        )
        return out


def stacked(meshes: list[Array]) -> tuple[Array, Array]:
    """All the panels, and where each mesh starts and ends among them."""
    ends = np.cumsum([0] + [len(panels) for panels in meshes])
    return np.concatenate(meshes), np.column_stack([ends[:-1], ends[1:]])


def log_density(terms: Array, naturals: Array) -> Array:
    """log f + κ(θ), before normalising."""
    level = terms[:, WEIGHT]
    for index in range(naturals.shape[-1]):
        level = level + naturals[..., index] * terms[:, STATISTICS + index]
    return np.asarray(level)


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
        ends = log_density(self.panels[:, ::4].reshape(2 * len(self.panels), -1), self.natural) - peak
        levels = np.unique(np.concatenate([cells.levels, ends, np.linspace(-NEGLIGIBLE, 0, 64)]))
        levels = levels[levels >= -NEGLIGIBLE]
        whole_mesh = np.array([[0, len(self.panels)]])
        (shares,) = masses_below(self.panels, whole_mesh, self.natural[None], peak + levels[None])
        # On these two scales the relation is nearly straight, from the peak to the far tail.
        depths = np.sqrt(levels[-1] - levels)
        return np.asarray(peak + levels[-1] - np.interp(_STRAIGHT_TAILS, _straighten(shares), depths) ** 2)


def _straighten(probability: Array) -> Array:
    """The normal quantile of half the probability, which is -√2 times the depth under a normal law."""
    return np.asarray(ndtri(np.maximum.accumulate(np.maximum(probability, 1e-300)) / 2))


_STRAIGHT_TAILS = _straighten(_TAILS)
