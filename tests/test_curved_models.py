"""Curved models that are not built in, against brute force from their textbook exponential-family form."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytest
import sympy
from scipy import optimize, stats

import covercube as cc
from support import CLASSICAL, CURVED, assert_covers, design_of, simulate

N = 6
THETA, E1, E2 = sympy.symbols("theta e1 e2")


@dataclass
class Oracle:
    """t has density h(t) exp(η·t - κ(η)). Everything is found on grids and by finite differences."""

    natural: list
    cumulant: sympy.Expr
    grid: np.ndarray

    @cached_property
    def _parts(self):
        at, curve = dict(zip((E1, E2), self.natural, strict=True)), sympy.Matrix(self.natural)
        mean, covariance = (
            sympy.Matrix([self.cumulant]).jacobian([E1, E2]),
            sympy.hessian(self.cumulant, (E1, E2)),
        )
        parts = [
            *curve,
            self.cumulant.subs(at),
            *mean.subs(at),
            *covariance.subs(at),
            *curve.diff(THETA),
            *curve.diff(THETA, 2),
        ]
        function = sympy.lambdify(THETA, parts, "scipy")
        return lambda theta: np.split(np.array(np.broadcast_arrays(*function(theta)), float), [2, 3, 5, 9, 11])

    def level(self, theta, t):
        natural, cumulant, *_ = self._parts(theta)
        return natural[0] * t[0] + natural[1] * t[1] - cumulant[0]

    def estimate(self, t):
        best = self.level(self.grid, t).argmax()
        return optimize.brentq(
            lambda theta: self._parts(theta)[4] @ (t - self._parts(theta)[2]),
            self.grid[best - 1],
            self.grid[best + 1],
            xtol=1e-14,
        )

    def line(self, u, a):
        """The sample with a stationary point at u and the affine ancillary a, and its observed information."""
        _, _, mean, (s11, s12, _, s22), velocity, acceleration = self._parts(u)
        information = s11 * velocity[0] ** 2 + 2 * s12 * velocity[0] * velocity[1] + s22 * velocity[1] ** 2
        normal = np.array([-velocity[1], velocity[0]]) * np.sqrt((s11 * s22 - s12**2) / information)
        bend = (normal * acceleration).sum(axis=0)
        return mean + a * normal * np.sign(bend), information - a * np.abs(bend)

    def p_values(self, t, null, in_sample_space):
        q = self.estimate(t)
        direction = self.line(q, 1)[0] - self.line(q, 0)[0]
        a = (t - self.line(q, 0)[0]) @ direction / (direction @ direction)
        observed, step = self.line(q, a)[1], 1e-5
        root = np.sign(q - null) * np.sqrt(2 * (self.level(q, t) - self.level(null, t)))
        moved = (self.line(q + step, a)[0] - self.line(q - step, a)[0]) / (2 * step)
        departure = (self._parts(q)[0] - self._parts(null)[0]) @ moved / np.sqrt(observed)
        samples, informations = self.line(self.grid, a)
        heights = (
            np.sqrt(np.abs(informations))
            * np.exp(self.level(null, samples) - self.level(self.grid, samples))
            * in_sample_space(samples)
        )
        rivals = self.level(self.grid[::40, None], samples[:, None]).max(axis=0)
        possible = (self.level(self.grid, samples) >= rivals - 1e-9) & (informations > 0)
        masses, lower = (
            heights * np.gradient(self.grid),
            heights <= np.sqrt(observed) * np.exp(-(root**2) / 2),
        )
        modified = root + np.log(departure / root) / root if departure / root > 0 else root
        return (
            q,
            a,
            {
                "wald": 2 * stats.norm.sf(abs(q - null) * np.sqrt(observed)),
                "r": 2 * stats.norm.sf(abs(root)),
                "barndorff_nielsen": 2 * stats.norm.sf(abs(modified)),
                "pstar": masses[lower].sum() / masses.sum(),
                "pstarstar": masses[lower & possible].sum() / masses[possible].sum(),
            },
        )


MODELS = {
    "correlation": (
        {"x": "normal(mean=0, var=1 + theta)", "y": "normal(mean=0, var=1 - theta)"},
        [-1, 1],
        0.4,
        Oracle(
            [-1 / (2 + 2 * THETA), -1 / (2 - 2 * THETA)],
            -N * (sympy.log(-E1) + sympy.log(-E2)) / 2,
            np.tanh(np.linspace(-7, 7, 12_000)),
        ),
        lambda data: [np.sum(data["x"] ** 2), np.sum(data["y"] ** 2)],
        lambda t: (t > 0).all(axis=0),
    ),
    "variation": (
        {"x": "normal(mean=theta, var=0.64 * theta^2)"},
        [0, np.inf],
        2.0,
        Oracle(
            [1 / (0.64 * THETA), -1 / (1.28 * THETA**2)],
            -N * (E1**2 / (4 * E2) + sympy.log(-E2) / 2),
            np.geomspace(0.01, 30, 12_000),
        ),
        lambda data: [np.sum(data["x"]), np.sum(data["x"] ** 2)],
        lambda t: t[1] > t[0] ** 2 / N,
    ),
    "gamma": (
        {"x": "gamma(shape=theta, rate=1 / theta)"},
        [0, np.inf],
        1.5,
        Oracle([THETA, -1 / THETA], N * (sympy.loggamma(E1) - E1 * sympy.log(-E2)), np.geomspace(0.03, 12, 12_000)),
        lambda data: [np.sum(np.log(data["x"])), np.sum(data["x"])],
        lambda t: (t[1] > 0) & (np.exp(t[0] / N) < t[1] / N),
    ),
}


def curved(samples, domain, theta, n=N, **keys):
    tables = {name: {"distribution": text} for name, text in samples.items()}
    return cc.Study(
        model={"family": "curved", "samples": tables, "domain": {"theta": domain}},
        grid={"theta": theta, "n": n},
        **keys,
    )


@pytest.mark.parametrize("name", MODELS)
def test_p_values_match_brute_force_on_the_raw_data(name):
    samples, domain, theta, oracle, reduce, in_sample_space = MODELS[name]
    study = curved(samples, domain, theta, replications=12, methods=CURVED[:-1])
    fit, results = simulate(study)
    data = design_of(study).simulate(range(12)).data(slice(None))
    for row in range(12):
        q, a, expected = oracle.p_values(
            np.array(reduce({key: one[row] for key, one in data.items()})), theta, in_sample_space
        )
        assert (fit["estimate"][row], fit["ancillary"][row]) == pytest.approx((q, a), abs=1e-6)
        for method, p_value in expected.items():
            assert results[method]["p_value"][row] == pytest.approx(p_value, abs=4e-3 if "star" in method else 1e-5), (
                method
            )


@pytest.mark.slow
@pytest.mark.parametrize("ancillary", ["affine", "signed_lr"])
@pytest.mark.parametrize(
    ("samples", "domain", "theta"),
    [
        MODELS["correlation"][:3],
        MODELS["variation"][:3],
        ({"x": "normal(mean=theta, var=1)", "y": "exponential(rate=theta)"}, [0, np.inf], 3),
        ({"x": "exponential(rate=theta)", "y": "exponential(rate=1 / theta)"}, [0, np.inf], 2),
        ({"x": "inverse_gaussian(mean=theta, shape=4 * theta)"}, [0, np.inf], 1),
        ({"x": "gamma(shape=2, rate=theta)", "y": "normal(mean=theta, var=1)"}, [0, np.inf], 1),
    ],
)
def test_exact_covers_at_its_level_for_any_ancillary(samples, domain, theta, ancillary):
    fit, results = simulate(
        curved(samples, domain, theta, replications=60_000, methods=["exact"], ancillary={"name": ancillary})
    )
    assert np.mean(results["exact"]["status"] != 0) < 1e-4
    for part in np.array_split(np.argsort(fit["ancillary"]), 5):
        assert_covers(results["exact"]["p_value"][part], 0.95)
    assert stats.kstest(results["exact"]["p_value"], "uniform").pvalue > 1e-4


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("normal(mean=theta, var=theta)", stats.norm(2, np.sqrt(2))),
        ("normal(mean=1, var=theta)", stats.norm(1, np.sqrt(2))),
        ("gamma(shape=3, rate=theta)", stats.gamma(3, scale=0.5)),
        ("inverse_gaussian(mean=theta, shape=3)", stats.invgauss(2 / 3, scale=3)),
        ("inverse_gaussian(mean=1, shape=theta)", stats.invgauss(1 / 2, scale=2)),
        ("inverse_gaussian(mean=theta, shape=theta^2)", stats.invgauss(2 / 4, scale=4)),
    ],
)
def test_raw_data_made_from_statistics_have_the_law_and_the_estimate(text, law):
    study = curved({"x": text}, [0, np.inf], 2, replications=1)
    samples = design_of(study).simulate(range(5000))
    data = samples.data(slice(None))["x"]
    assert min(stats.kstest(data[:, column], law.cdf).pvalue for column in (0, -1)) > 1e-3
    refitted = cc.infer(cc.Model(**study._spec.model), {"x": data[7]}, methods=["wald"])
    assert refitted.estimates["theta"] == pytest.approx(samples.estimate[7], rel=1e-7)


def test_model_without_ancillary_has_one_bin_and_rstar_is_nearly_exact(run):
    study = curved({"x": "exponential(rate=theta)"}, [0, np.inf], 2, n=3, replications=2000, methods=CURVED)
    assert run(study).sizes["a"] == 1
    fit, results = simulate(study)
    tail = stats.gamma(3).cdf(6 / fit["estimate"])
    np.testing.assert_allclose(results["barndorff_nielsen"]["p_value"], 2 * np.minimum(tail, 1 - tail), atol=2e-3)


def test_vector_ancillary_keeps_the_likelihood_methods_and_refuses_a_scalar():
    samples = {
        "x": "exponential(rate=theta)",
        "y": "exponential(rate=theta^2)",
        "z": "exponential(rate=1 / theta)",
    }
    study = curved(samples, [0, np.inf], 1.3, replications=40_000)
    assert study.methods == CLASSICAL
    assert_covers(simulate(study)[1]["barndorff_nielsen"]["p_value"], 0.95, slack=0.002)
    for changes in ({"ancillary": {"name": "signed_lr"}}, {"ancillary": {"given": [0]}}):
        with pytest.raises(cc.InputError, match="the ancillary is a vector"):
            study.replace(**changes)
    with pytest.raises(cc.InputError, match="no closed-form density"):
        curved(*MODELS["gamma"][:3], replications=1, methods=["exact"])


def test_maximum_on_the_edge_has_its_status():
    fit, results = simulate(
        curved({"x": "normal(mean=theta, var=1)"}, [0, np.inf], 0.2, n=4, replications=20_000, methods=CLASSICAL)
    )
    edge = fit["estimate"] == 0
    assert edge.mean() == pytest.approx(stats.norm.cdf(-0.4), abs=4 * 0.5 / np.sqrt(20_000))
    assert (results["wald"]["status"][edge] == 3).all() and (results["barndorff_nielsen"]["status"][edge] == 2).all()
    np.testing.assert_array_equal(results["barndorff_nielsen"]["p_value"][edge], results["r"]["p_value"][edge])


def test_maximum_is_found_at_a_narrow_feature_far_from_zero():
    model = cc.Model(family="curved", samples={"x": {"distribution": "normal(mean=expit(theta - 2000), var=0.01)"}})
    assert cc.infer(model, {"x": [0.1, 0.3]}, methods=["r"]).estimates["theta"] == pytest.approx(2000 + np.log(0.25))


def test_density_with_a_pole_at_its_edge_does_not_stall_the_table():
    study = curved(
        {"x": "inverse_gaussian(mean=theta, shape=theta^2)"}, [0, np.inf], 1, 2, replications=3000, methods=["exact"]
    )
    assert_covers(simulate(study)[1]["exact"]["p_value"], 0.95)


@np.errstate(all="ignore")
def test_first_replications_need_no_table_and_agree_with_it():
    study = cc.Study(model="parabola", grid={"theta": 0.5, "n": 50}, replications=1200, methods=["pstarstar"])
    design = design_of(study)
    few = design.simulate(range(300))
    p_values = few.test(0.5).conditional_p_value("pstarstar")
    shares = design.estimate_cdf("pstarstar", few.estimate, few.ancillary)
    assert design.thresholds.cache_info().currsize == design._quantiles.cache_info().currsize == 0
    laws = [design.law("pstarstar", a) for a in few.full_ancillary]
    assert shares == pytest.approx([law.cdf(few.estimate[[row]])[0] for row, law in enumerate(laws)], abs=1e-3)
    assert np.abs(few.test(0.5)._tabulated("pstarstar", slice(None)) - p_values).mean() < 3e-5
    whole = design.simulate(range(1200)).test(0.5).conditional_p_value("pstarstar")
    assert (whole[:300] == p_values).all()
    assert (whole[1000:] == design.simulate(range(1000, 1200)).test(0.5).conditional_p_value("pstarstar")).all()
