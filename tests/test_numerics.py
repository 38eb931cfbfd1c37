"""The fast numerical routines against SciPy and NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from covercube.methods.clr import conditional_tail
from covercube.numerics import elementary
from covercube.numerics.compiling import kernel
from covercube.numerics.interpolation import Interpolant
from covercube.numerics.inverse_table import PROBABILITIES, InverseTable
from covercube.numerics.tails import chi_tail, f_tail


@given(st.integers(1, 60), st.integers(2, 5000))
def test_tabulated_tails_match_scipy(first, second):
    roots = np.linspace(0, 25, 997)
    np.testing.assert_allclose(chi_tail(first)(roots), stats.chi2.sf(roots**2, first), rtol=1e-6, atol=1e-300)
    np.testing.assert_allclose(
        f_tail(first, second)(roots), stats.f.sf(roots**2 / first, first, second), rtol=1e-6, atol=1e-300
    )


@given(st.lists(st.integers(-50, 50), min_size=2, max_size=40).filter(lambda knots: len(set(knots)) > 1))
def test_interpolant_matches_numpy_with_repeated_knots(knots):
    knots = np.sinh(np.sort(knots) / 4)
    heights, values = (
        np.arange(len(knots), dtype=float),
        np.concatenate([np.sinh(np.linspace(-13, 13, 300)), knots, [np.nan]]),
    )
    np.testing.assert_allclose(Interpolant(knots, heights)(values), np.interp(values, knots, heights), atol=1e-9)


def test_inverse_table_recovers_a_known_family_of_laws():
    table = InverseTable(lambda a: stats.norm.ppf(PROBABILITIES.clip(1e-10, 1 - 1e-12), np.sin(a), 1 + a * a), 1e-5)
    a, z = np.random.default_rng(0).standard_normal((2, 20_000))
    assert np.abs(table(a, np.sin(a) + (1 + a * a) * z) - stats.norm.cdf(z)).mean() < 5e-6


@given(st.floats(0.01, 60), st.floats(0, 500), st.integers(2, 40))
def test_conditional_tail_matches_adaptive_quadrature(x, strength, k):
    def given_first(z):
        return 2 * stats.norm.pdf(z) * stats.chi2.sf((x + strength) * (1 - z * z / x), k - 1)

    expected = stats.chi2.sf(x, 1) + integrate.quad(given_first, 0, np.sqrt(x), epsabs=1e-11, limit=200)[0]
    assert conditional_tail(np.array([x]), np.array([x + strength]), k)[0] == pytest.approx(expected, abs=1e-7)


@kernel
def _exp_and_log(x, out):
    for i in range(len(x)):
        out[0, i] = elementary.exp(x[i])
        out[1, i] = elementary.log(x[i])


@np.errstate(all="ignore")
def test_exp_and_log_match_numpy_to_the_last_digits_and_at_every_edge():
    generator = np.random.default_rng(0)
    edges = [0, -0.0, 1, -1, np.inf, -np.inf, np.nan, 5e-324, 1.7976931348623157e308, 709.78, 709.79, -745.1, -745.2]
    sizes = 10 ** generator.uniform(-323, 308, 20_000)
    x = np.concatenate([edges, generator.uniform(-750, 712, 20_000), sizes, -sizes, 1 + np.minimum(sizes, 0.5)])
    out = np.empty((2, len(x)))
    _exp_and_log(x, out)
    np.testing.assert_allclose(out, [np.exp(x), np.log(x)], rtol=5e-16, atol=1e-323)
