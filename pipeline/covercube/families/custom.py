"""A model that no family describes: the user's own simulator, and optionally an estimator."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from covercube.errors import InputError
from covercube.families.base import Cell, Design, Family, Options, Samples
from covercube.methods.base import Fit, Method, Rows, Scan, Test
from covercube.methods.plugin import GROUP, Caller
from covercube.numerics.arrays import Array, Arrays

_STEPS = np.concatenate([np.geomspace(1e-6, 1e-2, 4, endpoint=False), np.geomspace(1e-2, 100, 24), [1e3, 1e5, 1e9]])
_AROUND = np.concatenate([-_STEPS[::-1], [0], _STEPS])


class CustomFamily(Family):
    """The functions are None until their files have been run."""

    name = "custom"
    interest = "theta"
    ancillaries = ("none",)
    default_methods = ()
    chunk = 1024

    def __init__(
        self,
        table: Mapping[str, Any],
        simulate: Callable[..., Any] | None,
        estimate: Callable[..., Any] | None,
    ) -> None:
        self.table, self.simulate, self.estimate = table, simulate, estimate
        arguments = list(inspect.signature(simulate).parameters.values()) if simulate else []
        if simulate and (not arguments or arguments[0].name in ("theta", "n")):
            raise InputError("[model] simulate takes a random generator first, as in def simulate(rng, theta, n).")
        self._takes_all = not simulate or any(one.kind is one.VAR_KEYWORD for one in arguments)
        self._arguments = {
            one.name: one for one in arguments[1:] if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)
        }

    @property
    def symbols(self) -> dict[str, str]:
        return {
            name: "[model] simulate"
            for name, one in self._arguments.items()
            if one.default is one.empty and name != "theta"
        }

    def takes(self, name: str) -> bool:
        """A method may read any setting, so none is known to be unused."""
        return True

    def doubts(self, cell: Cell) -> list[str]:
        unused = [name for name in cell.values if name != "n" and name not in self.arguments(cell)]
        return [
            f'The simulator does not take "{name}". Only a method can use it, as sample.settings.' for name in unused
        ]

    def arguments(self, cell: Cell) -> dict[str, float]:
        values = {**cell.values, "theta": cell.theta, "n": cell.n}
        return {name: value for name, value in values.items() if self._takes_all or name in self._arguments}

    def check(self, cell: Cell) -> None:
        """Only the simulator knows which values it allows."""

    def refusal(self, need: str, cell: Cell) -> str | None:
        if need == "sets" and "estimate" in self.table:
            return None
        return None if need == "none" else "a user's own simulator has no likelihood. Give your own method instead"

    def design(self, cell: Cell, options: Options) -> Design:
        return _CustomDesign(self, cell, options)


class _CustomDesign(Design):
    segment, batch = 1, GROUP

    def __init__(self, family: CustomFamily, cell: Cell, options: Options) -> None:
        super().__init__(cell, options)
        self.family = family

    def simulate(self, replications: range, purpose: str = "samples") -> Samples:
        rewind, arguments, simulate = (
            self.streams.by_replication(purpose),
            self.family.arguments(self.cell),
            self.family.simulate,
        )
        assert simulate is not None
        data = np.empty(len(replications), object)
        for row, replication in enumerate(replications):
            try:
                data[row] = simulate(rewind(replication), **arguments)
            except Exception as error:
                # Leaving the sample out would bias the coverage.
                raise InputError(
                    f"[model] simulate raised {type(error).__name__}: {error} (theta = {self.cell.theta:g}, "
                    f"n = {self.cell.n}, replication {replication}). Mend the function or the grid."
                ) from error
        return self.fit({"data": data}, replications)

    def fit(self, drawn: Arrays, replications: range) -> Samples:
        return _CustomSamples(self, drawn["data"], replications)


class _CustomSamples(Samples):
    def __init__(self, design: _CustomDesign, data: Array, replications: range) -> None:
        self.design, self._data, self.replications = design, data, replications
        self.estimate, self.ancillary = np.full(len(data), np.nan), np.zeros(len(data))
        self.status = np.zeros(len(data), np.int8)
        if design.family.estimate:
            caller = Caller("estimate", design.family.estimate, is_method=False)
            self.estimate = caller.call(self, design.cell.theta, np.arange(len(data)), [np.nan]).numbers
            self.notes = caller.notes

    @property
    def estimates(self) -> Arrays:
        return {"theta": self.estimate}

    def data(self, rows: slice) -> Any:
        return self._data[rows]

    def wald(self, kind: str) -> tuple[Array, Array]:
        return self.estimate, np.full(len(self.estimate), np.nan)

    def test(self, values: Array | float, rows: Rows = slice(None)) -> Test:
        return _CustomTest(self, values, rows)

    def survey(self, method: Method, alpha: float) -> tuple[Fit, Scan]:
        """Without a standard error, a set is sought at every order of magnitude around the estimate."""
        rows = np.flatnonzero(np.isfinite(self.estimate))
        scale = np.abs(self.estimate[rows]) + abs(self.design.cell.theta)
        values = self.estimate[rows, None] + np.where(scale > 0, scale, 1)[:, None] * _AROUND
        ends = np.full(values.size, np.inf)
        return self, Scan(np.repeat(rows, len(_AROUND)), values.ravel(), -ends, ends)


class _CustomTest(Test):
    """There is no likelihood, and the domain is known only as where the user's method answers."""

    no_answer = 0.0

    @property
    def root(self) -> Array:
        return np.full(len(self.offset), np.nan)

    @property
    def departure(self) -> Array:
        return self.root
