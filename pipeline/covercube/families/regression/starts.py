"""Starting values that need no help from the user and do not depend on the units of the data.

An awkward parameter may have any magnitude, but the *shape* that it gives to the mean, the scale and
the correlation is bounded. Values of all magnitudes are tried, and a few with evenly spread shapes are kept.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from covercube.families.regression.error_laws import STUDENT
from covercube.families.regression.inference import shapes_at
from covercube.families.regression.search import Plan
from covercube.families.regression.workspace import COVARIATES, PRECISION, RESIDUAL, SLOPES, Model, new_work
from covercube.numerics.arrays import Array

_MAGNITUDES = 10 ** np.arange(-15, 15.01, 0.125)
# Data further than this many powers of ten from 1 add magnitudes near their own size, and near its inverse.
_ORDINARY_DECADES = 11
_NEARBY = 10 ** np.arange(-5, 5.01, 0.125)
# A candidate is kept if its shape is this far from the others, and changes this much at the next value.
_DISTINCT, _RESPONSIVE = 0.05, 1e-3
# The scales of a candidate lie within this many powers of e of their typical size.
_SCALE_RANGE = 9.0
_MOST_ROWS = 48
# Shapes further apart than this can have a mode between them. A lone parameter gets candidates until none are.
_UNRELATED, _MOST_CANDIDATES = 0.7, 3000


class Roles(NamedTuple):
    linear: list[int]
    multiplier: int
    is_power: bool


def plan_search(model: Model, roles: Roles, response: Array, covariates: Array, guess: Array, fixed: bool) -> Plan:
    """A plan for samples like this one. `guess` holds known values and NaN; `fixed` holds the interest one."""
    size = len(model.bounds)
    free = [index for index in range(size) if not (fixed and index == model.interest)]
    linear = [index for index in free if index in roles.linear]
    multiplier = roles.multiplier if roles.multiplier in free else -1
    awkward = [index for index in free if index not in (*linear, multiplier)]
    base = np.array([_plain_value(*bounds) for bounds in model.bounds])
    base[linear] = 0.0
    if fixed and not np.isnan(guess[model.interest]):
        base[model.interest] = guess[model.interest]
    candidates, neighbours = base[None], np.zeros((1, 0), int)
    if awkward:
        ladders = [_ladder(lower, upper, covariates, response) for lower, upper in model.bounds[awkward]]
        shape = _shape_function(model, base, awkward, linear, multiplier >= 0, response, covariates)
        values, neighbours = _spread(shape, ladders, guess[awkward], base[awkward])
        candidates = np.tile(base, (len(values), 1))
        candidates[:, awkward] = values
    unimodal = not awkward and multiplier >= 0 and _has_one_mode(model, linear, multiplier, roles, len(response))
    heavy = model.errors == STUDENT and bool(linear) and not unimodal
    subsets = (
        _subsets(len(response), len(linear), 16 if model.freedom > 2.5 else 64) if heavy else np.zeros((0, 0), int)
    )
    order = [*linear, *([multiplier] if multiplier >= 0 else []), *awkward]
    return Plan(
        free=np.array(order, np.int64),
        linear=np.array(linear, np.int64),
        ridge=np.array(linear if awkward else [], np.int64),
        multiplier=multiplier,
        is_power=roles.is_power,
        candidates=np.ascontiguousarray(candidates),
        neighbours=np.ascontiguousarray(neighbours, np.int64),
        subsets=np.ascontiguousarray(subsets, np.int64),
        ascents=max(min(1 + 3 * len(awkward), 12), (2 if model.freedom > 2.5 else 8) * heavy),
        starts=np.zeros((max(len(candidates), len(subsets)), size + 2)),
    )


def _has_one_mode(model: Model, linear: list[int], multiplier: int, roles: Roles, n: int) -> bool:
    """With a linear mean, a free scale and n ≤ ν + 1 Student errors, every stationary point is a maximum.

    There the s = z² / (ν + z²) sum to n / (ν + 1) ≤ 1, so only one term of the likelihood can be convex, s > 1/2.
    In (β/σ, 1/σ) the score equations and the Cauchy-Schwarz inequality bound its curvature by that of the rest.
    """
    natural = [0.0 if roles.is_power else -math.inf, math.inf]
    unbounded = np.isinf(model.bounds[linear]).all() and model.bounds[multiplier].tolist() == natural
    return bool(unbounded and n <= model.freedom + 1)


def _plain_value(lower: float, upper: float) -> float:
    if math.isfinite(upper - lower):
        return (lower + upper) / 2
    return lower + 1 if math.isfinite(lower) else upper - 1 if math.isfinite(upper) else 0.0


def _ladder(lower: float, upper: float, covariates: Array, response: Array) -> Array:
    """Values of every magnitude, and the covariates' own, which suit a parameter that marks a place."""
    places = np.quantile(covariates, np.linspace(0.03, 0.97, 12), axis=1).ravel()
    magnitudes = _MAGNITUDES
    for size in np.abs([*covariates, response]).max(axis=1):
        if size > 0 and abs(math.log10(size)) > _ORDINARY_DECADES:
            magnitudes = np.concatenate([magnitudes, size * _NEARBY, _NEARBY / size])
    parts = [magnitudes, -magnitudes, places, np.log(places[places > 0])]
    if math.isfinite(upper - lower):
        parts.append(lower + (upper - lower) / (1 + np.exp(-np.linspace(-6, 6, 41))))
    elif math.isfinite(lower) or math.isfinite(upper):
        parts.append(lower + magnitudes if math.isfinite(lower) else upper - magnitudes)
    values = np.unique(np.concatenate(parts))
    return np.asarray(values[(values > lower) & (values < upper)])


