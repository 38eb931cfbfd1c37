"""A model that no family describes: the user's own simulator, and optionally an estimator."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from covercube.errors import InputError, shown
from covercube.families.base import Cell, Design, Family, Options, Samples
from covercube.families.needs import Feature, Need
from covercube.families.schema import WHOLE_LINE, require_inside
from covercube.methods.base import Fit, Method, Rows, Scan, Test
from covercube.numerics.arrays import Array, Arrays
from covercube.plugins.call_tracking import current_tracker
from covercube.plugins.calling import Caller
from covercube.plugins.generators import global_seeds
from covercube.plugins.problems import Problem
from covercube.plugins.sample import GROUP, copied

_STEPS = np.concatenate([np.geomspace(1e-6, 1e-2, 4, endpoint=False), np.geomspace(1e-2, 100, 24), [1e3, 1e5, 1e9]])
_AROUND = np.concatenate([-_STEPS[::-1], [0], _STEPS])
_NEAR_EDGE = np.array([1e-9, 1e-6, 1e-3, 0.1, 0.5])


class CustomDesign(Design):
    segment = 1
    batch = GROUP

    def __init__(self, family: "CustomFamily", cell: Cell, options: Options) -> None:
        super().__init__(cell, options)
        self.family = family
        self._arguments = family.arguments(cell)

    @property
    def place(self) -> str:
        values = {
            **({} if np.isnan(self.cell.theta) else {"theta": self.cell.theta}),
            **self.cell.values,
            **self.cell.others,
        }
        return ", ".join(f"{name} = {shown(value):.40}" for name, value in values.items())

    def simulate(self, replications: range, purpose: str = "samples") -> Samples:
        return self.fit({"data": self.data(replications, purpose)}, replications)

    def data(self, replications: range, purpose: str = "samples") -> Array:
        """What the simulator returns for each replication, in an array of objects."""
        rewind = self.streams.by_replication(purpose)
        data = np.empty(len(replications), object)
        mark = current_tracker()
        with mark.inside("the simulator"), global_seeds(self.streams, purpose) as seed:
            for row, replication in enumerate(replications):
                mark.move(replication, replication)
                seed(replication)
                data[row] = self.sample(rewind(replication), replication)
        return data

    def sample(self, generator: np.random.Generator, replication: int) -> Any:
        assert self.family.simulate is not None
        try:
            # A simulator may fill and return the same array every time.
            return copied(self.family.simulate(generator, **self._arguments))
        except Exception as error:
            # Leaving the sample out would bias the coverage.
            raise InputError(
                f"[model] simulate raised {type(error).__name__}: {error} ({self.place}, "
                f"replication {replication}). Mend the function or the grid."
            ) from error

    def doubts(self) -> list[str]:
        """Those of a simulator are found over all the cells of a trial."""
        return []

    def fit(self, drawn: Arrays, replications: range) -> Samples:
        return CustomSamples(self, drawn["data"], replications)


class CustomSamples(Samples):
    def __init__(self, design: CustomDesign, data: Array, replications: range) -> None:
        self.design = design
        self._domain = design.family.domain("theta")
        self._data = data
        self.replications = replications
        self.estimate = np.full(len(data), np.nan)
        self.ancillary = np.zeros(len(data))
        self.status = np.zeros(len(data), np.int8)
        # What the user's estimator raised or warned of.
        self.problems: list[Problem] = []
        if design.family.estimate:
            caller = Caller("estimate", design.family.estimate, is_method=False)
            self.estimate = caller.call(self, design.cell.theta, np.arange(len(data)), [np.nan]).numbers
            self.problems = caller.problems

    @property
    def domain(self) -> list[list[float]]:
        return self._domain

    @property
    def estimates(self) -> Arrays:
        return {"theta": self.estimate}

    def data(self, rows: slice) -> Any:
        return self._data[rows]

    def wald(self) -> tuple[Array, Array]:
        return self.estimate, np.full(len(self.estimate), np.nan)

    def test(self, values: Array | float, rows: Rows = slice(None)) -> Test:
        return _CustomTest(self, values, rows)

    def survey(self, method: Method, alpha: float) -> tuple[Fit, Scan]:
        """Without a standard error, a set is sought at every order of magnitude around the estimate."""
        rows = np.flatnonzero(np.isfinite(self.estimate))
        scale = np.abs(self.estimate[rows]) + abs(np.nan_to_num(self.design.cell.theta))
        values = self.estimate[rows, None] + np.where(scale > 0, scale, 1)[:, None] * _AROUND
        scans = []
        for lower, upper in self.domain:
            # An edge is approached as the estimate is.
            width = np.fmin(np.abs(values[:, -1:] - values[:, :1]) / _STEPS[-1], upper - lower)
            tried = np.hstack([values, lower + width * _NEAR_EDGE, upper - width * _NEAR_EDGE])
            places, columns = np.nonzero((tried > lower) & (tried < upper))
            ones = np.ones(len(places))
            scans.append(Scan(rows[places], tried[places, columns], lower * ones, upper * ones))
        return self, Scan(*map(np.concatenate, zip(*scans, strict=True)))


class _CustomTest(Test):
    """There is no likelihood, and without a `domain` it is known only as where the user's method answers."""

    no_answer = 0.0


