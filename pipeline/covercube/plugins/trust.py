"""The Python files that the user has named. A folder may be a colleague's, so what it names is not run unasked."""

import hashlib
from contextlib import suppress
from pathlib import Path

import platformdirs


def _mark(path: Path) -> Path:
    name = hashlib.sha256(bytes(path)).hexdigest()[:32]
    return platformdirs.user_state_path("covercube") / "named-files" / name


def remember_named(path: Path) -> None:
    # Where nothing can be written, the user names the study each time.
    with suppress(OSError):
        _mark(path).parent.mkdir(parents=True, exist_ok=True)
        _mark(path).touch()


def was_named(path: Path) -> bool:
    return _mark(path).exists()
