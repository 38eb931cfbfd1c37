"""Write the source of a curved model's three functions: `geometry`, `slope` and `embedding`."""

from collections.abc import Sequence

import sympy

from covercube.distributions.statistics import Free, SampleLaw
from covercube.families.curved import layout
from covercube.formulas.parsing import Formula
from covercube.formulas.printing import HEADER, Source, slot
from covercube.formulas.symbolic import Expression, expression, positive

# A sample's law, the formulas of its two parameters, and which of those vary.
_Part = tuple[type[SampleLaw], tuple[Formula, Formula], Free]


class _Curve:
    """The samples' families side by side. Their parameters and two derivatives are computed in `source`."""

    def __init__(self, source: Source, samples: Sequence[_Part], interest: str, names: Sequence[str]) -> None:
        theta = slot("point[0]")
        symbols = {name: slot(f"constants[{index}]") for index, name in enumerate(names)} | {interest: theta}
        self._slopes: dict[Expression, Expression] = {}
        self.statistics: list[Expression] = []
        self.parts = []
        for index, (law, formulas, free) in enumerate(samples):
            size, centre = (slot(f"constants[{len(names) + 2 * index + offset}]") for offset in (0, 1))
            first, second = (expression(formula, symbols, [theta]) for formula in formulas)
            parameters = [
                source.let(first - centre if law.has_location else positive(first)),
                source.let(positive(second)),
            ]
            for symbol, value in zip(parameters, (first, second), strict=True):
                if value.has(theta):
                    slope = value.diff(theta)
                    self._slopes[symbol] = source.let(slope)
                    if slope.has(theta):
                        self._slopes[self._slopes[symbol]] = source.let(slope.diff(theta))
            t = [slot(f"rows[{len(self.statistics) + offset}]") for offset in range(free.number)]
            self.statistics += t
            self.parts.append(law.exponential_family(parameters[0], parameters[1], size, t, free))
        self.natural = sympy.Matrix([entry for part in self.parts for entry in part.natural])
        self.mean = sympy.Matrix([entry for part in self.parts for entry in part.mean])
        self.covariance = sympy.diag(*(sympy.Matrix(part.covariance) for part in self.parts))
        self.cumulant = sympy.Add(*(part.cumulant for part in self.parts))
        self.velocity = self.derivative(self.natural)
        self.tangent = self.derivative(self.mean)
        self.acceleration = self.derivative(self.velocity)
        self.information = sympy.expand(self.velocity.dot(self.tangent))

    def derivative(self, matrix: Expression) -> Expression:
        """d/dθ, by the chain rule."""
        return matrix.applyfunc(lambda entry: sum(entry.diff(of) * slope for of, slope in self._slopes.items()))


def _geometry(source: Source, curve: _Curve) -> None:
    dimension = len(curve.natural)
    information = source.let(curve.information)
    out = dict.fromkeys(range(layout.NATURAL + layout.STRIDE * max(dimension, 2)), 0)
    out |= {layout.CUMULANT: curve.cumulant, layout.INFORMATION: information}
    vectors = (
        curve.natural,
        curve.mean,
        curve.velocity,
        curve.acceleration,
        curve.tangent,
        curve.covariance.diagonal(),
        [0, *(curve.covariance[index, index - 1] for index in range(1, dimension))],
    )
    for offset, vector in enumerate(vectors):
        out |= {layout.NATURAL + offset + layout.STRIDE * index: entry for index, entry in enumerate(vector)}
    if dimension <= 2:
        out[layout.VOLUME] = volume = source.let(sympy.sqrt(sympy.expand(curve.covariance.det()) / information))
    if dimension == 2:
        normal = sympy.Matrix([-curve.velocity[1], curve.velocity[0]]) * volume
        dual = sympy.Matrix([-curve.tangent[1], curve.tangent[0]]) / (volume * information)
        out |= {layout.NORMAL: normal[0], layout.NORMAL + layout.STRIDE: normal[1]}
        out |= dict(enumerate(dual, layout.DUAL))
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


def write_source(samples: Sequence[_Part], interest: str, names: Sequence[str]) -> str:
    """The module's text. Its constants are the values of `names`, then each sample's size and centre."""
    text = HEADER
    for write in (_geometry, _slope, _embedding):
        source = Source(write.__name__.lstrip("_"))
        write(source, _Curve(source, samples, interest, names))
        text += str(source)
    return text
