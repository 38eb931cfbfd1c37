"""Reads the text of a formula into a syntax tree, and rewrites R's logic and functions as arithmetic."""

import ast
import re
import unicodedata
from functools import reduce

from covercube.errors import InputError

MAX_LENGTH = 2000
MAX_NESTING = 12
MAX_OPERATIONS = 300
MAX_CONSTANT = 1e100
# The label of a category, in either kind of quotes.
LABEL = r""""[^"]*"|'[^']*'"""

_TOKEN = re.compile(
    rf"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|`(?P<quoted>[^`]+)`|(?P<label>{LABEL})"
    r"|(?P<name>[^\W\d][\w.]*)|(?P<sign>\*\*|[<>=!]=|%in%|[-+*/^(),=<>&|!])|(?P<other>\S))"
)
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "×": "*", "·": "*", "²": "^2", "³": "^3", "≤": "<=", "≥": ">="}
    | {"“": '"', "”": '"', "‘": "'", "’": "'"}
)
# Each has the precedence in Python that its original has in R, but for %in%, which `_membership` corrects.
_IN_PYTHON = {"^": "**", "&": "and", "|": "or", "!": "not", "%in%": "@"}
_OPERATIONS = ("+", "-", "*", "/", "(", ",", *_IN_PYTHON.values())
_TRUTH_VALUES = {"TRUE": 1.0, "FALSE": 0.0}
_SYNONYMS = {"pmin": "min", "pmax": "max", "plogis": "expit"}


def read_tree(text: str) -> ast.expr:
    """Parse the text with Python's grammar, and refuse any that is too long or too deep.

    While Python parses it, each name is replaced by _0, _1, ..., so that "lambda" or "my.x" can be a name.
    """
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula has {len(text):,} characters. Shorten it to {MAX_LENGTH:,}.")
    names: list[str] = []
    python_tokens = []
    depth = 0
    for token in _TOKEN.finditer(unicodedata.normalize("NFC", text).rstrip()):
        word = token.group(token.lastgroup or 0)
        if token.lastgroup not in ("quoted", "label") and (plain := word.translate(_TYPOGRAPHY)) != word:
            raise InputError(f'the formula has "{word}". Type it as "{plain}".')
        if word == "%" and (operator := re.search(r"%(?!in%)[^%\s]*%", text)):
            raise InputError(f"a formula cannot hold R's operator {operator[0]}. Make that term a column of the data.")
        if token.lastgroup == "other":
            raise InputError(
                f"a formula cannot hold {word!r}: it is arithmetic, not Python. Use numbers, names, "
                "+ - * / ^ and functions such as exp. Put a name that has spaces in `backticks`."
            )
        if token.lastgroup in ("name", "quoted"):
            names.append(word)
            word = f"_{len(names) - 1}"
        elif token.lastgroup == "number":
            word = repr(constant(float(word)).value)
        elif token.lastgroup == "label":
            word = ascii(word[1:-1])
        if word == "(":
            depth += 1
        elif word == ")":
            depth -= 1
        if depth > MAX_NESTING:
            raise InputError(f"the formula nests brackets more than {MAX_NESTING} deep. Simplify it.")
        python_tokens.append(_IN_PYTHON.get(word, word))
    if sum(word in _OPERATIONS for word in python_tokens) > MAX_OPERATIONS:
        raise InputError(f"the formula has more than {MAX_OPERATIONS} operations. Simplify it.")
    try:
        tree = ast.parse(" ".join(python_tokens), mode="eval").body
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


def constant(value: float) -> ast.Constant:
    """Return a node for the number, and refuse one that is NaN or too large."""
    if not abs(value) <= MAX_CONSTANT:
        raise InputError(
            f"a constant in the formula is undefined or larger than {MAX_CONSTANT:g}. Correct or rescale it."
        )
    return ast.Constant(float(value))


def callee(node: ast.Call) -> str:
    """Return the name of the function that is called, or "" if it is not a plain name."""
    return node.func.id if isinstance(node.func, ast.Name) else ""


