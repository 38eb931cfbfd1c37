"""Finds the user's own modules that a function imports only when it is called. They are read, and never run."""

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
from covercube.plugins.python.syntax import all_code, tree_text

_COVERCUBE_FOLDER = Path(__file__).resolve().parents[2]
# The functions that import a module whose name is given as text.
_IMPORT_FUNCTIONS = ("import_module", "__import__")


class ImportedModule(NamedTuple):
    """A module of the user's, with the folder from which it is imported and a hash of its syntax tree."""

    name: str
    root: str
    digest: str


# By name, each module as it was when this process last made it importable.
_IMPORTABLE: dict[str, ImportedModule] = {}


@functools.cache
def _library_folders() -> tuple[Path, ...]:
    """Return the folders of the standard library, of installed packages and of covercube."""
    folders = [sysconfig.get_path(key) for key in ("stdlib", "platstdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages()]
    return (*(Path(folder).resolve() for folder in folders), _COVERCUBE_FOLDER)


def is_users_file(file: str | None) -> bool:
    """Return whether this is a Python source file that belongs to no library."""
    if file is None or not file.endswith(".py"):
        return False
    return not any(Path(file).resolve().is_relative_to(folder) for folder in _library_folders())


def is_users_module(name: str | None) -> bool:
    """Return whether the module is the user's own. So are a script, a notebook and code that was run by `exec`."""
    module = sys.modules.get(name or "")
    return module is None or name == "__main__" or is_users_file(getattr(module, "__file__", None))


def imported_names(code: CodeType, package: str) -> Iterator[str]:
    """Yield the name of every module that the code may import. Relative imports start from `package`."""
    for inner in all_code(code):
        instructions = [one for one in dis.get_instructions(inner) if one.opname != "EXTENDED_ARG"]
        yield from _names_in_import_statements(instructions, package)
        if any(name in inner.co_names for name in _IMPORT_FUNCTIONS):
            yield from _names_in_import_calls(instructions)


def _names_in_import_statements(instructions: list[dis.Instruction], package: str) -> Iterator[str]:
    """Yield the modules of import statements. In "from a import b", a.b may be a module too."""
    for index, instruction in enumerate(instructions):
        if instruction.opname != "IMPORT_NAME":
            continue
        # The two instructions before it load the number of leading dots, and the names after "import".
        dots = instructions[index - 2].argval
        members = instructions[index - 1].argval
        if dots and not package:
            continue
        name = importlib.util.resolve_name("." * dots + instruction.argval, package)
        yield name
        yield from (f"{name}.{member}" for member in members or ())


def _names_in_import_calls(instructions: list[dis.Instruction]) -> Iterator[str]:
    """Yield the modules of calls such as import_module("name"), where the name is written out."""
    for function, argument in pairwise(one for one in instructions if one.opname != "PUSH_NULL"):
        if function.argval in _IMPORT_FUNCTIONS and argument.opname == "LOAD_CONST":
            yield argument.argval


def find_user_modules(names: Iterable[str], folder: Path) -> set[ImportedModule]:
    """Return the user's modules among these, with all that they import in turn. `folder` is searched first."""
    modules = set()
    waiting = list(names)
    seen = set()
    while waiting:
        name = waiting.pop()
        if name in seen:
            continue
        seen.add(name)
        parent = name.rpartition(".")[0]
        if parent:
            waiting.append(parent)
        spec = _find_spec(name, folder)
        if spec is None or spec.origin is None or not is_users_file(spec.origin):
            continue
        path = Path(spec.origin)
        try:
            tree = ast.parse(decode(read_bytes(path)), spec.origin)
            waiting += imported_names(compile(tree, spec.origin, "exec"), spec.parent or "")
        except SyntaxError as error:
            raise InputError(f"{path}: line {error.lineno} is not valid Python ({error.msg}). Correct it.") from None
        # A package's file is its __init__.py, which lies one folder deeper than a module's.
        is_package = spec.submodule_search_locations is not None
        root = path.parents[name.count(".") + 1 if is_package else name.count(".")]
        modules.add(ImportedModule(name, str(root), hashlib.sha256(tree_text(tree).encode()).hexdigest()))
    return modules


def _find_spec(name: str, folder: Path) -> ModuleSpec | None:
    """Find a module without running anything. importlib.util.find_spec would run the packages above a dotted name."""
    parent, _, last = name.rpartition(".")
    if parent:
        package = _find_spec(parent, folder)
        package_folders = list(package.submodule_search_locations or ()) if package else []
        spec = PathFinder.find_spec(last, package_folders) if package_folders else None
        if spec is not None:
            spec.name = name
        return spec
    if name in sys.stdlib_module_names or not name.isidentifier():
        return None
    try:
        spec = PathFinder.find_spec(name, [str(folder.absolute())]) or importlib.util.find_spec(name)
    except ValueError:  # A module that was made in memory has no spec.
        return None
    if spec is not None:
        return spec
    # A function may extend sys.path before it imports, most often by a folder beside it.
    subfolders = sorted(str(path.parent) for path in folder.absolute().glob(f"*/{name}.py"))
    return PathFinder.find_spec(name, subfolders)


def make_importable(modules: Iterable[ImportedModule]) -> None:
    """Put the modules' folders on `sys.path`, and have them all imported afresh if one has been edited.

    A worker may outlive an edit, and would otherwise go on with the module that it imported before.
    """
    modules = list(modules)
    if any(_IMPORTABLE.get(module.name, module) != module for module in modules):
        for module in modules:
            sys.modules.pop(module.name, None)
    for module in modules:
        if _IMPORTABLE.get(module.name) != module and sys.path[0] != module.root:
            sys.path.insert(0, module.root)
        _IMPORTABLE[module.name] = module
