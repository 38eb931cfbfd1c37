"""The expected information of a regression.

The score is Σ S(z_t) M_t + (S(z_t) z_t + 1) B_t, where B_t is fixed and M_t is known before time t. Without
correlation M = -∂mean / scale and B = -∂log scale.
"""

from typing import NamedTuple

import numpy as np

from covercube.distributions.base import Moments
from covercube.families.regression.correlation import ALPHA, ALPHA_SLOPE, BETA, BETA_SLOPE, GAMMA, GAMMA_SLOPE, whiten
from covercube.families.regression.likelihood import Likelihood
from covercube.families.regression.workspace import Terms, Whitening
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper
from covercube.numerics.linear import dot
from covercube.numerics.records import record

# The state of the recursion is u, z, and then the random part of M for each parameter.
_U, _Z, _FIRST_PARAMETER = 0, 1, 2


@record
class Expectation(NamedTuple):
    """The arrays in which the expected information is worked out."""

    # E M and B, by parameter and time.
    location: Array
    scale: Array
    # The state's mean and covariance.
    mean: Array
    covariance: Array
    half_updated: Array
    # How the next state depends on the last u, the last z, its own last value and the new error.
    from_u: Array
    from_z: Array
    from_itself: Array
    from_error: Array


def new_expectation(size: int, n: int) -> Expectation:
    state = _FIRST_PARAMETER + size
    return Expectation(
        location=np.zeros((size, n)),
        scale=np.zeros((size, n)),
        covariance=np.zeros((state, state)),
        half_updated=np.zeros((state, state)),
        **{name: np.zeros(state) for name in ("mean", "from_u", "from_z", "from_itself", "from_error")},
    )


@helper
def expected_information(likelihood: Likelihood, moments: Moments, room: Expectation, out: Array) -> None:
    """At the point that was standardised last."""
    terms = likelihood.terms
    location = room.location
    scale = room.scale
    for a in range(len(out)):
        for i in range(len(terms.residual)):
            scale[a, i] = -terms.log_scale_slopes[a, i]
            location[a, i] = terms.residual_slopes[a, i] - terms.residual[i] * scale[a, i]
        for b in range(len(out)):
            out[a, b] = 0.0
    if likelihood.correlation:
        _add_memory(terms, likelihood.whitening, moments, room, out)
    for a in range(len(out)):
        for b in range(a + 1):
            total = moments.location * (out[a, b] + dot(location[a], location[b]))
            total += moments.scale * dot(scale[a], scale[b])
            if moments.mixed:
                total += moments.mixed * (dot(location[a], scale[b]) + dot(location[b], scale[a]))
            out[a, b] = out[b, a] = total


@helper
def _add_memory(terms: Terms, whitening: Whitening, moments: Moments, room: Expectation, out: Array) -> None:
    """Turn `room.location` into E M and `room.scale` into B, and add Σ Cov(M_t) to `out`.

    The state is linear in its last value and the new error, so its mean and covariance follow a recursion.
    """
    for a in range(len(room.mean)):
        room.mean[a] = 0.0
        for b in range(len(room.mean)):
            room.covariance[a, b] = 0.0
    for location in room.location:
        whiten(whitening.filter, location, location, whitening.discard, whitening.discard)
    for t in range(len(whitening.filter)):
        _set_transition(terms, whitening.filter[t], t, room)
        _advance_mean(moments, t, room)
        _advance_covariance(moments, room, out)


@helper
def _set_transition(terms: Terms, step: Array, t: int, room: Expectation) -> None:
    """From z_t = α u_t + β u_{t-1} + γ z_{t-1} and its derivative in each parameter."""
    room.from_u[_U] = -step[BETA] / step[ALPHA]
    room.from_z[_U] = -step[GAMMA] / step[ALPHA]
    room.from_error[_U] = 1 / step[ALPHA]
    room.from_error[_Z] = 1.0
    for a in range(len(room.scale)):
        place = _FIRST_PARAMETER + a
        rho_slope = terms.rho_slopes[a]
        room.scale[a, t] += rho_slope * step[ALPHA_SLOPE] / step[ALPHA]
        earlier_scale_slope = terms.log_scale_slopes[a, max(t - 1, 0)]
        room.from_u[place] = rho_slope * step[BETA_SLOPE] - step[BETA] * (room.scale[a, t] + earlier_scale_slope)
        room.from_z[place] = rho_slope * step[GAMMA_SLOPE] - step[GAMMA] * room.scale[a, t]
        room.from_itself[place] = step[GAMMA]
        room.from_error[place] = room.scale[a, t]


@helper
def _advance_mean(moments: Moments, t: int, room: Expectation) -> None:
    u_mean, z_mean = room.mean[_U], room.mean[_Z]
    for a in range(len(room.mean)):
        known = room.from_u[a] * u_mean + room.from_z[a] * z_mean + room.from_itself[a] * room.mean[a]
        if a >= _FIRST_PARAMETER:
            room.location[a - _FIRST_PARAMETER, t] += known
        room.mean[a] = known + room.from_error[a] * moments.mean


@helper
def _advance_covariance(moments: Moments, room: Expectation, out: Array) -> None:
    """C becomes F C F' + Var(z) e e', where F is the transition and e is `from_error`."""
    covariance = room.covariance
    half = room.half_updated
    for a in range(len(covariance)):
        for b in range(len(covariance)):
            half[a, b] = (
                room.from_u[a] * covariance[_U, b]
                + room.from_z[a] * covariance[_Z, b]
                + room.from_itself[a] * covariance[a, b]
            )
    for a in range(len(covariance)):
        for b in range(len(covariance)):
            known = room.from_u[b] * half[a, _U] + room.from_z[b] * half[a, _Z] + room.from_itself[b] * half[a, b]
            covariance[a, b] = known + moments.variance * room.from_error[a] * room.from_error[b]
            if min(a, b) >= _FIRST_PARAMETER:
                out[a - _FIRST_PARAMETER, b - _FIRST_PARAMETER] += known
