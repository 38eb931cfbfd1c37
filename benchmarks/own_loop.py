"""A study of one's own, beside the plain loop that it replaces."""

import numpy as np
from scipy import optimize, special

import covercube as cc

SIZES = [20, 20, 30, 40, 60]
LEVELS = np.array([0.9, 0.95, 0.99])


def simulate(rng: np.random.Generator, mu: float, sizes: np.ndarray) -> dict[str, np.ndarray]:
    return {"y": mu + rng.normal(size=len(sizes)) * np.sqrt(0.1 + 4 / sizes), "v": 4 / sizes}


def fit(y: np.ndarray, v: np.ndarray) -> tuple[float, float]:
    """REML by a general optimiser, which takes about half a millisecond."""

    def deviance(tau2: np.ndarray) -> float:
        weights = 1 / (v + tau2[0])
        mean = weights @ y / weights.sum()
        return weights @ (y - mean) ** 2 - np.log(weights).sum() + np.log(weights.sum())

    weights = 1 / (v + optimize.minimize(deviance, [0.1], method="SLSQP", bounds=[(0, 10)]).x[0])
    return weights @ y / weights.sum(), weights.sum() ** -0.5


def reml(sample: cc.Sample) -> cc.Answer:
    return cc.Answer(*fit(sample["y"], sample["v"]))


def plain_loop(count: int) -> dict[str, float]:
    generator = np.random.default_rng(0)
    sizes = np.array(SIZES)
    estimate, error = np.transpose([fit(**simulate(generator, 0.3, sizes)) for _ in range(count)])
    covered = np.abs(estimate - 0.3) < special.ndtri((1 + LEVELS[:, None]) / 2) * error
    return {"reml": covered[1].mean()}


def study(count: int) -> cc.Study:
    return cc.Study(
        model={"family": "custom", "simulate": f"{__file__}:simulate"},
        methods=[f"{__file__}:reml"],
        truth="mu",
        grid={"mu": 0.3},
        settings={"sizes": SIZES},
        replications=count,
    )
