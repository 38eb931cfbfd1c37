"""What a careful user would write without covercube. Each returns its coverage at 95%, by method."""

import shutil
import subprocess
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy import optimize, special

Coverage = dict[str, float]
_BLOCK = 2**14


def draw_normals(count: int) -> Coverage:
    """The two normals of each replication of the parabola, and nothing else."""
    generator = np.random.default_rng(1)
    for _ in range(count // _BLOCK):
        generator.normal(0, 1, _BLOCK), generator.normal(0, 0.5, _BLOCK)
    return {}


def _third_order(root: np.ndarray, departure: np.ndarray) -> dict[str, np.ndarray]:
    """p-values, with r standing in where Q has the wrong sign."""
    departure = np.where(departure / root > 0, departure, root)
    tail = special.ndtr(root) + np.exp(-(root**2) / 2) / np.sqrt(2 * np.pi) * (1 / root - 1 / departure)
    return {
        "r": 2 * special.ndtr(-np.abs(root)),
        "lugannani_rice": 2 * np.minimum(tail, 1 - tail).clip(0),
        "barndorff_nielsen": 2 * special.ndtr(-np.abs(root + np.log(departure / root) / root)),
    }


def _pstarstar_heights(ancillaries: np.ndarray, nodes: int) -> np.ndarray:
    """For each a, the log height of p** at θ = 0 on a grid that starts at the edge of the gap."""
    a = ancillaries[:, None]
    q = np.sqrt(np.maximum(np.minimum(a, 0) ** 2 - 1 / 16, 0)) + (np.arange(nodes) + 0.5) * (1.6 / nodes)
    square = q * q
    information = 1 + 16 * square
    shift = a / np.sqrt(information)
    drop = square * (0.5 + 2 * square + 2 * shift)
    return np.log(np.maximum(information + 4 * shift, 1e-300)) / 2 - drop


def _pstarstar_thresholds(ancillaries: np.ndarray) -> np.ndarray:
    """The log height below which 5% of the mass lies."""
    heights = np.sort(_pstarstar_heights(ancillaries, 2000), axis=1)
    masses = np.exp(heights - heights[:, -1:])
    below = (np.cumsum(masses, axis=1) - masses / 2) / masses.sum(axis=1, keepdims=True)
    return np.array([np.interp(0.05, *pair) for pair in zip(below, heights, strict=True)])


def _pstarstar_p_values(ancillaries: np.ndarray, observed: np.ndarray) -> np.ndarray:
    parts = []
    for rows in np.array_split(np.arange(len(observed)), len(observed) // 128):
        heights = _pstarstar_heights(ancillaries[rows], 256)
        masses = np.exp(heights)
        parts.append((masses * (heights <= observed[rows, None])).sum(axis=1) / masses.sum(axis=1))
    return np.concatenate(parts)


def vectorised_parabola(count: int, p_values_of_all: bool = True) -> Coverage:
    """θ = 0 and n = 50, by closed forms, with coverage by bin and nothing stored.

    p** is integrated for each sample, to give its p-value as covercube does. Without `p_values_of_all` it is only
    compared with a tabulated 95% threshold, which is less work and gives no KS distance.
    """
    generator, grid, edges = np.random.default_rng(1), np.linspace(-3, 7, 1001), np.linspace(-1.5, 2.5, 15)
    thresholds, hits = _pstarstar_thresholds(grid), {}
    for _ in range(count // _BLOCK):
        first, second = generator.normal(0, 1, _BLOCK), generator.normal(0, 0.5, _BLOCK)
        third, half = (0.125 - second) / 3, np.abs(first) / 16
        discriminant = half**2 + third * third * third
        spread, radius = np.sqrt(np.abs(discriminant)), np.sqrt(np.abs(third))
        three_roots = 2 * radius * np.cos(np.arccos(np.minimum(half / (radius * radius * radius), 1)) / 3)
        q = np.sign(first) * np.where(discriminant > 0, np.cbrt(half + spread) + np.cbrt(half - spread), three_roots)
        square = q * q
        expected = 1 + 16 * square
        observed, a = (
            expected - 8 * (second - square),
            2 * (2 * q * first - square - second) / np.sqrt(expected),
        )
        drop = first * q - square / 2 + 4 * second * square - 2 * square * square
        p_values = _third_order(np.sign(q) * np.sqrt(2 * drop), q * (1 + 8 * square) * np.sqrt(observed) / expected)
        p_values["wald"] = 2 * special.ndtr(-np.abs(q) * np.sqrt(observed))
        covered = {name: p_value > 0.05 for name, p_value in p_values.items()}
        height = np.log(observed) / 2 - drop
        covered["pstarstar"] = (
            _pstarstar_p_values(a, height) > 0.05 if p_values_of_all else height > np.interp(a, grid, thresholds)
        )
        bins = np.searchsorted(edges, a)
        for name, which in covered.items():
            hits[name] = hits.get(name, 0) + np.bincount(bins, which, len(edges) + 1)
    return {name: counts.sum() / (count // _BLOCK * _BLOCK) for name, counts in hits.items()}


_DESIGN, _NU = np.column_stack([np.ones(5), [0.31, 0.62, 1.05, 1.84, 4.27]]), 7


def _student(theta: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
    """Minus the log likelihood, and its gradient."""
    scale = np.exp(theta[2])
    z = (y - _DESIGN @ theta[:2]) / scale
    pull = (_NU + 1) * z / (_NU + z * z)
    return (_NU + 1) / 2 * np.log1p(z * z / _NU).sum() + 5 * theta[2], np.append(-pull @ _DESIGN / scale, 5 - pull @ z)


def _student_restricted(free: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
    value, gradient = _student(np.array([free[0], 0, free[1]]), y)
    return value, gradient[::2]


def _student_parts(theta: np.ndarray, y: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, ...]:
    """The observed information, the canonical parameter and its Jacobian."""
    scale = np.exp(theta[2])
    z = (y - _DESIGN @ theta[:2]) / scale
    pull, stiffness = (_NU + 1) * z / (_NU + z * z), (_NU + 1) * (_NU - z * z) / (_NU + z * z) ** 2
    slopes = np.column_stack([_DESIGN / scale, z])
    moved = stiffness[:, None] * slopes + np.outer(pull, [0, 0, 1])
    information = slopes.T @ moved
    information[2, :2] = information[:2, 2]
    return information, -directions.T @ pull / scale, directions.T @ moved / scale


def scipy_student(count: int) -> Coverage:
    """The slope of the Student regression with n = 5: BFGS with analytic gradients, from one start each."""
    rows = []
    for y in 1 + np.random.default_rng(1).standard_t(_NU, (count, 5)):
        line = np.linalg.lstsq(_DESIGN, y)[0]
        full = optimize.minimize(_student, np.append(line, np.log(np.std(y - _DESIGN @ line))), (y,), jac=True)
        held = optimize.minimize(_student_restricted, [y.mean(), np.log(y.std())], (y,), jac=True)
        directions = np.column_stack([_DESIGN, y - _DESIGN @ full.x[:2]])
        information, canonical, jacobian = _student_parts(full.x, y, directions)
        other_information, other_canonical, changes = _student_parts(np.insert(held.x, 1, 0), y, directions)
        changes[:, 1] = canonical - other_canonical
        root = np.sign(full.x[1]) * np.sqrt(2 * max(held.fun - full.fun, 1e-12))
        ratio = np.linalg.det(information) / np.linalg.det(other_information[::2, ::2])
        departure = np.sign(root) * abs(np.linalg.det(changes) / np.linalg.det(jacobian)) * np.sqrt(abs(ratio))
        rows.append((root, departure, full.x[1] / np.sqrt(np.linalg.inv(information)[1, 1])))
    root, departure, wald = np.array(rows).T
    p_values = _third_order(root, departure) | {"wald": 2 * special.ndtr(-np.abs(wald))}
    return {name: float(np.mean(p_value > 0.05)) for name, p_value in p_values.items()}


def has_simdesign() -> bool:
    if not shutil.which("Rscript"):
        return False
    return subprocess.run(["Rscript", "-e", "library(SimDesign)"], capture_output=True).returncode == 0


def simdesign_student(count: int) -> tuple[float, Coverage]:
    """The same regression, with R's own measure of its CPU microseconds per replication."""
    command = ["Rscript", str(Path(__file__).with_name("simdesign.R")), str(count)]
    seconds, wald, root = map(float, subprocess.check_output(command, text=True).split())
    return 1e6 * seconds / count, {"wald": wald, "r": root}


def ivmodels_tests(count: int) -> Coverage:
    """Five instruments, n = 100, pi1 = 0.1 and rho = 0.99, with K referred to F as covercube does."""
    from ivmodels import tests

    generator, rows = np.random.default_rng(1), []
    instruments = 10 * np.linalg.qr(generator.standard_normal((100, 5)))[0]
    for first, noise in generator.standard_normal((count, 2, 100)):
        x = 0.1 * instruments[:, 0] + first
        data = {
            "Z": instruments,
            "X": x[:, None],
            "y": x + 0.99 * first + np.sqrt(1 - 0.99**2) * noise,
            "beta": np.ones(1),
            "fit_intercept": False,
        }
        rows.append(
            (
                tests.wald_test(**data, estimator="liml")[1],
                tests.anderson_rubin_test(**data, critical_values="f")[1],
                special.fdtrc(1, 95, tests.lagrange_multiplier_test(**data)[0]),
                tests.conditional_likelihood_ratio_test(**data)[1],
            )
        )
    return dict(
        zip(
            ("wald", "anderson_rubin", "kleibergen", "clr"),
            np.mean(np.array(rows) > 0.05, axis=0),
            strict=True,
        )
    )


def logistic_design(n: int) -> np.ndarray:
    return np.column_stack([np.ones(n), np.linspace(-1.5, 1.5, n), np.arange(n) % 2])


def statsmodels_logistic(count: int) -> Coverage:
    """Wald and r alone. Logit is statsmodels' faster class, and each fit starts at the true values."""
    from statsmodels.api import Logit

    generator = np.random.default_rng(1)
    design = logistic_design(30)
    truth = np.array([-0.25, 0.5, 0.5])
    others = np.ascontiguousarray(design[:, [0, 2]])
    roots = np.full((count, 2), np.nan)
    with warnings.catch_warnings(action="ignore"):
        for row in range(count):
            y = (generator.random(30) < special.expit(design @ truth)).astype(float)
            with suppress(np.linalg.LinAlgError):
                full = Logit(y, design).fit(truth, disp=0)
                held = Logit(y, others, offset=truth[1] * design[:, 1]).fit(truth[[0, 2]], disp=0)
                roots[row] = (full.params[1] - truth[1]) / full.bse[1], np.sqrt(2 * (full.llf - held.llf))
    return _covered(roots)


def _covered(roots: np.ndarray) -> Coverage:
    answered = roots[~np.isnan(roots).any(axis=1)]
    wald, r = (np.abs(answered) < special.ndtri(0.975)).mean(axis=0)
    return {"wald": wald, "r": r}


def _weibull(theta: np.ndarray, logs: np.ndarray, died: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray]:
    """Minus l and its gradient, in (b0, b1, log k)."""
    k = np.exp(theta[2])
    z = k * (logs - theta[0] - theta[1] * x)
    slope = died - np.exp(z)
    gradient = np.array([-k * slope.sum(), -k * slope @ x, slope @ z + died.sum()])
    return -(died @ (z + theta[2]) - np.exp(z).sum()), -gradient


def _weibull_held(free: np.ndarray, *data: np.ndarray) -> tuple[float, np.ndarray]:
    value, gradient = _weibull(np.append(free, np.log(1.5)), *data)
    return value, gradient[:2]


def scipy_weibull(count: int) -> Coverage:
    """Wald and r alone for the built-in study, by BFGS with exact gradients from the true values."""
    generator = np.random.default_rng(1)
    x = np.linspace(-1, 1, 20)
    truth = np.array([0, 0.5, np.log(1.5)])
    roots = np.empty((count, 2))
    for row in range(count):
        times, ends = np.exp(0.5 * x) * generator.weibull(1.5, 20), generator.uniform(0.5, 2.5, 20)
        data = (np.log(np.minimum(times, ends)), (times <= ends).astype(float), x)
        full = optimize.minimize(_weibull, truth, data, jac=True)
        held = optimize.minimize(_weibull_held, truth[:2], data, jac=True)
        k = np.exp(full.x[2])
        steps = 1e-6 * np.eye(3)
        information = np.array([(_weibull(full.x + step, *data)[1] - full.jac) / 1e-6 for step in steps])
        roots[row] = (k - 1.5) / (k * np.linalg.inv(information)[2, 2] ** 0.5), max(2 * (held.fun - full.fun), 0) ** 0.5
    return _covered(roots)
