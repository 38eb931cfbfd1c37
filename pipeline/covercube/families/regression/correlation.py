"""AR(1) and MA(1) errors, in time linear in n.

Both are undone by one recursion, z_t = α_t u_t + β_t u_{t-1} + γ_t z_{t-1}, which is z = W u for W the
inverse of the lower Cholesky factor. Row t of a filter holds α, β and γ, each with two derivatives in ρ.
"""

import math

from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper, kernel

SIGNATURES = {"ar1": ("rho",), "ma1": ("ma",)}
INDEPENDENT, AR1, MA1 = 0, 1, 2
CODES = {"": INDEPENDENT, "ar1": AR1, "ma1": MA1}
# The columns of a filter. β is linear in ρ, so it has no second derivative.
ALPHA, ALPHA_SLOPE, ALPHA_SECOND = 0, 1, 2
BETA, BETA_SLOPE = 3, 4
GAMMA, GAMMA_SLOPE, GAMMA_SECOND = 5, 6, 7
FILTER_WIDTH = 8


@helper
def set_filter(kind: int, rho: float, rows: Array) -> tuple[float, float, float]:
    """Fill the filter. Returns log det W and its two derivatives; NaN unless |ρ| is allowed."""
    if kind == AR1:
        first = math.sqrt(1 - rho * rho)
        rows[0, ALPHA] = first
        rows[0, ALPHA_SLOPE] = -rho / first
        rows[0, ALPHA_SECOND] = -1 / first**3
        for t in range(1, len(rows)):
            rows[t, ALPHA] = 1.0
            rows[t, BETA] = -rho
            rows[t, BETA_SLOPE] = -1.0
        return math.log(first), -rho / first**2, -(1 + rho * rho) / first**4
    # A digit after a name counts its derivatives in ρ.
    # The innovation variance is d = 1 + ρ² - e², with e = ρ α_{t-1}; α = d^(-1/2) and γ = -e α.
    product = 1.0 if abs(rho) <= 1 else math.nan
    slope = 0.0
    second = 0.0
    a0 = a1 = a2 = 0.0
    for t in range(len(rows)):
        e0, e1, e2 = rho * a0, a0 + rho * a1, 2 * a1 + rho * a2
        d0 = 1 + rho * rho - e0 * e0
        d1, d2 = 2 * (rho - e0 * e1) / d0, 2 * (1 - e1 * e1 - e0 * e2) / d0
        a0 = 1 / math.sqrt(d0)
        a1, a2 = -0.5 * a0 * d1, a0 * (0.75 * d1 * d1 - 0.5 * d2)
        rows[t, ALPHA] = a0
        rows[t, ALPHA_SLOPE] = a1
        rows[t, ALPHA_SECOND] = a2
        rows[t, GAMMA] = -e0 * a0
        rows[t, GAMMA_SLOPE] = -(e1 * a0 + e0 * a1)
        rows[t, GAMMA_SECOND] = -(e2 * a0 + 2 * e1 * a1 + e0 * a2)
        product = product * d0
        slope = slope - 0.5 * d1
        second = second - 0.5 * (d2 - d1 * d1)
    return -0.5 * math.log(product), slope, second


@helper
def whiten(rows: Array, u: Array, z: Array, slope: Array, second: Array) -> None:
    """Compute z = W u, with its two derivatives in ρ."""
    before = z0 = z1 = z2 = 0.0
    for t in range(len(u)):
        row = rows[t]
        now = u[t]
        z2 = row[ALPHA_SECOND] * now + row[GAMMA_SECOND] * z0 + 2 * row[GAMMA_SLOPE] * z1 + row[GAMMA] * z2
        z1 = row[ALPHA_SLOPE] * now + row[BETA_SLOPE] * before + row[GAMMA_SLOPE] * z0 + row[GAMMA] * z1
        z0 = row[ALPHA] * now + row[BETA] * before + row[GAMMA] * z0
        z[t] = z0
        slope[t] = z1
        second[t] = z2
        before = now


@helper
def transposed(rows: Array, score: Array, out: Array) -> None:
    """Compute out = W' score."""
    later = beta = gamma = 0.0
    for t in range(len(score) - 1, -1, -1):
        now = score[t] + gamma * later
        out[t] = rows[t, ALPHA] * now + beta * later
        later = now
        beta = rows[t, BETA]
        gamma = rows[t, GAMMA]


@helper
def colour(rows: Array, z: Array, u: Array) -> None:
    """Compute u = W⁻¹ z. The two may be the same array."""
    z_before = u_before = 0.0
    for t in range(len(z)):
        now = z[t]
        u_before = (now - rows[t, BETA] * u_before - rows[t, GAMMA] * z_before) / rows[t, ALPHA]
        u[t] = u_before
        z_before = now


@kernel
def colour_all(kind: int, rho: float, rows: Array, errors: Array) -> None:
    """Give each row of independent errors this correlation, in place."""
    set_filter(kind, rho, rows)
    for series in errors:
        colour(rows, series, series)
