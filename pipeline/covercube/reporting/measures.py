"""Any variable of the summary as a measure of a method: over all samples, with its error and its ideal value."""

from typing import Any, NamedTuple

from covercube.errors import InputError, suggest
from covercube.reporting import cubes
from covercube.reporting.cubes import Cube

_HEADINGS = {
    "rmse": "RMSE",
    "empirical_se": "empirical SE",
    "model_se": "model SE",
    "ks": "KS",
    "estimate_iqr": "IQR",
    "lower_miss": "too low",
    "upper_miss": "too high",
}
_RATES = ("coverage", "lower_miss", "upper_miss", "power", "quadrature_coverage", "p_value_cdf")


class Measure(NamedTuple):
    """`name` is as the user gave it. `errors` and `ideal` are None where it has none."""

    name: str
    heading: str
    values: Any
    errors: Any
    is_rate: bool
    ideal: Any


def heading_of(variable: str) -> str:
    name = variable.removeprefix("marginal_").removeprefix("method_")
    if name not in _HEADINGS and name.endswith("_se"):
        return f"error of {heading_of(name.removesuffix('_se'))}"
    return _HEADINGS.get(name, name.replace("_", " "))


def measure(cube: Cube, name: str) -> Measure:
    """In its marginal form. Where the model has no estimate of its own, `bias` is that of each method."""
    plain = str(name).removeprefix("marginal_")
    candidates = [cubes.overall_prefix(cube) + plain, plain, f"method_{plain}"]
    if not cube.finite_count.any():
        candidates.insert(0, f"method_{plain}")
    if (key := next((key for key in candidates if key in cube.data_vars), None)) is None:
        known = [str(key).removeprefix("marginal_") for key in cube.data_vars]
        hint = "It needs sets = true, or a method that gives limits." if plain.endswith("length") else ""
        raise InputError(f'these results have no measure "{name}". {hint or suggest(plain, known)}')
    ideals = {"coverage": cube.level, "lower_miss": (1 - cube.level) / 2, "upper_miss": (1 - cube.level) / 2}
    ideal = 0 * cube.level if plain.endswith("bias") else ideals.get(plain)
    errors = cube.get(f"{key}_se")
    is_rate = plain.startswith(_RATES) or plain.endswith("_rate")
    return Measure(name, heading_of(key), cube[key], errors, is_rate, ideal)
