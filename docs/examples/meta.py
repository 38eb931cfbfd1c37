"""Random-effects meta-analysis: a simulator, three intervals for the mean effect, and I²."""

import numpy as np
from scipy import optimize

import covercube as cc


def simulate(rng, mu, tau2, sizes, law):
    """Each trial's mean difference y and its estimated variance v. A trial has two arms of half its size."""
    effects = rng.normal(size=len(sizes)) if law == "normal" else rng.exponential(size=len(sizes)) - 1
    y = mu + np.sqrt(tau2) * effects + rng.normal(size=len(sizes)) * np.sqrt(4 / sizes)
    return {"y": y, "v": 4 / sizes * rng.chisquare(sizes - 2) / (sizes - 2)}


def pooled(sample, tau2):
    """The weighted mean, the weights, and the weighted sum of squares about that mean."""
    weights = 1 / (sample["v"] + tau2)
    mean = weights @ sample["y"] / weights.sum()
    return mean, weights, weights @ (sample["y"] - mean) ** 2


def tau2_by_moments(sample):
    _, weights, q = pooled(sample, 0)
    return max(q - (len(weights) - 1), 0) / (weights.sum() - weights @ weights / weights.sum())


def tau2_by_reml(sample):
    def deviance(tau2):
        _, weights, q = pooled(sample, tau2)
        return q - np.log(weights).sum() + np.log(weights.sum())

    most = 2 * np.ptp(sample["y"]) ** 2
    found = optimize.minimize_scalar(deviance, bounds=(0, most), method="bounded")
    return found.x if found.fun < deviance(0) else 0.0


def wald(sample, tau2):
    estimator = {"moments": tau2_by_moments, "reml": tau2_by_reml}[tau2]
    mean, weights, _ = pooled(sample, estimator(sample))
    return cc.Answer(estimate=mean, standard_error=weights.sum() ** -0.5)


def hartung_knapp(sample):
    mean, weights, q = pooled(sample, tau2_by_moments(sample))
    df = len(weights) - 1
    return cc.Answer(estimate=mean, standard_error=np.sqrt(q / df / weights.sum()), df=df)


def i_squared(sample):
    _, weights, q = pooled(sample, 0)
    return 100 * max(1 - (len(weights) - 1) / q, 0)
