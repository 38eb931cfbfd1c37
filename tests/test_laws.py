"""Each law of the likelihood family against SciPy's, with every derivative, integral and sum done by brute force."""

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import covercube as cc
from covercube.distributions.registry import FOR_RESPONSES
from covercube.inference.question import Question

pytestmark = pytest.mark.slow
X = np.linspace(-1, 1, 14)
# The formula, SciPy's twin as a function of the linear predictor and the other parameters, and their true values.
TWINS = {
    "normal": ("normal(a + b*x, s)", lambda e, s: stats.norm(e, s**0.5), [2.0]),
    "lognormal": ("lognormal(a + b*x, s)", lambda e, s: stats.lognorm(s**0.5, scale=np.exp(e)), [0.5]),
    "exponential": ("exponential(exp(a + b*x))", lambda e: stats.expon(scale=np.exp(-e)), []),
    "gamma": ("gamma(s, exp(a + b*x))", lambda e, s: stats.gamma(s, scale=np.exp(-e)), [2.5]),
    "weibull": ("weibull(s, exp(a + b*x))", lambda e, s: stats.weibull_min(s, scale=np.exp(e)), [1.7]),
    "inverse_gaussian": ("inverse_gaussian(exp(a + b*x), s)", lambda e, s: stats.invgauss(np.exp(e) / s, scale=s), [4]),
    "student": ("student(a + b*x, s, df)", lambda e, s, df: stats.t(df, e, s), [1.0, 0.8]),
    "logistic": ("logistic(a + b*x, s)", stats.logistic, [0.7]),
    "gumbel": ("gumbel(a + b*x, s)", stats.gumbel_r, [0.7]),
    "cauchy": ("cauchy(a + b*x, s)", stats.cauchy, [0.3]),
    "beta": (
        "beta(s * expit(a + b*x), s * (1 - expit(a + b*x)))",
        lambda e, s: stats.beta(s * special.expit(e), s * special.expit(-e)),
        [8.0],
    ),
    "bernoulli": ("bernoulli(1 - exp(-exp(a + b*x - 1)))", lambda e: stats.bernoulli(-np.expm1(-np.exp(e - 1))), []),
    "binomial": ("binomial(6, pnorm(a + b*x))", lambda e: stats.binom(6, special.ndtr(e)), []),
    "poisson": ("poisson((2 + a + b*x)^2)", lambda e: stats.poisson((2 + e) ** 2), []),
    "negative_binomial": (
        "negative_binomial(5 * exp(a + b*x), s)",
        lambda e, s: stats.nbinom(s, s / (s + 5 * np.exp(e))),
        [1.5],
    ),
}
CONTINUOUS = [name for name in TWINS if not FOR_RESPONSES[name].is_discrete]


def slopes(function, point, step=2e-3):
    """Central differences on five points, with the point's entries along the first axis."""
    rows = []
    for move in np.diag(step * np.maximum(np.abs(point), 0.1)):
        near, far = (function(point + k * move) - function(point - k * move) for k in (1, 2))
        rows.append((8 * near - far) / (12 * move.sum()))
    return np.array(rows)


class Oracle:
    """θ is (b, a, others), and ψ is b."""

    def __init__(self, name, is_censored):
        self.formula, self.twin, others = TWINS[name]
        self.is_discrete = FOR_RESPONSES[name].is_discrete
        self.is_censored = is_censored
        self.truth = np.array([0.6, 0.4, *others])
        self.names = ["b", "a", "s", "df"][: len(self.truth)]
        y = self.law(self.truth).rvs(random_state=np.random.default_rng(7)).astype(float)
        limits = self.law(self.truth).ppf(0.75) if is_censored else np.inf
        self.y, self.died = np.minimum(y, limits), y <= limits

    def law(self, theta):
        return self.twin(theta[1] + theta[0] * X, *theta[2:])

    def log_density(self, theta, y):
        return self.law(theta).logpmf(y) if self.is_discrete else self.law(theta).logpdf(y)

    def rows(self, theta):
        return np.where(self.died, self.log_density(theta, self.y), self.law(theta).logsf(self.y))

    def level(self, theta):
        return self.rows(theta).sum()

    def information(self, theta):
        return -slopes(lambda point: slopes(self.level, point), theta)

    def expected(self, theta):
        def products(y):
            scores = slopes(lambda point: self.log_density(point, y), theta)
            return np.nan_to_num(np.einsum("a...,b...->ab...", scores, scores))

        if self.is_discrete:
            counts = np.arange(600.0)[:, None]
            return (products(counts) * self.law(theta).pmf(counts)).sum(axis=(2, 3))
        logits = np.linspace(-25, 25, 501)[:, None]
        weights = special.expit(logits) * special.expit(-logits)
        return integrate.trapezoid((products(self.law(theta).ppf(special.expit(logits))) * weights).sum(axis=3), dx=0.1)

    def canonical(self, fitted):
        if self.is_censored:
            scores = slopes(self.rows, fitted)
            return lambda theta: scores @ self.rows(theta)
        if self.is_discrete:
            counts = np.arange(600.0)[:, None]
            weighted = slopes(lambda point: self.law(point).pmf(counts), fitted)
            return lambda theta: (weighted * np.nan_to_num(self.log_density(theta, counts), neginf=0)).sum(axis=(1, 2))
        directions = -slopes(lambda point: self.law(point).cdf(self.y), fitted) / self.law(fitted).pdf(self.y)
        return lambda theta: directions / self.y @ slopes(lambda k: self.log_density(theta, self.y * k), np.ones(1))[0]

    def model(self):
        sample = {"distribution": self.formula} | ({"event": "died"} if self.is_censored else {})
        return {"family": "likelihood", "parameters": self.names, "interest": "b", "samples": {"y": sample}}


