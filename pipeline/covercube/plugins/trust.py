"""Remembers which files of code the user has run.

A results folder may be a colleague's, so a file that only a folder names is not run unless it is among these.
"""

import hashlib
from contextlib import suppress
from pathlib import Path

import platformdirs

NAME_THE_STUDY = "If you trust it, name a study that lists it, as in --study FOLDER/study.toml (in Python, study=)."


def _record_of(path: Path) -> Path:
    """Return the empty file whose existence records that `path` is trusted."""
    name = hashlib.sha256(bytes(path)).hexdigest()[:32]
    return platformdirs.user_state_path("covercube") / "named-files" / name


def add(path: Path) -> None:
    """Trust this file from now on. Where nothing can be written, the user has to name the study each time."""
    with suppress(OSError):
        record = _record_of(path)
        record.parent.mkdir(parents=True, exist_ok=True)
        record.touch()


def is_trusted(path: Path) -> bool:
    return _record_of(path).exists()