def as_arithmetic(node: ast.expr) -> ast.expr:
    """Rewrite R's notation in this node, but not yet in its operands.

    Whatever is true or false becomes a comparison: for example, a & b becomes (a != 0) * (b != 0) != 0.
    """
    match node:
        case ast.UnaryOp(op=ast.Not()):
            return _compared(node.operand, ast.Eq(), constant(0))
        case ast.BoolOp():
            truths = [_is_true(value) for value in node.values]
            return _is_true(_chained(truths, ast.Mult() if isinstance(node.op, ast.And) else ast.Add()))
        case ast.BinOp(op=ast.MatMult()):
            return _membership(node)
        case ast.Compare(ops=[ast.Eq() | ast.NotEq()], comparators=[ast.Name(id=name)]) if name in _TRUTH_VALUES:
            return _compared(node.left, node.ops[0], constant(_TRUTH_VALUES[name]))
        case ast.Compare(left=ast.Constant(value=str()), ops=[ast.Eq() | ast.NotEq()]):
            return _compared(node.comparators[0], node.ops[0], node.left)
        case ast.Call():
            return _rewrite_call(node)
    return node


def _rewrite_call(node: ast.Call) -> ast.expr:
    """Rewrite a call of one of R's functions, such as I(x), pmin(x, y) or log(x, base)."""
    name = callee(node)
    arguments = [*node.args, *(keyword.value for keyword in node.keywords if (name, keyword.arg) == ("log", "base"))]
    if len(arguments) < len(node.args) + len(node.keywords):
        return node
    match name, arguments:
        case "I", [x]:
            return as_arithmetic(x)
        case "as.numeric", [x]:
            return ast.BinOp(constant(1), ast.Mult(), x)
        case "as.integer", [x] if isinstance(truth := as_arithmetic(x), ast.Compare):
            return ast.BinOp(constant(1), ast.Mult(), truth)
        case "log", [x, base]:
            return ast.BinOp(ast.Call(node.func, [x], []), ast.Div(), ast.Call(node.func, [base], []))
        case "ifelse", [test, yes, no]:
            return ast.Call(node.func, [_is_true(test), yes, no], [])
    return ast.Call(ast.Name(_SYNONYMS[name]), arguments, []) if name in _SYNONYMS else node


def _membership(node: ast.BinOp) -> ast.expr:
    """Rewrite x %in% c(a, b), which Python has read as x @ c(a, b), with R's precedence."""
    left, right = node.left, node.right
    is_bracketed = left.col_offset > node.col_offset
    if isinstance(left, ast.BinOp) and isinstance(left.op, ast.Mult | ast.Div) and not is_bracketed:
        # In R, %in% binds more tightly than * and /.
        return ast.BinOp(left.left, left.op, _is_among(left.right, right))
    return _is_among(left, right)


def _is_among(x: ast.expr, members: ast.expr) -> ast.expr:
    """Return (x == a) + (x == b) != 0, for the members c(a, b)."""
    is_list = isinstance(members, ast.Call) and callee(members) == "c" and not members.keywords
    values = members.args if is_list and isinstance(members, ast.Call) else [members]
    has_names = any(isinstance(part, ast.Name) for value in values for part in ast.walk(value))
    if not values or has_names or any(isinstance(part, ast.MatMult) for part in ast.walk(x)):
        raise InputError('%in% takes a list of numbers or of labels, as in site %in% c("north", "east").')
    return _is_true(_chained([_compared(x, ast.Eq(), value) for value in values], ast.Add()))


def _is_true(node: ast.expr) -> ast.expr:
    """Return node != 0, unless the node is a comparison already."""
    return node if isinstance(node, ast.Compare) else _compared(node, ast.NotEq(), constant(0))


def _compared(left: ast.expr, comparison: ast.cmpop, right: ast.expr) -> ast.Compare:
    return ast.Compare(left, [comparison], [right])


def _chained(nodes: list[ast.expr], operation: ast.operator) -> ast.expr:
    """Join the nodes from left to right by one operation."""
    return reduce(lambda left, right: ast.BinOp(left, operation, right), nodes)
