"""A user's own functions: finding them, and sending them to workers."""

import ast
import hashlib
import inspect
import pickle
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from covercube.datafiles.text import decode, read_bytes
from covercube.errors import InputError, listing, located, suggest
from covercube.numerics.streams import Streams
from covercube.plugins import generators, pickling, trust
from covercube.plugins.fingerprint import trace
from covercube.plugins.imports import Helper, make_importable

# A function that came from a notebook or a script is recorded under this prefix; it has no file to run.
UNFILED = "python:"
NAME_THE_STUDY = "If you trust it, name a study that lists it, as in --study FOLDER/study.toml (in Python, study=)."


def names_function(entry: Any) -> bool:
    return callable(entry) or (isinstance(entry, str) and (".py:" in entry or entry.startswith(UNFILED)))


@dataclass(frozen=True)
class UserFunction:
    """`reference` is "file.py:function". Until `loaded`, the file has been read but not run.

    `name` is what its results are stored under, and `arguments` are given to it beside the sample.
    """

    name: str
    reference: str
    pickled: bytes = b""
    fingerprint: str = ""
    helpers: tuple[Helper, ...] = ()
    arguments: Mapping[str, Any] = field(default_factory=dict)
    contents: str = ""

    @classmethod
    def of(
        cls, entry: Any, folder: Path, label: str = "", arguments: Mapping[str, Any] | None = None
    ) -> "UserFunction":
        arguments = dict(arguments or {})
        if callable(entry):
            name = getattr(entry, "__name__", None) or getattr(getattr(entry, "func", None), "__name__", "")
            if name in ("", "<lambda>") and not label:
                raise InputError(
                    "a function needs a name to store its results under. Write it with def, or set its __name__."
                )
            return cls(label or name, UNFILED + name, arguments=arguments)._holding(entry)
        if not names_function(entry):
            raise InputError(f'"{entry}" does not name a function. Write "file.py:function".')
        if entry.startswith(UNFILED):
            return cls(label or entry.removeprefix(UNFILED), entry, arguments=arguments)
        file, _, name = entry.rpartition(":")
        return cls(label or name, f"{(folder / file).absolute()}:{name}", arguments=arguments)

    @property
    def defined_name(self) -> str:
        return self.reference.rpartition(":")[2]

    @property
    def path(self) -> Path | None:
        return None if self.reference.startswith(UNFILED) else Path(self.reference.rpartition(":")[0])

    def is_edit_of(self, stored: "UserFunction") -> bool:
        """Format 2 stored the hash of the contents. Format 1 has none, and nor has a folder that lost its manifest."""
        return stored.fingerprint not in ("", self.fingerprint, self.contents)

    def check(self) -> None:
        """Make sure, without running the file, that it defines the function."""
        if self.path is not None and not self.pickled:
            with located(str(self.path)):
                nodes = list(ast.walk(_parse(self.path)))
                names = [
                    getattr(node, "asname", None) or getattr(node, "name", None) or getattr(node, "id", "")
                    for node in nodes
                ]
                if self.defined_name not in names and "*" not in names:
                    functions = [node.name for node in nodes if isinstance(node, ast.FunctionDef)]
                    raise InputError(
                        f'it does not define "{self.defined_name}". {suggest(self.defined_name, functions)}'
                    )

    def loaded_from_folder(self) -> "UserFunction":
        """As `loaded`, for a function that only a results folder names."""
        if not self.pickled and self.path is not None and not trust.was_named(self.path):
            raise InputError(f"{self.path} is Python code that you have not run here. {NAME_THE_STUDY}")
        return self.loaded()

    def loaded(self) -> "UserFunction":
        if self.pickled:
            return self
        if self.path is None:
            raise InputError(
                f'"{self.name}" was given as a Python function, so there is no file to take it from. '
                'Pass the function again, or name it as "file.py:function".'
            )
        with located(str(self.path)):
            function = _run_file(self.path).get(self.defined_name)
            if not callable(function):
                raise InputError(f'"{self.defined_name}" is not a function in it. Check the name.')
            trust.remember_named(self.path)
            return self._holding(function)

    def _require_arguments(self, function: Callable[..., Any]) -> None:
        signature = inspect.signature(function)
        try:
            signature.bind_partial(None, **self.arguments)
            signature.bind(None, **self.arguments)
        except TypeError as error:
            raise InputError(
                f'"{self.name}" cannot call {self.defined_name}{signature} with the sample and '
                f"{listing(self.arguments)}: {error}."
            ) from None

    def _holding(self, function: Callable[..., Any]) -> "UserFunction":
        if self.arguments:
            self._require_arguments(function)
            function = partial(function, **self.arguments)
        reach = trace(function)
        # Workers may lack the user's own modules, so these travel by value.
        modules = [
            module for name, module in reach.modules.items() if name not in cloudpickle.list_registry_pickle_by_value()
        ]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            return replace(
                self,
                pickled=pickling.pickled(function),
                fingerprint=reach.fingerprint,
                contents=reach.contents,
                helpers=reach.helpers,
            )
        except Exception as error:
            raise InputError(
                f'"{self.name}" cannot be sent to workers ({error}). Create that object inside the function.'
            ) from None
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)

    @cached_property
    def function(self) -> Any:
        make_importable(self.helpers)
        return pickle.loads(self.pickled) if self.pickled else None

    def __reduce__(self) -> tuple[Any, ...]:
        return UserFunction, tuple(getattr(self, one.name) for one in fields(self))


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
        # What the file draws as it runs, such as a design matrix, must be the same in every run.
        with generators.global_seeds(Streams(0), "file") as seed:
            seed(0)
            exec(code, module.__dict__)
    except (Exception, SystemExit) as error:
        raise InputError(f"running it raised {type(error).__name__}: {error}. Correct the file.") from error
    finally:
        sys.path.remove(str(path.parent))
    return module.__dict__
