"""Starting values that need no help from the user and do not depend on the units of the data.

A nonlinear parameter is one that least squares cannot place. It may have any magnitude, but the *shape* that it gives
to the model, which is a vector of its scaled fitted values, is bounded. Values of all magnitudes are tried, and
a few with evenly spread shapes are kept.
"""

import math
from collections.abc import Callable

import numpy as np

from covercube.numerics.arrays import Array

# For each row of values of the nonlinear parameters, a row that describes the model; NaN where it is absurd.
Shape = Callable[[Array], Array]

# Eight values to a power of ten, over the range that the parameters of data in any usual units can have.
_MAGNITUDES = 10 ** np.arange(-15, 15.01, 0.125)
# Data further than this many powers of ten from 1 add magnitudes near their own size, and near its inverse.
_ORDINARY_DECADES = 11
_NEARBY = 10 ** np.arange(-5, 5.01, 0.125)
_ORDINARY_VALUES = (0.01, 0.1, 1, -1, 10)
# A candidate is kept if its shape is this far from the others, and changes this much at the next value.
_DISTINCT = 0.05
_RESPONSIVE = 1e-3
# A step of _NUDGE of the way to the next candidate must still change the shape by over _LAST_DIGITS. Otherwise the
# formula has lost its digits, as (1 + x)^b - 1 has for b = 1e-15, and an ascent would fit rounding errors.
_NUDGE = 1e-7
_LAST_DIGITS = 1e-13
# Shapes further apart than this can have a mode between them. A lone parameter gets candidates until none are.
_UNRELATED = 0.7
_LONGEST_GRID = 3000
# With several parameters: how many combinations are tried at first, near ordinary values, and in each later round.
_RANDOM_TRIALS = 1500
_ORDINARY_TRIALS = 200
_MUTATIONS = 1200
_LATER_ROUNDS = 4
_CANDIDATES_OF_ONE = 40
_CANDIDATES_OF_SEVERAL = 240
_MOST_ASCENTS = 12
# A shape is judged on this many observations of a sample.
SHAPE_ROWS = 48


def ascents_for(nonlinear_count: int) -> int:
    """Return how many candidates to ascend from, with this many nonlinear parameters."""
    return min(1 + 3 * nonlinear_count, _MOST_ASCENTS)


def plain_value(lower: float, upper: float) -> float:
    """Return an unremarkable value between the bounds."""
    if math.isfinite(upper - lower):
        return (lower + upper) / 2
    if math.isfinite(lower):
        return lower + 1
    return upper - 1 if math.isfinite(upper) else 0.0


def value_grid(lower: float, upper: float, covariates: Array, response: Array) -> Array:
    """List values to try for one parameter: of every magnitude, and the covariates' own for a change point."""
    places = np.quantile(covariates, np.linspace(0.03, 0.97, 12), axis=1).ravel()
    magnitudes = _MAGNITUDES
    for size in np.abs([*covariates, response]).max(axis=1):
        if size > 0 and abs(math.log10(size)) > _ORDINARY_DECADES:
            magnitudes = np.concatenate([magnitudes, size * _NEARBY, _NEARBY / size])
    parts = [magnitudes, -magnitudes, places, np.log(places[places > 0])]
    if math.isfinite(upper - lower):
        parts.append(lower + (upper - lower) / (1 + np.exp(-np.linspace(-6, 6, 41))))
    elif math.isfinite(lower):
        parts.append(lower + magnitudes)
    elif math.isfinite(upper):
        parts.append(upper - magnitudes)
    values = np.unique(np.concatenate(parts))
    return np.asarray(values[(values > lower) & (values < upper)])


def spread_candidates(shape: Shape, grids: list[Array], known: Array) -> tuple[Array, Array]:
    """Choose candidates with evenly spread shapes, and find each one's neighbours. The `known` values come last."""
    generator = np.random.default_rng(0)
    if len(grids) == 1:
        grids = [_resolved(shape, grids[0])]
    # A trial holds, for each parameter, a position on its grid.
    trials, shapes = _keep_distinct(shape, grids, _first_trials(generator, grids, known))
    if len(grids) > 1:
        for _ in range(_LATER_ROUNDS):
            if len(trials):
                mutations = _mutations(generator, grids, trials)
                trials, shapes = _keep_distinct(shape, grids, np.concatenate([trials, mutations]))
    if not len(trials):
        return known[None], np.zeros((1, 0), int)
    distances = np.array([np.linalg.norm(shapes - one, axis=1) for one in shapes])
    neighbours = np.argsort(distances, axis=1)[:, 1 : 2 * len(grids) + 1]
    # The known values are their own neighbours, so they always count as a peak.
    own_neighbours = np.full(neighbours.shape[1], len(trials))
    return np.vstack([_values(grids, trials), known]), np.vstack([neighbours, own_neighbours])


