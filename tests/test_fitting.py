"""The ascent and the search on plain functions, whose maxima are known in closed form."""

from typing import NamedTuple

import numpy as np
import pytest

from covercube.fitting.ascent import ascend, new_ascent
from covercube.fitting.candidates import spread_candidates, value_grid
from covercube.fitting.maxima import no_maxima
from covercube.fitting.search import maximise, new_search
from covercube.fitting.status import Status
from covercube.numerics.compiling import helper, kernel

FREE = np.array([[-np.inf, np.inf], [-np.inf, np.inf]])
ROSENBROCK, RIDGE, TWO_MODES = range(3)


@helper
def terms(kind, x, y):
    """Two residuals, each with its two slopes and its second derivatives xx and xy."""
    if kind == ROSENBROCK:
        return (10 * (y - x * x), -20 * x, 10.0, -20.0, 0.0), (1 - x, -1.0, 0.0, 0.0, 0.0)
    if kind == RIDGE:
        return (1e3 * (x * y - 6), 1e3 * y, 1e3 * x, 0.0, 1e3), (x - 2, 1.0, 0.0, 0.0, 0.0)
    return (x * x - 4, 2 * x, 0.0, 2.0, 0.0), (y - x, -1.0, 1.0, 0.0, 0.0)


class Squares(NamedTuple):
    """tilt × x, less half the sum of two squared residuals. `point` is the last that was evaluated."""

    kind: int
    tilt: float
    point: np.ndarray

    def evaluate(self, theta):
        self.point[0], self.point[1] = theta[0], theta[1]
        first, second = terms(self.kind, theta[0], theta[1])
        return self.tilt * theta[0] - (first[0] ** 2 + second[0] ** 2) / 2

    def metric(self, free, out):
        first, second = terms(self.kind, self.point[0], self.point[1])
        for a in free:
            for b in free:
                out[a, b] = first[1 + a] * first[1 + b] + second[1 + a] * second[1 + b]

    def differentiate(self, theta, gradient, information):
        first, second = terms(self.kind, theta[0], theta[1])
        for a in range(2):
            gradient[a] = -first[0] * first[1 + a] - second[0] * second[1 + a]
            for b in range(2):
                bend = first[3 + a + b] if a + b < 2 else 0.0
                information[a, b] = first[1 + a] * first[1 + b] + second[1 + a] * second[1 + b] + first[0] * bend
        gradient[0] += self.tilt


@kernel
def run_ascent(objective, ascent, theta):
    return ascend(objective, ascent, theta)


@kernel
def run_search(objective, search, found):
    maximise(objective, search, found, 0)


def climbed(kind, start, bounds=FREE, ridge=()):
    theta = np.array(start, float)
    level, status = run_ascent(Squares(kind, 0.0, np.zeros(2)), new_ascent(bounds, [0, 1], list(ridge)), theta)
    return theta, level, status


@pytest.mark.parametrize("start", [(-1.2, 1), (0, 5), (30, -30)])
def test_rosenbrock_has_its_top_at_one_one(start):
    theta, level, status = climbed(ROSENBROCK, start)
    assert theta == pytest.approx([1, 1], abs=1e-7) and level == pytest.approx(0, abs=1e-14) and status == Status.OK


def test_narrow_curved_ridge_is_followed_by_refitting_its_linear_parameter():
    theta, _, status = climbed(RIDGE, (40, 0.15), ridge=[1])
    assert theta == pytest.approx([2, 3], abs=1e-6) and status == Status.OK


def test_maximum_beyond_a_bound_is_reported_as_on_it():
    theta, level, status = climbed(ROSENBROCK, (0, 0), bounds=np.array([[-1, 0.5], [-np.inf, np.inf]]))
    assert (
        theta == pytest.approx([0.5, 0.25], abs=1e-8) and level == pytest.approx(-0.125) and status == Status.BOUNDARY
    )


@pytest.mark.parametrize("tilt", [0.1, -0.1])
def test_search_keeps_the_higher_of_two_modes_and_records_both(tilt):
    candidates = np.array([[-3.0, -3], [0.1, 0], [3, 3]])
    search = new_search(new_ascent(FREE, [0, 1], []), 0, candidates, np.array([[1], [0], [1]]), most_ascents=3)
    found = no_maxima(1, 2)
    run_search(Squares(TWO_MODES, tilt, np.zeros(2)), search, found)
    low, _, high = np.sort(np.roots([2, 0, -8, -tilt]))
    assert found.parameters[0, 0] == pytest.approx(high if tilt > 0 else low)
    assert np.sort(found.modes[0])[:2] == pytest.approx([low, high])


def test_search_leaves_a_parameter_that_is_not_free():
    search = new_search(new_ascent(FREE, [1], []), 0, np.array([[3.0, 0]]), np.zeros((1, 0)), most_ascents=1)
    found = no_maxima(1, 2)
    run_search(Squares(ROSENBROCK, 0.0, np.zeros(2)), search, found)
    assert found.parameters[0] == pytest.approx([3, 9]) and found.loglik[0] == pytest.approx(-2)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e20])
def test_candidates_for_a_rate_cover_its_shapes_in_any_units(unit):
    x = np.linspace(0, 1, 9) * unit
    rates = value_grid(0, np.inf, x[None], np.ones(9))
    candidates, _ = spread_candidates(lambda values: np.exp(-values * x), [rates], np.ones(1))
    for rate in (0.3, 3, 30):
        assert np.linalg.norm(np.exp(-candidates * x) - np.exp(-rate * x / unit), axis=1).min() < 0.2
