"""Fitted samples of a curved model, and their evidence against a value of θ."""

import copy
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from covercube.families.base import Samples
from covercube.families.curved import layout, likelihood
from covercube.families.curved.curve import geometry_at, heights, new_scratch, vector
from covercube.families.curved.densities import COARSE, DENSITIES, FINE, log_density, masses_below
from covercube.families.curved.mesh import mark_plausible
from covercube.families.curved.search import list_maxima
from covercube.methods.base import Fit, Method, Rows, Scan, Status, Test
from covercube.numerics import precision
from covercube.numerics.arrays import Array, Arrays

if TYPE_CHECKING:
    from covercube.families.curved.design import CurvedDesign

# Within this many standard errors of the estimate, at least, the corrections to r are interpolated.
_WINDOW = 0.005
# A set is sought wherever the likelihood, or the estimate's density, is within alpha e^-8 of its peak.
_MARGIN = 8.0
# It is also sought at these multiples of the standard error around each maximum.
_AROUND = np.array([-4.5, -3, -2, -1, 0, 1, 2, 3, 4.5])
_MOST_MAXIMA = 6
_ANCHORS = 6


class CurvedSamples(Samples):
    design: "CurvedDesign"

    def __init__(self, design: "CurvedDesign", drawn: Arrays, replications: range) -> None:
        self.design, self.drawn, self.replications = design, drawn, replications
        self.statistics, curve = drawn["statistics"], design.curve
        self.fitted = np.empty((likelihood.VECTORS + 2 * self.statistics.shape[1], len(self.statistics)))
        known = "estimate" in drawn
        if known:
            self.fitted[likelihood.ESTIMATE] = drawn["estimate"]
        scratch = new_scratch(curve.functions)
        likelihood.fit_all(curve.functions, design.atlas, self.statistics, not known, scratch, self.fitted)
        self.estimate, self.height, self.expected, self.observed, self.ancillary = self.fitted[: likelihood.VECTORS]
        self.ancillary *= curve.orientation(self.estimate) if len(curve.floors) > 1 else curve.orientations[0]
        if design.cell.given is not None:
            self.ancillary[:] = design.cell.given
        self.status = np.zeros(len(self.estimate), np.int8)
        if len(edge := np.flatnonzero(np.isnan(self.observed))):
            self._settle_edges(edge)
        self.meshes: tuple[Array, Array] | None = None

    def _settle_edges(self, rows: Array) -> None:
        curve, found = self.design.curve, self.estimate[rows]
        piece, at_end = curve.piece(found), np.isin(found, curve.points.theta[~curve.points.joined])
        lost = np.isnan(found)
        self.estimate[rows] = np.where(lost, np.nan, np.where(at_end, curve.ceilings[piece], curve.floors[piece]))
        self.status[rows] = np.where(lost, Status.FAILED, Status.BOUNDARY)
        self.expected[rows] = self.ancillary[rows] = np.nan

    @property
    def domain(self) -> list[list[float]]:
        return list(np.column_stack([self.design.curve.floors, self.design.curve.ceilings]).tolist())

    @property
    def estimates(self) -> Arrays:
        return {self.design.family.interest: self.estimate}

    def doubts(self) -> list[str]:
        cause = f"The value of {self.design.family.interest} is so large beside its standard error"
        return precision.lost_digits(self.design.resolution, cause, "Measure it from a nearer origin.")

    def data(self, rows: slice) -> Arrays:
        return self.design.expand({name: values[rows] for name, values in self.drawn.items()}, self.replications[rows])

    def test(self, values: Array | float, rows: Rows = slice(None)) -> Test:
        return CurvedTest(self, values, rows)

    def wald(self, kind: str) -> tuple[Array, Array]:
        return self.estimate, 1 / np.sqrt(self.observed if kind == "observed" else self.expected)

    def survey(self, method: Method, alpha: float) -> tuple[Fit, Scan]:
        depth = _MARGIN - np.log(alpha)
        points = self.design.densities(method.need).points if method.need in DENSITIES else self.design.curve.points
        wanted = heights(points.geometry, self.statistics) > self.height[:, None] - depth
        fit = self._with_meshes(method.need, wanted, depth) if method.need in DENSITIES else self
        wanted[:, 1:] |= wanted[:, :-1] & points.joined[:-1]
        wanted[:, :-1] |= wanted[:, 1:] & points.joined[:-1]
        rows, nodes = np.nonzero(wanted)
        near_rows, near = self._around_maxima()
        rows, values = np.concatenate([rows, near_rows]), np.concatenate([points.theta[nodes], near])
        curve = self.design.curve
        floors, ceilings = curve.floors[curve.piece(values)], curve.ceilings[curve.piece(values)]
        inside = (values > floors) & (values < ceilings)
        return fit, Scan(*(part[inside] for part in (rows, values, floors, ceilings)))

    def _around_maxima(self) -> tuple[Array, Array]:
        functions = self.design.curve.functions
        maxima = np.full((len(self.estimate), _MOST_MAXIMA), np.nan)
        list_maxima(functions, self.design.atlas, self.statistics, new_scratch(functions), maxima)
        maxima[:, -1] = np.where(
            np.isclose(maxima, self.estimate[:, None], atol=0).any(axis=1), maxima[:, -1], self.estimate
        )
        rows, columns = np.nonzero(np.isfinite(maxima))
        errors = geometry_at(functions, maxima[rows, columns])[:, layout.INFORMATION] ** -0.5
        return np.repeat(rows, len(_AROUND)), (maxima[rows, columns, None] + errors[:, None] * _AROUND).ravel()

    def _with_meshes(self, name: str, wanted: Array, depth: float) -> "CurvedSamples":
        """A copy with a mesh for each sample that suits all its plausible θ, which are added to `wanted`."""
        densities = self.design.densities(name)
        naturals = np.ascontiguousarray(vector(densities.points.geometry, layout.NATURAL))
        observed = densities.terms(self.estimate, self.ancillary)
        tolerance, most = (COARSE, _ANCHORS) if self.design.simulated else (FINE, len(naturals))
        meshes = []
        for row, a in enumerate(self.ancillary):
            if np.isnan(a):
                meshes.append(np.empty((0, 5, 4)))
                continue
            nodes = densities.nodes(a)
            mark_plausible(nodes, naturals, observed[row], depth, wanted[row])
            anchors = naturals[wanted[row]]
            stride = len(anchors) // most + 1
            anchors = np.concatenate([anchors[stride // 2 :: stride], self.fitted[None, likelihood.VECTORS :: 2, row]])
            meshes.append(densities.panels(a, anchors, tolerance, nodes))
        ready = copy.copy(self)
        ready.meshes = _stacked(meshes)
        return ready


def _stacked(meshes: list[Array]) -> tuple[Array, Array]:
    ends = np.cumsum([0] + [len(panels) for panels in meshes])
    return np.concatenate(meshes), np.column_stack([ends[:-1], ends[1:]])


class CurvedTest(Test):
    fit: CurvedSamples

    @cached_property
    def _indices(self) -> Array:
        return np.arange(len(self.fit.estimate)) if isinstance(self.rows, slice) else self.rows

    @cached_property
    def _compared(self) -> Array:
        fit, functions = self.fit, self.fit.design.curve.functions
        out, values = np.empty((2, len(self._indices))), np.array(self.values, float, ndmin=1)
        likelihood.compare_all(
            functions, fit.statistics, fit.fitted, self._indices, values, new_scratch(functions), out
        )
        return out

    @property
    def root(self) -> Array:
        return np.asarray(self._compared[0])

    @property
    def departure(self) -> Array:
        return np.asarray(self._compared[1])

    @cached_property
    def window(self) -> Array:
        return np.asarray(self._width / np.sqrt(self.fit.expected[self.rows]))

    @property
    def _width(self) -> float:
        return float(precision.window(self.fit.design.resolution, _WINDOW))

    @property
    def small_root(self) -> float:
        return 4 * self._width

    def density_tail(self, density: str) -> Array:
        """From the cell's table at the true θ; otherwise, and where the table has no law, by integration."""
        fit, design = self.fit, self.fit.design
        values = np.broadcast_to(self.values, self._indices.shape)
        if not (design.simulated and np.ndim(self.values) == 0 and self.values == design.cell.theta):
            return self._integrated(density, self._indices, values)
        a = fit.ancillary[self.rows]
        if density == "exact":
            level = log_density(design.densities(density).terms(fit.estimate[self.rows], a), design.natural)
        else:
            level = 0.5 * (np.log(fit.observed[self.rows]) - self.root**2) + design.truth[layout.CUMULANT]
        tail = design.thresholds(density)(a, level)
        if len(left := np.flatnonzero(np.isnan(tail) & ~np.isnan(a))):
            tail[left] = self._integrated(density, self._indices[left], values[left])
        return tail

    def _integrated(self, density: str, rows: Array, values: Array) -> Array:
        fit, densities = self.fit, self.fit.design.densities(density)
        naturals, a = densities.naturals(values), fit.ancillary[rows]
        if fit.meshes is not None:
            panels, bounds = fit.meshes[0], fit.meshes[1][rows]
        else:
            panels, bounds = _stacked(
                [densities.panels(one, natural[None], FINE) for one, natural in zip(a, naturals, strict=True)]
            )
        levels = log_density(densities.terms(fit.estimate[rows], a), naturals)
        return masses_below(panels, bounds, naturals, levels[:, None])[:, 0]