def test_every_law_has_a_twin():
    assert TWINS.keys() == FOR_RESPONSES.keys()


@pytest.mark.parametrize(("name", "is_censored"), [(name, False) for name in TWINS] + [(n, True) for n in CONTINUOUS])
@np.errstate(all="ignore")
def test_fit_score_and_departure_match_brute_force(name, is_censored):
    oracle = Oracle(name, is_censored)
    data = {"y": oracle.y, "x": X, "died": oracle.died.astype(float)}
    observation = Question.of(oracle.model(), data).observe("b", 0, None)
    samples = observation.samples
    fitted = np.array([samples.estimates[name][0] for name in oracle.names])
    search = optimize.minimize(
        lambda theta: np.nan_to_num(-oracle.level(theta), nan=1e9), oracle.truth, method="Powell"
    )
    assert oracle.level(fitted) > -search.fun - 1e-9
    assert observation.diagnostics["log_likelihood"] == pytest.approx(oracle.level(fitted), abs=1e-9)
    information = oracle.information(fitted)
    assert samples.wald()[1][0] == pytest.approx(np.linalg.inv(information)[0, 0] ** 0.5, rel=1e-5)

    test = samples.test(fitted[0] - 1.5 * samples.wald()[1][0])
    held = test.constrained.parameters[0]
    gradient = slopes(oracle.level, held)
    assert gradient[1:] == pytest.approx(0, abs=1e-5)
    expected = oracle.information(held) if is_censored else oracle.expected(held)
    assert test.score_root[0] == pytest.approx(
        gradient[0] * np.linalg.inv(expected)[0, 0] ** 0.5, rel=1e-4, nan_ok=True
    )

    phi = oracle.canonical(fitted)
    above = np.vstack([phi(fitted) - phi(held), slopes(phi, held)[1:]])
    ratio = np.linalg.det(information) / np.linalg.det(oracle.information(held)[1:, 1:])
    departure = np.linalg.det(above) / np.linalg.det(slopes(phi, fitted)) * ratio**0.5
    assert test.departure[0] == pytest.approx(departure, rel=1e-4)


@pytest.mark.parametrize("name", TWINS)
def test_draws_follow_the_law(name):
    """Counts are spread over their steps of the distribution function, which makes them uniform too."""
    oracle = Oracle(name, False)
    settings = dict(zip(oracle.names[1:], oracle.truth[1:], strict=True))
    study = cc.Study(model=oracle.model(), grid={"theta": 0.6}, settings=settings, covariates={"x": X}, replications=9)
    design = study._spec.design((0, 0))
    y = design.data(design.draw(np.random.default_rng(1), 5000), slice(None))["y"]
    law = oracle.law(oracle.truth)
    uniforms = law.cdf(y) - (np.random.default_rng(2).random(y.shape) * law.pmf(y) if oracle.is_discrete else 0)
    assert stats.kstest(uniforms.ravel(), "uniform").pvalue > 1e-3


@pytest.mark.parametrize(
    ("name", "arguments", "twin"),
    [
        ("poisson", [1e7], stats.poisson(1e7)),
        ("poisson", [1e-3], stats.poisson(1e-3)),
        ("binomial", [1e6, 0.999], stats.binom(1e6, 0.999)),
        ("negative_binomial", [3e3, 0.4], stats.nbinom(0.4, 0.4 / 3000.4)),
        ("negative_binomial", [4, 1e13], stats.poisson(4)),
    ],
)
def test_counts_are_the_quantiles_of_their_uniforms(name, arguments, twin):
    drawn = FOR_RESPONSES[name].draw(np.random.default_rng(1), (200, 2), *np.array(arguments, float)[:, None, None])
    assert drawn == pytest.approx(twin.ppf(np.random.default_rng(1).random((200, 2))))