def _resolved(shape: Shape, values: Array) -> Array:
    """Refine a grid where the shape jumps, as it does for a frequency, and cut the grid where it still does."""

    def jumps() -> Array:
        return np.asarray(np.linalg.norm(np.diff(shape(values[:, None]), axis=0), axis=1) > _UNRELATED)

    for _ in range(10):
        middles = ((values[1:] + values[:-1]) / 2)[jumps()]
        most_added = max(_LONGEST_GRID - len(values), 0) // 2
        middles = middles[np.argsort(np.abs(middles))][:most_added]
        if not len(middles):
            break
        values = np.unique(np.concatenate([values, middles]))
    left = jumps()
    is_isolated = np.append(left, False) & np.append(False, left)
    return np.asarray(values[~is_isolated])


def _lengths(grids: list[Array]) -> Array:
    return np.array([len(one) for one in grids])


def _values(grids: list[Array], trials: Array) -> Array:
    """Turn positions on the grids into the parameters' values."""
    return np.column_stack([one[positions] for one, positions in zip(grids, trials.T, strict=True)])


def _first_trials(generator: np.random.Generator, grids: list[Array], known: Array) -> Array:
    """Try a lone parameter over its whole grid, and several at random: anywhere, and near ordinary values."""
    if len(grids) == 1:
        return np.arange(len(grids[0]))[:, None]
    anywhere = generator.integers(_lengths(grids), size=(_RANDOM_TRIALS, len(grids)))
    ordinary = [
        generator.choice([np.abs(one - value).argmin() for value in (*_ORDINARY_VALUES, own)], _ORDINARY_TRIALS)
        for one, own in zip(grids, known, strict=True)
    ]
    return np.concatenate([anywhere, np.column_stack(ordinary)])


def _mutations(generator: np.random.Generator, grids: list[Array], trials: Array) -> Array:
    """Make new trials from these, with at most one parameter drawn anew, and the others nudged."""
    count = len(grids)
    parents = trials[generator.integers(len(trials), size=_MUTATIONS)]
    nudged = parents + generator.integers(-3, 4, (_MUTATIONS, count))
    is_redrawn = generator.integers(-1, count, (_MUTATIONS, 1)) == np.arange(count)
    return np.where(is_redrawn, generator.integers(_lengths(grids), size=(_MUTATIONS, count)), nudged)


def _keep_distinct(shape: Shape, grids: list[Array], trials: Array) -> tuple[Array, Array]:
    """Of the trials at which the most parameters affect the shape, keep some that are far apart, with their shapes."""
    last = _lengths(grids) - 1
    trials = np.unique(trials.clip(0, last), axis=0)
    values = _values(grids, trials)
    shapes = shape(values)
    is_sound = np.isfinite(shapes).all(axis=1)
    if not is_sound.any():
        return trials[:0], shapes[:0]
    responses = []
    for move in np.eye(len(grids), dtype=int):
        following = _values(grids, np.minimum(trials + move, last))
        effect = np.linalg.norm(shape(following) - shapes, axis=1)
        small_effect = np.linalg.norm(shape(values + _NUDGE * (following - values)) - shapes, axis=1)
        responses.append((effect > _RESPONSIVE) & (small_effect > _LAST_DIGITS))
    responsive = np.count_nonzero(responses, axis=0)
    best = np.flatnonzero(is_sound & (responsive == responsive[is_sound].max()))
    kept = best[_farthest_points(shapes[best], is_lone=len(grids) == 1)]
    return trials[kept], shapes[kept]


def _farthest_points(shapes: Array, is_lone: bool) -> list[int]:
    """Choose shapes one by one, each the furthest from all that are chosen (farthest-point sampling)."""
    most = _CANDIDATES_OF_ONE if is_lone else _CANDIDATES_OF_SEVERAL
    shapes = shapes[:, np.ptp(shapes, axis=0) > 1e-9]
    chosen = [int(np.linalg.norm(shapes - np.median(shapes, axis=0), axis=1).argmax())]
    squared_gaps = np.full(len(shapes), np.inf)
    while len(chosen) < most or is_lone:
        squared_gaps = np.minimum(squared_gaps, np.square(shapes - shapes[chosen[-1]]).sum(axis=1))
        enough = _DISTINCT if len(chosen) < most else _UNRELATED
        if squared_gaps.max() < enough**2:
            break
        chosen.append(int(squared_gaps.argmax()))
    return chosen
