"""Logarithms of the upper tails of the gamma, beta and Student laws, for generated code.

Their derivatives in a shape have no closed form, and are taken by differences on five points.
"""

import math

from covercube.numerics.compiling import helper, inlined
from covercube.numerics.special import expit, log_complement, log_expit, log_pnorm, stirling

_PRECISION = 1e-16
_MOST_TERMS = 100_000
_TINY = 1e-300
# The step, as a share of the distance over which a tail changes. It leaves errors near 1e-11 and 1e-9.
_STEP = 3e-3
# The weights at -2, -1, 0, 1 and 2 steps, for the derivatives of order 0, 1 and 2.
_STENCILS = (
    (0.0, 0.0, 1.0, 0.0, 0.0),
    (1 / 12, -2 / 3, 0.0, 2 / 3, -1 / 12),
    (-1 / 12, 4 / 3, -5 / 2, 4 / 3, -1 / 12),
)
# Past this many degrees of freedom, Fisher's expansion of Student's tail is better than the continued fraction.
_NEARLY_NORMAL = 1e5


@inlined
def _lentz(numerator: float, denominator: float, ahead: float, behind: float) -> tuple[float, float]:
    """One more level of a continued fraction, whose value grows by the product of the results (Lentz 1976)."""
    ahead = denominator + numerator / ahead
    behind = denominator + numerator * behind
    return (ahead if ahead else _TINY), 1.0 / (behind if behind else _TINY)


@helper
def _gamma_tail(shape: float, log_x: float) -> float:
    """By the series 8.7.1 of the DLMF below the mean, and Legendre's continued fraction above it."""
    x = math.exp(log_x)
    gap = log_x - math.log(shape)
    log_front = shape * (gap - math.expm1(gap)) + math.log(shape / (2 * math.pi)) / 2 - stirling(0.0, shape)
    if not math.isfinite(log_front):
        return log_front
    if x < shape + 1.0:
        term = total = 1.0 / shape
        for count in range(1, _MOST_TERMS):
            term *= x / (shape + count)
            total += term
            if term < _PRECISION * total:
                return log_complement(log_front + math.log(total))
        return math.nan
    ahead = 1.0 / _TINY
    behind = fraction = 1.0 / (x + 1.0 - shape)
    for count in range(1, _MOST_TERMS):
        ahead, behind = _lentz(count * (shape - count), x + 1.0 - shape + 2 * count, ahead, behind)
        fraction *= ahead * behind
        if abs(ahead * behind - 1.0) < 4 * _PRECISION:
            return log_front + math.log(fraction)
    return math.nan


@helper
def _beta_head(a: float, b: float, logit: float) -> float:
    """log I_x(a, b) by the continued fraction 8.17.22 of the DLMF, which is quick below the mean."""
    x = expit(logit)
    log_front = a * (log_expit(logit) + math.log1p(b / a)) + b * (log_expit(-logit) + math.log1p(a / b))
    log_front += math.log(b / (2 * math.pi * a * (a + b))) / 2
    log_front += stirling(0.0, a + b) - stirling(0.0, a) - stirling(0.0, b)
    if not math.isfinite(log_front):
        return log_front
    ahead = 1.0
    behind = fraction = 1.0 / (1.0 - (a + b) * x / (a + 1.0))
    for m in range(1, _MOST_TERMS):
        ahead, behind = _lentz(m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m)), 1.0, ahead, behind)
        fraction *= ahead * behind
        ahead, behind = _lentz(-(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1)), 1.0, ahead, behind)
        fraction *= ahead * behind
        if abs(ahead * behind - 1.0) < 4 * _PRECISION:
            return log_front + math.log(fraction)
    return math.nan


@helper
def _beta_tail(a: float, b: float, logit: float) -> float:
    if logit < math.log((a + 1.0) / (b + 1.0)):
        return log_complement(_beta_head(a, b, logit))
    return _beta_head(b, a, -logit)


@helper
def _student_tail(freedom: float, z: float) -> float:
    if freedom > _NEARLY_NORMAL * (1.0 + z * z):
        return log_pnorm(-z * (1.0 - (1.0 + z * z) / (4.0 * freedom)))
    beyond = math.log(0.5)
    if z != 0.0:
        beyond += _beta_tail(0.5, freedom / 2, math.log(z * z / freedom))
    return beyond if z > 0.0 else log_complement(beyond)


@helper
def log_gamma_tail(shape: float, log_x: float, order: float) -> float:
    """The derivative of this order, in the shape, of log P(X > x), for a gamma law of rate 1."""
    step = _STEP * min(shape, math.sqrt(shape))
    total = 0.0
    for place, weight in enumerate(_STENCILS[int(order)]):
        if weight:
            total += weight * _gamma_tail(shape + (place - 2) * step, log_x)
    return total / step**order


@helper
def log_beta_tail(a: float, b: float, logit: float, order_a: float, order_b: float) -> float:
    """The derivative of these orders, in a and b, of log P(X > expit(logit))."""
    step_a = _STEP * min(a, math.sqrt(a * (a + b) / b))
    step_b = _STEP * min(b, math.sqrt(b * (a + b) / a))
    total = 0.0
    for place_a, weight_a in enumerate(_STENCILS[int(order_a)]):
        for place_b, weight_b in enumerate(_STENCILS[int(order_b)]):
            if weight_a and weight_b:
                total += weight_a * weight_b * _beta_tail(a + (place_a - 2) * step_a, b + (place_b - 2) * step_b, logit)
    return total / (step_a**order_a * step_b**order_b)


@helper
def log_student_tail(freedom: float, z: float, order: float) -> float:
    """The derivative of this order, in the degrees of freedom, of log P(T > z)."""
    step = _STEP * freedom
    total = 0.0
    for place, weight in enumerate(_STENCILS[int(order)]):
        if weight:
            total += weight * _student_tail(freedom + (place - 2) * step, z)
    return total / step**order
