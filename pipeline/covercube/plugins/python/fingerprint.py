"""Computes two hashes of a function, each of which covers all that it uses in the user's own modules.

The fingerprint is a hash of syntax trees. It finds an edit that touches only rare samples: any other change shows when
stored replications are computed again. The content hash covers the values of globals too, so that two studies which
differ only in those get default folders of their own.

Stored folders depend on both, so no character of the text that is hashed may change.
"""

import dataclasses
import dis
import enum
import functools
import hashlib
import inspect
import pickle
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from covercube.plugins.python.imports import ImportedModule, find_user_modules, imported_names, is_users_module
from covercube.plugins.python.pickling import GENERATORS
from covercube.plugins.python.syntax import all_code, assignments, function_text, names_in, tree_text

_CONSTANT_TYPES = (bool, int, float, str, tuple)
# A library's function or class is hashed as its module and name. After "from covercube import Answer" that holds for
# covercube's too, so they are hashed under these modules, wherever they are defined.
_HASHED_MODULES = {
    "covercube.api.data": ("audit", "infer"),
    "covercube.api.folders": ("open", "recondition", "replay", "status", "verify"),
    "covercube.api.output": ("report", "show", "to_frame"),
    "covercube.api.running": ("check", "run"),
    "covercube.api.starting": ("available", "new"),
    "covercube.errors": ("InputError", "RunError"),
    "covercube.inference.densities": ("density", "norming_constant"),
    "covercube.methods.confidence_set": ("ConfidenceSet",),
    "covercube.plugins.answer": ("Answer",),
    "covercube.plugins.sample": ("Sample", "vectorised"),
    "covercube.reproduction.pages": ("reproduce",),
    "covercube.study.model": ("Model",),
    "covercube.study.study": ("Study",),
}


@dataclass(frozen=True)
class HashedFunction:
    """A function's two hashes, and the user's own modules that were found in computing them."""

    fingerprint: str
    content_hash: str
    # The modules of the objects that it holds, as globals or in closures.
    held_modules: dict[str, ModuleType]
    # The modules that it imports when it is called.
    imported_modules: tuple[ImportedModule, ...]


def hash_function(function: Callable[..., Any]) -> HashedFunction:
    """Describe the function as text in two ways, and hash each together with the modules that it imports."""
    code_text = _CodeDescriber().describe(function)
    describer = _ContentDescriber()
    content_text = describer.describe(function)
    imported = tuple(sorted(describer.imported_modules))
    imports_text = "".join(module.name + module.digest for module in imported)
    return HashedFunction(
        fingerprint=_short_hash(code_text + imports_text),
        content_hash=_short_hash(content_text + imports_text),
        held_modules=describer.held_modules,
        imported_modules=imported,
    )


def _short_hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


