"""Writes log x and logit p symbolically, cancelling the usual inverse links so that far tails keep their digits.

For example, the log of exp(u) is written as u, and the logit of expit(u) as u.
"""

import sympy

from covercube.formulas.symbolic import Expression, expit, log_complement, log_expit, log_pnorm, pnorm


def complement(p: Expression) -> Expression:
    """Return 1 - p, using 1 - F(u) = F(-u) where p is the logistic or the normal distribution function."""
    return p.func(-p.args[0]) if isinstance(p, expit | pnorm) else 1 - p


def log_of(x: Expression, positives: frozenset[Expression] = frozenset()) -> Expression:
    """Return log x, with a product split into a sum as far as its factors cannot be negative.

    `positives` are the symbols that are known not to be negative.
    """
    logs = []
    others = []
    for factor in sympy.Mul.make_args(x):
        if (log_factor := _log_of_factor(factor, positives)) is None:
            others.append(factor)
        else:
            logs.append(log_factor)
    return sympy.Add(*logs) + sympy.log(sympy.Mul(*others))


def logit_of(p: Expression, positives: frozenset[Expression] = frozenset()) -> Expression:
    """Return log(p / (1 - p))."""
    return log_odds(p, complement(p), positives)


def log_odds(first: Expression, second: Expression, positives: frozenset[Expression] = frozenset()) -> Expression:
    """Return log(first / second), simplified by log expit(u) - log expit(-u) = u."""
    difference = log_of(first, positives) - log_of(second, positives)
    for part in difference.atoms(log_expit):
        (u,) = part.args
        if difference.coeff(part) == 1 and difference.coeff(log_expit(-u)) == -1:
            return difference - part + log_expit(-u) + u
    return difference


def _log_of_factor(factor: Expression, positives: frozenset[Expression]) -> Expression | None:
    """Return the log of one factor in a stable form, or None if the factor may be negative."""
    if isinstance(factor, sympy.exp):
        return factor.args[0]
    if isinstance(factor, expit):
        return log_expit(factor.args[0])
    if isinstance(factor, pnorm):
        return log_pnorm(factor.args[0])
    if factor in positives:
        return sympy.log(factor)
    if factor.is_Pow and (inner := _log_of_factor(factor.base, positives)) is not None:
        return factor.exp * inner
    if factor.is_Add and isinstance(rest := 1 - factor, expit | pnorm):
        return _log_of_factor(complement(rest), positives)
    if factor.is_Add and isinstance(rest, sympy.exp):
        return log_complement(rest.args[0])
    return None
