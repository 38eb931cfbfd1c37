"""Make temporary folders that only the user can read, and that are removed even if their run is killed.

A run holds a file lock in each of its folders. The system releases it however the run ends, so a later run can tell
which folders are left over.
"""

import os
import re
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import locket

from covercube.plugins.call_tracking import machine_tag

# Nothing with another name is ever removed. The dot hides those that are not in the temporary folder.
_NAME = re.compile(r"\.?covercube-run-(?P<machine>[0-9a-f]{8})-\w{8}")
_LOCK = "lock"
# This file lists the other folders in which the run has a folder. It is written once the lock is held.
_OTHER_PARENTS = "places"
_TIME_TO_LOCK = 60.0
# Some network file systems keep each machine's locks to itself, so a free lock alone does not show that run to be over.
_LONGEST_RUN_ELSEWHERE = 30 * 86_400.0


@contextmanager
def private_folder(parent: Path | None = None, other_parents: Sequence[Path] = ()) -> Iterator[Path]:
    """Hold a new private folder in `parent`, or in the temporary folder, and remove it afterwards.

    A later run that finds it left over looks for more in `other_parents`.
    """
    prefix = f"{'.' if parent else ''}covercube-run-{machine_tag()}-"
    with ExitStack() as held:
        folder = Path(held.enter_context(tempfile.TemporaryDirectory("", prefix, parent, ignore_cleanup_errors=True)))
        if not _is_private(folder):
            raise PermissionError(f"the disk of {folder.parent} cannot keep a folder from other accounts")
        # A disk without locks refuses them to later runs too, which then leave the folder alone.
        with suppress(OSError):
            held.enter_context(locket.lock_file(str(folder / _LOCK)))
        (folder / _OTHER_PARENTS).write_bytes(b"\0".join(map(os.fsencode, other_parents)))
        yield folder


def remove_leftover_folders(parent: Path) -> None:
    """Remove the private folders in `parent` that this user's ended runs have left."""
    names = []
    with suppress(OSError):
        names = os.listdir(parent)
    for name in filter(None, map(_NAME.fullmatch, names)):
        folder = parent / name[0]
        with suppress(OSError, locket.LockError):
            if not _is_private(folder) or not _lock_is_conclusive(folder, name["machine"]):
                continue
            with locket.lock_file(str(folder / _LOCK), timeout=0):
                other_parents = (
                    (folder / _OTHER_PARENTS).read_bytes().split(b"\0") if (folder / _OTHER_PARENTS).exists() else []
                )
            shutil.rmtree(folder)
            for other in filter(None, other_parents):
                remove_leftover_folders(Path(os.fsdecode(other)))


def _lock_is_conclusive(folder: Path, machine: str) -> bool:
    """Return whether a free lock would show that the folder's run is over."""
    age = time.time() - folder.stat().st_mtime
    if machine != machine_tag():
        return age > _LONGEST_RUN_ELSEWHERE
    return (folder / _OTHER_PARENTS).exists() or age > _TIME_TO_LOCK


def _is_private(folder: Path) -> bool:
    """Return whether the folder is this user's, and closed to other accounts."""
    if sys.platform == "win32":
        # Each account has a temporary folder of its own there, and modes mean nothing.
        return True
    status = folder.lstat()
    return status.st_uid == os.geteuid() and not status.st_mode & 0o077
