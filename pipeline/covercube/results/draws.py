"""Detect whether NumPy's generator still draws as it did when a folder was begun.

NumPy promises the same bits from a bit generator in every version, but not the same variates from them. So a folder
keeps check draws: a sum of each method's draws under a fixed seed.
"""

from collections.abc import Collection, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from covercube.errors import listing
from covercube.numerics.streams import Streams

# A change may touch only a rare branch: NumPy 2.5 alters one in some thousands of binomials near n = 1,000.
_SIZE = 10_000
# CPUs and C libraries differ by rounding error, which is no reason to warn.
_TOLERANCE = 1e-6
# Every method of the generator, since a user's function may call any. NumPy chooses its algorithm by the
# arguments, so there are some for each range.
_ARGUMENTS: dict[str, list[tuple[Any, ...]]] = {
    "beta": [(0.001, 0.002), (0.4, 0.7), (2, 5)],
    "binomial": [
        (1, 0.3), (1, 0.8), (40, 0.2), (100, 0.4), (1000, 0.4), (1000, 0.5), (2000, 0.3), (3000, 0.7), (5000, 0.4),
        (10**5, 0.01), (10**17, 1e-17),
    ],
    "chisquare": [(1,), (9,)],
    "choice": [(1000,)],
    "dirichlet": [([0.05, 0.02],), ([1, 2, 3],)],
    "exponential": [(2,)],
    "f": [(3, 9)],
    "gamma": [(0.3, 2), (4, 2)],
    "geometric": [(0.05,), (0.6,)],
    "gumbel": [()],
    "hypergeometric": [(20, 30, 5), (200, 300, 80)],
    "integers": [(-3, 4), (0, 2**40)],
    "laplace": [()],
    "logistic": [()],
    "lognormal": [()],
    "logseries": [(0.7,)],
    "multinomial": [(12, [0.2, 0.3, 0.5]), (500, [0.2, 0.3, 0.5])],
    "multivariate_hypergeometric": [([20, 30, 40], 25)],
    "negative_binomial": [(3, 0.5), (30, 0.2)],
    "noncentral_chisquare": [(0.5, 2), (4, 2)],
    "noncentral_f": [(3, 9, 2)],
    "normal": [(1, 2)],
    "pareto": [(3,)],
    "poisson": [(2,), (60,)],
    "power": [(3,)],
    "random": [()],
    "rayleigh": [()],
    "standard_cauchy": [()],
    "standard_exponential": [()],
    "standard_gamma": [(0.3,), (1,), (25,)],
    "standard_normal": [()],
    "standard_t": [(1,), (5,)],
    "triangular": [(0, 1, 3)],
    "uniform": [(-1, 2)],
    "vonmises": [(0, 2)],
    "wald": [(1, 0.5), (2, 100)],
    "weibull": [(1.5,)],
    "zipf": [(2.5,)],
}  # fmt: skip
_MATRIX_TO_PERMUTE = np.tile(np.arange(50), (40, 1))
# The calls that take more than their arguments and a size.
_KEYWORDS: dict[str, list[dict[str, Any]]] = {
    "choice": [
        {"a": 50, "size": 20, "replace": False},
        {"a": 50_000, "size": 2000, "replace": False},
        {"a": 3, "size": _SIZE, "p": [0.2, 0.3, 0.5]},
    ],
    "integers": [{"low": 6, "size": _SIZE, "dtype": np.int32}],
    "multivariate_normal": [{"mean": [0, 1], "cov": [[2, 1], [1, 3]], "size": _SIZE, "method": "cholesky"}],
    "permutation": [{"x": _SIZE}],
    "permuted": [{"x": _MATRIX_TO_PERMUTE, "axis": 1}],
}


@cache
def check_draws() -> dict[str, list[float]]:
    """Return, for each call of each of the generator's methods, a sum that any other draw or order would change."""
    streams = Streams(0)
    calls = [(name, one, {"size": _SIZE}) for name, cases in _ARGUMENTS.items() for one in cases]
    calls += [(name, (), one) for name, cases in _KEYWORDS.items() for one in cases]
    sums: dict[str, list[float]] = {}
    for name, arguments, keywords in calls:
        values = getattr(streams.generator(name), name)(*arguments, **keywords)
        sums.setdefault(name, []).append(_weighted_sum(values))
    # A user's function draws from another bit generator.
    sums["random"].append(_weighted_sum(streams.by_replication("random")(1).random(_SIZE)))
    return sums


def _weighted_sum(values: Any) -> float:
    """Sum the values with unequal weights. arcsinh keeps the largest draw of a heavy tail from hiding the rest."""
    return float(np.sum(np.arcsinh(np.ravel(values)) * np.linspace(1, 2, np.size(values))))


def differing(stored: Mapping[str, Sequence[float]]) -> list[str]:
    """Return the generator's methods that do not give the stored check draws here.

    Calls are matched by position, so a new one may be added only after a method's last.
    """
    return [
        name
        for name, sums in check_draws().items()
        if any(abs(then - now) > _TOLERANCE for then, now in zip(stored.get(name, ()), sums, strict=False))
    ]


def warning(whose: str, methods: Collection[str], versions: Collection[str]) -> str:
    """Word the warning that these methods draw differently. `versions` are those of NumPy that the folder has used."""
    return (
        f"Warning: {whose} draws other numbers from {listing(f'Generator.{name}' for name in methods)} than the one "
        "that began this folder. If the study uses that, its new replications are valid but not those of a fresh run, "
        "and a method that is added or computed again sees other samples than the stored ones did. To avoid that, "
        f"stop, and install NumPy {' or '.join(versions) or 'as it was'} or choose another --out."
    )
