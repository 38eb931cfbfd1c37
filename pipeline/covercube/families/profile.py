"""Samples of a model with nuisance parameters, judged by their profile likelihood."""

import threading
from abc import abstractmethod
from collections.abc import Collection, Iterator
from functools import cached_property

import numpy as np
from tqdm import tqdm

from covercube.families.base import Samples, nuisance_key
from covercube.families.continuation import ProfilePath
from covercube.fitting.maxima import Maxima
from covercube.fitting.status import Status
from covercube.methods.base import Method, Rows, Scan
from covercube.methods.capabilities import ExpectedInformationFit, ResamplingTest, ScoreTest, ThirdOrderTest
from covercube.methods.likelihood_root import R
from covercube.numerics.arrays import Array, Arrays

# A constrained maximum that is this much above the full one shows that the search has missed a mode.
_HIGHER = 1e-9
# Within this many standard errors of the estimate, at least, the corrections to r are interpolated.
LEAST_WINDOW = 0.01
# A set is sought at these multiples of the standard error: closely at first, then without end.
_OUTWARD = np.concatenate([np.arange(0.25, 5, 0.25), 5 * 1.2 ** np.arange(14), 64 * 4.0 ** np.arange(10)])
_ROUGHLY_OUTWARD = np.concatenate([[1, 2, 3], 4.5 * 2.0 ** np.arange(4), 64 * 32.0 ** np.arange(4)])
# A profile with one mode is followed in these stages, until the p-value is this share of the level.
_STAGES = ((1.0, 2.0, 3.0, 4.5), (6.0, 8.0), (11.0, 16.0, 24.0, 40.0), (64.0, 256.0, 1e3), (4e3, 3e4, 1e6, 2e7))
_FAR_BELOW = 1e-2
# A mode within this many standard errors of the estimate is the estimate's own.
_SAME_MODE = 0.1
# A test of more values than this for each sample is a scan. That of real data is fitted in parts of this size.
_FEW_VALUES = 12
# Two maxima tie if their log likelihoods agree to this.
_TIED = 1e-7


