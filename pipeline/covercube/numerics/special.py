"""Scalar special functions that a model's generated code calls."""

import math

from covercube.numerics.compiling import helper

# From here on, the asymptotic series of the polygamma functions are good to rounding error.
_ASYMPTOTIC = 15.0
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730)


@helper
def expit(x: float) -> float:
    return 1.0 / (1.0 + math.exp(-x))


@helper
def sign(x: float) -> float:
    return 0.0 if x == 0.0 else math.copysign(1.0, x)


@helper
def log_base(x: float) -> float:
    """log x, but finite at 0 and at infinity, so that x^b log x is 0 there rather than NaN."""
    if x == 0.0:
        return -1e150
    return 1e150 if x == math.inf else math.log(x)


@helper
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
