"""Moreira's (2003) conditional likelihood-ratio test.

With x = Q_S - λ₁, y = x + Q_T = λ₂ and G_j the χ²(j) upper tail, the p-value is
G₁(x) + 2√x ∫ φ(√x cos θ) G_{k-1}(y sin²θ) sin θ dθ over (0, π/2).
"""

import math
from functools import cache

import numpy as np
from scipy.special import chdtri

from covercube.methods.base import Evidence, Method, Pieces
from covercube.methods.capabilities import ONE_COEFFICIENT, InstrumentFit, InstrumentTest
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import kernel
from covercube.numerics.tails import chi_tail, table_end, tail_at

# Quadrature covers only the angles at which G_{k-1} is further than this from 0 and from 1.
_NEGLIGIBLE = 1e-13
_NODES = 28


@kernel
def _integrate(
    chi: Array, gaussian: Array, band: Array, rule: Array, x: Array, y: Array, integral: Array, edge: Array
) -> None:
    """Fill `integral` by Gauss-Legendre quadrature in tan(θ/2), which needs no trigonometric function.

    `chi` is the table of G_{k-1}, and `band` the range of √y sin θ over which that is neither 0 nor 1. `edge` gets
    √x cos θ at the band's start. `gaussian` is the table of exp(-x²/2), which is quicker than the function.
    """
    for index in range(len(x)):
        root = math.sqrt(x[index])
        radius = math.sqrt(y[index])
        first, last = min(band[0] / radius, 1.0), min(band[1] / radius, 1.0)
        cosine = math.sqrt(1.0 - first * first)
        start = first / (1.0 + cosine)
        width = last / (1.0 + math.sqrt(1.0 - last * last)) - start
        total = 0.0
        for node in range(_NODES):
            tangent = start + width * rule[0, node]
            scale = 2.0 / (1.0 + tangent * tangent)
            sine = tangent * scale
            if radius * sine < table_end(chi):
                along = root * abs(scale - 1.0)
                density = tail_at(gaussian, along) if along < table_end(gaussian) else math.exp(-0.5 * along * along)
                total += rule[1, node] * scale * sine * density * tail_at(chi, radius * sine)
        integral[index] = math.sqrt(2.0 / math.pi) * root * width * total
        edge[index] = root * cosine


@cache
def _rule() -> Array:
    """Return Gauss-Legendre's nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    return np.array([(nodes + 1) / 2, weights / 2])


def conditional_tail(x: Array, y: Array, instruments: int) -> Array:
    """Return the p-value at each x and y. Up to the band's start G_{k-1} is 1, and the integral has a closed form."""
    if instruments == 1:
        return chi_tail(1)(np.sqrt(x))
    band = np.sqrt(chdtri(instruments - 1, np.array([1 - _NEGLIGIBLE, _NEGLIGIBLE])))
    integral, edge = np.empty((2, len(x)))
    _integrate(
        chi_tail(instruments - 1).coefficients,
        chi_tail(2).coefficients,
        band,
        _rule(),
        np.array(x),
        np.array(y),
        integral,
        edge,
    )
    return np.asarray(np.minimum(integral + chi_tail(1)(edge), 1))


def answer(test: InstrumentTest) -> Evidence:
    p_value = conditional_tail(test.excess, test.fit.roots[1][test.rows], test.fit.spare_instruments)
    return Evidence.of(p_value, test.offset, test.status)


def solve(fit: InstrumentFit, alpha: float) -> Pieces:
    """Solve for the critical value of x, which lies between the quantiles of χ²(1) and χ²(k)."""
    from scipy.optimize.elementwise import find_root

    instruments = fit.spare_instruments
    bracket = (chdtri(1, alpha) / 2, 2 * chdtri(instruments, alpha))
    found = find_root(lambda x, y: conditional_tail(x, y, instruments) - alpha, bracket, args=(fit.roots[1],))
    return fit.below(fit.roots[0] + np.nan_to_num(found.x, nan=np.inf))


CLR = Method("clr", "Moreira's conditional likelihood ratio", ONE_COEFFICIENT, answer, solve, preference=3)
