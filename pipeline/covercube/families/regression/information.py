"""The expected information of a regression.

The score is Σ S(z_t) M_t + (S(z_t) z_t + 1) B_t, where B_t is fixed and M_t is known before time t. Without
correlation M = -∂mean / scale and B = -∂log scale.
"""

from typing import NamedTuple

import numpy as np

from covercube.distributions.base import Moments
from covercube.families.regression.correlation import ALPHA, ALPHA_SLOPE, BETA, BETA_SLOPE, GAMMA, GAMMA_SLOPE, whiten
from covercube.families.regression.likelihood import WhitenedLikelihood
from covercube.families.regression.workspace import Terms, Whitening
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper
from covercube.numerics.linear import dot
from covercube.numerics.records import record

# The state of the recursion is u, z, and then the random part of M for each parameter.
_U, _Z, _FIRST_PARAMETER = 0, 1, 2


@record
class InformationWorkspace(NamedTuple):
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


def new_information_workspace(size: int, n: int) -> InformationWorkspace:
    state = _FIRST_PARAMETER + size
    return InformationWorkspace(
        location=np.zeros((size, n)),
        scale=np.zeros((size, n)),
        covariance=np.zeros((state, state)),
        half_updated=np.zeros((state, state)),
        **{name: np.zeros(state) for name in ("mean", "from_u", "from_z", "from_itself", "from_error")},
    )


@helper
def fisher_information(
    likelihood: WhitenedLikelihood, moments: Moments, work: InformationWorkspace, out: Array
) -> None:
    """Fill in the expected information at the point that was standardised last, for errors with these moments."""
    terms = likelihood.terms
    location = work.location
    scale = work.scale
    for a in range(len(out)):
        for i in range(len(terms.residual)):
            scale[a, i] = -terms.log_scale_slopes[a, i]
            location[a, i] = terms.residual_slopes[a, i] - terms.residual[i] * scale[a, i]
        for b in range(len(out)):
            out[a, b] = 0.0
    if likelihood.correlation:
        _add_memory(terms, likelihood.whitening, moments, work, out)
    for a in range(len(out)):
        for b in range(a + 1):
            total = moments.location * (out[a, b] + dot(location[a], location[b]))
            total += moments.scale * dot(scale[a], scale[b])
            if moments.mixed:
                total += moments.mixed * (dot(location[a], scale[b]) + dot(location[b], scale[a]))
            out[a, b] = out[b, a] = total


@helper
def _add_memory(terms: Terms, whitening: Whitening, moments: Moments, work: InformationWorkspace, out: Array) -> None:
    """Turn `work.location` into E M and `work.scale` into B, and add Σ Cov(M_t) to `out`.

    The state is linear in its last value and the new error, so its mean and covariance follow a recursion.
    """
    for a in range(len(work.mean)):
        work.mean[a] = 0.0
        for b in range(len(work.mean)):
            work.covariance[a, b] = 0.0
    for location in work.location:
        whiten(whitening.filter, location, location, whitening.unused, whitening.unused)
    for t in range(len(whitening.filter)):
        _set_transition(terms, whitening.filter[t], t, work)
        _advance_mean(moments, t, work)
        _advance_covariance(moments, work, out)


@helper
def _set_transition(terms: Terms, step: Array, t: int, work: InformationWorkspace) -> None:
    """Set how the state moves at time t, from z_t = α u_t + β u_{t-1} + γ z_{t-1} and its derivatives."""
    work.from_u[_U] = -step[BETA] / step[ALPHA]
    work.from_z[_U] = -step[GAMMA] / step[ALPHA]
    work.from_error[_U] = 1 / step[ALPHA]
    work.from_error[_Z] = 1.0
    for a in range(len(work.scale)):
        place = _FIRST_PARAMETER + a
        rho_slope = terms.rho_slopes[a]
        work.scale[a, t] += rho_slope * step[ALPHA_SLOPE] / step[ALPHA]
        earlier_scale_slope = terms.log_scale_slopes[a, max(t - 1, 0)]
        work.from_u[place] = rho_slope * step[BETA_SLOPE] - step[BETA] * (work.scale[a, t] + earlier_scale_slope)
        work.from_z[place] = rho_slope * step[GAMMA_SLOPE] - step[GAMMA] * work.scale[a, t]
        work.from_itself[place] = step[GAMMA]
        work.from_error[place] = work.scale[a, t]


@helper
def _advance_mean(moments: Moments, t: int, work: InformationWorkspace) -> None:
    """Update the state's mean, and add its part that is known before time t to E M."""
    u_mean, z_mean = work.mean[_U], work.mean[_Z]
    for a in range(len(work.mean)):
        known = work.from_u[a] * u_mean + work.from_z[a] * z_mean + work.from_itself[a] * work.mean[a]
        if a >= _FIRST_PARAMETER:
            work.location[a - _FIRST_PARAMETER, t] += known
        work.mean[a] = known + work.from_error[a] * moments.mean


@helper
def _advance_covariance(moments: Moments, work: InformationWorkspace, out: Array) -> None:
    """Update the state's covariance C to F C F' + Var(z) e e', where F is the transition and e is `from_error`."""
    covariance = work.covariance
    half = work.half_updated
    for a in range(len(covariance)):
        for b in range(len(covariance)):
            half[a, b] = (
                work.from_u[a] * covariance[_U, b]
                + work.from_z[a] * covariance[_Z, b]
                + work.from_itself[a] * covariance[a, b]
            )
    for a in range(len(covariance)):
        for b in range(len(covariance)):
            known = work.from_u[b] * half[a, _U] + work.from_z[b] * half[a, _Z] + work.from_itself[b] * half[a, b]
            covariance[a, b] = known + moments.variance * work.from_error[a] * work.from_error[b]
            if min(a, b) >= _FIRST_PARAMETER:
                out[a - _FIRST_PARAMETER, b - _FIRST_PARAMETER] += known
