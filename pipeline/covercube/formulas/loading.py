"""Loads a model's generated source as a module, by way of the cache."""

import hashlib
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from types import ModuleType

from covercube.numerics.cache import read_cached, write_cached
from covercube.numerics.sources import source_digest

_LOADING = threading.Lock()


def load_generated(key: object, writer: Path, write: Callable[[], str]) -> ModuleType:
    """Return the compiled module for `key`. `write`, and with it SymPy, runs only if the source is not cached.

    `writer` is the file of a module whose imports reach all the code that writes the source.
    """
    identity = f"{source_digest(writer)}{key!r}"
    name = f"covercube_model_{hashlib.sha256(identity.encode()).hexdigest()[:24]}"
    with _LOADING:
        if name not in sys.modules:
            if (source := read_cached(f"sources/{name}")) is None:
                source = write().encode()
                write_cached(f"sources/{name}", source)
            _import(name, source)
        return sys.modules[name]


def _import(name: str, source: bytes) -> None:
    """Run generated source as a new module, which compiles its functions."""
    sys.modules[name] = module = ModuleType(name)
    # The machine code is kept under this too, since another SymPy may write other source for the same key.
    vars(module)["SOURCE_DIGEST"] = hashlib.sha256(source).hexdigest()
    try:
        exec(compile(source, f"<{name}>", "exec"), vars(module))
    except BaseException:
        del sys.modules[name]
        raise
