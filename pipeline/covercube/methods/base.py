"""What a method is, and what it may ask of a fitted batch of samples."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from covercube.fitting.status import Status
from covercube.numerics.arrays import Array
from covercube.numerics.tails import chi_tail

Rows = Array | slice


class Evidence(NamedTuple):
    """A method's verdict on each sample. The p-value is NaN exactly where the status is FAILED."""

    p_value: Array
    side: Array
    status: Array

    @classmethod
    def of(cls, p_value: Array, direction: Array, status: Array) -> "Evidence":
        # The sign of the direction, and 0 for NaN.
        side = np.subtract(direction > 0, direction < 0, dtype=np.int8)
        if (failed := np.isnan(p_value)).any():
            return cls(p_value, np.where(failed, np.int8(0), side), np.where(failed, np.int8(Status.FAILED), status))
        return cls(p_value, side, status)


def with_fallback(status: Array, undefined: Array) -> Array:
    """The statuses, raised to FALLBACK where an adjustment is undefined."""
    if not undefined.any():
        return status
    return np.where(undefined, np.maximum(status, np.int8(Status.FALLBACK)), status)


class Pieces(NamedTuple):
    """The intervals of a batch of confidence sets, sorted. `rows` says whose each one is."""

    rows: Array
    lower: Array
    upper: Array

    @classmethod
    def gather(cls, *parts: "Pieces") -> "Pieces":
        rows, lower, upper = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        order = np.lexsort((lower, rows))
        return cls(rows[order], lower[order], upper[order])


class Scan(NamedTuple):
    """Values at which to try each sample, with the ends of the branch of the domain that holds each."""

    rows: Array
    values: Array
    floor: Array
    ceiling: Array


class Studentised(NamedTuple):
    """An estimate and its standard error for each sample, with the degrees of freedom of their ratio."""

    estimate: Array
    error: Array
    freedom: Array | float


class Robustness(IntEnum):
    """What a method allows for, beyond the model."""

    NONE = 0
    VARIANCES = 1
    # Unequal variances too, and the clusters if the model names any.
    CLUSTERS = 2


class Fit(ABC):
    """A batch of samples with their maximum-likelihood fits. Arrays have one entry per sample."""

    estimate: Array
    status: Array

    @abstractmethod
    def test(self, values: Array | float, rows: Rows = slice(None)) -> "Test":
        """The evidence of the samples `rows` against `values` of the interest parameter."""

    @abstractmethod
    def wald(self, kind: str) -> tuple[Array, Array]:
        """An estimate and its standard error, from the "observed" or "expected" information, or "tsls"."""

    @abstractmethod
    def survey(self, method: "Method", alpha: float) -> tuple["Fit", Scan]:
        """Values that reach every piece of the method's sets, and this fit made ready to test among them."""

    @property
    def sliver(self) -> Array:
        """The width below which a piece or a hole beside a zero of Q is not reported."""
        return np.asarray(1e-3 * np.fmin(self.wald("expected")[1], self.wald("observed")[1]))

    def within(self, root: float) -> Pieces | None:
        """The sets {|r| ≤ root}, where they have a closed form."""
        return None

    def solve(self, method: "Method", alpha: float) -> Pieces | None:
        """The method's sets, where they have a closed form."""
        return method.solve(self, alpha) if method.solve else None


class Test(ABC):
    """Some samples of a fit, each set against a value of the interest parameter."""

    dimension = 1
    # The p-value that stands for no answer when a user's method is inverted. NaN leaves that value out.
    no_answer = np.nan

    def __init__(self, fit: Any, values: Array | float, rows: Rows) -> None:
        self.fit = fit
        self.values = values
        self.rows = rows

    @cached_property
    def offset(self) -> Array:
        """The estimate minus the value under test."""
        return np.asarray(self.fit.estimate[self.rows] - self.values)

    @property
    def status(self) -> Array:
        """Whether the maxima behind `root` are regular."""
        return np.asarray(self.fit.status[self.rows])

    @property
    @abstractmethod
    def root(self) -> Array:
        """r, the signed root of the likelihood-ratio statistic."""

    @property
    @abstractmethod
    def departure(self) -> Array:
        """Q, the companion of r in the third-order formulas. NaN where it is undefined."""

    @property
    def window(self) -> Array | float:
        """How far from the estimate the third-order corrections are lost to rounding."""
        return 0.0

    @property
    def small_root(self) -> Array | float:
        """On a flat likelihood the window is wide. Where |r| is above this, nothing is lost to rounding in it."""
        return 0.02

    @property
    def regime(self) -> Array:
        """A label that changes where Q passes through zero."""
        return np.asarray(self.departure * self.root > 0)

    def tail(self, root: Array) -> Array:
        """P(χ² > root²), with as many degrees of freedom as there are tested parameters."""
        return chi_tail(self.dimension)(root)

    def wald_root(self, kind: str) -> Array:
        estimate, error = self.fit.wald(kind)
        gap = estimate[self.rows] - self.values
        root = np.asarray(gap / error[self.rows])
        if (is_point := error[self.rows] == 0).any():
            # A set of one point holds that point.
            root[is_point & (gap == 0)] = 0.0
        return root


@dataclass(frozen=True)
class Method:
    """An interval method. `need` names what a model must offer for it."""

    name: str
    summary: str
    need: str
    answer: Callable[[Any], Evidence]
    solve: Callable[[Any, float], Pieces | None] | None = None
    has_set: bool = True
    # The p-value swings through its whole range beside each zero of Q.
    erratic: bool = False
    # It adjusts r, which stands in where the adjustment is undefined.
    falls_back: bool = False
    # Its set can have pieces where the likelihood is low but flat.
    strays: bool = False
    # Each p-value comes from `bootstrap_size` samples. That makes a step function, so sets are rough.
    resamples: bool = False
    # It maximises the likelihood of each of those samples, which is slow.
    refits: bool = False
    # It may take an integral for each sample, which is slow too.
    integrates: bool = False
    # Among equally robust methods that hold in an audit, the highest has the strongest theory.
    preference: int = 0
    robustness: Robustness = Robustness.NONE
    # For a method that has a standard error of its own.
    studentise: Callable[[Any], Studentised] | None = None
    # For a method of Wald's kind, what it asks `Fit.wald` for.
    wald_kind: str | None = None
    # Whether its sets lie around the maximum-likelihood estimate.
    has_model_estimate: bool = True
    # For real data, the estimate around which its set lies, if that is another and it has no standard error.
    centre: Callable[[Any], float] | None = None

    def estimates(self, fit: Fit) -> tuple[Array, Array]:
        """Its estimate and its standard error, each NaN where it has none."""
        if self.studentise:
            return self.studentise(fit)[:2]
        if self.wald_kind:
            return fit.wald(self.wald_kind)
        nothing = np.full(len(fit.estimate), np.nan)
        estimate = fit.estimate if self.has_model_estimate else nothing
        return estimate, nothing
