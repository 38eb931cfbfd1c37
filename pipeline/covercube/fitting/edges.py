"""Tell which parameters of an irregular maximum lie on an edge of their domain, and where they are heading."""

import numpy as np

from covercube.fitting.maxima import Maxima
from covercube.fitting.status import Status
from covercube.numerics.arrays import Array

# A parameter has not settled if its last move was this share of its size, and this share of its unit.
_MOVING = 1e-4
_ROUNDING = 1e-6
# The stretched coordinate of a bounded parameter has no units, so its moves are judged by their own size.
_MOVING_IF_BOUNDED = 1e-3
# Within this share of a bound, the arithmetic has run out.
_TOUCHING = 1e-12
_TOUCHING_ZERO = 1e-99


def stretched(theta: Array, bounds: Array) -> Array:
    """Apply `bounds.stretch` to arrays. The bounds lie along the last axis of `bounds`."""
    lower, upper = bounds[..., 0], bounds[..., 1]
    ratio = np.where(np.isfinite(lower), theta - lower, 1) / np.where(np.isfinite(upper), upper - theta, 1)
    return np.where(np.isinf(lower) & np.isinf(upper), theta, np.log(ratio))


def unstretched(w: Array, bounds: Array) -> Array:
    """Undo `stretched`."""
    lower, upper = bounds[..., 0], bounds[..., 1]
    between = lower + (upper - lower) / (1 + np.exp(-w))
    if_upper = np.where(np.isfinite(lower), between, upper - np.exp(-w))
    return np.where(np.isfinite(upper), if_upper, np.where(np.isfinite(lower), lower + np.exp(w), w))


def inward(theta: Array, bounds: Array) -> Array:
    """Move the point just inside any bound that it lies on, so that an ascent can start there."""
    margin = np.maximum(_TOUCHING / 10 * np.abs(np.nan_to_num(bounds, posinf=0, neginf=0)), _TOUCHING_ZERO / 10)
    return np.asarray(np.clip(theta, bounds[:, 0] + margin[:, 0], bounds[:, 1] - margin[:, 1]))


def touching(theta: Array, bounds: Array) -> Array:
    """Return -1 for a parameter that is at its lower bound but for rounding, 1 at its upper bound, and else 0."""
    near = np.abs(theta[..., None] - bounds) < np.maximum(_TOUCHING * np.abs(bounds), _TOUCHING_ZERO)
    return np.where(near[..., 0], -1.0, np.where(near[..., 1], 1.0, 0.0))


def diverging(theta: Array, moves: Array, bounds: Array, units: Array | float = 0.0) -> Array:
    """Return the last move of each parameter that diverges, toward a bound or to infinity, and 0 for the others.

    `units` are the sizes of ordinary standard errors. Without them, an estimate of exactly 0 can seem to move.
    """
    least = np.where(
        np.isfinite(bounds).any(axis=1), _MOVING_IF_BOUNDED, np.maximum(_MOVING * np.abs(theta), _ROUNDING * units)
    )
    return np.where(np.abs(moves) > least, moves, touching(theta, bounds))


def divergence_of(found: Maxima, bounds: Array, units: Array | float = 0.0) -> Array:
    """Apply `diverging` to each irregular maximum. A parameter diverges if it still moves when l has settled."""
    out = np.zeros(found.moves.shape)
    if len(rows := np.flatnonzero(found.status == Status.BOUNDARY)):
        out[rows] = diverging(found.parameters[rows], found.moves[rows], bounds, units)
    return out


def limits(theta: Array, divergence: Array, bounds: Array) -> Array:
    """Return the point with each diverging parameter at the edge that it is heading for."""
    return np.where(divergence > 0, bounds[:, 1], np.where(divergence < 0, bounds[:, 0], theta))
