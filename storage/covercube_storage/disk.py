"""Read and write the files in a local or network folder. Nothing here needs links, locks or permissions."""

import errno
import functools
import os
import secrets
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# A file is written under its name with this suffix, and renamed once it is complete.
TEMPORARY_SUFFIX = r"#[0-9]+"
# What a network file system says while its server is away, or just after another machine has replaced a file.
_TRANSIENT = {
    errno.ESTALE, errno.EIO, errno.EAGAIN, errno.EBUSY, errno.ETIMEDOUT, errno.ECONNRESET, errno.ECONNABORTED,
    errno.EHOSTDOWN, errno.EHOSTUNREACH, errno.ENETDOWN, errno.ENETRESET, errno.ENETUNREACH,
}  # fmt: skip
# Windows's own numbers for a network error, a lost share and a timeout.
_TRANSIENT_ON_WINDOWS = {59, 64, 121}
# The pauses between attempts, in seconds. They add up to five.
_PAUSES = [0.02 * 2**attempt for attempt in range(8)]


def _is_transient(error: OSError) -> bool:
    """Return whether another attempt may succeed."""
    # Windows refuses to replace or delete a file while a reader or a virus scanner has it open.
    if sys.platform == "win32" and (isinstance(error, PermissionError) or error.winerror in _TRANSIENT_ON_WINDOWS):
        return True
    return error.errno in _TRANSIENT


def _retrying(action: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a function start again after a transient error, with exponential backoff."""

    @functools.wraps(action)
    def attempt(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        for pause in _PAUSES:
            try:
                return action(*arguments, **keywords)
            except OSError as error:
                if not _is_transient(error):
                    raise
            time.sleep(pause)
        return action(*arguments, **keywords)

    return attempt


def _write_new(path: str, content: bytes) -> None:
    """Create a file that must not exist yet, and flush it to the device."""
    with open(path, "xb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


class Disk:
    """The file-system backend of a `Store`, which documents the methods.

    Files are read and written directly, which is several times faster than by way of obstore's threads.
    """

    def __init__(self, root: str) -> None:
        self._root = root

    def _path(self, key: str) -> str:
        return os.path.join(self._root, *key.split("/"))

    def _path_for_writing(self, key: str) -> str:
        """Return the file's path, after making its folder."""
        path = self._path(key)
        if not os.path.isdir(folder := os.path.dirname(path)):
            os.makedirs(folder, exist_ok=True)
        return path

    @_retrying
    def get(self, key: str, start: int, length: int | None) -> bytes | None:
        with suppress(FileNotFoundError, NotADirectoryError), open(self._path(key), "rb") as file:
            file.seek(start)
            return file.read(length)
        return None

    @_retrying
    def put(self, key: str, content: bytes) -> None:
        """Write a temporary file and rename it, so that a reader never sees half of it."""
        path = self._path_for_writing(key)
        temporary = f"{path}#{secrets.randbits(60)}"
        try:
            _write_new(temporary, content)
            os.replace(temporary, path)
        except BaseException:
            with suppress(OSError):
                os.unlink(temporary)
            raise

    @_retrying
    def create(self, key: str, content: bytes) -> bool:
        path = self._path_for_writing(key)
        try:
            _write_new(path, content)
        except FileExistsError:
            return False
        except OSError:
            # Another attempt would take a half-written file for someone else's.
            with suppress(OSError):
                os.unlink(path)
            raise
        return True

    @_retrying
    def delete(self, key: str) -> None:
        with suppress(FileNotFoundError):
            os.unlink(self._path(key))

    @_retrying
    def flush_names(self, folder: str) -> None:
        """Flush a folder, since the name of a new file reaches the device only with its folder.

        Windows cannot open a folder, and some file systems cannot flush one. They keep names in their own way.
        """
        if sys.platform == "win32":
            return
        try:
            descriptor = os.open(self._path(folder), os.O_RDONLY)
        except (FileNotFoundError, PermissionError):
            return
        try:
            os.fsync(descriptor)
            if sys.platform == "darwin" and not folder:
                import fcntl

                # There fsync stops at the drive's own cache. This empties that, for all files at once.
                fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOTTY, errno.ENOSYS, errno.EBADF):
                raise
        finally:
            os.close(descriptor)

    @_retrying
    def keys(self, prefix: str) -> list[str]:
        def raise_unless_missing(error: OSError) -> None:
            if not isinstance(error, FileNotFoundError | NotADirectoryError):
                raise error

        keys = []
        for folder, _, names in os.walk(self._path(prefix), onerror=raise_unless_missing):
            below = Path(folder).relative_to(self._root).as_posix()
            keys += [f"{below}/{name}" for name in names]
        return keys

    @_retrying
    def entries(self) -> list[str]:
        return os.listdir(self._root) if os.path.lexists(self._root) else []
