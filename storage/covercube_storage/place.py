"""A local folder or an S3 prefix, as a flat store of files that are written whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import cached_property
from pathlib import Path
from typing import Any

from obstore.exceptions import AlreadyExistsError, BaseError
from obstore.store import LocalStore, S3Store

from covercube_storage.errors import Failed, Refused

_RETRIES: Any = {
    "max_retries": 8,
    "retry_timeout": timedelta(seconds=20),
    "backoff": {"init_backoff": timedelta(milliseconds=200), "max_backoff": timedelta(seconds=4), "base": 2},
}


def _replace_file(path: str, content: bytes) -> None:
    """A name that ends in # and digits is one that obstore leaves out of its listings."""
    staged = f"{path}#{secrets.randbits(60)}"
    if not os.path.isdir(folder := os.path.dirname(path)):
        os.makedirs(folder, exist_ok=True)
    try:
        with open(staged, "wb") as file:
            file.write(content)
        os.replace(staged, path)
    except BaseException:
        with suppress(OSError):
            os.unlink(staged)
        raise


class Place:
    """Only `url` is sent to workers. They take S3 credentials from their own environment.

    Local files are read and written directly, which is several times faster than by way of obstore's threads.
    """

    def __init__(self, url: str | os.PathLike[str]) -> None:
        self.name = os.fspath(url)
        self.is_local = not self.name.startswith("s3://")
        if self.is_local and ("://" in self.name or not self.name or "\0" in self.name):
            raise Refused(f'"{self.name}" is not a folder. Give a local path or an s3:// URL.')
        self.url = str(Path(self.name).expanduser().absolute()) if self.is_local else self.name.rstrip("/")

    @cached_property
    def _store(self) -> Any:
        if self.is_local:
            return LocalStore(self.url)
        endpoint = next(
            (
                os.environ[key]
                for key in ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
                if key in os.environ
            ),
            "",
        )
        config: Any = {"endpoint": endpoint} if endpoint else {}
        return S3Store.from_url(
            self.url,
            client_options={"allow_http": endpoint.startswith("http://")},
            retry_config=_RETRIES,
            **config,
        )

    @contextmanager
    def _explained(self, action: str) -> Iterator[None]:
        try:
            yield
        except (BaseError, OSError, ValueError) as error:
            hint = "" if self.is_local else " Check the bucket, AWS_ENDPOINT_URL and the AWS credentials."
            raise Failed(f"{self.name}: cannot {action}: {str(error).splitlines()[0][:400]}.{hint}") from None

    @property
    def _absent(self) -> bool:
        return self.is_local and "_store" not in self.__dict__ and not os.path.isdir(self.url)

    def make(self) -> bool:
        """Make a local folder. Returns whether it was missing."""
        if missing := self._absent:
            with self._explained("make the folder"):
                os.makedirs(self.url, exist_ok=True)
        return missing

    def remove_if_empty(self, *keys: str) -> None:
        if self.is_local:
            for key in keys:
                with suppress(OSError):
                    os.rmdir(os.path.join(self.url, key))

    def get(self, key: str) -> bytes | None:
        with self._explained(f"read {key}"), suppress(FileNotFoundError):
            if not self.is_local:
                return bytes(self._store.get(key).bytes())
            with suppress(NotADirectoryError), open(os.path.join(self.url, key), "rb", buffering=0) as file:
                return file.read()
        return None

    def put(self, key: str, content: bytes) -> None:
        with self._explained(f"write {key}"):
            if self.is_local:
                _replace_file(os.path.join(self.url, key), content)
            else:
                self._store.put(key, content, use_multipart=False)

    def create(self, key: str, content: bytes) -> bool:
        """Write the file unless it exists, atomically. Returns whether it was written."""
        with self._explained(f"write {key}"), suppress(AlreadyExistsError):
            self._store.put(key, content, mode="create")
            return True
        return False

    def delete(self, key: str) -> None:
        with self._explained(f"delete {key}"), suppress(FileNotFoundError):
            self._store.delete(key)

    def keys(self, prefix: str) -> Iterator[str]:
        with self._explained(f"list {prefix}"):
            if not self._absent:
                for batch in self._store.list(prefix, chunk_size=1000):
                    yield from (entry["path"] for entry in batch)

    def entries(self) -> list[str]:
        """The names at the top of the folder."""
        with self._explained("list the folder"):
            if self.is_local:
                return os.listdir(self.url) if os.path.lexists(self.url) else []
            listed = self._store.list_with_delimiter()
            return [
                *listed["common_prefixes"],
                *(entry["path"] for entry in listed["objects"] if entry["path"]),
            ]

    def free_bytes(self) -> float:
        if not self.is_local:
            return float("inf")
        path = Path(self.url)
        return shutil.disk_usage(next(one for one in (path, *path.parents) if one.exists())).free