class ProfiledSamples(Samples, ExpectedInformationFit):
    """`bounds` are those of the interest parameter."""

    bounds: tuple[float, float]
    maxima: Maxima
    # The standard errors by the "observed" and the "expected" information.
    errors: dict[str, Array]
    # In standard errors.
    window: Array
    # The worst status of a constrained maximum at which the model can still be simulated.
    usable_status = Status.OK
    # The last scan's rows and values, with its maxima.
    _scanned: tuple[bytes, Maxima] | None = None
    # For real data whose likelihood may have several modes: the profile, as far as it is known.
    _continuation: ProfilePath | None = None
    is_followed = False

    def fit_all(self, value: float) -> None:
        """`value` is tested at once, since its constrained maximum is one more start for the full one."""
        self.value = value
        everyone = np.arange(len(self.replications))
        self.maxima = self.maximise(everyone)
        self.describe()
        if not np.isnan(value):
            self.at_value = self.constrain(everyone, np.full(len(everyone), value))
            self.improve(everyone, self.at_value)

    @abstractmethod
    def maximise(self, rows: Array, hints: Array | None = None) -> Maxima:
        """Each row of `hints` is one more start."""

    @abstractmethod
    def constrain(self, rows: Array, values: Array) -> Maxima:
        """The maxima with the interest parameter held at these values."""

    def ascend(self, values: Array | None, starts: Array) -> Maxima:
        """For the first sample, the maximum that each start leads to, with no search. `values` hold the interest."""
        raise NotImplementedError

    @abstractmethod
    def describe(self) -> None:
        """Set the estimate, its errors, the status, the ancillary and the window from `maxima`."""

    @abstractmethod
    def determinants(self, rows: Array, constrained: Maxima) -> Array:
        """Q up to its sign."""

    @abstractmethod
    def score_roots(self, rows: Array, constrained: Maxima) -> Array: ...

    @abstractmethod
    def resample(self, row: int, theta: Array, value: float) -> "ProfiledSamples":
        """Samples drawn at θ, from the same random numbers whatever θ, so that the p-value function is steady."""

    def profile(self, rows: Array, values: Array) -> Maxima:
        """As `constrain`. Most methods scan the same values for their sets, so the last scan is kept."""
        if len(values) <= _FEW_VALUES * len(self.replications):
            return self._followed(values, self.constrain(rows, values))
        key = rows.tobytes() + values.tobytes()
        if self._scanned is None or self._scanned[0] != key:
            constrain = self._constrain_in_sight if len(self.replications) == 1 else self.constrain
            self._scanned = (key, self._followed(values, constrain(rows, values)))
        return self._scanned[1]

    def _followed(self, values: Array, found: Maxima) -> Maxima:
        if self.is_followed:
            self._continuation = self._continuation or ProfilePath(self.last_interest, self.maxima, self.ascend)
            self._continuation.improve(values, found)
        return found

    @property
    def last_interest(self) -> float:
        """The interest of the first sample where its ascent stopped, which is finite even if the estimate is not."""
        return float(self.estimate[0])

    def _constrain_in_sight(self, rows: Array, values: Array) -> Maxima:
        """With a bar of progress, if it takes long. A worker's threads stay silent."""
        is_silent = threading.current_thread() is not threading.main_thread()
        layout = "Fitting the profile likelihood: {percentage:3.0f}%, {remaining} left"
        starts = range(0, len(values), _FEW_VALUES)
        parts = [
            self.constrain(rows[start : start + _FEW_VALUES], values[start : start + _FEW_VALUES])
            for start in tqdm(starts, disable=is_silent, delay=2, mininterval=1, leave=False, bar_format=layout)
        ]
        return Maxima(*map(np.concatenate, zip(*parts, strict=True)))

    def improve(self, rows: Array, constrained: Maxima) -> None:
        """Search again from each constrained maximum that is higher than the full one."""
        higher = (constrained.level > self.maxima.level[rows] + _HIGHER) & (constrained.status != Status.FAILED)
        if higher.any():
            self._move_to(rows[higher], self.maximise(rows[higher], constrained.parameters[higher]))

    def _move_to(self, rows: Array, maxima: Maxima) -> None:
        self.maxima.put(rows, maxima)
        self._scanned = self._continuation = None
        self.describe()

    @abstractmethod
    def named(self, theta: Array) -> Arrays:
        """The model's parameters, from the search's, which lie along the last axis."""

    def constrained_points(self, values: list[float]) -> dict[float, dict[str, float]]:
        if not values:
            return {}
        found = self.test(np.array(values), np.zeros(len(values), int)).constrained
        is_usable = (found.status <= max(self.status[0], self.usable_status)) & np.isfinite(found.level)
        named = self.named(found.parameters)
        return {
            values[row]: {name: float(one[row]) for name, one in named.items()} for row in np.flatnonzero(is_usable)
        }

    def nuisance_table(self, thetas: list[float], names: Collection[str]) -> dict[str, list[float]]:
        """A study's [nuisance]. A model with these values is like the data, whatever the origin of a covariate."""
        points = self.constrained_points(thetas)
        table = {nuisance_key(name): [point[name] for point in points.values()] for name in names}
        return {"theta": list(points), **table} if points else {}

    def search_further(self, nonlinear: Collection[int]) -> None:
        """For real data whose likelihood may have several modes. From here on the profile is followed.

        `nonlinear` are the places of the unbounded parameters that are no coefficients of a linear form.
        """
        self.is_followed = self.status[0] != Status.FAILED
        self._improve_along_profile()
        for place in nonlinear if self.status[0] == Status.OK else ():
            self._prefer_positive(place)

    def _prefer_positive(self, place: int) -> None:
        """A width that the model only squares fits as well with either sign. Take the positive, and note the other."""
        mirrored = self.maxima.parameters[:1].copy()
        mirrored[0, place] *= -1
        twin = self.ascend(None, mirrored.copy())
        is_tie = twin.status[0] == Status.OK and abs(twin.level[0] - self.maxima.level[0]) < _TIED
        if is_tie and np.sign(twin.parameters[0, place]) == np.sign(mirrored[0, place]):
            modes = np.unique(np.append(twin.modes[0], self.maxima.modes[0]))[: twin.modes.shape[1]]
            self._move_to(np.zeros(1, int), twin if mirrored[0, place] > 0 else self.maxima.take(slice(1)))
            self.maxima.modes[0] = np.append(modes, np.full(len(twin.modes[0]) - len(modes), np.nan))

    def _improve_along_profile(self) -> None:
        """The profile may reveal a higher mode."""
        scan = self.survey(R, 0.05)[1]
        if len(scan.rows):
            profile = self.test(scan.values, scan.rows).constrained
            self.improve(scan.rows[:1], profile.take(np.array([profile.level.argmax()])))

    @property
    def domain(self) -> list[list[float]]:
        return [list(self.bounds)]

    def test(self, values: Array | float, rows: Rows = slice(None)) -> "ProfileTest":
        return ProfileTest(self, values, rows)

    def wald(self) -> tuple[Array, Array]:
        return self.estimate, self.errors["observed"]

    @property
    def expected_error(self) -> Array:
        return self.errors["expected"]

    def outward(self, centre: Array, error: Array, multiples: Array) -> Array:
        """A row of values for each sample, at these multiples of its error. Steps shrink toward a finite edge."""
        to_edge = np.where(multiples < 0, centre[:, None] - self.bounds[0], self.bounds[1] - centre[:, None])
        reach = error[:, None] * np.abs(multiples)
        squeezed = -to_edge * np.expm1(-np.minimum(reach / to_edge, 20))
        return np.asarray(centre[:, None] + np.sign(multiples) * np.where(np.isfinite(to_edge), squeezed, reach))

    def everywhere(self, method: Method, centre: Array, error: Array, modes: Array, starts: Array) -> Array:
        """Values over the whole domain, around the other modes, and among the search's `starts`."""
        lower, upper = self.bounds
        multiples = _ROUGHLY_OUTWARD if method.resamples else _OUTWARD
        parts = [centre[:, None], self.outward(centre, error, np.concatenate([-multiples, multiples]))]
        modes = np.where(np.abs(modes - centre[:, None]) > _SAME_MODE * error[:, None], modes, np.nan)
        steps = (0,) if method.resamples else (-4, -2, -1, 0, 1, 2, 4)
        parts += [modes + step * error[:, None] for step in steps]
        # The way back from an edge lies among the values that the search starts from.
        others = np.append(np.unique(starts), np.linspace(lower, upper, 18) if np.isfinite(upper - lower) else [])
        most = 4 if method.resamples else 60
        stride = len(others) // most + 1
        parts.append(np.tile(others[::stride], (len(centre), 1)))
        return np.where(np.isfinite(centre[:, None]), np.concatenate(parts, axis=1), np.nan)

    def until_rejected(self, method: Method, alpha: float, centre: Array, error: Array) -> Array:
        """Values to each side, as far out as r or the method may accept one. The profile must have one mode."""
        parts = [centre[:, None]]
        for sign in (-1, 1):
            is_open = np.isfinite(centre + error)
            for stage in _STAGES:
                values = np.where(is_open[:, None], self.outward(centre, error, sign * np.array(stage)), np.nan)
                parts.append(values)
                if not len(rows := np.flatnonzero(is_open)):
                    break
                test = self.test(values[rows, -1], rows)
                p_value = R.answer(test).p_value
                if not method.resamples:
                    answer = method.answer(test)
                    # On the wrong side, the method's set still lies ahead.
                    p_value = np.fmax(p_value, np.where(answer.side == sign, 1.0, answer.p_value))
                is_open[rows] = p_value > _FAR_BELOW * alpha
        return np.concatenate(parts, axis=1)

    def scan(self, values: Array) -> Scan:
        """Of a row of values for each sample, those inside the domain."""
        lower, upper = self.bounds
        rows, columns = np.nonzero((values > lower) & (values < upper))
        return Scan(rows, values[rows, columns], np.full(len(rows), lower), np.full(len(rows), upper))


