"""A curved model at one cell: its tables, and its samples with or without a given ancillary."""

from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from covercube.errors import InputError
from covercube.families.base import DATA_SEGMENT, MOST_NUMBERS, Cell, Design, Options, power_of_two
from covercube.families.curved import layout
from covercube.families.curved.curve import geometry_at, heights, new_scratch, tabulate, vector
from covercube.families.curved.densities import ConditionalLaw, Densities, log_density
from covercube.families.curved.geometry import place_all
from covercube.families.curved.laws import Gamma, Law
from covercube.families.curved.samples import CurvedSamples
from covercube.families.curved.search import chart, list_maxima
from covercube.families.curved.support import tabulate_reach
from covercube.numerics.arrays import EPSILON, Array, Arrays
from covercube.numerics.inversion import InverseTable

if TYPE_CHECKING:
    from covercube.families.curved.family import CurvedFamily

# Mean errors allowed in a piece of a table before it is halved once more, which divides them by 4 to 8.
_P_VALUE_TOLERANCE = 1e-5
_CDF_TOLERANCE = 5e-4
_QUADRATURE_POINTS = 2**16
# Past this resolution the curve cannot be told from one with a pole.
_COARSEST = 5e-4


class CurvedDesign(Design):
    """With `observed`, the tables are made for that real sample's statistics and nothing is simulated."""

    def __init__(
        self,
        family: "CurvedFamily",
        laws: dict[str, Law],
        cell: Cell,
        options: Options,
        observed: Array | None = None,
    ) -> None:
        super().__init__(cell, options)
        self.family, self.laws, self.simulated = family, laws, observed is None
        functions = family.functions(laws, cell.values, signed=options.ancillary == "signed_lr")
        self.truth = geometry_at(functions, [cell.theta])[0]
        self.natural = vector(self.truth, layout.NATURAL).copy()
        if self.simulated and not (np.isfinite(self.truth).all() and self.truth[layout.INFORMATION] > 0):
            raise InputError(
                f"the model has no finite, positive information at theta = {cell.theta:g}. Choose another value."
            )
        # The spacing of doubles at θ, in standard errors.
        self.resolution = EPSILON * abs(cell.theta) * np.sqrt(np.fmax(self.truth[layout.INFORMATION], 0))
        if _COARSEST < self.resolution < np.inf:
            raise InputError(
                f"{family.interest} = {cell.theta:g} is over 1e12 standard errors from 0, which double precision "
                "cannot resolve. Measure it from a nearer origin."
            )
        typical = vector(self.truth, layout.MEAN).copy() if observed is None else observed
        self.curve = tabulate(functions, family.branches, family.sign, typical, cell.theta)
        self.atlas = chart(self.curve, self.truth if self.simulated and cell.given is None else None)
        raw = sum(law.size for law in laws.values() if law.needs_data)
        self.segment = power_of_two(MOST_NUMBERS / 8 / raw, 1024) if raw else 4096
        self.batch = power_of_two(MOST_NUMBERS / (raw + 1), 32768)
        # These are built on first use, once per design.
        self._reach = cache(lambda rivals: tabulate_reach(self.curve, rivals))
        self.densities = cache(lambda name: Densities(self.curve, name, *self._reach(name != "pstar")))
        self.thresholds = cache(self._threshold_table)
        self._quantiles = cache(self._quantile_table)
        self._given_law = cache(lambda name: self.law(name, cell.given or 0.0))
        if self.simulated:
            self._require_identified(typical)
        if cell.given is not None:
            self._given_law("exact")

    def _require_identified(self, mean: Array) -> None:
        functions, maxima = self.curve.functions, np.full((1, 16), np.nan)
        list_maxima(functions, self.atlas, mean[None], new_scratch(functions), maxima)
        drop = heights(self.truth[None], mean) - heights(geometry_at(functions, maxima[0]), mean)
        apart = (maxima[0] - self.cell.theta) ** 2 * self.truth[layout.INFORMATION] > 1e-4
        if len(twins := maxima[0][apart & (np.abs(drop) < 1e-12)]):
            raise InputError(
                f"theta is not identified: {self.cell.theta:g} and {twins[0]:.6g} give the same distribution. "
                "Narrow [model] domain so that it holds only one of them."
            )

    def law(self, density: str, a: float) -> ConditionalLaw:
        """The density given a, at the cell's θ."""
        law = self.densities(density).law(a, self.natural)
        if not law.possible:
            points, reaches = self._reach(True)
            turned = np.where(self.curve.orientation(points.theta)[:, None] > 0, reaches, reaches[:, ::-1])
            lowest, highest = np.median(turned, axis=0) if np.isinf(turned).all(axis=0).any() else turned.max(axis=0)
            raise InputError(
                f"a = {a:g} cannot occur in this model: no sample has it. The {self.options.ancillary} ancillary "
                f"lies between about {-lowest:.4g} and {highest:.4g}; choose a value inside."
            )
        return law

    def _only_a(self) -> float | None:
        return 0.0 if self.curve.functions.dimension == 1 else self.cell.given

    def _threshold_table(self, name: str) -> InverseTable:
        law, only = self.densities(name).law, self._only_a()
        cells = 4 if only is None else 32
        return InverseTable(lambda a: law(a, self.natural, cells).threshold_row(), _P_VALUE_TOLERANCE, only)

    def _quantile_table(self, name: str) -> InverseTable:
        law = self.densities(name).law
        return InverseTable(lambda a: law(a, self.natural, 8, 1e-6).quantile_row(), _CDF_TOLERANCE, self._only_a())

    def estimate_cdf(self, density: str, estimate: Array, ancillary: Array) -> Array:
        if self.cell.given is None:
            return self._quantiles(density)(ancillary, estimate)
        return self._given_law(density).cdf(estimate)

    def _law_at(self, name: str, a: float | None) -> tuple[ConditionalLaw, float]:
        if a is None and self.curve.functions.dimension > 1:
            raise InputError("this density is conditional. Give the value of the ancillary as a=.")
        return self.law(name, a or 0.0), a or 0.0

    def density(self, name: str, values: Array, a: float | None, cumulative: bool) -> Array:
        law, a = self._law_at(name, a)
        if cumulative:
            return law.cdf(values)
        heights = log_density(self.densities(name).terms(values, np.full(len(values), a)), self.natural)
        return np.where(law.holds(values), np.exp(heights - law.log_total), 0.0)

    def norming_constant(self, name: str, a: float | None) -> float:
        return float(np.exp(self.truth[layout.CUMULANT] - self._law_at(name, a)[0].log_total))

    def draw(self, generator: np.random.Generator, count: int) -> Arrays:
        if self.cell.given is not None:
            return self._placed(self._given_law("exact").quantile(generator.random(count)))
        drawn, columns = {}, []
        for name, law in self.laws.items():
            if isinstance(law, Gamma) and law.needs_data:
                drawn[f"logs of {name}"] = logs = law.draw_logs(generator, count)
                columns += law.reduce_logs(logs)
            else:
                columns += law.draw(generator, count)
        return drawn | {"statistics": stack_statistics(columns)}

    def _placed(self, estimate: Array) -> Arrays:
        """The samples that have these estimates and the cell's a."""
        statistics, functions = np.empty((len(estimate), 2)), self.curve.functions
        oriented = (self.cell.given or 0.0) * self.curve.orientation(estimate)
        place_all(functions, estimate, oriented, new_scratch(functions), statistics)
        return {"statistics": statistics, "estimate": estimate}

    def fit(self, drawn: Arrays, replications: range) -> CurvedSamples:
        return CurvedSamples(self, drawn, replications)

    def quadrature(self) -> CurvedSamples | None:
        if self.cell.given is None:
            return None
        midpoints = (np.arange(_QUADRATURE_POINTS) + 0.5) / _QUADRATURE_POINTS
        return self.fit(self._placed(self._given_law("exact").quantile(midpoints)), range(_QUADRATURE_POINTS))

    def with_estimates(self, values: Array) -> CurvedSamples:
        """A sample for each of the values that can be the estimate, given the cell's a."""
        drawn = self._placed(values)
        found = self.fit({"statistics": drawn["statistics"]}, range(len(values)))
        possible = np.abs(found.estimate - values) * np.sqrt(found.expected) < 1e-4
        return self.fit({name: part[possible] for name, part in drawn.items()}, range(possible.sum()))

    def statistic_names(self) -> list[str]:
        return [f"mean of {form.format(name)}" for name, law in self.laws.items() for form in law.forms]

    def uncentred(self, statistics: Array) -> Array:
        """The statistics of the data themselves, which are drawn with the true mean subtracted."""
        parts = np.split(statistics, np.cumsum([sum(law.free) for law in self.laws.values()]), axis=1)
        return np.hstack([law.uncentred(part) for law, part in zip(self.laws.values(), parts, strict=False)])

    def means(self, thetas: Array) -> Array:
        """Points of the model's curve in the space of the statistics."""
        return self.uncentred(vector(geometry_at(self.curve.functions, thetas), layout.MEAN))

    def fine_thetas(self) -> Array:
        """Values close enough for drawing the curve, with NaN where it breaks."""
        theta, _, joined = self.curve.points
        return np.where(joined[:-1, None], np.linspace(theta[:-1], theta[1:], 6, axis=1), np.nan).ravel()

    def expand(self, drawn: Arrays, replications: range) -> Arrays:
        """Raw data that have the drawn statistics."""
        data, start = {}, 0
        for name, law in self.laws.items():
            columns = drawn["statistics"][:, start : (start := start + sum(law.free))]
            if not self.simulated:
                data[name] = drawn[f"data of {name}"]
            elif law.needs_data:
                data[name] = np.exp(drawn[f"logs of {name}"])
            else:
                segment = power_of_two(MOST_NUMBERS / law.size, DATA_SEGMENT)
                data[name] = law.expand(columns, self.streams.draw(f"data of {name}", replications, segment, law.noise))
        return data


def stack_statistics(columns: list[Array]) -> Array:
    """One row per sample. A lone statistic gets a column of zeros, so kernels always have two."""
    return np.column_stack(columns if len(columns) > 1 else [*columns, np.zeros_like(columns[0])])
