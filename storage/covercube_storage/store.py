"""A local folder or an S3 prefix, as a flat store of files that are written whole or not at all."""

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


def _each(action: Callable[[str], None], keys: Collection[str]) -> None:
    if len(keys) > 2:
        with ThreadPoolExecutor(_THREADS) as pool:
            list(pool.map(action, keys))
    else:
        for key in keys:
            action(key)


class Store:
    """What has been put or deleted is on the device when the call returns.

    Only `url` is sent to workers. They find S3 credentials for themselves.
    """

    def __init__(self, url: str | os.PathLike[str]) -> None:
        self.name = os.fspath(url)
        self.is_local = not self.name.startswith("s3://")
        if self.is_local and ("://" in self.name or not self.name or "\0" in self.name):
            raise Refused(f'"{self.name}" is not a folder. Give a local path or an s3:// URL.')
        self.url = str(Path(self.name).expanduser().absolute()) if self.is_local else self.name.rstrip("/")
        self._errors: tuple[type[Exception], ...] = (OSError, ValueError)

    @cached_property
    def _files(self) -> "Disk | Bucket":
        if self.is_local:
            return Disk(self.url)
        # boto3 takes a fifth of a second to import.
        from covercube_storage import bucket

        self._errors += bucket.ERRORS
        return bucket.Bucket(self.url)

    @contextmanager
    def _explained(self, action: str) -> Iterator[None]:
        try:
            yield
        except self._errors as error:
            hint = " Check the bucket, AWS_ENDPOINT_URL and the AWS credentials; for SSO, run `aws sso login`."
            reason = str(error).partition("\n")[0][:400].rstrip(".")
            raise Failed(f"{self.name}: cannot {action}: {reason}.{'' if self.is_local else hint}") from None

    def make(self) -> bool:
        """Make a local folder. Returns whether it was missing."""
        if missing := self.is_local and not os.path.isdir(self.url):
            with self._explained("make the folder"):
                os.makedirs(self.url, exist_ok=True)
                Disk(os.path.dirname(self.url)).flush_names("")
        return missing

    def remove_if_empty(self, *keys: str) -> None:
        if self.is_local:
            for key in keys:
                with suppress(OSError):
                    os.rmdir(os.path.join(self.url, key))

    def get(self, key: str, start: int = 0, length: int | None = None) -> bytes | None:
        with self._explained(f"read {key}"):
            return self._files.get(key, start, length)

    def put(self, key: str, content: bytes) -> None:
        self.put_all({key: content})

    def put_all(self, files: Mapping[str, bytes]) -> None:
        """In no particular order."""
        self._change("write", files, lambda key: self._files.put(key, files[key]))

    def delete(self, *keys: str) -> None:
        self._change("delete", keys, lambda key: self._files.delete(key))

    def _change(self, verb: str, keys: Collection[str], change: Callable[[str], None]) -> None:
        def change_one(key: str) -> None:
            with self._explained(f"{verb} {key}"):
                change(key)

        if not keys:
            return
        with self._explained(f"{verb} files"):
            files = self._files
            _each(change_one, keys)
            if isinstance(files, Disk):
                folders = {PurePosixPath(folder) for folder in {key.rpartition("/")[0] for key in keys}}
                above = {str(one) for folder in folders for one in (folder, *folder.parents)}
                _each(files.flush_names, above - {"."})
                files.flush_names("")

    def create(self, key: str, content: bytes) -> bool:
        """Write the file unless it exists. Of two writers only one succeeds, but a reader may find it still empty."""
        with self._explained(f"write {key}"):
            return self._files.create(key, content)

    def keys(self, prefix: str, pattern: str = r"[^#]+") -> list[str]:
        """The files whose path below `prefix` matches. File managers and backup tools leave others everywhere."""
        wanted = re.compile(f"{re.escape(prefix)}/(?:{pattern})")
        with self._explained(f"list {prefix}"):
            return [key for key in self._files.keys(prefix) if wanted.fullmatch(key)]

    def entries(self) -> list[str]:
        """The names at the top of the folder."""
        with self._explained("list the folder"):
            return self._files.entries()

    def free_bytes(self) -> float:
        if not self.is_local:
            return float("inf")
        path = Path(self.url)
        with self._explained("find the free space"):
            return shutil.disk_usage(next((one for one in (path, *path.parents) if one.exists()), path)).free
