"""Which regressions have an exact ancillary: those in which the parameters only move and stretch the sample."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from covercube.families.profile.interest import Interest
from covercube.families.regression.model import RegressionModel
from covercube.formulas.ranges import ANYTHING
from covercube.numerics.arrays import Array

# The scale is tried at these values of its parameter, on this many made-up rows.
_TRIALS = np.array([0.5, 1.0, 1.5, 2.0])
_ROWS = 5
# The logarithm of the scale must follow a scale factor's to this relative error.
_TOLERANCE = 1e-10


@dataclass(frozen=True)
class ScaleFactor:
    """The scale is σ times something known, where σ is value^power or else exp(power × (value - 1))."""

    parameter: str
    power: float
    is_power: bool

    def log_sigma(self, value: Array | float) -> Array:
        return np.asarray(self.power * (np.log(np.maximum(value, 0)) if self.is_power else np.subtract(value, 1)))

    def value(self, log_sigma: Array) -> Array:
        return np.asarray(np.exp(log_sigma / self.power) if self.is_power else log_sigma / self.power + 1)


def scale_parameters(model: RegressionModel) -> list[str]:
    return [name for name in model.parameters if name not in model.linear_terms.coefficients]


def scale_factor_of(model: RegressionModel, values: Mapping[str, float]) -> ScaleFactor | None:
    """Find how the scale depends on the one parameter outside the linear terms. None unless it stretches all alike."""
    if len(names := scale_parameters(model)) != 1:
        return None
    (name,) = names
    scale = model.fitted.scale
    generator = np.random.default_rng(0)
    rows = {other: values.get(other, generator.uniform(0.5, 0.9, _ROWS)) for other in scale.names}
    with np.errstate(all="ignore"):
        sizes = np.abs(scale.evaluate({**rows, name: _TRIALS[:, None]}) * np.ones((len(_TRIALS), _ROWS)))
        logs = np.log(sizes / sizes[1])
    for is_power, domains in ((True, (ANYTHING, (0, math.inf))), (False, (ANYTHING,))):
        unit = ScaleFactor(name, 1.0, is_power).log_sigma(_TRIALS)
        power = float(logs[-1, 0] / unit[-1])
        follows = power != 0 and np.allclose(logs, power * unit[:, None], rtol=_TOLERANCE, atol=0)
        if follows and model.domains[name] in domains:
            return ScaleFactor(name, power, is_power)
    return None


def refusal(model: RegressionModel, interest: Interest | None, values: Mapping[str, float]) -> str | None:
    """Say why the residuals' configuration gives no exact interval for this interest, or return None."""
    others = scale_parameters(model)
    if model.fitted.correlation:
        return "it needs independent errors"
    if set(others) & set(model.fitted.mean.names):
        return "it needs a mean that is linear in its parameters, with no bounds on them"
    if not model.linear_mean:
        return "it needs a mean with at least one coefficient"
    if others and not scale_factor_of(model, values):
        return "it needs a scale that is known, or that one free parameter multiplies, as sigma or exp(log_sigma) does"
    if interest and not (interest.is_plain or (interest.is_linear and model.is_about_coefficients(interest))):
        return "it needs an interest that is a parameter, or a linear combination of the mean's coefficients"
    return None
