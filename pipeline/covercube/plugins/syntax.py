"""A function's syntax tree, as text that is the same in every version of Python."""

import __future__

import ast
import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import suppress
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
    flags = code.co_flags & __future__.annotations.compiler_flag
    if (definition := _definitions(_source(code), flags).get(code)) is None:
        return None
    arguments = definition.args
    # Defaults enter a fingerprint by their values.
    names = [arguments.posonlyargs, arguments.args, arguments.vararg, arguments.kwonlyargs, arguments.kwarg]
    return tree_text([type(definition).__name__, names, definition.body])


def assignments(code: CodeType) -> dict[str, list[ast.stmt]] | None:
    """By name, the statements that assign to the globals of a function's file. None if it has no file."""
    return _assignments(_source(code)) if os.path.isfile(code.co_filename) else None


@lru_cache(maxsize=16)
def _assignments(source: str) -> dict[str, list[ast.stmt]]:
    found: dict[str, list[ast.stmt]] = {}
    with warnings.catch_warnings(action="ignore"), suppress(SyntaxError, ValueError):
        waiting: list[ast.AST] = [ast.parse(source)]
        for node in waiting:
            if isinstance(node, ast.Assign | ast.AnnAssign | ast.AugAssign):
                for target in node.targets if isinstance(node, ast.Assign) else [node.target]:
                    for name in names_in(target):
                        found.setdefault(name, []).append(node)
            elif not isinstance(node, Definition | ast.ClassDef):
                waiting += ast.iter_child_nodes(node)
    return found


def names_in(node: ast.AST) -> list[str]:
    return [one.id for one in ast.walk(node) if isinstance(one, ast.Name)]


def _source(code: CodeType) -> str:
    """Of the whole file, or of the notebook's cell."""
    try:
        if os.path.isfile(code.co_filename):
            return decode(Path(code.co_filename).read_bytes())
        return "".join(inspect.findsource(code)[0])
    except (OSError, ValueError):
        return ""


@lru_cache(maxsize=16)
def _definitions(source: str, flags: int) -> dict[CodeType, Definition]:
    """The code of each function in the source, with its node.

    A line can hold several lambdas, and code does not say which it came from. So a copy is compiled too, in which
    each function has one more argument that is named after its node.
    """
    # Python has given its warnings about this source once already.
    with warnings.catch_warnings(action="ignore"):
        try:
            tree, copy = ast.parse(source), ast.parse(source)
            nodes = {}
            for number, (node, twin) in enumerate(zip(ast.walk(tree), list(ast.walk(copy)), strict=True)):
                if isinstance(node, Definition) and isinstance(twin, Definition):
                    nodes[name := f"node {number}"] = node
                    twin.args.kwonlyargs.append(ast.copy_location(ast.arg(name), twin))
                    twin.args.kw_defaults.append(None)
            pairs = list(zip(_compiled(tree, flags), _compiled(copy, flags), strict=True))
        except (SyntaxError, ValueError):
            return {}
    return {code: nodes[name] for code, marked in pairs for name in marked.co_varnames if name in nodes}


def _compiled(tree: ast.Module, flags: int) -> Iterator[CodeType]:
    """A file is compiled whole, and a notebook's cell a statement at a time. The two can differ in their bytecode."""
    for unit in (tree, *(ast.Module([statement], []) for statement in tree.body)):
        yield from all_code(
            compile(unit, "<source>", "exec", flags | ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, dont_inherit=True)
        )
