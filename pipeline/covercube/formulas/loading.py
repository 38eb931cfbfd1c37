"""Keep generated source in the cache folder, where Numba can keep its machine code too."""

import hashlib
import importlib.util
import os
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from types import ModuleType

from covercube.numerics.compiling import cache_folder
from covercube.numerics.sources import source_digest

_LOADING = threading.Lock()


def load_generated(key: object, writer: Path, write: Callable[[], str]) -> ModuleType:
    """The compiled module for `key`. `write`, and with it SymPy, runs only if the source is not cached.

    `writer` is the file of a module whose imports reach all the code that writes the source.
    """
    identity = f"{source_digest(writer)}{key!r}"
    name = f"covercube_model_{hashlib.sha256(identity.encode()).hexdigest()[:24]}"
    with _LOADING:
        if name not in sys.modules:
            path = cache_folder() / "models" / f"{name}.py"
            if not path.exists():
                _write_whole(path, write())
            _import(name, path)
        return sys.modules[name]


def _write_whole(path: Path, source: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile("w", dir=path.parent, delete=False, encoding="utf-8") as draft:
        draft.write(source)
    os.replace(draft.name, path)


def _import(name: str, path: Path) -> None:
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise
