"""Write the source of a curved model's three functions: `geometry`, `slope` and `embedding`."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import sympy
from sympy import log, loggamma, pi

from covercube.families.curved import layout
from covercube.formulas.parsing import Formula
from covercube.formulas.printing import HEADER, Source, slot
from covercube.formulas.symbolic import Expression, expression, gamma_shape, inverse_digamma, positive, psi

Sample = tuple[str, tuple[Formula, Formula], tuple[bool, bool]]


class _Family(NamedTuple):
    """A sample's full exponential family, in the symbols of its two parameters and its statistics t."""

    natural: list[Expression]
    cumulant: Expression
    mean: list[Expression]
    covariance: list[list[Expression]]
    estimates: dict[Expression, Expression]
    carrier: Expression


def _scaled_gamma(shape: Expression, rate: Expression, t: Expression, estimates: dict) -> _Family:
    carrier = (shape - 1) * log(t) - loggamma(shape)
    return _Family([-rate], -shape * log(rate), [shape / rate], [[shape / rate**2]], estimates, carrier)


def _residual_carrier(n: Expression, residual: Expression) -> Expression:
    return (n - 1) / 2 * log(n / 2) - loggamma((n - 1) / 2) + (n - 3) / 2 * log(residual)


def _normal(mean: Expression, var: Expression, n: Expression, t: list, free: tuple[bool, bool]) -> _Family:
    if not free[0]:
        return _scaled_gamma(n / 2, n / (2 * var), t[0], {var: positive(t[0])})
    cumulant = n * mean**2 / (2 * var)
    if not free[1]:
        carrier = log(n / (2 * pi * var)) / 2 - n * t[0] ** 2 / (2 * var)
        return _Family([n * mean / var], cumulant, [mean], [[var / n]], {mean: t[0]}, carrier)
    residual, cross = positive(t[1] - t[0] ** 2), 2 * mean * var / n
    return _Family(
        natural=[n * mean / var, -n / (2 * var)],
        cumulant=cumulant + n * log(var) / 2,
        mean=[mean, mean**2 + var],
        covariance=[[var / n, cross], [cross, (4 * mean**2 * var + 2 * var**2) / n]],
        estimates={mean: t[0], var: residual},
        carrier=log(n / (2 * pi)) / 2 + _residual_carrier(n, residual),
    )


def _gamma(shape: Expression, rate: Expression, n: Expression, t: list, free: tuple[bool, bool]) -> _Family:
    if not free[0]:
        return _scaled_gamma(n * shape, n * rate, t[0], {rate: shape / positive(t[0])})
    cumulant, mean_log = n * (loggamma(shape) - shape * log(rate)), psi(0, shape) - log(rate)
    if not free[1]:
        estimates = {shape: inverse_digamma(t[0] + log(rate))}
        return _Family([n * shape], cumulant, [mean_log], [[psi(1, shape) / n]], estimates, 0)
    fitted = gamma_shape(log(t[1]) - t[0])
    return _Family(
        natural=[n * shape, -n * rate],
        cumulant=cumulant,
        mean=[mean_log, shape / rate],
        covariance=[[psi(1, shape) / n, 1 / (n * rate)], [1 / (n * rate), shape / (n * rate**2)]],
        estimates={shape: fitted, rate: fitted / t[1]},
        carrier=0,
    )


def _inverse_gaussian(mean: Expression, shape: Expression, n: Expression, t: list, free: tuple[bool, bool]) -> _Family:
    if not free[0]:
        return _scaled_gamma(n / 2, n * shape / 2, t[0], {shape: 1 / positive(t[0])})
    natural, cumulant, variance = -n * shape / (2 * mean**2), -n * shape / mean, mean**3 / (n * shape)
    carrier = log(n / (2 * pi * t[0] ** 3)) / 2
    if not free[1]:
        carrier += log(shape) / 2 - n * shape / (2 * t[0])
        return _Family([natural], cumulant, [mean], [[variance]], {mean: positive(t[0])}, carrier)
    residual, cross = positive(t[1] - 1 / t[0]), -mean / (n * shape)
    return _Family(
        natural=[natural, -n * shape / 2],
        cumulant=cumulant - n * log(shape) / 2,
        mean=[mean, 1 / mean + 1 / shape],
        covariance=[[variance, cross], [cross, (1 / (mean * shape) + 2 / shape**2) / n]],
        estimates={mean: positive(t[0]), shape: 1 / residual},
        carrier=carrier + _residual_carrier(n, residual),
    )


_FAMILIES: dict[str, Callable[..., _Family]] = {
    "normal": _normal,
    "gamma": _gamma,
    "inverse_gaussian": _inverse_gaussian,
}


