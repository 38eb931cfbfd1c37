"""Declares the functions of numerics.incomplete and numerics.counts to SymPy, with their derivatives."""

import sympy

from covercube.formulas.symbolic import (
    LOG_ROOT_TWO_PI,
    Compiled,
    Expression,
    lgamma,
    log1p,
    log1p_excess,
    log_expit,
    stirling,
)

HEADER = """\
from covercube.numerics import counts, incomplete
"""


class _LogTail(Compiled):
    """Stands for a log survival function log S, or one of its derivatives in the shapes.

    Its arguments are the shapes, the point, and the order of the derivative in each shape.
    """

    home = "covercube.numerics.incomplete"

    @staticmethod
    def log_density(*shapes_and_point: Expression) -> Expression:
        """Return the log density at the point."""
        raise NotImplementedError

    def fdiff(self, argindex: int = 1) -> Expression:
        """Differentiate in a shape by raising its order, and in the point in closed form."""
        shape_count = len(self.args) // 2
        arguments = self.args[: shape_count + 1]
        orders = list(self.args[shape_count + 1 :])
        if argindex <= shape_count:
            orders[argindex - 1] += 1
            return self.func(*arguments, *orders)
        # In the point, the slope of log S is minus the hazard.
        dummies = [sympy.Dummy(real=True) for _ in arguments]
        slope = -sympy.exp(self.log_density(*dummies) - self.func(*dummies, *[0] * shape_count))
        for shape, order in zip(dummies, orders, strict=False):
            slope = slope.diff(shape, order)
        return slope.xreplace(dict(zip(dummies, arguments, strict=True)))


class log_gamma_tail(_LogTail):
    @staticmethod
    def log_density(*shapes_and_point: Expression) -> Expression:
        """Return the log density of log X."""
        shape, log_x = shapes_and_point
        return shape * log_x - sympy.exp(log_x) - lgamma(shape)


class log_beta_tail(_LogTail):
    @staticmethod
    def log_density(*shapes_and_point: Expression) -> Expression:
        """Return the log density of logit X."""
        a, b, logit = shapes_and_point
        return a * log_expit(logit) + b * log_expit(-logit) + lgamma(a + b) - lgamma(a) - lgamma(b)


class log_student_tail(_LogTail):
    @staticmethod
    def log_density(*shapes_and_point: Expression) -> Expression:
        """Return the log density of Student's law.

        The constant is log Γ((ν + 1)/2) - log Γ(ν/2) - log √(νπ), in a form that keeps its digits at a large ν.
        """
        nu, z = shapes_and_point
        constant = nu * log1p_excess(1 / nu) / 2 + stirling(0, (nu + 1) / 2) - stirling(0, nu / 2) - LOG_ROOT_TWO_PI
        return constant - (nu + 1) / 2 * log1p(z**2 / nu)


class size_covariance(Compiled):
    home = "covercube.numerics.counts"

    def fdiff(self, argindex: int = 4) -> Expression:
        *others, order = self.args
        return size_covariance(*others, order + 1)
