"""Notice when the code of a user's function changes."""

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

from covercube.plugins.imports import Helper, find_helpers, imported_names, is_users_file
from covercube.plugins.syntax import all_code, function_text

# Stored fingerprints have these public names under the module that first held them.
_STORED_NAMES = {
    f"covercube.plugins.sample.{name}": f"covercube.methods.plugin.{name}" for name in ("Sample", "vectorised")
}


@dataclass(frozen=True)
class Reach:
    """What a function depends on among the user's own modules: those that it holds, and those that it imports."""

    fingerprint: str
    modules: dict[str, ModuleType]
    helpers: tuple[Helper, ...]


def trace(function: Callable[..., Any]) -> Reach:
    """The fingerprint is "code+helpers/tree", three hashes.

    The first is of the bytecode. The second is there if the function reaches more than the first shows. Both belong
    to one version of Python, and stored results are compared by them, so what they cover must never change. The
    third covers as much as both, by syntax trees, and is the same in every version.
    """
    core = _Walk(thorough=False).describe(function)
    walk = _Walk(thorough=True)
    whole = walk.describe(function)
    helpers = tuple(sorted(walk.helpers))
    fingerprint = _hashed(core)
    if helpers or whole != core:
        fingerprint += "+" + _hashed(whole + "".join(helper.name + helper.digest for helper in helpers))
    portable = _PortableWalk().describe(function) + "".join(one.name + one.portable_digest for one in helpers)
    return Reach(f"{fingerprint}/{_hashed(portable)}", walk.modules, helpers)


def _of_bytecode(fingerprint: str) -> str:
    return fingerprint.partition("/")[0]


def of_tree(fingerprint: str) -> str:
    return fingerprint.partition("/")[2]


def without_helpers(fingerprint: str) -> str:
    return _of_bytecode(fingerprint).partition("+")[0]


def is_known_unchanged(stored: str, current: str) -> bool:
    """Whether the function and all its helpers are as they were."""
    has_same_tree = of_tree(stored) != "" and of_tree(stored) == of_tree(current)
    return _of_bytecode(stored) == _of_bytecode(current) or has_same_tree


def is_unchanged(stored: str, current: str) -> bool:
    """As far as can be told. A stored fingerprint may be the first hash alone, or have been lost."""
    return is_known_unchanged(stored, current) or stored in (without_helpers(current), "")


def _hashed(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


class _Walk:
    """Describe a function by its code and all that it reaches in the user's own modules.

    Comments, line numbers and unrelated functions in the same file do not enter. A library enters by name.
    A `thorough` walk adds private attributes, and all the plain values of a module that the function holds.
    """

    def __init__(self, thorough: bool) -> None:
        self._thorough = thorough
        self._finds_helpers = thorough
        self.modules: dict[str, ModuleType] = {}
        self.helpers: set[Helper] = set()
        self._seen: dict[int, Any] = {}

    def _is_users(self, name: str | None) -> bool:
        module = sys.modules.get(name or "")
        if module is None or name == "__main__":
            return True
        if not is_users_file(getattr(module, "__file__", None)):
            return False
        self.modules[module.__name__] = module
        return True

    def describe(self, value: Any, names: frozenset[str] = frozenset()) -> str:
        if value is None or isinstance(value, bool | int | float | complex | str | bytes):
            return repr(value)
        if isinstance(value, tuple | list):
            return f"[{','.join(self.describe(entry) for entry in value)}]"
        if isinstance(value, set | frozenset):
            return f"{{{','.join(sorted(self.describe(entry) for entry in value))}}}"
        if isinstance(value, ModuleType):
            used = sorted(self._members(value, names)) if self._is_users(value.__name__) else []
            return value.__name__ + "".join(self._once(getattr(value, name), names) for name in used)
        return self._once(value, names)

    def _members(self, module: ModuleType, names: frozenset[str]) -> set[str]:
        """A module can be passed on, or read by getattr, so the names in one function do not show all that is used."""
        used = set(names & vars(module).keys())
        if self._thorough and module.__name__ != "__main__":
            plain = (bool, int, float, str, tuple)
            used |= {name for name, one in vars(module).items() if isinstance(one, plain) and not name.startswith("__")}
        return used

    def _once(self, value: Any, names: frozenset[str]) -> str:
        if isinstance(value, bool | int | float | str | tuple):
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
            return self.describe([value.__bases__, self._class_members(value)])
        if self._thorough and isinstance(value, np.vectorize):
            return self.describe(value.pyfunc)
        if wrapped := getattr(value, "py_func", None) or getattr(value, "__wrapped__", None):
            return self.describe(wrapped)
        if self._is_users(type(value).__module__):
            return self.describe([type(value), getattr(value, "__dict__", None)])
        if hasattr(value, "__qualname__"):
            name = f"{getattr(value, '__module__', '')}.{value.__qualname__}"
            return self._library_name(_STORED_NAMES.get(name, name))
        return self._content(value)

    def _code(self, code: CodeType) -> str:
        return self.describe([code.co_varnames[: code.co_argcount], list(_instructions(code))])

    def _class_members(self, kind: type) -> dict[str, Any]:
        hidden = ("__", "_abc") if self._thorough else "_"
        return {name: one for name, one in vars(kind).items() if callable(one) or not name.startswith(hidden)}

    def _library_name(self, name: str) -> str:
        return name

    def _content(self, value: Any) -> str:
        return _by_content(value)

    def _function(self, function: FunctionType) -> str:
        if self._finds_helpers:
            imported = imported_names(function.__code__, function.__globals__.get("__package__") or "")
            self.helpers |= find_helpers(imported, Path(function.__globals__.get("__file__") or "").parent)
        names = frozenset(_names(function.__code__))
        reached = {
            name: function.__globals__[name]
            for name in sorted(names & function.__globals__.keys())
            if name in _globals(function.__code__)
        }
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):
                reached[name] = cell.cell_contents
        own = [
            function.__code__,
            function.__defaults__,
            function.__kwdefaults__,
            getattr(function, "covercube_vectorised", False),
        ]
        return self.describe(own) + "".join(f"{name}={self.describe(value, names)}" for name, value in reached.items())


class _PortableWalk(_Walk):
    """A thorough walk without what differs between versions of Python, or between operating systems."""

    def __init__(self) -> None:
        super().__init__(thorough=True)
        self._finds_helpers = False

    def _code(self, code: CodeType) -> str:
        """A function without source has only its bytecode, and another Python then counts as a change."""
        return function_text(code) or super()._code(code)

    def _class_members(self, kind: type) -> dict[str, Any]:
        """Of what Python writes into a dataclass, a named tuple or an enumeration, only what it was written from."""
        members = {name: one for name, one in super()._class_members(kind).items() if not _is_generated(name, one)}
        if dataclasses.is_dataclass(kind):
            members["__dataclass_fields__"] = [
                [field.name, *(one for one in (field.default, field.default_factory) if one is not dataclasses.MISSING)]
                for field in dataclasses.fields(kind)
            ]
        if issubclass(kind, enum.Enum):
            members = {name: one for name, one in members.items() if _is_method(one)} | dict(kind.__members__)
        return members

    def _once(self, value: Any, names: frozenset[str]) -> str:
        if isinstance(value, enum.Enum):
            return self.describe([type(value), value.name, value.value])
        return super()._once(value, names)

    def _library_name(self, name: str) -> str:
        """Libraries move their functions between private modules."""
        return re.sub(r"\._[a-z]\w*(?=\.)", "", name)

    def _content(self, value: Any) -> str:
        return value.as_posix() if isinstance(value, PurePath) else _by_content(value).replace("\r\n", "\n")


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