class CustomFamily(Family):
    """The functions are None until their files have been run."""

    interest = "theta"
    ancillaries = ("none",)
    default_methods = ()
    samples_class = CustomSamples
    test_class = _CustomTest
    foreign_method = "a user's own simulator has no likelihood. Give your own method instead"
    chunk = 1024
    needs_theta_and_n = False
    has_covariates = False

    def __init__(
        self,
        table: Mapping[str, Any],
        simulate: Callable[..., Any] | None,
        estimate: Callable[..., Any] | None,
    ) -> None:
        self.table = table
        self.simulate = simulate
        self.estimate = estimate
        arguments = list(inspect.signature(simulate).parameters.values()) if simulate else []
        if simulate and (not arguments or arguments[0].name in ("theta", "n")):
            raise InputError("[model] simulate takes a random generator first, as in def simulate(rng, theta, n).")
        self._takes_all = not simulate or any(one.kind is one.VAR_KEYWORD for one in arguments)
        self._arguments = {
            one.name: one for one in arguments[1:] if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)
        }

    @property
    def symbols(self) -> dict[str, str]:
        return {name: "[model] simulate" for name, one in self._arguments.items() if one.default is one.empty}

    def takes(self, name: str) -> bool:
        """A method may read any setting, so none is known to be unused."""
        return True

    def doubts(self, cell: Cell) -> list[str]:
        unused = [name for name in cell.settings if name != "n" and name not in self.arguments(cell)]
        return [
            f'The simulator does not take "{name}". Only a method can use it, as sample.settings.' for name in unused
        ]

    def arguments(self, cell: Cell) -> dict[str, Any]:
        values = cell.settings if np.isnan(cell.theta) else cell.settings | {"theta": cell.theta}
        return {name: value for name, value in values.items() if self._takes_all or name in self._arguments}

    def check(self, cell: Cell) -> None:
        if not np.isnan(cell.theta):
            require_inside("[grid] theta", cell.theta, self.domain(self.interest), self.ends(self.interest, cell))

    def domain(self, name: str) -> list[list[float]]:
        return list(self.table.get("domain", WHOLE_LINE))

    def ends(self, name: str, cell: Cell) -> list[float]:
        """Only the simulator knows whether it allows them."""
        return [end for branch in self.domain(name) for end in branch if np.isfinite(end)]

    def model_refusal(self, need: Need, cell: Cell) -> str | None:
        return self.foreign_method if need is Feature.SETS and "estimate" not in self.table else None

    def design(self, cell: Cell, options: Options) -> Design:
        return CustomDesign(self, cell, options)