class ProfileTest(ThirdOrderTest, ScoreTest, ResamplingTest):
    fit: ProfiledSamples

    @cached_property
    def _indices(self) -> Array:
        return np.arange(len(self.fit.replications))[self.rows]

    @cached_property
    def constrained(self) -> Maxima:
        if np.ndim(self.values) == 0 and self.values == self.fit.value:
            return self.fit.at_value.take(self.rows)
        return self.fit.profile(self._indices, self.values * np.ones(len(self._indices)))

    @cached_property
    def status(self) -> Array:
        return np.maximum(self.fit.status[self.rows], self.constrained.status)

    @cached_property
    def root(self) -> Array:
        drop = np.maximum(self.fit.maxima.level[self.rows] - self.constrained.level, 0)
        return np.where(self.status == Status.FAILED, np.nan, np.copysign(np.sqrt(2 * drop), self.offset))

    @cached_property
    def _determinants(self) -> Array:
        return self.fit.determinants(self._indices, self.constrained)

    @property
    def departure(self) -> Array:
        return np.copysign(self._determinants, self.root)

    @property
    def regime(self) -> Array:
        return np.asarray(self._determinants * self.root > 0)

    @property
    def window(self) -> Array:
        return np.asarray(self.fit.window[self.rows] * self.fit.errors["observed"][self.rows])

    @property
    def small_root(self) -> Array:
        return np.asarray(2 * self.fit.window[self.rows])

    @cached_property
    def score_root(self) -> Array:
        roots = self.fit.score_roots(self._indices, self.constrained)
        return np.where(np.isinf(roots), self.root, roots)

    @property
    def score_status(self) -> Array:
        return self.constrained.status

    def resampled_roots(self) -> Iterator[Array]:
        values = np.broadcast_to(self.values, self._indices.shape).tolist()
        for row, theta, value, status in zip(
            self._indices, self.constrained.parameters, values, self.status, strict=True
        ):
            if status == Status.FAILED:
                yield np.empty(0)
            elif np.isnan(theta).any():
                # The data are impossible at this value, so no resample is as extreme.
                yield np.zeros(self.fit.design.options.bootstrap_size)
            else:
                yield self.fit.resample(row, theta, value).test(value).root
