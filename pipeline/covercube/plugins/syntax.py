"""A function's syntax tree, as text that is the same in every version of Python."""

import __future__

import ast
import inspect
import os
import warnings
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from types import CodeType
from typing import Any

from covercube.datafiles.text import decode

Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda

# Fields that change nothing in what a function computes.
_IDLE = {"ctx", "kind", "type_comment", "type_ignores", "type_params", "returns"}


def all_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from all_code(constant)


def tree_text(node: Any) -> str:
    """Unlike ast.dump it leaves out docstrings, annotations of arguments, and the empty fields that versions add."""
    if isinstance(node, list):
        return f"[{','.join(tree_text(entry) for entry in node if not _is_docstring(entry))}]"
    if isinstance(node, ast.arg):
        return node.arg
    if isinstance(node, ast.JoinedStr):
        return f"JoinedStr({''.join(map(_piece_text, node.values))})"
    if not isinstance(node, ast.AST):
        return ascii(node)
    fields = [(name, value) for name, value in sorted(ast.iter_fields(node)) if name not in _IDLE]
    texts = [f"{name}={tree_text(value)}" for name, value in fields if value is not None and value != []]
    return f"{type(node).__name__}({','.join(texts)})"


def _is_docstring(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant) and isinstance(node.value.value, str)


def _piece_text(piece: ast.expr) -> str:
    """Versions cut the plain text of an f-string in different places."""
    return (
        str(piece.value).encode("utf-8", "surrogatepass").hex() if isinstance(piece, ast.Constant) else tree_text(piece)
    )


def function_text(code: CodeType) -> str | None:
    """The arguments and the body of a function. None if no source can be found that compiles to this very code.

    A file may have been edited since it was imported, and its text must then not stand for the function.
    """
    source = _source(code)
    flags = code.co_flags & __future__.annotations.compiler_flag
    tree, compiled = _compiled(source, flags)
    if code not in compiled:
        return None
    found = [node for node in ast.walk(tree) if isinstance(node, Definition) and _defines(node, code)]
    if len(found) != 1:
        return None
    arguments = found[0].args
    # Defaults enter a fingerprint by their values.
    names = [arguments.posonlyargs, arguments.args, arguments.vararg, arguments.kwonlyargs, arguments.kwarg]
    return tree_text([type(found[0]).__name__, names, found[0].body])


def _source(code: CodeType) -> str:
    """Of the whole file, or of the notebook's cell."""
    try:
        if os.path.isfile(code.co_filename):
            return decode(Path(code.co_filename).read_bytes())
        return "".join(inspect.findsource(code)[0])
    except (OSError, ValueError):
        return ""


@lru_cache(maxsize=16)
def _compiled(source: str, flags: int) -> tuple[ast.Module, list[CodeType]]:
    """A file is compiled whole, and a notebook's cell a statement at a time. The two can differ in their bytecode."""
    flags |= ast.PyCF_ALLOW_TOP_LEVEL_AWAIT
    # Python has given its warnings about this source once already.
    with warnings.catch_warnings(action="ignore"):
        try:
            tree = ast.parse(source)
            units = [tree, *(ast.Module([statement], []) for statement in tree.body)]
            compiled = [compile(unit, "<source>", "exec", flags, dont_inherit=True) for unit in units]
        except (SyntaxError, ValueError):
            return ast.Module([], []), []
    return tree, [code for unit in compiled for code in all_code(unit)]


def _defines(node: Definition, code: CodeType) -> bool:
    if not isinstance(node, ast.Lambda):
        first = min(one.lineno for one in (node, *node.decorator_list))
        return (node.name, first) == (code.co_name, code.co_firstlineno)
    if ("<lambda>", node.lineno) != (code.co_name, code.co_firstlineno):
        return False
    # A line can hold several lambdas. One's own has an instruction that spans just its body.
    body = node.body
    return (body.lineno, body.end_lineno, body.col_offset, body.end_col_offset) in code.co_positions()
