"""Fitted samples of a curved model, and their evidence against a value of θ."""

import copy
from functools import cached_property

import numpy as np

from covercube.families.base import Samples
from covercube.families.curved import layout, likelihood
from covercube.families.curved.curve import geometry_at, heights, new_scratch, vector
from covercube.families.curved.densities import COARSE, FINE, log_density, masses_below, stacked
from covercube.families.curved.search import list_maxima
from covercube.families.curved.tables import INTEGRATED_REPLICATIONS, CurvedTables
from covercube.families.curved.terms import mark_plausible
from covercube.fitting.status import Status
from covercube.methods.base import Fit, Method, Rows, Scan
from covercube.methods.capabilities import (
    EXACT_LAW,
    PSTAR_LAW,
    ExactTest,
    ExpectedInformationFit,
    PStarTest,
    ScoreTest,
    ThirdOrderTest,
)
from covercube.numerics import precision
from covercube.numerics.arrays import Array, Arrays

# Within this many standard errors of the estimate, at least, the corrections to r are interpolated.
_WINDOW = 0.005
# A set is sought wherever the likelihood, or the estimate's density, is within alpha e^-8 of its peak.
_MARGIN = 8.0
# It is also sought at these multiples of the standard error around each maximum.
_AROUND = np.array([-4.5, -3, -2, -1, 0, 1, 2, 3, 4.5])
_MOST_MAXIMA = 6
_ANCHORS = 6
# A batch of more samples than this repays the making of the boxed atlas.
_FEW_SAMPLES = 1024


