"""Hashes all the source that a module imports. Machine code is cached under that hash."""

import hashlib
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path

_ROOT = Path(__file__).parents[2]
# Parsing every file would add a quarter of a second to each start. Ruff keeps imports in these forms.
_IMPORT = re.compile(rb"^ *(?:from|import) (covercube\b[\w.]*)(?: import (\([^)]*\)|.*))?", re.MULTILINE)


@cache
def source_digest(file: Path) -> str:
    """Hash the file together with the modules of covercube that it imports, directly or not."""
    digest = hashlib.sha256()
    for path in sorted(reachable(file)):
        digest.update(_content(path))
    return digest.hexdigest()[:16]


def reachable(file: Path) -> set[Path]:
    """Return the file, and the modules of covercube that it imports, directly or not."""
    found = set()
    waiting = [file]
    while waiting:
        path = waiting.pop()
        if path not in found:
            found.add(path)
            waiting += _imports(path)
    return found


@cache
def _content(path: Path) -> bytes:
    return path.read_bytes()


@cache
def _imports(path: Path) -> tuple[Path, ...]:
    return tuple(file for module, names in _IMPORT.findall(_content(path)) for file in _files(module, names))


def _files(module: bytes, names: bytes) -> Iterator[Path]:
    """Yield the files that one import statement names. In "from a.b import c", either a.b or a.b.c is a file."""
    path = _ROOT.joinpath(*module.decode().split("."))
    if not path.is_dir():
        yield path.with_suffix(".py")
        return
    for name in re.findall(r"\w+", names.decode()):
        if (path / f"{name}.py").exists():
            yield path / f"{name}.py"
