"""Read a formula into a syntax tree that holds only numbers, names, arithmetic and listed functions."""

import ast
import operator
import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from covercube.errors import InputError, suggest

MAX_LENGTH = 2000
MAX_NESTING = 12
MAX_OPERATIONS = 300
MAX_CONSTANT = 1e100
MAX_EXPONENT = 100
# The names that covercube adds to a formula start with this, which no name of a user's can hold.
HIDDEN = "`"

# These take two arguments, and the other functions one.
EXTREMES = {"min": np.minimum, "max": np.maximum}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **EXTREMES,
    "expit": lambda x: 1 / (1 + np.exp(-x)),
    "lgamma": special.gammaln,
    "pnorm": special.ndtr,
    "qnorm": special.ndtri,
    "round": lambda x: np.floor(x + 0.5),
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "abs")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan")},
    **{name: getattr(np, name) for name in ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")},
}
OPERATORS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|`(?P<quoted>[^`]+)`"
    r"|(?P<name>[^\W\d][\w.]*)|(?P<sign>\*\*|[<>=!]=|[-+*/^(),=<>])|(?P<other>\S))"
)
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "²": "^2", "³": "^3", "≤": "<=", "≥": ">="})


@dataclass(frozen=True)
class Formula:
    """A checked formula. `names` are its symbols, in order of appearance."""

    tree: ast.expr
    names: tuple[str, ...]

    @classmethod
    def parse(cls, text: str | float) -> "Formula":
        return cls._checked(_read(str(text)))

    @classmethod
    def symbol(cls, name: str) -> "Formula":
        """One name, whatever characters it has."""
        return cls(ast.Name(name), (name,))

    @classmethod
    def _checked(cls, tree: ast.expr) -> "Formula":
        names: dict[str, None] = {}
        return cls(_check(tree, names), tuple(names))

    @property
    def key(self) -> str:
        """Equal for two formulas that differ only in spacing or notation."""
        return ast.dump(self.tree)

    @property
    def name(self) -> str | None:
        """The symbol, if the formula is nothing more."""
        return self.tree.id if isinstance(self.tree, ast.Name) else None

    def __str__(self) -> str:
        return re.sub(r"(?<=\d)\.0\b", "", ast.unparse(self.tree)).replace(" ** ", "^").replace(HIDDEN, "")

    def calls(self, function: str) -> bool:
        return any(isinstance(node, ast.Call) and callee(node) == function for node in ast.walk(self.tree))

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        """The value, elementwise for arrays; NaN or infinite where it is undefined."""
        with np.errstate(all="ignore"):
            return _evaluate(self.tree, values)


def parse_call(text: str, signatures: Mapping[str, tuple[str, ...]]) -> tuple[str, dict[str, Formula]]:
    """Read "normal(mean=m, var=2)", "student(7)" or "cauchy" as a name and its arguments."""
    tree = _read(text)
    if isinstance(tree, ast.Name):
        tree = ast.Call(tree, [], [])
    if not isinstance(tree, ast.Call) or not isinstance(tree.func, ast.Name):
        forms = ", ".join(f"{name}({', '.join(keys)})" if keys else name for name, keys in signatures.items())
        raise InputError(f"write one of {forms}.")
    name = tree.func.id.lower()
    if name not in signatures:
        raise InputError(f'"{tree.func.id}" is unknown. {suggest(name, signatures)}')
    keys = signatures[name]
    usage = f"Write {name}({', '.join(f'{key}=...' for key in keys)})." if keys else f'Write "{name}".'
    for keyword in tree.keywords:
        if keyword.arg not in keys:
            raise InputError(f'{name} has no argument "{keyword.arg}". {usage}')
    given = dict(zip(keys, tree.args, strict=False)) | {str(key.arg): key.value for key in tree.keywords}
    if not len(given) == len(keys) == len(tree.args) + len(tree.keywords):
        raise InputError(f"{name} takes {len(keys)} argument(s), each once. {usage}")
    return name, {key: Formula._checked(given[key]) for key in keys}


def callee(node: ast.Call) -> str:
    return node.func.id if isinstance(node.func, ast.Name) else ""


def _read(text: str) -> ast.expr:
    """Parse with Python's grammar, after renaming the symbols so that "lambda" or "my.x" can be one."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula has {len(text):,} characters. Shorten it to {MAX_LENGTH:,}.")
    names: list[str] = []
    words = []
    depth = 0
    for token in _TOKEN.finditer(unicodedata.normalize("NFC", text).rstrip()):
        word = token.group(token.lastgroup or 0)
        if token.lastgroup != "quoted" and (plain := word.translate(_TYPOGRAPHY)) != word:
            raise InputError(f'the formula has "{word}". Type it as "{plain}".')
        if token.lastgroup == "other":
            raise InputError(
                f"a formula cannot hold {word!r}: it is arithmetic, not Python. Use numbers, names, "
                "+ - * / ^ and functions such as exp. Put a name that has spaces in `backticks`."
            )
        if token.lastgroup in ("name", "quoted"):
            names.append(word)
            word = f"_{len(names) - 1}"
        elif token.lastgroup == "number":
            word = repr(_constant(float(word)).value)
        if word == "(":
            depth += 1
        elif word == ")":
            depth -= 1
        if depth > MAX_NESTING:
            raise InputError(f"the formula nests brackets more than {MAX_NESTING} deep. Simplify it.")
        words.append("**" if word == "^" else word)
    if sum(word in ("+", "-", "*", "/", "**", "(") for word in words) > MAX_OPERATIONS:
        raise InputError(f"the formula has more than {MAX_OPERATIONS} operations. Simplify it.")
    try:
        tree = ast.parse(" ".join(words), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError):
        raise InputError(
            f'cannot read the formula "{text[:80]}". Check its brackets, and write each product with *.'
        ) from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names[int(node.id[1:])]
        elif isinstance(node, ast.keyword) and node.arg:
            node.arg = names[int(node.arg[1:])]
    return tree


def _constant(value: float) -> ast.Constant:
    if not abs(value) <= MAX_CONSTANT:
        raise InputError(
            f"a constant in the formula is undefined or larger than {MAX_CONSTANT:g}. Correct or rescale it."
        )
    return ast.Constant(float(value))


def _check(node: ast.expr, names: dict[str, None], depth: int = 0) -> ast.expr:
    """Refuse all but the allowed nodes, note the names, and work out the constant parts."""
    if depth > MAX_NESTING:
        raise InputError(f"the formula nests functions and powers more than {MAX_NESTING} deep. Simplify it.")
    match node:
        case ast.Constant():
            return node
        case ast.Name():
            names[node.id] = None
            return node
        case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
            node.operand = _check(node.operand, names, depth)
            parts = [node.operand]
        case ast.BinOp() if type(node.op) in OPERATORS:
            if isinstance(node.op, ast.Pow):
                depth += 1
            node.left, node.right = parts = [_check(part, names, depth) for part in (node.left, node.right)]
        case ast.Compare(ops=[comparison]) if type(comparison) in COMPARISONS:
            parts = [_check(part, names, depth + 1) for part in (node.left, *node.comparators)]
            node.left = parts[0]
            node.comparators = parts[1:]
        case ast.Compare():
            raise InputError("a comparison has two sides. Write a < x < b as (a < x) * (x < b).")
        case ast.Call(func=ast.Name()):
            if callee(node) not in FUNCTIONS:
                raise InputError(
                    f'a formula cannot call "{callee(node)}", nor any Python. {suggest(callee(node), FUNCTIONS)}'
                )
            arguments = ["x", "y"] if callee(node) in EXTREMES else ["x"]
            if len(node.args) != len(arguments) or node.keywords:
                count = "two arguments" if callee(node) in EXTREMES else "one argument"
                raise InputError(f"{callee(node)} takes {count}. Write {callee(node)}({', '.join(arguments)}).")
            node.args = parts = [_check(argument, names, depth + 1) for argument in node.args]
        case _:
            raise InputError("the formula is not one arithmetic expression. Check its commas and brackets.")
    if all(isinstance(part, ast.Constant) for part in parts):
        return _constant(Formula(node, ()).evaluate({}))
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow) and isinstance(node.right, ast.Constant):
        check_exponent(_evaluate(node.right, {}))
    return node


def check_exponent(exponent: float) -> None:
    if abs(exponent) > MAX_EXPONENT:
        raise InputError(f"the formula has the exponent {exponent:g}. Keep it within ±{MAX_EXPONENT}.")


def _evaluate(node: Any, values: Mapping[str, Any]) -> Any:
    match node:
        case ast.Constant():
            return np.asarray(node.value, float)[()]
        case ast.Name():
            return np.asarray(values[node.id], float)[()]
        case ast.UnaryOp():
            return _evaluate(node.operand, values) * (-1 if isinstance(node.op, ast.USub) else 1)
        case ast.BinOp():
            return OPERATORS[type(node.op)](_evaluate(node.left, values), _evaluate(node.right, values))
        case ast.Compare():
            left = _evaluate(node.left, values)
            right = _evaluate(node.comparators[0], values)
            holds = COMPARISONS[type(node.ops[0])](left, right)
            return np.where(np.isnan(left) | np.isnan(right), np.nan, holds)[()]
    return FUNCTIONS[callee(node)](*(_evaluate(argument, values) for argument in node.args))
