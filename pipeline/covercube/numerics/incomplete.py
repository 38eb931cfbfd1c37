"""Computes the log survival functions of the gamma, beta and Student laws, for generated code.

Their derivatives in a shape parameter have no closed form, and are taken by five-point central differences.
"""

import math

from covercube.numerics.compiling import helper, inlined
from covercube.numerics.special import expit, log_complement, log_expit, log_pnorm, stirling

# A series or a continued fraction ends when its relative change is about this small.
_TOLERANCE = 1e-16
_MAX_TERMS = 100_000
# Lentz's method puts this in place of a zero denominator.
_TINY = 1e-300
# The step of the differences, as a fraction of the distance over which a tail changes. It leaves errors near 1e-11
# in first derivatives and 1e-9 in second ones.
_RELATIVE_STEP = 3e-3
# The weights at -2, -1, 0, 1 and 2 steps, for the derivatives of order 0, 1 and 2.
_STENCILS = (
    (0.0, 0.0, 1.0, 0.0, 0.0),
    (1 / 12, -2 / 3, 0.0, 2 / 3, -1 / 12),
    (-1 / 12, 4 / 3, -5 / 2, 4 / 3, -1 / 12),
)
# Past this many degrees of freedom, Fisher's expansion of Student's tail is better than the continued fraction.
_NEARLY_NORMAL = 1e5


@inlined
def _lentz(numerator: float, denominator: float, c: float, d: float) -> tuple[float, float]:
    """Add one term to a continued fraction by Lentz's (1976) method, and return the new C and D.

    C is the ratio of successive numerators and D the inverse ratio of successive denominators, so the fraction's value
    is multiplied by C D.
    """
    c = denominator + numerator / c
    d = denominator + numerator * d
    return (c if c else _TINY), 1.0 / (d if d else _TINY)


@helper
def _log_gamma_survival(shape: float, log_x: float) -> float:
    """Return log P(X > x) for a gamma law of rate 1.

    It uses the series 8.7.1 of the DLMF below the mean, and Legendre's continued fraction above it. Both multiply the
    prefactor x^shape exp(-x) / Γ(shape).
    """
    x = math.exp(log_x)
    log_ratio = log_x - math.log(shape)
    log_prefactor = (
        shape * (log_ratio - math.expm1(log_ratio)) + math.log(shape / (2 * math.pi)) / 2 - stirling(0.0, shape)
    )
    if not math.isfinite(log_prefactor):
        return log_prefactor
    if x < shape + 1.0:
        term = total = 1.0 / shape
        for count in range(1, _MAX_TERMS):
            term *= x / (shape + count)
            total += term
            if term < _TOLERANCE * total:
                return log_complement(log_prefactor + math.log(total))
        return math.nan
    c = 1.0 / _TINY
    d = fraction = 1.0 / (x + 1.0 - shape)
    for count in range(1, _MAX_TERMS):
        c, d = _lentz(count * (shape - count), x + 1.0 - shape + 2 * count, c, d)
        fraction *= c * d
        if abs(c * d - 1.0) < 4 * _TOLERANCE:
            return log_prefactor + math.log(fraction)
    return math.nan


@helper
def _log_beta_cdf(a: float, b: float, logit: float) -> float:
    """Return log I_x(a, b) at x = expit(logit), by the continued fraction 8.17.22 of the DLMF.

    The fraction converges quickly below the mean. Its prefactor is x^a (1 - x)^b / (a B(a, b)).
    """
    x = expit(logit)
    log_prefactor = a * (log_expit(logit) + math.log1p(b / a)) + b * (log_expit(-logit) + math.log1p(a / b))
    log_prefactor += math.log(b / (2 * math.pi * a * (a + b))) / 2
    log_prefactor += stirling(0.0, a + b) - stirling(0.0, a) - stirling(0.0, b)
    if not math.isfinite(log_prefactor):
        return log_prefactor
    c = 1.0
    d = fraction = 1.0 / (1.0 - (a + b) * x / (a + 1.0))
    for m in range(1, _MAX_TERMS):
        c, d = _lentz(m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m)), 1.0, c, d)
        fraction *= c * d
        c, d = _lentz(-(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1)), 1.0, c, d)
        fraction *= c * d
        if abs(c * d - 1.0) < 4 * _TOLERANCE:
            return log_prefactor + math.log(fraction)
    return math.nan


@helper
def _log_beta_survival(a: float, b: float, logit: float) -> float:
    """Return log P(X > x) at x = expit(logit). Above the mean it uses 1 - I_x(a, b) = I_(1-x)(b, a)."""
    if logit < math.log((a + 1.0) / (b + 1.0)):
        return log_complement(_log_beta_cdf(a, b, logit))
    return _log_beta_cdf(b, a, -logit)


@helper
def _log_student_survival(freedom: float, z: float) -> float:
    """Return log P(T > z), using the fact that T² / (freedom + T²) has the law beta(1/2, freedom / 2)."""
    if freedom > _NEARLY_NORMAL * (1.0 + z * z):
        return log_pnorm(-z * (1.0 - (1.0 + z * z) / (4.0 * freedom)))
    log_outer_tail = math.log(0.5)
    if z != 0.0:
        log_outer_tail += _log_beta_survival(0.5, freedom / 2, math.log(z * z / freedom))
    return log_outer_tail if z > 0.0 else log_complement(log_outer_tail)


@helper
def log_gamma_tail(shape: float, log_x: float, order: float) -> float:
    """Return log P(X > x) for a gamma law of rate 1, or its derivative of this order in the shape."""
    step = _RELATIVE_STEP * min(shape, math.sqrt(shape))
    total = 0.0
    for node, weight in enumerate(_STENCILS[int(order)]):
        if weight:
            total += weight * _log_gamma_survival(shape + (node - 2) * step, log_x)
    return total / step**order


@helper
def log_beta_tail(a: float, b: float, logit: float, order_a: float, order_b: float) -> float:
    """Return log P(X > expit(logit)) for a beta law, or its derivative of these orders in a and b."""
    step_a = _RELATIVE_STEP * min(a, math.sqrt(a * (a + b) / b))
    step_b = _RELATIVE_STEP * min(b, math.sqrt(b * (a + b) / a))
    total = 0.0
    for node_a, weight_a in enumerate(_STENCILS[int(order_a)]):
        for node_b, weight_b in enumerate(_STENCILS[int(order_b)]):
            if weight_a and weight_b:
                total += (
                    weight_a
                    * weight_b
                    * _log_beta_survival(a + (node_a - 2) * step_a, b + (node_b - 2) * step_b, logit)
                )
    return total / (step_a**order_a * step_b**order_b)


@helper
def log_student_tail(freedom: float, z: float, order: float) -> float:
    """Return log P(T > z) for Student's law, or its derivative of this order in the degrees of freedom."""
    step = _RELATIVE_STEP * freedom
    total = 0.0
    for node, weight in enumerate(_STENCILS[int(order)]):
        if weight:
            total += weight * _log_student_survival(freedom + (node - 2) * step, z)
    return total / step**order
