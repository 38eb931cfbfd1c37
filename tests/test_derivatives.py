"""Each error law, the generated derivatives, and r*, against quadrature and finite differences."""

import ctypes

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import covercube as cc
from covercube.distributions.registry import FOR_ERRORS
from covercube.families.curved import layout
from covercube.families.curved.curve import geometry_at, vector
from covercube.families.profile.hooks import load
from covercube.fitting.objective import differentiate, evaluate
from covercube.numerics.compiling import address_of, kernel
from support import design_of

# Every argument of every law is tried at this value.
ARGUMENT = 6.0
X = np.array([0.31, 0.62, 1.05, 1.84, 2.27, 3.5, 4.1, 4.4])
Y = np.array([1.3, 0.2, 2.8, 2.1, 3.9, 2.4, 5.55, 4.0])


def kernel_at(law, z):
    """The compiled log f, (log f)' and (log f)'' at one point."""
    arrays = [np.array([z], float), np.array(law.arguments, float), np.zeros(1), np.zeros(1)]
    signature = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_void_p] * 4, ctypes.c_ssize_t)
    level = signature(address_of(law.log_kernel))(*(array.ctypes.data for array in arrays), 1)
    return level + law.log_constant, arrays[2][0], arrays[3][0]


@pytest.fixture(params=FOR_ERRORS)
def law(request):
    listed = FOR_ERRORS[request.param]
    return listed.errors(*(ARGUMENT for _ in listed.error_arguments))


def expectation(law, function, upper=np.inf):
    def integrand(z):
        level, score, _ = kernel_at(law, z)
        return function(z, score) * np.exp(level) if level > -700 else 0.0

    return integrate.quad(integrand, -np.inf, upper)[0]


def test_error_law_has_the_moments_that_quadrature_gives(law):
    moments = law.moments
    assert expectation(law, lambda z, score: 1) == pytest.approx(1)
    assert expectation(law, lambda z, score: score**2) == pytest.approx(moments.location)
    assert expectation(law, lambda z, score: score * (score * z + 1)) == pytest.approx(moments.mixed, abs=1e-7)
    assert expectation(law, lambda z, score: (score * z + 1) ** 2) == pytest.approx(moments.scale)
    if np.isfinite(moments.variance):
        assert expectation(law, lambda z, score: z) == pytest.approx(moments.mean, abs=1e-7)
        assert expectation(law, lambda z, score: (z - moments.mean) ** 2) == pytest.approx(moments.variance)


def test_error_law_has_the_derivatives_of_its_density(law):
    for z in (-3.1, -0.4, 0.2, 2.5):
        above, below = np.array(kernel_at(law, z + 1e-5)), np.array(kernel_at(law, z - 1e-5))
        assert kernel_at(law, z)[1:] == pytest.approx((above - below)[:2] / 2e-5, abs=1e-6)


def test_error_law_holds_far_out_and_says_whether_it_is_log_concave(law):
    values = np.array([kernel_at(law, z) for z in np.sinh(np.linspace(-1, 1, 201) * np.arcsinh(700))])
    assert np.isfinite(values).all()
    assert (values[:, 2] <= 0).all() == np.isinf(law.tail_freedom)


@pytest.mark.parametrize("name", FOR_ERRORS)
def test_line_with_each_error_law_has_the_maximum_that_scipy_finds(name):
    arguments = [ARGUMENT for _ in FOR_ERRORS[name].error_arguments]
    law = FOR_ERRORS[name].errors(*arguments)

    def loss(theta):
        return len(X) * theta[2] - sum(kernel_at(law, z)[0] for z in (Y - theta[0] - theta[1] * X) / np.exp(theta[2]))

    errors = f"{name}({', '.join(map(str, arguments))})"
    model = cc.Model(
        family="regression", mean="a + b*x", scale="s", errors=errors, parameters=list("abs"), interest="b"
    )
    result = cc.infer(model, {"x": X, "y": Y}, methods=["wald"])
    start = [result.estimates["a"] + 0.05, result.estimates["b"], np.log(result.estimates["s"])]
    assert result.diagnostics["log_likelihood"] == pytest.approx(-optimize.minimize(loss, start).fun, abs=1e-6)


def test_error_law_draws_from_its_density(law):
    draws = law.draw(np.random.default_rng(0), (200, 100))
    for z in (-1.5, 0, 0.7, 2):
        share = expectation(law, lambda z, score: 1, upper=z)
        assert np.mean(draws <= z) == pytest.approx(share, abs=4 * np.sqrt(share * (1 - share) / draws.size))


@kernel
def evaluated(likelihood, batch, theta, gradient, information):
    load(likelihood, batch, 0, True)
    level = evaluate(likelihood, theta)
    differentiate(likelihood, theta, gradient, information)
    return level


