"""log x and logit p, with the usual inverse links undone, so that far tails keep their digits."""

import sympy

from covercube.formulas.symbolic import Expression, expit, log_complement, log_expit, log_pnorm, pnorm


def complement(p: Expression) -> Expression:
    """1 - p."""
    return p.func(-p.args[0]) if isinstance(p, expit | pnorm) else 1 - p


def log_of(x: Expression, positives: frozenset[Expression] = frozenset()) -> Expression:
    """log x. A product is taken apart only as far as its factors cannot be negative, as `positives` cannot."""
    known = []
    others = []
    for factor in sympy.Mul.make_args(x):
        if (part := _log_of_factor(factor, positives)) is None:
            others.append(factor)
        else:
            known.append(part)
    return sympy.Add(*known) + sympy.log(sympy.Mul(*others))


def logit_of(p: Expression, positives: frozenset[Expression] = frozenset()) -> Expression:
    return log_odds(p, complement(p), positives)


def log_odds(first: Expression, second: Expression, positives: frozenset[Expression] = frozenset()) -> Expression:
    """log(first / second), in which log expit(u) - log expit(-u) is u."""
    difference = log_of(first, positives) - log_of(second, positives)
    for part in difference.atoms(log_expit):
        (u,) = part.args
        if difference.coeff(part) == 1 and difference.coeff(log_expit(-u)) == -1:
            return difference - part + log_expit(-u) + u
    return difference


def _log_of_factor(factor: Expression, positives: frozenset[Expression]) -> Expression | None:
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
