"""Two hashes of a function, and of all that it reaches in the user's own modules.

Its fingerprint is of syntax trees. That is there for an edit that touches only rare samples: any other change shows
when stored replications are computed again. Its contents have the values of its globals too, so that two studies
which differ only in those get default folders of their own. What either covers must not change.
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

from covercube.plugins.imports import Helper, find_helpers, imported_names, is_users_module
from covercube.plugins.pickling import GENERATORS
from covercube.plugins.syntax import all_code, assignments, function_text, names_in, tree_text

_PLAIN = (bool, int, float, str, tuple)


@dataclass(frozen=True)
class Reach:
    """What a function depends on among the user's own modules: those that it holds, and those that it imports."""

    fingerprint: str
    contents: str
    modules: dict[str, ModuleType]
    helpers: tuple[Helper, ...]


def trace(function: Callable[..., Any]) -> Reach:
    walk = _Walk()
    texts = [_CodeWalk().describe(function), walk.describe(function)]
    helpers = tuple(sorted(walk.helpers))
    of_helpers = "".join(helper.name + helper.digest for helper in helpers)
    fingerprint, contents = (hashlib.sha256((text + of_helpers).encode()).hexdigest()[:16] for text in texts)
    return Reach(fingerprint, contents, walk.modules, helpers)


class _Walk:
    """Describe a function by its code and all that it reaches in the user's own modules.

    Comments, line numbers, unrelated functions in the same file and the version of Python do not enter. A library
    enters by name.
    """

    def __init__(self) -> None:
        self.modules: dict[str, ModuleType] = {}
        self.helpers: set[Helper] = set()
        self._seen: dict[int, Any] = {}

    def _is_users(self, name: str | None) -> bool:
        is_users = is_users_module(name)
        if is_users and name in sys.modules and name != "__main__":
            self.modules[sys.modules[name].__name__] = sys.modules[name]
        return is_users

    def describe(self, value: Any, names: frozenset[str] = frozenset()) -> str:
        if value is None or isinstance(value, bool | int | float | complex | str | bytes):
            return repr(value)
        if isinstance(value, tuple | list):
            return f"[{','.join(self.describe(entry) for entry in value)}]"
        if isinstance(value, set | frozenset):
            return f"{{{','.join(sorted(self.describe(entry) for entry in value))}}}"
        if isinstance(value, ModuleType):
            used = sorted(_members(value, names)) if self._is_users(value.__name__) else []
            return value.__name__ + "".join(self._once(getattr(value, name), names) for name in used)
        return self._once(value, names)

    def _once(self, value: Any, names: frozenset[str]) -> str:
        if isinstance(value, enum.Enum):
            return self.describe([type(value), value.name, value.value])
        if isinstance(value, _PLAIN):
            return self.describe(value)
        if id(value) in self._seen:
            return "again"
        self._seen[id(value)] = value
        if isinstance(value, ModuleType | list | set | frozenset):
            return self.describe(value, names)
        if isinstance(value, dict):
            return self.describe([list(item) for item in value.items()])
        if isinstance(value, CodeType):
            return self._code(value)
        if isinstance(value, functools.partial):
            return self.describe([value.func, value.args, value.keywords])
        if inspect.ismethod(value):
            return self.describe([value.__func__, value.__self__])
        if isinstance(value, staticmethod | classmethod | property):
            return self.describe(value.fget if isinstance(value, property) else value.__func__)
        if isinstance(value, FunctionType) and self._is_users(value.__module__):
            return self._function(value)
        if isinstance(value, type) and self._is_users(value.__module__):
            return self.describe([value.__bases__, _class_members(value)])
        if isinstance(value, np.vectorize):
            return self.describe(value.pyfunc)
        if wrapped := getattr(value, "py_func", None) or getattr(value, "__wrapped__", None):
            return self.describe(wrapped)
        if self._is_users(type(value).__module__):
            return self.describe([type(value), getattr(value, "__dict__", None)])
        if hasattr(value, "__qualname__"):
            # Libraries move their functions between private modules.
            return re.sub(r"\._[a-z]\w*(?=\.)", "", f"{getattr(value, '__module__', '')}.{value.__qualname__}")
        return value.as_posix() if isinstance(value, PurePath) else _by_content(value).replace("\r\n", "\n")

    def _code(self, code: CodeType) -> str:
        """A function without source has only its instructions, and another Python then counts as an edit."""
        return function_text(code) or self.describe([code.co_varnames[: code.co_argcount], list(_instructions(code))])

    def _function(self, function: FunctionType) -> str:
        imported = imported_names(function.__code__, function.__globals__.get("__package__") or "")
        self.helpers |= find_helpers(imported, Path(function.__globals__.get("__file__") or "").parent)
        names = frozenset(_names(function.__code__))
        used = [name for name in sorted(names & function.__globals__.keys()) if name in _globals(function.__code__)]
        held = {}
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):
                held[name] = cell.cell_contents
        own = [
            function.__code__,
            function.__defaults__,
            function.__kwdefaults__,
            getattr(function, "covercube_vectorised", False),
        ]
        parts = [self.describe(own), *(f"{name}={self._global(function, name, names)}" for name in used)]
        return "".join(parts + [f"{name}={self.describe(value, names)}" for name, value in held.items()])

    def _global(self, function: FunctionType, name: str, names: frozenset[str]) -> str:
        return self.describe(function.__globals__[name], names)


