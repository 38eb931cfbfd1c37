"""Reads and runs the Python file in which a user has defined a function."""

import ast
import hashlib
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from covercube.datafiles.text import decode, read_bytes
from covercube.errors import InputError, suggest
from covercube.numerics.streams import Streams
from covercube.plugins.python.generators import global_seeds


def require_definition(path: Path, name: str) -> None:
    """Raise InputError if nothing in the file can define this name. The file is parsed, and not run."""
    nodes = list(ast.walk(_parse(path)))
    mentioned = {_name_in(node) for node in nodes}
    # "from module import *" may define anything.
    if name not in mentioned and "*" not in mentioned:
        functions = [node.name for node in nodes if isinstance(node, ast.FunctionDef)]
        raise InputError(f'it does not define "{name}". {suggest(name, functions)}')


def _name_in(node: ast.AST) -> str:
    """Return the name that an import, a definition or a variable has, and "" for any other node."""
    return str(getattr(node, "asname", None) or getattr(node, "name", None) or getattr(node, "id", ""))


def run_as_module(path: Path) -> dict[str, Any]:
    """Run the file as a module of its own, which can import the files beside it, and return its globals."""
    module = ModuleType(f"covercube_user_{hashlib.sha256(str(path).encode()).hexdigest()[:8]}")
    module.__file__ = str(path)
    code = compile(_parse(path), str(path), "exec")
    sys.modules[module.__name__] = module
    sys.path.insert(0, str(path.parent))
    try:
        # What the file draws as it runs, such as a design matrix, must be the same in every run.
        with global_seeds(Streams(0), "file") as seed:
            seed(0)
            exec(code, module.__dict__)
    except (Exception, SystemExit) as error:
        raise InputError(f"running it raised {type(error).__name__}: {error}. Correct the file.") from error
    finally:
        sys.path.remove(str(path.parent))
    return module.__dict__


def _parse(path: Path) -> ast.Module:
    try:
        return ast.parse(decode(read_bytes(path)), str(path))
    except SyntaxError as error:
        raise InputError(f"line {error.lineno} is not valid Python ({error.msg}). Correct it.") from None
