"""Scalar special functions that a model's generated code calls."""

import math

from covercube.numerics import elementary
from covercube.numerics.compiling import helper, inlined, summing

# From here on, the asymptotic series of the polygamma functions are good to rounding error.
_ASYMPTOTIC = 15.0
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730)
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


@summing
def plus(total: float, term: float) -> float:
    return total + term


@inlined
def expit(x: float) -> float:
    return 1.0 / (1.0 + elementary.exp(-x))


@inlined
def logistic_top(x: float, small: float) -> float:
    """The numerator of expit x over 1 + small, where small = exp(-|x|)."""
    return 1.0 if x > 0.0 else small


@inlined
def log1p(x: float) -> float:
    return math.log1p(x)


@inlined
def expm1(x: float) -> float:
    return math.expm1(x)


@inlined
def lgamma(x: float) -> float:
    return math.lgamma(x)


@inlined
def times(count: float, x: float) -> float:
    """The product, with 0 × ∞ = 0 as in 0 log 0."""
    return 0.0 if count == 0.0 else count * x


@helper
def log1p_excess(x: float) -> float:
    """log(1 + x) - x, with its digits for small x."""
    if abs(x) > 1e-2:
        return math.log1p(x) - x
    total = 0.0
    for degree in range(9, 1, -1):
        total = 1.0 / degree - x * total
    return -x * x * total


@helper
def log_expit(x: float) -> float:
    return min(x, 0.0) - math.log1p(math.exp(-abs(x)))


@helper
def log_complement(x: float) -> float:
    """log(1 - exp x), for x ≤ 0 (Mächler 2012)."""
    return math.log(-math.expm1(x)) if x > -0.693 else math.log1p(-math.exp(x))


@helper
def pnorm(x: float) -> float:
    return 0.5 * math.erfc(-x / math.sqrt(2.0))


@helper
def log_pnorm(x: float) -> float:
    if x > 0.0:
        return math.log1p(-pnorm(-x))
    if x > -35.0:
        return math.log(pnorm(x))
    # The asymptotic series of Mills's ratio.
    series = 1.0
    for odd in range(13, 0, -2):
        series = 1.0 - odd * series / (x * x)
    return -x * x / 2 - _LOG_ROOT_TWO_PI + math.log(series / -x)


@helper
def qnorm(p: float) -> float:
    """By Newton's method on log Φ, which is concave, in the nearer tail."""
    if not 0.0 < p < 1.0:
        return math.copysign(math.inf, p - 0.5) if p == 0.0 or p == 1.0 else math.nan
    target = math.log(min(p, 1.0 - p))
    x = -math.sqrt(-2.0 * target)
    for _ in range(8):
        level = log_pnorm(x)
        x += (target - level) * math.exp(level + x * x / 2 + _LOG_ROOT_TWO_PI)
    return x if p < 0.5 else -x


@helper
def sign(x: float) -> float:
    return 0.0 if x == 0.0 else math.copysign(1.0, x)


@inlined
def log_base(x: float) -> float:
    """log x, but finite at 0 and at infinity, so that x^b log x is 0 there rather than NaN."""
    if x == 0.0:
        return -1e150
    return 1e150 if x == math.inf else elementary.log(x)


@inlined
def smaller(x: float, y: float) -> float:
    """Unlike min, it keeps a NaN in either place."""
    return x if x < y or math.isnan(x) else y


@helper
def corner(x: float, width: float, order: float) -> float:
    """The derivative of this order, up to 2, of √(x² + width²) - |x|, which rounds off the corner of |x|."""
    if width == 0.0:
        return 0.0
    radius = math.hypot(x, width)
    if order == 0:
        return radius - abs(x)
    return x / radius - sign(x) if order == 1 else (width / radius) ** 2 / radius


@helper
def power(base: float, exponent: float, order: float) -> float:
    """The derivative of this order of base^exponent in the base; right at 0 for whole exponents too."""
    factor = 1.0
    for step in range(int(order)):
        factor *= exponent - step
    return 0.0 if factor == 0.0 else factor * base ** (exponent - order)


@helper
def positive(x: float) -> float:
    """x where a distribution allows it as a parameter, else NaN."""
    return x if x > 0.0 else math.nan


@helper
def psi(order: float, x: float) -> float:
    """The polygamma function of order 0, 1 or 2."""
    if not x > 0.0:
        return math.nan
    shifted = 0.0
    while x < _ASYMPTOTIC:
        if order == 0:
            shifted -= 1.0 / x
        elif order == 1:
            shifted += 1.0 / x**2
        else:
            shifted -= 2.0 / x**3
        x += 1.0
    series = 0.0
    term = 1.0
    degree = 0
    for number in _BERNOULLI:
        term /= x * x
        degree += 2
        if order == 0:
            series += number * term * (1.0 / degree)
        elif order == 1:
            series += number * term
        else:
            series += number * term * (degree + 1.0)
    if order == 0:
        return shifted + math.log(x) - 0.5 / x - series
    if order == 1:
        return shifted + (1.0 + 0.5 / x + series) / x
    return shifted - (1.0 + 1.0 / x + series) / x**2


@helper
def stirling(order: float, x: float) -> float:
    """The derivative of this order, up to 2, of what Stirling's formula leaves of log Γ(x).

    That is log Γ(x) - (x - 1/2) log x + x - log √(2π). A density written with it keeps its digits at any shape.
    """
    if x < _ASYMPTOTIC:
        if order == 0:
            return math.lgamma(x) - (x - 0.5) * math.log(x) + x - _LOG_ROOT_TWO_PI
        if order == 1:
            return psi(0.0, x) - math.log(x) + 0.5 / x
        return psi(1.0, x) - 1.0 / x - 0.5 / (x * x)
    series = 0.0
    term = 1.0
    degree = 0
    for number in _BERNOULLI:
        term /= x * x
        degree += 2
        if order == 0:
            series += number * term * x / (degree * (degree - 1))
        elif order == 1:
            series -= number * term / degree
        else:
            series += number * term / x
    return series


@helper
def inverse_digamma(y: float) -> float:
    """The x with ψ(x) = y, by Newton's method from the start of Minka (2000)."""
    x = math.exp(y) + 0.5 if y >= -2.22 else -1.0 / (y + 0.5772156649015329)
    for _ in range(6):
        x -= (psi(0.0, x) - y) / psi(1.0, x)
    return x


@helper
def gamma_shape(gap: float) -> float:
    """The x with log x - ψ(x) = gap: the shape of the gamma law whose log mean exceeds its mean log so."""
    if not gap > 0.0:
        return math.nan
    x = (3.0 - gap + math.sqrt((gap - 3.0) ** 2 + 24.0 * gap)) / (12.0 * gap)
    if x < 1e6:
        for _ in range(4):
            x = 1.0 / (1.0 / x + (math.log(x) - psi(0.0, x) - gap) / (x - x * x * psi(1.0, x)))
    return x
