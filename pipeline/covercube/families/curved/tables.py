"""A curved model at one cell: its curve, and the tables of its conditional densities."""

from functools import cache

import numpy as np

from covercube.distributions.statistics import SampleLaw
from covercube.errors import InputError
from covercube.families.base import DATA_SEGMENT, MOST_NUMBERS, Cell, Design, Options, power_of_two
from covercube.families.curved import layout
from covercube.families.curved.curve import geometry_at, heights, new_scratch, tabulate, vector
from covercube.families.curved.densities import ConditionalLaw, Densities, log_density
from covercube.families.curved.model import CurvedModel
from covercube.families.curved.search import chart, list_maxima
from covercube.families.curved.support import tabulate_reach
from covercube.numerics.arrays import EPSILON, Array, Arrays
from covercube.numerics.inverse_table import InverseTable

# Mean errors allowed in a piece of a table before it is halved once more, which divides them by 4 to 8.
_P_VALUE_TOLERANCE = 1e-5
_CDF_TOLERANCE = 5e-4
# Past this resolution the curve cannot be told from one with a pole.
_COARSEST = 5e-4


class CurvedTables(Design):
    """With `observed`, the tables are made for that real sample's statistics and nothing is simulated."""

    def __init__(
        self,
        model: CurvedModel,
        laws: dict[str, SampleLaw],
        cell: Cell,
        options: Options,
        observed: Array | None = None,
    ) -> None:
        super().__init__(cell, options)
        self.model = model
        self.laws = laws
        self.simulated = observed is None
        functions = model.functions(laws, cell.values, signed=options.ancillary == "signed_lr")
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
                f"{model.interest} = {cell.theta:g} is over 1e12 standard errors from 0, which double precision "
                "cannot resolve. Measure it from a nearer origin."
            )
        typical = vector(self.truth, layout.MEAN).copy() if observed is None else observed
        self.curve = tabulate(functions, model.branches, model.sign, typical, cell.theta)
        self.atlas = chart(self.curve, self.truth if self.simulated and cell.given is None else None)
        raw = sum(law.size for law in laws.values() if law.needs_data(law.free))
        self.segment = power_of_two(MOST_NUMBERS / 8 / raw, 1024) if raw else 4096
        self.batch = power_of_two(MOST_NUMBERS / (raw + 1), 32768)
        # These are built on first use, once per design.
        self._reach = cache(lambda rivals: tabulate_reach(self.curve, rivals))
        self.densities = cache(lambda name: Densities(self.curve, name, *self._reach(name != "pstar")))
        self.thresholds = cache(self._threshold_table)
        self._quantiles = cache(self._quantile_table)
        self.given_law = cache(lambda name: self.law(name, cell.given or 0.0))
        if self.simulated:
            self._require_identified(typical)
        if cell.given is not None:
            self.given_law("exact")

    def _require_identified(self, mean: Array) -> None:
        functions = self.curve.functions
        maxima = np.full((1, 16), np.nan)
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
        law = self.densities(name).law
        only = self._only_a()
        cells = 4 if only is None else 32
        return InverseTable(lambda a: law(a, self.natural, cells).threshold_row(), _P_VALUE_TOLERANCE, only)

    def _quantile_table(self, name: str) -> InverseTable:
        law = self.densities(name).law
        return InverseTable(lambda a: law(a, self.natural, 8, 1e-6).quantile_row(), _CDF_TOLERANCE, self._only_a())

    def estimate_cdf(self, density: str, estimate: Array, ancillary: Array) -> Array:
        if self.cell.given is None:
            return self._quantiles(density)(ancillary, estimate)
        return self.given_law(density).cdf(estimate)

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

    def expand(self, drawn: Arrays, replications: range) -> Arrays:
        """Raw data that have the drawn statistics."""
        data = {}
        start = 0
        for name, law in self.laws.items():
            columns = drawn["statistics"][:, start : start + law.free.number]
            start += law.free.number
            if not self.simulated:
                data[name] = drawn[f"data of {name}"]
            elif law.needs_data(law.free):
                data[name] = np.exp(drawn[f"logs of {name}"])
            else:
                segment = power_of_two(MOST_NUMBERS / law.size, DATA_SEGMENT)
                data[name] = law.expand(columns, self.streams.draw(f"data of {name}", replications, segment, law.noise))
        return data