class _ContentDescriber:
    """Describes a function by its code and by the value of all that it uses in the user's own modules.

    Comments, line numbers, unrelated functions in the same file and the version of Python do not enter. A library
    enters by name. Throughout, `names` are those that the enclosing function mentions: they select a module's members.
    """

    def __init__(self) -> None:
        self.held_modules: dict[str, ModuleType] = {}
        self.imported_modules: set[ImportedModule] = set()
        # The objects are kept as well as their ids, so that no id is used again.
        self._seen: dict[int, Any] = {}

    def _visit_module(self, name: str | None) -> bool:
        """Return whether this module is the user's own, and if so add it to `held_modules`."""
        is_users = is_users_module(name)
        if is_users and name in sys.modules and name != "__main__":
            self.held_modules[sys.modules[name].__name__] = sys.modules[name]
        return is_users

    def describe(self, value: Any, names: frozenset[str] = frozenset()) -> str:
        """Return the text that stands for any value."""
        if value is None or isinstance(value, bool | int | float | complex | str | bytes):
            return repr(value)
        if isinstance(value, tuple | list):
            return f"[{','.join(self.describe(entry) for entry in value)}]"
        if isinstance(value, set | frozenset):
            return f"{{{','.join(sorted(self.describe(entry) for entry in value))}}}"
        if isinstance(value, ModuleType):
            used = sorted(_used_members(value, names)) if self._visit_module(value.__name__) else []
            return value.__name__ + "".join(self._describe_object(getattr(value, name), names) for name in used)
        return self._describe_object(value, names)

    def _describe_object(self, value: Any, names: frozenset[str]) -> str:
        """Describe an object in full when it is first met, and by one word after that, so that cycles end."""
        if isinstance(value, enum.Enum):
            return self.describe([type(value), value.name, value.value])
        if isinstance(value, _CONSTANT_TYPES):
            return self.describe(value)
        if id(value) in self._seen:
            return "again"
        self._seen[id(value)] = value
        if isinstance(value, ModuleType | list | set | frozenset):
            return self.describe(value, names)
        if isinstance(value, dict):
            return self.describe([list(item) for item in value.items()])
        if isinstance(value, CodeType):
            return self._describe_code(value)
        if isinstance(value, functools.partial):
            return self.describe([value.func, value.args, value.keywords])
        if inspect.ismethod(value):
            return self.describe([value.__func__, value.__self__])
        if isinstance(value, staticmethod | classmethod | property):
            return self.describe(value.fget if isinstance(value, property) else value.__func__)
        if isinstance(value, FunctionType) and self._visit_module(value.__module__):
            return self._describe_function(value)
        if isinstance(value, type) and self._visit_module(value.__module__):
            return self.describe([value.__bases__, _class_members(value)])
        if isinstance(value, np.vectorize):
            return self.describe(value.pyfunc)
        # Numba keeps the function that it compiles as py_func, and other decorators keep theirs as __wrapped__.
        if wrapped := getattr(value, "py_func", None) or getattr(value, "__wrapped__", None):
            return self.describe(wrapped)
        if self._visit_module(type(value).__module__):
            return self.describe([type(value), getattr(value, "__dict__", None)])
        if hasattr(value, "__qualname__"):
            return _library_name(value)
        if isinstance(value, PurePath):
            return value.as_posix()
        return _describe_data(value).replace("\r\n", "\n")

    def _describe_code(self, code: CodeType) -> str:
        """Describe code by its syntax tree. Without source it has only its bytecode, which another Python changes."""
        return function_text(code) or self.describe([code.co_varnames[: code.co_argcount], list(_instructions(code))])

    def _describe_function(self, function: FunctionType) -> str:
        """Describe a user's function by its code and defaults, the globals that it reads, and its closure."""
        code = function.__code__
        imported = imported_names(code, function.__globals__.get("__package__") or "")
        self.imported_modules |= find_user_modules(imported, Path(function.__globals__.get("__file__") or "").parent)
        names = frozenset(_mentioned_names(code))
        closure = {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            # A cell is empty until its variable is assigned.
            with suppress(ValueError):
                closure[name] = cell.cell_contents
        is_vectorised = getattr(function, "covercube_vectorised", False)
        parts = [self.describe([code, function.__defaults__, function.__kwdefaults__, is_vectorised])]
        for name in sorted(names & function.__globals__.keys() & _globals_read(code)):
            parts.append(f"{name}={self._describe_global(function, name, names)}")
        for name, value in closure.items():
            parts.append(f"{name}={self.describe(value, names)}")
        return "".join(parts)

    def _describe_global(self, function: FunctionType, name: str, names: frozenset[str]) -> str:
        return self.describe(function.__globals__[name], names)


class _CodeDescriber(_ContentDescriber):
    """Describes a function by code alone: a global that is data enters by the statements that assign to it.

    The value of such a global may be a time or a cache, which changes without any edit.
    """

    def __init__(self) -> None:
        super().__init__()
        # The file and the name of each global whose assignments have been described.
        self._described_globals: set[tuple[str, str]] = set()

    def _describe_object(self, value: Any, names: frozenset[str]) -> str:
        # A generator's state plays no part, as the function draws from the global one in its place.
        return "generator" if type(value) in GENERATORS else super()._describe_object(value, names)

    def _describe_global(self, function: FunctionType, name: str, names: frozenset[str]) -> str:
        value = function.__globals__[name]
        if inspect.isroutine(value) or isinstance(value, ModuleType | type) or hasattr(value, "py_func"):
            return self.describe(value, names)
        statements = (assignments(function.__code__) or {}).get(name)
        if statements is None:
            # It comes from a notebook, a loop or an import.
            return self.describe(value if isinstance(value, _CONSTANT_TYPES) else _callables_in(value))
        file_and_name = (function.__code__.co_filename, name)
        if file_and_name in self._described_globals:
            return "again"
        self._described_globals.add(file_and_name)
        mentioned = {other for statement in statements for other in names_in(statement)}
        others = sorted(mentioned & function.__globals__.keys())
        return tree_text(statements) + "".join(self._describe_global(function, other, names) for other in others)


def _library_name(value: Any) -> str:
    """Name a library's function or class. Libraries move these between private modules, which are left out."""
    module = str(getattr(value, "__module__", ""))
    if module.startswith("covercube."):
        public_name = value.__qualname__.partition(".")[0]
        module = next((hashed for hashed, members in _HASHED_MODULES.items() if public_name in members), module)
    return re.sub(r"\._[a-z]\w*(?=\.)", "", f"{module}.{value.__qualname__}")


def _callables_in(value: Any) -> list[Any]:
    """Return the callables among the entries of a dict or a list, or the value itself if it is callable."""
    if isinstance(value, dict):
        entries = list(value.values())
    elif isinstance(value, list):
        entries = value
    else:
        entries = [value]
    return [entry for entry in entries if callable(entry)]


def _used_members(module: ModuleType, names: frozenset[str]) -> set[str]:
    """Return the members of a user's module that a function may use: those that it names, and all the constants.

    A module can be passed on, or read by getattr, so the names in one function do not show all that is used.
    """
    used = set(names & vars(module).keys())
    if module.__name__ != "__main__":
        used |= {
            name for name, one in vars(module).items() if isinstance(one, _CONSTANT_TYPES) and not name.startswith("__")
        }
    return used


def _class_members(kind: type) -> dict[str, Any]:
    """Return the members that the user wrote in a class.

    What Python generates for a dataclass, a named tuple or an enumeration differs between versions. It is replaced by
    the fields and values from which it was generated.
    """
    members = {
        name: one
        for name, one in vars(kind).items()
        if (callable(one) or not name.startswith(("__", "_abc"))) and not _is_generated(name, one)
    }
    if dataclasses.is_dataclass(kind):
        members["__dataclass_fields__"] = [
            [field.name, *(one for one in (field.default, field.default_factory) if one is not dataclasses.MISSING)]
            for field in dataclasses.fields(kind)
        ]
    if issubclass(kind, enum.Enum):
        members = {name: one for name, one in members.items() if _is_method(one)} | dict(kind.__members__)
    return members


def _is_method(member: Any) -> bool:
    return isinstance(member, FunctionType | staticmethod | classmethod | property) or hasattr(member, "__wrapped__")


def _is_generated(name: str, member: Any) -> bool:
    """Return whether Python put this member into its class."""
    if name == "__annotate_func__" or type(member).__name__ == "_tuplegetter":
        return True
    function = inspect.unwrap(getattr(member, "__func__", member)) if name.startswith("_") else None
    if not isinstance(function, FunctionType):
        return False
    module = function.__globals__.get("__name__", "")
    is_dataclass_method = function.__code__.co_qualname.startswith("__create_fn__.")
    return is_dataclass_method or module in ("collections", "dataclasses", "enum") or module.startswith("namedtuple_")


def _describe_data(value: Any) -> str:
    """Describe an instance of a library's class, such as a data frame or an array, by what it contains."""
    if hasattr(value, "to_csv"):
        return str(value.to_csv())
    if hasattr(value, "tobytes") and getattr(value, "dtype", None) != "O":
        return hashlib.sha256(value.tobytes()).hexdigest()
    if hasattr(value, "dist") and hasattr(value, "kwds"):
        # A frozen SciPy distribution pickles with the state of the global random generator.
        return f"{value.dist.name}{value.args}{value.kwds}"
    with suppress(Exception):
        if not hasattr(value, "random_state"):
            return hashlib.sha256(pickle.dumps(value, 4)).hexdigest()
    # An address in memory differs from run to run.
    return re.sub(r"0x[0-9a-f]+", "", repr(value))


def _instructions(code: CodeType) -> Iterator[tuple[str, Any]]:
    return ((one.opname, one.argval) for one in dis.get_instructions(code) if one.opname != "NOP")


def _mentioned_names(code: CodeType) -> Iterator[str]:
    """Yield the names of the globals and the attributes in this code."""
    return (name for inner in all_code(code) for name in inner.co_names)


def _globals_read(code: CodeType) -> set[str]:
    """Return the names that this code reads as globals."""
    return {
        name for inner in all_code(code) for kind, name in _instructions(inner) if kind in ("LOAD_GLOBAL", "LOAD_NAME")
    }