@pytest.mark.parametrize(
    ("mean", "scale", "keys"),
    [
        ("a*exp(-b*x) + c/(1 + x^b)", "s*exp(c*x/9)", {"errors": "student(df=4)"}),
        ("a*expit(b*x - c) + tanh(c*x) + log10(b*x)", "sqrt(s + abs(a)*x)", {"errors": "gumbel"}),
        ("a + b*min(x, c) + max(a, b*x)", "s", {"errors": "logistic", "correlation": "ar1(b/3)"}),
        ("a*sin(b*x) + atan(c*x)", "s*x^c", {"correlation": "ma1(a*c/4)"}),
    ],
)
def test_regression_derivatives_match_finite_differences(mean, scale, keys):
    model = {"family": "regression", "mean": mean, "scale": scale, "parameters": list("abcs"), "interest": "a", **keys}
    values = {"settings": {"b": 0.8, "c": 1.3, "s": 1.1}, "covariates": {"x": X}, "grid": {"theta": 1.2}}
    design = design_of(cc.Study(model=model, replications=1, **values))

    def at(theta):
        gradient, information = np.empty(4), np.empty((4, 4))
        return (
            evaluated(
                design.fitter.objective.likelihood, design.batch_of({"response": Y[None]}), theta, gradient, information
            ),
            gradient,
            information,
        )

    _, gradient, information = at(design.fitter.guess)
    for index, step in enumerate(1e-6 * np.eye(4)):
        above, below = at(design.fitter.guess + step), at(design.fitter.guess - step)
        assert gradient[index] == pytest.approx((above[0] - below[0]) / 2e-6, rel=1e-6, abs=1e-6)
        assert information[index] == pytest.approx((below[1] - above[1]) / 2e-6, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize(
    "distribution",
    [
        "normal(mean=sin(theta), var=exp(theta))",
        "gamma(shape=theta^2, rate=1 + theta)",
        "inverse_gaussian(theta, theta^3)",
    ],
)
def test_curved_derivatives_match_finite_differences(distribution):
    model = {"family": "curved", "domain": {"theta": [0, 3]}, "samples": {"x": {"distribution": distribution}}}
    design = design_of(cc.Study(model=model, grid={"theta": 1.3, "n": 7}, replications=1, methods=["r"]))
    below, here, above = geometry_at(design.curve.functions, [1.3 - 1e-6, 1.3, 1.3 + 1e-6])
    slopes = (above - below) / 2e-6
    pairs = (layout.NATURAL, layout.VELOCITY), (layout.VELOCITY, layout.ACCELERATION), (layout.MEAN, layout.TANGENT)
    for function, derivative in pairs:
        assert vector(here, derivative) == pytest.approx(vector(slopes, function), rel=1e-6)
    assert slopes[layout.CUMULANT] == pytest.approx(vector(here, layout.VELOCITY) @ vector(here, layout.MEAN), rel=1e-6)


def jacobian(function, point, step=1e-4):
    moves = step * np.eye(len(point))
    return np.array([(function(point + move) - function(point - move)) / (2 * step) for move in moves]).T


@pytest.mark.parametrize("slope", [0.2, 1.4])
def test_rstar_under_logistic_errors_matches_fraser_reid_wu_by_scipy(slope):
    def level(theta, y=Y):
        return stats.logistic.logpdf(y, theta[1] + theta[0] * X, np.exp(theta[2])).sum()

    def information(theta):
        return -jacobian(lambda point: jacobian(level, point), theta)

    full = optimize.minimize(lambda theta: -level(theta), [1, 0, 0], method="Powell", tol=1e-13).x
    nuisance = optimize.minimize(lambda rest: -level([slope, *rest]), [0, 0], method="Powell", tol=1e-13).x
    constrained = np.array([slope, *nuisance])
    directions = np.array([X, np.ones(len(X)), Y - full[1] - full[0] * X])

    def phi(theta):
        return directions @ jacobian(lambda y: level(theta, y), Y)

    above = np.column_stack([phi(full) - phi(constrained), jacobian(phi, constrained)[:, 1:]])
    ratio = np.linalg.det(information(full)) / np.linalg.det(information(constrained)[1:, 1:])
    q = np.linalg.det(above) / np.linalg.det(jacobian(phi, full)) * np.sqrt(ratio)
    r = np.sign(full[0] - slope) * np.sqrt(2 * (level(full) - level(constrained)))
    model = cc.Model(family="regression", mean="a + b*x", scale="s", errors="logistic", parameters=list("abs"))
    found = cc.infer(model, {"x": X, "y": Y}, interest="b", null=slope).methods["barndorff_nielsen"]
    assert found.p_value == pytest.approx(2 * stats.norm.sf(abs(r + np.log(q / r) / r)), rel=1e-4)
