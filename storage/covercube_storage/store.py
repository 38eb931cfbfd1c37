"""Treat a local folder or an S3 prefix as a key-value store of files, each written whole or not at all."""

import os
import re
import shutil
from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

from covercube_storage.disk import Disk
from covercube_storage.errors import Failed, Refused

if TYPE_CHECKING:
    from covercube_storage.bucket import Bucket

# A write mostly waits, and a device flushes many files in about the time of one.
_THREADS = 16


def _for_each(action: Callable[[str], None], keys: Collection[str]) -> None:
    """Call the action on every key, in threads if there are more than two."""
    if len(keys) > 2:
        with ThreadPoolExecutor(_THREADS) as pool:
            list(pool.map(action, keys))
    else:
        for key in keys:
            action(key)


class Store:
    """The files below a local path or an s3:// URL. A key is a file's relative path, with slashes.

    What has been put or deleted is on the device when the call returns. Only `url` is sent to workers, which find S3
    credentials for themselves.
    """

    def __init__(self, url: str | os.PathLike[str]) -> None:
        self.name = os.fspath(url)
        self.is_local = not self.name.startswith("s3://")
        if self.is_local and ("://" in self.name or not self.name or "\0" in self.name):
            raise Refused(f'"{self.name}" is not a folder. Give a local path or an s3:// URL.')
        self.url = str(Path(self.name).expanduser().absolute()) if self.is_local else self.name.rstrip("/")
        self._errors: tuple[type[Exception], ...] = (OSError, ValueError)

    @cached_property
    def _backend(self) -> "Disk | Bucket":
        if self.is_local:
            return Disk(self.url)
        # boto3 takes a fifth of a second to import.
        from covercube_storage import bucket

        self._errors += bucket.ERRORS
        return bucket.Bucket(self.url)

    @contextmanager
    def _explained(self, action: str) -> Iterator[None]:
        """Turn the backend's errors into Failed, with a message that names the action."""
        try:
            yield
        except self._errors as error:
            hint = " Check the bucket, AWS_ENDPOINT_URL and the AWS credentials; for SSO, run `aws sso login`."
            reason = str(error).partition("\n")[0][:400].rstrip(".")
            raise Failed(f"{self.name}: cannot {action}: {reason}.{'' if self.is_local else hint}") from None

    def make(self) -> bool:
        """Make a local folder, and return whether it was missing."""
        if missing := self.is_local and not os.path.isdir(self.url):
            with self._explained("make the folder"):
                os.makedirs(self.url, exist_ok=True)
                Disk(os.path.dirname(self.url)).flush_names("")
        return missing

    def remove_if_empty(self, *keys: str) -> None:
        """Remove those of these local subfolders that are empty. "" is the folder itself."""
        if self.is_local:
            for key in keys:
                with suppress(OSError):
                    os.rmdir(os.path.join(self.url, key))

    def get(self, key: str, start: int = 0, length: int | None = None) -> bytes | None:
        """Read a file, or `length` bytes of it from `start` on. Return None if it does not exist."""
        with self._explained(f"read {key}"):
            return self._backend.get(key, start, length)

    def put(self, key: str, content: bytes) -> None:
        self.put_all({key: content})

    def put_all(self, files: Mapping[str, bytes]) -> None:
        """Write these files, in no particular order."""
        self._change("write", files, lambda key: self._backend.put(key, files[key]))

    def delete(self, *keys: str) -> None:
        self._change("delete", keys, lambda key: self._backend.delete(key))

    def _change(self, verb: str, keys: Collection[str], change: Callable[[str], None]) -> None:
        """Apply a write or a deletion to each key. On a disk, then flush every folder on the way to those files."""

        def change_one(key: str) -> None:
            with self._explained(f"{verb} {key}"):
                change(key)

        if not keys:
            return
        with self._explained(f"{verb} files"):
            backend = self._backend
            _for_each(change_one, keys)
            if isinstance(backend, Disk):
                parents = {PurePosixPath(folder) for folder in {key.rpartition("/")[0] for key in keys}}
                ancestors = {str(folder) for parent in parents for folder in (parent, *parent.parents)}
                _for_each(backend.flush_names, ancestors - {"."})
                backend.flush_names("")

    def create(self, key: str, content: bytes) -> bool:
        """Write a file unless it exists, and return whether it was written.

        Of two writers only one succeeds, but a reader may find the file still empty.
        """
        with self._explained(f"write {key}"):
            return self._backend.create(key, content)

    def keys(self, prefix: str, pattern: str = r"[^#]+") -> list[str]:
        """List the files whose path below `prefix` matches. File managers and backup tools leave others everywhere."""
        wanted = re.compile(f"{re.escape(prefix)}/(?:{pattern})")
        with self._explained(f"list {prefix}"):
            return [key for key in self._backend.keys(prefix) if wanted.fullmatch(key)]

    def entries(self) -> list[str]:
        """List the names at the top of the folder."""
        with self._explained("list the folder"):
            return self._backend.entries()

    def free_bytes(self) -> float:
        """Return the free space on the folder's disk, which need not have the folder yet. S3 has no limit."""
        if not self.is_local:
            return float("inf")
        path = Path(self.url)
        with self._explained("find the free space"):
            return shutil.disk_usage(next((one for one in (path, *path.parents) if one.exists()), path)).free
