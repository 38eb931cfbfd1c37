"""Bounds the values that a formula can take, by interval arithmetic.

The answer is exact if each name appears once and the functions are monotone. Otherwise it may be too wide.
"""

import ast
import math
from collections.abc import Mapping

import numpy as np

from covercube.formulas.parsing import FUNCTIONS, Formula
from covercube.formulas.syntax import callee

Range = tuple[float, float]
ANYTHING = (-math.inf, math.inf)
# The monotone functions, each with its domain.
_MONOTONE = {
    **dict.fromkeys(("exp", "expm1", "expit", "pnorm", "atan", "sinh", "tanh", "asinh"), ANYTHING),
    **dict.fromkeys(("log", "log2", "log10", "sqrt"), (0.0, math.inf)),
    **dict.fromkeys(("asin", "acos", "atanh"), (-1.0, 1.0)),
    "log1p": (-1.0, math.inf),
    "acosh": (1.0, math.inf),
    "qnorm": (0.0, 1.0),
}


@np.errstate(all="ignore")
def range_of(formula: Formula, ranges: Mapping[str, Range]) -> Range:
    """Return the least and the greatest value of the formula, given those of each name in `ranges`."""
    lower, upper = _range(formula.tree, ranges)
    # Adding 0 turns -0 into 0.
    return float(lower) + 0.0, float(upper) + 0.0


def _range(node: ast.expr, ranges: Mapping[str, Range]) -> Range:
    """Return the range of a node. Where there is no rule for it, that is the whole line."""
    match node:
        case ast.Constant(value=float(value)):
            return value, value
        case ast.Name():
            return ranges[node.id]
        case ast.UnaryOp(op=ast.USub()):
            return _negative(_range(node.operand, ranges))
        case ast.UnaryOp():
            return _range(node.operand, ranges)
        case ast.BinOp(op=ast.Div(), right=ast.BinOp(op=ast.Add()) as denominator) if _is_proportion(
            node.left, denominator, ranges
        ):
            return 0.0, 1.0
        case ast.BinOp():
            return _arithmetic(node.op, _range(node.left, ranges), _range(node.right, ranges))
        case ast.Call() if callee(node) in _MONOTONE:
            return _monotone(callee(node), _range(node.args[0], ranges))
        case ast.Call() if callee(node) == "abs":
            return _absolute(_range(node.args[0], ranges))
    return ANYTHING


def _is_proportion(numerator: ast.expr, denominator: ast.BinOp, ranges: Mapping[str, Range]) -> bool:
    """Say whether this is a / (a + b) with a, b ≥ 0, as I² and an intraclass correlation are."""
    sides = (denominator.left, denominator.right)
    return ast.dump(numerator) in map(ast.dump, sides) and all(_range(side, ranges)[0] >= 0 for side in sides)


def _arithmetic(operator: ast.operator, left: Range, right: Range) -> Range:
    """Return the range of a sum, difference, product, quotient or power."""
    (left_lower, left_upper), (right_lower, right_upper) = left, right
    match operator:
        case ast.Add():
            return left_lower + right_lower, left_upper + right_upper
        case ast.Sub():
            return left_lower - right_upper, left_upper - right_lower
        case ast.Mult():
            return _product(left, right)
        case ast.Div():
            return _product(left, _reciprocal(right))
    return _power(left, right)


def _power(base: Range, exponent: Range) -> Range:
    """Return the range of base^exponent = exp(exponent × log base). Only a whole exponent allows a negative base."""
    lowest_base, _ = base
    lowest_exponent, highest_exponent = exponent
    is_constant = lowest_exponent == highest_exponent
    if is_constant and lowest_exponent % 2 == 0:
        base = _absolute(base)
    elif lowest_base < 0 and is_constant and lowest_exponent % 1 == 0:
        return ANYTHING
    return _monotone("exp", _product(exponent, _monotone("log", base)))


def _negative(ends: Range) -> Range:
    lower, upper = ends
    return -upper, -lower


def _absolute(ends: Range) -> Range:
    lower, upper = ends
    return max(lower, -upper, 0.0), max(-lower, upper)


def _product(left: Range, right: Range) -> Range:
    """Return the range of a product, with 0 × ∞ = 0."""
    corners = [a * b if a and b else 0.0 for a in left for b in right]
    return min(corners), max(corners)


def _reciprocal(ends: Range) -> Range:
    lower, upper = ends
    if lower < 0 < upper or lower == upper == 0:
        return ANYTHING
    return (1 / upper if upper else -math.inf), (1 / lower if lower else math.inf)


def _monotone(name: str, ends: Range) -> Range:
    """Return the range of a monotone function, over the part of `ends` that lies in its domain."""
    values = FUNCTIONS[name](np.clip(ends, *_MONOTONE[name]))
    return values.min(), values.max()