class CurvedSamples(Samples, ExpectedInformationFit):
    design: CurvedTables

    def __init__(self, design: CurvedTables, drawn: Arrays, replications: range) -> None:
        self.design = design
        self.drawn = drawn
        self.replications = replications
        self.statistics = drawn["statistics"]
        curve = design.curve
        self.fitted = likelihood.new_fits(*self.statistics.shape)
        self.estimate = self.fitted.estimate
        self.height = self.fitted.height
        self.expected = self.fitted.expected
        self.observed = self.fitted.observed
        self.ancillary = self.fitted.ancillary
        known = "estimate" in drawn
        if known:
            self.estimate[:] = drawn["estimate"]
        scratch = new_scratch(curve.functions)
        atlas = design.boxed_atlas if len(self.estimate) > _FEW_SAMPLES else design.atlas
        likelihood.fit_all(curve.functions, atlas, self.statistics, not known, scratch, self.fitted)
        self.ancillary *= curve.orientation(self.estimate) if len(curve.floors) > 1 else curve.orientations[0]
        if design.cell.given is not None:
            self.ancillary[:] = design.cell.given
        self.status = np.zeros(len(self.estimate), np.int8)
        if len(edge := np.flatnonzero(np.isnan(self.observed))):
            self._settle_edges(edge)
        if design.options.ancillary == "distance" and design.cell.given is None:
            self.ancillary = np.linalg.norm(self.whole_ancillary, axis=1)
        self.meshes: tuple[Array, Array] | None = None

    def _settle_edges(self, rows: Array) -> None:
        curve = self.design.curve
        found = self.estimate[rows]
        piece = curve.piece(found)
        at_end = np.isin(found, curve.points.theta[~curve.points.joined])
        lost = np.isnan(found)
        self.estimate[rows] = np.where(lost, np.nan, np.where(at_end, curve.ceilings[piece], curve.floors[piece]))
        self.status[rows] = np.where(lost, Status.FAILED, Status.BOUNDARY)
        self.expected[rows] = self.ancillary[rows] = np.nan

    @cached_property
    def whole_ancillary(self) -> Array:
        """With a row for each sample."""
        if self.design.is_conditional:
            return np.where(np.isnan(self.ancillary[:, None]), np.nan, self.design.given)
        return self.design.whole_ancillaries(self.estimate, self.statistics, self.ancillary)

    @property
    def domain(self) -> list[list[float]]:
        return list(np.column_stack([self.design.curve.floors, self.design.curve.ceilings]).tolist())

    @property
    def estimates(self) -> Arrays:
        return {self.design.model.interest: self.estimate}

    def doubts(self) -> list[str]:
        cause = f"The value of {self.design.model.interest} is so large beside its standard error"
        return precision.lost_digits(self.design.resolution, cause, "Measure it from a nearer origin.")

    def data(self, rows: slice) -> Arrays:
        return self.design.expand({name: values[rows] for name, values in self.drawn.items()}, self.replications[rows])

    def test(self, values: Array | float, rows: Rows = slice(None)) -> "CurvedTest":
        return CurvedTest(self, values, rows)

    def wald(self) -> tuple[Array, Array]:
        return self.estimate, 1 / np.sqrt(self.observed)

    @property
    def expected_error(self) -> Array:
        return np.asarray(1 / np.sqrt(self.expected))

    def survey(self, method: Method, alpha: float) -> tuple[Fit, Scan]:
        depth = np.inf if method.strays else _MARGIN - np.log(alpha)
        has_density = method.need in (PSTAR_LAW, EXACT_LAW)
        points = self.design.densities(method.name).points if has_density else self.design.curve.points
        wanted = heights(points.geometry, self.statistics) > self.height[:, None] - depth
        fit = self._with_meshes(method.name, wanted, depth) if has_density else self
        wanted[:, 1:] |= wanted[:, :-1] & points.joined[:-1]
        wanted[:, :-1] |= wanted[:, 1:] & points.joined[:-1]
        rows, nodes = np.nonzero(wanted)
        near_rows, near = self._around_maxima()
        rows = np.concatenate([rows, near_rows])
        values = np.concatenate([points.theta[nodes], near])
        curve = self.design.curve
        floors = curve.floors[curve.piece(values)]
        ceilings = curve.ceilings[curve.piece(values)]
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
        observed = densities.terms(self.estimate, self.whole_ancillary)
        tolerance, most = (COARSE, _ANCHORS) if self.design.simulated else (FINE, len(naturals))
        meshes = []
        for row, a in enumerate(self.whole_ancillary):
            if np.isnan(a[0]):
                meshes.append(np.empty((0, 5, densities.width)))
                continue
            nodes = densities.nodes(a)
            mark_plausible(nodes, naturals, observed[row], depth, wanted[row])
            anchors = naturals[wanted[row]]
            stride = len(anchors) // most + 1
            anchors = np.concatenate([anchors[stride // 2 :: stride], self.fitted.natural[None, :, row]])
            meshes.append(densities.panels(a, anchors, tolerance, nodes))
        ready = copy.copy(self)
        ready.meshes = stacked(meshes)
        return ready


class CurvedTest(ThirdOrderTest, ScoreTest, ExactTest, PStarTest):
    fit: CurvedSamples

    @cached_property
    def _indices(self) -> Array:
        return np.arange(len(self.fit.estimate))[self.rows] if isinstance(self.rows, slice) else self.rows

    @cached_property
    def _compared(self) -> tuple[Array, Array]:
        fit = self.fit
        functions = fit.design.curve.functions
        roots, departures = np.empty((2, len(self._indices)))
        values = np.array(self.values, float, ndmin=1)
        likelihood.compare_all(
            functions, fit.statistics, fit.fitted, self._indices, values, new_scratch(functions), roots, departures
        )
        return roots, departures

    @property
    def root(self) -> Array:
        roots, _ = self._compared
        return roots

    @property
    def departure(self) -> Array:
        _, departures = self._compared
        return departures

    @cached_property
    def score_root(self) -> Array:
        """η'·(t - τ) / √i."""
        geometry = geometry_at(self.fit.design.curve.functions, np.array(self.values, float, ndmin=1))
        statistics = self.fit.statistics[self.rows]
        velocity, mean = (vector(geometry, start)[:, : statistics.shape[1]] for start in (layout.VELOCITY, layout.MEAN))
        return np.asarray((velocity * (statistics - mean)).sum(axis=1) / np.sqrt(geometry[:, layout.INFORMATION]))

    @property
    def score_status(self) -> Array:
        return np.zeros(len(self._indices), np.int8)

    @cached_property
    def window(self) -> Array:
        return np.asarray(self._width / np.sqrt(self.fit.expected[self.rows]))

    @property
    def _width(self) -> float:
        return float(precision.window(self.fit.design.resolution, _WINDOW))

    @property
    def small_root(self) -> float:
        return 4 * self._width

    def exact_p_value(self) -> Array:
        return self.conditional_p_value("exact")

    def pstar_p_value(self, is_global: bool) -> Array:
        return self.conditional_p_value("pstarstar" if is_global else "pstar")

    def conditional_p_value(self, density: str) -> Array:
        """From the cell's table at the true θ; by integration otherwise, and for its first replications."""
        fit = self.fit
        design = fit.design
        values = np.broadcast_to(self.values, self._indices.shape)
        has_table = design.simulated and (design.model.dimension <= 2 or design.is_conditional)
        if not (has_table and np.ndim(self.values) == 0 and self.values == design.cell.theta):
            return self._integrated(density, self._indices, values)
        is_early = self._indices < INTEGRATED_REPLICATIONS - fit.replications.start
        if design.has_one_a or not is_early.any():
            tail = self._tabulated(density, self.rows)
        else:
            tail = np.full(len(is_early), np.nan)
            if not is_early.all():
                tail[~is_early] = self._tabulated(density, self._indices[~is_early])
        if len(left := np.flatnonzero(np.isnan(tail) & ~np.isnan(fit.ancillary[self.rows]))):
            tail[left] = self._integrated(density, self._indices[left], values[left])
        return tail

    def _tabulated(self, density: str, rows: Rows) -> Array:
        """At the cell's θ. NaN where the table has no law."""
        fit = self.fit
        design = fit.design
        if density == "exact":
            terms = design.densities(density).terms(fit.estimate[rows], fit.whole_ancillary[rows])
            level = log_density(terms, design.natural)
        else:
            root = self.root if rows is self.rows else fit.test(self.values, rows).root
            level = 0.5 * (np.log(fit.observed[rows]) - root**2) + design.truth[layout.CUMULANT]
        return design.thresholds(density)(fit.ancillary[rows], level)

    def _integrated(self, density: str, rows: Array, values: Array) -> Array:
        fit = self.fit
        densities = fit.design.densities(density)
        naturals = densities.naturals(values)
        a = fit.whole_ancillary[rows]
        if fit.meshes is None:
            is_routine = fit.design.simulated and fit.design.model.dimension > 2
            tails = densities.quick_tails if is_routine else densities.tails
            return tails(fit.estimate[rows], a, naturals)
        levels = log_density(densities.terms(fit.estimate[rows], a), naturals)
        panels, bounds = fit.meshes
        return masses_below(panels, bounds[rows], naturals, levels[:, None])[:, 0]
