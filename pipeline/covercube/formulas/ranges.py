"""The values that a formula can take, by interval arithmetic.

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
# The monotone functions, each with the arguments that it takes.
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
    """`ranges` has the least and the greatest value of each name."""
    lower, upper = _range(formula.tree, ranges)
    return float(lower) + 0.0, float(upper) + 0.0


def _range(node: ast.expr, ranges: Mapping[str, Range]) -> Range:
    match node:
        case ast.Constant(value=float(value)):
            return value, value
        case ast.Name():
            return ranges[node.id]
        case ast.UnaryOp(op=ast.USub()):
            return _negative(_range(node.operand, ranges))
        case ast.UnaryOp():
            return _range(node.operand, ranges)
        case ast.BinOp(op=ast.Div(), right=ast.BinOp(op=ast.Add()) as whole) if _is_share(node.left, whole, ranges):
            return 0.0, 1.0
        case ast.BinOp():
            return _arithmetic(node.op, _range(node.left, ranges), _range(node.right, ranges))
        case ast.Call() if callee(node) in _MONOTONE:
            return _monotone(callee(node), _range(node.args[0], ranges))
        case ast.Call() if callee(node) == "abs":
            return _size(_range(node.args[0], ranges))
    return ANYTHING


def _is_share(part: ast.expr, whole: ast.BinOp, ranges: Mapping[str, Range]) -> bool:
    """a / (a + b) of positive amounts, as I² and an intraclass correlation are."""
    sides = (whole.left, whole.right)
    return ast.dump(part) in map(ast.dump, sides) and all(_range(side, ranges)[0] >= 0 for side in sides)


def _arithmetic(operator: ast.operator, left: Range, right: Range) -> Range:
    match operator:
        case ast.Add():
            return left[0] + right[0], left[1] + right[1]
        case ast.Sub():
            return left[0] - right[1], left[1] - right[0]
        case ast.Mult():
            return _product(left, right)
        case ast.Div():
            return _product(left, _reciprocal(right))
    if right[0] == right[1] and right[0] % 2 == 0:
        left = _size(left)
    elif left[0] < 0 and right[0] == right[1] and right[0] % 1 == 0:
        return ANYTHING
    return _monotone("exp", _product(right, _monotone("log", left)))


def _negative(ends: Range) -> Range:
    return -ends[1], -ends[0]


def _size(ends: Range) -> Range:
    return max(ends[0], -ends[1], 0.0), max(-ends[0], ends[1])


def _product(left: Range, right: Range) -> Range:
    corners = [a * b if a and b else 0.0 for a in left for b in right]
    return min(corners), max(corners)


def _reciprocal(ends: Range) -> Range:
    lower, upper = ends
    if lower < 0 < upper or lower == upper == 0:
        return ANYTHING
    return (1 / upper if upper else -math.inf), (1 / lower if lower else math.inf)


def _monotone(name: str, ends: Range) -> Range:
    values = FUNCTIONS[name](np.clip(ends, *_MONOTONE[name]))
    return values.min(), values.max()
