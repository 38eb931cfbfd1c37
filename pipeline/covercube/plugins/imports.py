"""The user's own modules that a function imports only when it runs. They are read, never run."""

import ast
import dis
import functools
import hashlib
import importlib.util
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from importlib.machinery import ModuleSpec, PathFinder
from itertools import pairwise
from pathlib import Path
from types import CodeType
from typing import NamedTuple

from covercube.datafiles.text import decode, read_bytes
from covercube.errors import InputError
from covercube.plugins.syntax import all_code, tree_text


class Helper(NamedTuple):
    """A module, the folder from which it is imported, and a hash of its syntax tree."""

    name: str
    root: str
    digest: str


# The helpers as they were when this process last made them importable.
_PREPARED: dict[str, Helper] = {}


@functools.cache
def _library_folders() -> tuple[Path, ...]:
    folders = [sysconfig.get_path(key) for key in ("stdlib", "platstdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages()]
    return (*(Path(folder).resolve() for folder in folders), Path(__file__).resolve().parents[1])


def is_users_file(file: str | None) -> bool:
    if file is None or not file.endswith(".py"):
        return False
    return not any(Path(file).resolve().is_relative_to(folder) for folder in _library_folders())


def is_users_module(name: str | None) -> bool:
    module = sys.modules.get(name or "")
    return module is None or name == "__main__" or is_users_file(getattr(module, "__file__", None))


def imported_names(code: CodeType, package: str) -> Iterator[str]:
    """Every name that the code may import. In "from a import b", a.b may be a module too."""
    for inner in all_code(code):
        steps = [step for step in dis.get_instructions(inner) if step.opname != "EXTENDED_ARG"]
        for index, step in enumerate(steps):
            if step.opname == "IMPORT_NAME":
                level = steps[index - 2].argval
                members = steps[index - 1].argval
                if level and not package:
                    continue
                name = importlib.util.resolve_name("." * level + step.argval, package)
                yield name
                yield from (f"{name}.{member}" for member in members or ())
        if {"import_module", "__import__"} & set(inner.co_names):
            for before, step in pairwise(one for one in steps if one.opname != "PUSH_NULL"):
                if before.argval in ("import_module", "__import__") and step.opname == "LOAD_CONST":
                    yield step.argval


def find_helpers(names: Iterable[str], folder: Path) -> set[Helper]:
    """The user's modules among these, with all that they import in turn. `folder` is searched first."""
    helpers = set()
    waiting = list(names)
    seen = set()
    while waiting:
        if (name := waiting.pop()) in seen:
            continue
        seen.add(name)
        parent = name.rpartition(".")[0]
        if parent:
            waiting.append(parent)
        spec = _locate(name, folder)
        if spec is None or spec.origin is None or not is_users_file(spec.origin):
            continue
        path = Path(spec.origin)
        try:
            tree = ast.parse(decode(read_bytes(path)), spec.origin)
            waiting += imported_names(compile(tree, spec.origin, "exec"), spec.parent or "")
        except SyntaxError as error:
            raise InputError(f"{path}: line {error.lineno} is not valid Python ({error.msg}). Correct it.") from None
        depth = name.count(".") if spec.submodule_search_locations is None else name.count(".") + 1
        helpers.add(Helper(name, str(path.parents[depth]), hashlib.sha256(tree_text(tree).encode()).hexdigest()))
    return helpers


def _locate(name: str, folder: Path) -> ModuleSpec | None:
    """importlib.util.find_spec would run the packages above a dotted name."""
    parent, _, last = name.rpartition(".")
    if parent:
        package = _locate(parent, folder)
        places = list(package.submodule_search_locations or ()) if package else []
        spec = PathFinder.find_spec(last, places) if places else None
        if spec is not None:
            spec.name = name
        return spec
    if name in sys.stdlib_module_names or not name.isidentifier():
        return None
    try:
        spec = PathFinder.find_spec(name, [str(folder.absolute())]) or importlib.util.find_spec(name)
    except ValueError:  # A module that was made in memory has no spec.
        return None
    # A function may extend sys.path before it imports, most often by a folder beside it.
    return spec or PathFinder.find_spec(
        name, sorted(str(path.parent) for path in folder.absolute().glob(f"*/{name}.py"))
    )


def make_importable(helpers: Iterable[Helper]) -> None:
    """A worker may outlive an edit, and would go on with the module that it imported before."""
    helpers = list(helpers)
    if any(_PREPARED.get(helper.name, helper) != helper for helper in helpers):
        for helper in helpers:
            sys.modules.pop(helper.name, None)
    for helper in helpers:
        if _PREPARED.get(helper.name) != helper and sys.path[0] != helper.root:
            sys.path.insert(0, helper.root)
        _PREPARED[helper.name] = helper