def _shape_function(
    model: Model,
    base: Array,
    awkward: list[int],
    linear: list[int],
    scaled: bool,
    response: Array,
    covariates: Array,
) -> Callable[[Array], Array]:
    # At evenly spaced rows, different frequencies would look alike.
    inner = np.random.default_rng(0).permutation(len(response))[:_MOST_ROWS]
    rows = np.union1d(inner, [0, len(response) - 1])
    work, size = new_work(model, len(covariates), len(rows)), len(base)
    work.data[COVARIATES:] = covariates[:, rows]
    typical = float(np.sqrt(np.mean(response**2))) or 1.0
    spread = float(np.std(response)) or typical

    def shape(values: Array) -> Array:
        thetas = np.zeros((len(values), size + 2))
        thetas[:, :size], thetas[:, awkward] = base, values
        terms, totals = (
            np.empty((len(values), SLOPES + size, len(rows))),
            np.empty((len(values), len(work.totals))),
        )
        shapes_at(model, work, thetas, terms, totals)
        log_scale, means = -np.log(terms[:, PRECISION]), terms / terms[:, PRECISION, None]
        log_scale -= log_scale.mean(axis=1, keepdims=True) if scaled else np.log(spread)
        # With a response of 0 the residual is minus the part of the mean that no linear parameter multiplies.
        offset = means[:, RESIDUAL] / typical
        parts = [np.arcsinh(offset) / np.sqrt(len(rows)), 0.4 * np.arcsinh(log_scale) / np.sqrt(len(rows))]
        parts.append(0.3 * np.arctanh(0.98 * totals[:, size + 1, None]))
        basis: list[Array] = []
        for index in linear:
            column = means[:, SLOPES + index] / np.abs(means[:, SLOPES + index]).max(axis=1, keepdims=True)
            for other in basis:
                column = column - other * (other * column).sum(axis=1, keepdims=True)
            length = np.linalg.norm(column, axis=1, keepdims=True)
            basis.append(column / np.where(length > 1e-7, length, np.nan))
        shapes = np.concatenate(parts + basis, axis=1)
        wild = (np.abs(log_scale).max(axis=1) > _SCALE_RANGE * (1 if scaled else 2)) | (
            np.abs(offset).max(axis=1) > 1e3
        )
        shapes[wild | (np.abs(totals[:, size + 1]) >= 1) | ~np.isfinite(terms).all(axis=(1, 2))] = np.nan
        return shapes

    return shape


