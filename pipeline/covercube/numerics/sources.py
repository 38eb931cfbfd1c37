"""A hash of all the source that a module can reach, by which machine code is cached."""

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
    digest = hashlib.sha256()
    for path in sorted(reachable(file)):
        digest.update(_content(path))
    return digest.hexdigest()[:16]


def reachable(file: Path) -> set[Path]:
    """The file, and the modules of covercube that it imports, directly or not."""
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
    """In "from a.b import c", either a.b or a.b.c is a file."""
    place = _ROOT.joinpath(*module.decode().split("."))
    if not place.is_dir():
        yield place.with_suffix(".py")
        return
    for name in re.findall(r"\w+", names.decode()):
        if (place / f"{name}.py").exists():
            yield place / f"{name}.py"
