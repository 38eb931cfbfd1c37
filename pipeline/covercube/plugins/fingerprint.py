"""Notice when the code of a user's function changes."""

import dis
import functools
import hashlib
import inspect
import pickle
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from covercube.plugins.imports import Helper, all_code, find_helpers, imported_names, is_users_file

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
    """The fingerprint is a hash of the code. If the function reaches more than that shows, "+" and a hash follow.

    Stored results are compared by the first hash, so what it covers must never change.
    """
    core = _Walk(thorough=False).describe(function)
    walk = _Walk(thorough=True)
    whole = walk.describe(function)
    helpers = tuple(sorted(walk.helpers))
    fingerprint = _hashed(core)
    if helpers or whole != core:
        fingerprint += "+" + _hashed(whole + "".join(helper.name + helper.digest for helper in helpers))
    return Reach(fingerprint, walk.modules, helpers)


def without_helpers(fingerprint: str) -> str:
    return fingerprint.partition("+")[0]


def is_unchanged(stored: str, current: str) -> bool:
    """A stored fingerprint may lack the second hash. Then only the function's own code can be compared."""
    return stored in (current, without_helpers(current))


def _hashed(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


class _Walk:
    """Describe a function by its code and all that it reaches in the user's own modules.

    Comments, line numbers and unrelated functions in the same file do not enter. A library enters by name.
    A `thorough` walk adds private attributes, and all the plain values of a module that the function holds.
    """

    def __init__(self, thorough: bool) -> None:
        self._thorough = thorough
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
            return self.describe([value.co_varnames[: value.co_argcount], list(_instructions(value))])
        if isinstance(value, functools.partial):
            return self.describe([value.func, value.args, value.keywords])
        if inspect.ismethod(value):
            return self.describe([value.__func__, value.__self__])
        if isinstance(value, staticmethod | classmethod | property):
            return self.describe(value.fget if isinstance(value, property) else value.__func__)
        if isinstance(value, FunctionType) and self._is_users(value.__module__):
            return self._function(value)
        if isinstance(value, type) and self._is_users(value.__module__):
            hidden = ("__", "_abc") if self._thorough else "_"
            members = {name: one for name, one in vars(value).items() if callable(one) or not name.startswith(hidden)}
            return self.describe([value.__bases__, members])
        if self._thorough and isinstance(value, np.vectorize):
            return self.describe(value.pyfunc)
        if wrapped := getattr(value, "py_func", None) or getattr(value, "__wrapped__", None):
            return self.describe(wrapped)
        if self._is_users(type(value).__module__):
            return self.describe([type(value), getattr(value, "__dict__", None)])
        if hasattr(value, "__qualname__"):
            name = f"{getattr(value, '__module__', '')}.{value.__qualname__}"
            return _STORED_NAMES.get(name, name)
        return _by_content(value)

    def _function(self, function: FunctionType) -> str:
        if self._thorough:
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