def _resolved(shape: Callable[[Array], Array], ladder: Array) -> Array:
    """The ladder with values added where the shape jumps, as with a frequency, and cut where it still does."""
    for _ in range(10):
        jumps = np.linalg.norm(np.diff(shape(ladder[:, None]), axis=0), axis=1) > _UNRELATED
        middles = ((ladder[1:] + ladder[:-1]) / 2)[jumps]
        middles = middles[np.argsort(np.abs(middles))][: max(_MOST_CANDIDATES - len(ladder), 0) // 2]
        if not len(middles):
            break
        ladder = np.unique(np.concatenate([ladder, middles]))
    jumps = np.linalg.norm(np.diff(shape(ladder[:, None]), axis=0), axis=1) > _UNRELATED
    return np.asarray(ladder[~(np.append(jumps, False) & np.append(False, jumps))])


def _spread(shape: Callable[[Array], Array], ladders: list[Array], guess: Array, plain: Array) -> tuple[Array, Array]:
    """Candidates with evenly spread shapes, and each one's nearest neighbours among them."""
    ladders = [_resolved(shape, ladders[0])] if len(ladders) == 1 else ladders
    count, sizes = len(ladders), np.array([len(ladder) for ladder in ladders])
    generator, most = np.random.default_rng(0), 40 if count == 1 else 240

    def values(steps: Array) -> Array:
        return np.column_stack([ladder[column] for ladder, column in zip(ladders, steps.T, strict=True)])

    def responsiveness(steps: Array, shapes: Array) -> Array:
        moved = [np.minimum(steps + move, sizes - 1) for move in np.eye(count, dtype=int)]
        return np.array([np.linalg.norm(shape(values(other)) - shapes, axis=1) > _RESPONSIVE for other in moved]).sum(
            axis=0
        )

    known = np.where(np.isnan(guess), plain, guess)
    ordinary = [
        [np.abs(ladder - value).argmin() for value in (0.01, 0.1, 1, -1, 10, one)]
        for ladder, one in zip(ladders, known, strict=True)
    ]
    steps = np.arange(sizes[0])[:, None] if count == 1 else generator.integers(sizes, size=(1500, count))
    steps = np.concatenate([steps, np.column_stack([generator.choice(row, 200) for row in ordinary])])
    for round_ in range(1 if count == 1 else 5):
        if round_:
            # Change one parameter at random, and nudge the others.
            children = steps[generator.integers(len(steps), size=1200)] + generator.integers(-3, 4, (1200, count))
            redrawn = generator.integers(-1, count, (1200, 1)) == np.arange(count)
            steps = np.concatenate([steps, np.where(redrawn, generator.integers(sizes, size=(1200, count)), children)])
        steps = np.unique(steps.clip(0, sizes - 1), axis=0)
        shapes = shape(values(steps))
        ranks = np.where(np.isfinite(shapes).all(axis=1), responsiveness(steps, shapes), -1)
        if ranks.max() < 0:
            return known[None], np.zeros((1, 0), int)
        steps, shapes = steps[ranks == ranks.max()], shapes[ranks == ranks.max()]
        kept = _farthest_points(shapes, most, count == 1)
        steps, shapes = steps[kept], shapes[kept]
    distances = np.array([np.linalg.norm(shapes - one, axis=1) for one in shapes])
    neighbours = np.argsort(distances, axis=1)[:, 1 : 2 * count + 1]
    # The known values are their own neighbours, so they always count as a peak.
    return np.vstack([values(steps), known]), np.vstack([neighbours, np.full(neighbours.shape[1], len(steps))])


def _farthest_points(shapes: Array, most: int, thorough: bool) -> list[int]:
    shapes = shapes[:, np.ptp(shapes, axis=0) > 1e-9]
    chosen = [int(np.linalg.norm(shapes - np.median(shapes, axis=0), axis=1).argmax())]
    gaps = np.full(len(shapes), np.inf)
    while len(chosen) < most or thorough:
        gaps = np.minimum(gaps, np.square(shapes - shapes[chosen[-1]]).sum(axis=1))
        if gaps.max() < (_DISTINCT if len(chosen) < most else _UNRELATED) ** 2:
            break
        chosen.append(int(gaps.argmax()))
    return chosen


def _subsets(n: int, size: int, most: int) -> Array:
    if math.comb(n, size) <= most:
        return np.array(list(itertools.combinations(range(n), size)))
    generator = np.random.default_rng(0)
    return np.array([generator.choice(n, size, replace=False) for _ in range(most)])