class _Curve:
    """The samples' families side by side. Their parameters and two derivatives are computed in `source`."""

    def __init__(self, source: Source, samples: Sequence[Sample], interest: str, names: Sequence[str]) -> None:
        theta = slot("point[0]")
        symbols = {name: slot(f"constants[{index}]") for index, name in enumerate(names)} | {interest: theta}
        self._slopes: dict[Expression, Expression] = {}
        self.statistics: list[Expression] = []
        self.parts = []
        for index, (distribution, formulas, free) in enumerate(samples):
            size, centre = (slot(f"constants[{len(names) + 2 * index + offset}]") for offset in (0, 1))
            first, second = (expression(formula, symbols, [theta]) for formula in formulas)
            parameters = [
                source.let(first - centre if distribution == "normal" else positive(first)),
                source.let(positive(second)),
            ]
            for symbol, value in zip(parameters, (first, second), strict=True):
                while value.has(theta) and symbol in (*parameters, *map(self._slopes.get, parameters)):
                    value = value.diff(theta)
                    self._slopes[symbol] = symbol = source.let(value)
            t = [slot(f"rows[{len(self.statistics) + offset}]") for offset in range(sum(free))]
            self.statistics += t
            self.parts.append(_FAMILIES[distribution](*parameters, size, t, free))
        self.natural = sympy.Matrix([entry for part in self.parts for entry in part.natural])
        self.mean = sympy.Matrix([entry for part in self.parts for entry in part.mean])
        self.covariance = sympy.diag(*(sympy.Matrix(part.covariance) for part in self.parts))
        self.cumulant = sympy.Add(*(part.cumulant for part in self.parts))
        self.velocity, self.tangent = self.derivative(self.natural), self.derivative(self.mean)
        self.acceleration = self.derivative(self.velocity)
        self.information = sympy.expand(self.velocity.dot(self.tangent))

    def derivative(self, matrix: Expression) -> Expression:
        """d/dθ, by the chain rule."""
        return matrix.applyfunc(lambda entry: sum(entry.diff(of) * slope for of, slope in self._slopes.items()))


def _geometry(source: Source, curve: _Curve) -> None:
    dimension, information = len(curve.natural), source.let(curve.information)
    out = dict.fromkeys(range(layout.NATURAL + layout.STRIDE * max(dimension, 2)), 0)
    out |= {layout.CUMULANT: curve.cumulant, layout.INFORMATION: information}
    vectors = (
        curve.natural,
        curve.mean,
        curve.velocity,
        curve.acceleration,
        curve.tangent,
        curve.covariance.diagonal(),
    )
    for offset, vector in enumerate(vectors):
        out |= {layout.NATURAL + offset + layout.STRIDE * index: entry for index, entry in enumerate(vector)}
    if dimension <= 2:
        out[layout.VOLUME] = volume = source.let(sympy.sqrt(sympy.expand(curve.covariance.det()) / information))
    if dimension == 2:
        normal = sympy.Matrix([-curve.velocity[1], curve.velocity[0]]) * volume
        dual = sympy.Matrix([-curve.tangent[1], curve.tangent[0]]) / (volume * information)
        out |= dict(enumerate([*normal, *dual], layout.NORMAL))
        out[layout.BEND] = normal.dot(curve.acceleration)
        out[layout.TWIST] = dual.dot(curve.derivative(curve.covariance) * dual) / 2
    elif dimension > 2:
        across = curve.acceleration - curve.velocity * source.let(curve.acceleration.dot(curve.tangent) / information)
        out[layout.BEND] = sympy.sqrt(sympy.Abs(across.dot(curve.covariance * across), evaluate=False))
    source.assign({f"out[{index}]": value for index, value in out.items()})


def _slope(source: Source, curve: _Curve) -> None:
    residual = sympy.Matrix(curve.statistics) - curve.mean
    source.assign(
        {
            "out[0]": curve.velocity.dot(residual),
            "out[1]": curve.information - curve.acceleration.dot(residual),
        }
    )


def _embedding(source: Source, curve: _Curve) -> None:
    fitted = {symbol: source.let(value) for part in curve.parts for symbol, value in part.estimates.items()}
    natural = curve.natural.xreplace(fitted)
    saturated = natural.dot(curve.statistics) - curve.cumulant.xreplace(fitted)
    values = [saturated, sum(part.carrier for part in curve.parts), *natural, 0]
    source.assign({f"out[{index}]": value for index, value in enumerate(values)})


def write_source(samples: Sequence[Sample], interest: str, names: Sequence[str]) -> str:
    """The module's text. Its constants are the values of `names`, then each sample's size and centre."""
    text = HEADER
    for write in (_geometry, _slope, _embedding):
        source = Source(write.__name__.lstrip("_"))
        write(source, _Curve(source, samples, interest, names))
        text += str(source)
    return text
