"""A user's own functions: finding them, sending them to workers, and noticing when their code changes."""

import ast
import dis
import functools
import hashlib
import inspect
import pickle
import re
import site
import sys
import sysconfig
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

from covercube.datafiles.text import decode, read_bytes
from covercube.errors import InputError, located, suggest

# A function that came from a notebook or a script is recorded under this prefix; it has no file to run.
UNFILED = "python:"


def names_function(entry: Any) -> bool:
    return callable(entry) or (isinstance(entry, str) and (".py:" in entry or entry.startswith(UNFILED)))


@dataclass(frozen=True)
class UserFunction:
    """`reference` is "file.py:function". Until `loaded`, the file has been read but not run."""

    name: str
    reference: str
    pickled: bytes = b""
    fingerprint: str = ""

    @classmethod
    def of(cls, entry: Any, folder: Path) -> "UserFunction":
        if callable(entry):
            name = getattr(entry, "__name__", None) or getattr(getattr(entry, "func", None), "__name__", "")
            if name in ("", "<lambda>"):
                raise InputError(
                    "a function needs a name to store its results under. Write it with def, or set its __name__."
                )
            return cls(name, UNFILED + name)._holding(entry)
        if not names_function(entry):
            raise InputError(f'"{entry}" does not name a function. Write "file.py:function".')
        if entry.startswith(UNFILED):
            return cls(entry.removeprefix(UNFILED), entry)
        file, _, name = entry.rpartition(":")
        return cls(name, f"{(folder / file).absolute()}:{name}")

    @property
    def path(self) -> Path | None:
        return None if self.reference.startswith(UNFILED) else Path(self.reference.rpartition(":")[0])

    def check(self) -> None:
        """Make sure, without running the file, that it defines the function."""
        if self.path is not None and not self.pickled:
            with located(str(self.path)):
                nodes = list(ast.walk(_parse(self.path)))
                names = [
                    getattr(node, "asname", None) or getattr(node, "name", None) or getattr(node, "id", "")
                    for node in nodes
                ]
                if self.name not in names and "*" not in names:
                    functions = [node.name for node in nodes if isinstance(node, ast.FunctionDef)]
                    raise InputError(f'it does not define "{self.name}". {suggest(self.name, functions)}')

    def loaded(self) -> "UserFunction":
        if self.pickled:
            return self
        if self.path is None:
            raise InputError(
                f'"{self.name}" was given as a Python function, so there is no file to take it from. '
                'Pass the function again, or name it as "file.py:function".'
            )
        with located(str(self.path)):
            function = _run_file(self.path).get(self.name)
            if not callable(function):
                raise InputError(f'"{self.name}" is not a function in it. Check the name.')
            return self._holding(function)

    def _holding(self, function: Callable[..., Any]) -> "UserFunction":
        import cloudpickle

        walk = _Walk()
        fingerprint = hashlib.sha256(walk.describe(function).encode()).hexdigest()[:16]
        # Workers may lack the user's own modules, so these travel by value.
        modules = [
            module for name, module in walk.modules.items() if name not in cloudpickle.list_registry_pickle_by_value()
        ]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            return replace(self, pickled=cloudpickle.dumps(function), fingerprint=fingerprint)
        except Exception as error:
            raise InputError(
                f'"{self.name}" cannot be sent to workers ({error}). Create that object inside the function.'
            ) from None
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)

    @cached_property
    def function(self) -> Any:
        return pickle.loads(self.pickled) if self.pickled else None

    def __reduce__(self) -> tuple[Any, ...]:
        return UserFunction, (self.name, self.reference, self.pickled, self.fingerprint)


def _parse(path: Path) -> ast.Module:
    try:
        return ast.parse(decode(read_bytes(path)), str(path))
    except SyntaxError as error:
        raise InputError(f"line {error.lineno} is not valid Python ({error.msg}). Correct it.") from None


def _run_file(path: Path) -> dict[str, Any]:
    module = ModuleType(f"covercube_user_{hashlib.sha256(str(path).encode()).hexdigest()[:8]}")
    module.__file__ = str(path)
    code = compile(_parse(path), str(path), "exec")
    sys.modules[module.__name__] = module
    sys.path.insert(0, str(path.parent))
    try:
        exec(code, module.__dict__)
    except (Exception, SystemExit) as error:
        raise InputError(f"running it raised {type(error).__name__}: {error}. Correct the file.") from error
    finally:
        sys.path.remove(str(path.parent))
    return module.__dict__


@functools.cache
def _library_folders() -> tuple[Path, ...]:
    folders = [
        *(sysconfig.get_path(key) for key in ("stdlib", "platstdlib", "purelib", "platlib")),
        *site.getsitepackages(),
    ]
    return (
        *(Path(folder).resolve() for folder in (*folders, site.getusersitepackages())),
        Path(__file__).resolve().parents[1],
    )


class _Walk:
    """Describe a function by its code and all that it reaches in the user's own modules.

    Comments, line numbers and unrelated functions in the same file do not enter. A library enters by name.
    """

    def __init__(self) -> None:
        self.modules: dict[str, ModuleType] = {}
        self._seen: dict[int, Any] = {}

    def _is_users(self, name: str | None) -> bool:
        module = sys.modules.get(name or "")
        if module is None or name == "__main__":
            return True
        file = getattr(module, "__file__", None)
        if (
            file is None
            or not file.endswith(".py")
            or any(Path(file).resolve().is_relative_to(folder) for folder in _library_folders())
        ):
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
            used = sorted(names & vars(value).keys()) if self._is_users(value.__name__) else []
            return value.__name__ + "".join(self._once(getattr(value, name), names) for name in used)
        return self._once(value, names)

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
            members = {name: one for name, one in vars(value).items() if callable(one) or not name.startswith("_")}
            return self.describe([value.__bases__, members])
        if wrapped := getattr(value, "py_func", None) or getattr(value, "__wrapped__", None):
            return self.describe(wrapped)
        if self._is_users(type(value).__module__):
            return self.describe([type(value), getattr(value, "__dict__", None)])
        if hasattr(value, "__qualname__"):
            return f"{getattr(value, '__module__', '')}.{value.__qualname__}"
        return _by_content(value)

    def _function(self, function: FunctionType) -> str:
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


def _all_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _all_code(constant)


def _names(code: CodeType) -> Iterator[str]:
    return (name for inner in _all_code(code) for name in inner.co_names)


def _globals(code: CodeType) -> set[str]:
    return {
        name for inner in _all_code(code) for kind, name in _instructions(inner) if kind in ("LOAD_GLOBAL", "LOAD_NAME")
    }