class _CodeWalk(_Walk):
    """A global that is data enters by the statements that assign to it. Its value may be a time, or a cache."""

    def __init__(self) -> None:
        super().__init__()
        self._followed: set[tuple[str, str]] = set()

    def _once(self, value: Any, names: frozenset[str]) -> str:
        """A generator's state plays no part, as the function draws from the global one in its place."""
        return "generator" if type(value) in GENERATORS else super()._once(value, names)

    def _global(self, function: FunctionType, name: str, names: frozenset[str]) -> str:
        value = function.__globals__[name]
        if inspect.isroutine(value) or isinstance(value, ModuleType | type) or hasattr(value, "py_func"):
            return self.describe(value, names)
        statements = (assignments(function.__code__) or {}).get(name)
        if statements is None:
            # It comes from a notebook, a loop or an import.
            members = value.values() if isinstance(value, dict) else value if isinstance(value, list) else [value]
            return self.describe(value if isinstance(value, _PLAIN) else [one for one in members if callable(one)])
        if (place := (function.__code__.co_filename, name)) in self._followed:
            return "again"
        self._followed.add(place)
        others = sorted({one for statement in statements for one in names_in(statement)} & function.__globals__.keys())
        return tree_text(statements) + "".join(self._global(function, other, names) for other in others)


def _members(module: ModuleType, names: frozenset[str]) -> set[str]:
    """A module can be passed on, or read by getattr, so the names in one function do not show all that is used."""
    used = set(names & vars(module).keys())
    if module.__name__ != "__main__":
        used |= {name for name, one in vars(module).items() if isinstance(one, _PLAIN) and not name.startswith("__")}
    return used


def _class_members(kind: type) -> dict[str, Any]:
    """Of what Python writes into a dataclass, a named tuple or an enumeration, only what it was written from."""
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
    if name == "__annotate_func__" or type(member).__name__ == "_tuplegetter":
        return True
    function = inspect.unwrap(getattr(member, "__func__", member)) if name.startswith("_") else None
    if not isinstance(function, FunctionType):
        return False
    home = function.__globals__.get("__name__", "")
    is_dataclass_method = function.__code__.co_qualname.startswith("__create_fn__.")
    return is_dataclass_method or home in ("collections", "dataclasses", "enum") or home.startswith("namedtuple_")


def _by_content(value: Any) -> str:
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
    return re.sub(r"0x[0-9a-f]+", "", repr(value))


def _instructions(code: CodeType) -> Iterator[tuple[str, Any]]:
    return ((one.opname, one.argval) for one in dis.get_instructions(code) if one.opname != "NOP")


def _names(code: CodeType) -> Iterator[str]:
    return (name for inner in all_code(code) for name in inner.co_names)


def _globals(code: CodeType) -> set[str]:
    return {
        name for inner in all_code(code) for kind, name in _instructions(inner) if kind in ("LOAD_GLOBAL", "LOAD_NAME")
    }
