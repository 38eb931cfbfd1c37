"""Read and write the files under a prefix of an S3 bucket."""

import os
import time
from collections.abc import Iterator
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import boto3
import botocore.session
from botocore.exceptions import BotoCoreError, ClientError
from obstore.auth.boto3 import Boto3CredentialProvider
from obstore.exceptions import AlreadyExistsError, BaseError
from obstore.store import S3Store

ERRORS = (BaseError, BotoCoreError, ClientError)
_REQUEST_TIMEOUT = timedelta(seconds=30)
# boto3 renews credentials 10 to 15 minutes before they lapse, so obstore must not keep them for longer.
_CREDENTIALS_LIFE = timedelta(minutes=10)
# The waits, in seconds, before a write is sent again that has met another change to its file.
_CONFLICT_WAITS = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4)


def _endpoint_and_credentials() -> dict[str, Any]:
    """Find the endpoint and the credentials as the AWS command line would, and return them as obstore's keywords."""
    session = boto3.Session(region_name=os.environ.get("AWS_REGION"))
    access: dict[str, Any] = {}
    # obstore's own variable for a public bucket.
    if os.environ.get("AWS_SKIP_SIGNATURE", "").lower() in ("true", "1", "on", "yes", "y"):
        endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    elif session.get_credentials() is None:
        raise ValueError("there are no AWS credentials. Set AWS_PROFILE, or AWS_ACCESS_KEY_ID and its secret")
    else:
        access["credential_provider"] = provider = Boto3CredentialProvider(session, ttl=_CREDENTIALS_LIFE)
        # An expired login is reported more clearly here than from inside a request.
        provider()
        endpoint = session.client("s3").meta.endpoint_url
    # obstore works out Amazon's usual addresses itself, and has one more variable for the others.
    amazon_hosts = ("s3.amazonaws.com", f"s3.{session.region_name}.amazonaws.com")
    if not endpoint or urlsplit(endpoint).netloc in amazon_hosts:
        endpoint = os.environ.get("AWS_ENDPOINT")
    if endpoint:
        access["endpoint"] = endpoint
    return access


def _root_certificates() -> dict[str, bytes]:
    """Read the certificates that the AWS command line would trust, named by a variable or by the profile."""
    path = botocore.session.Session().get_config_variable("ca_bundle") or os.environ.get("REQUESTS_CA_BUNDLE")
    if not path:
        return {}
    try:
        return {"root_certificate": Path(path).expanduser().read_bytes()}
    except OSError as error:
        raise ValueError(f"the certificates of AWS_CA_BUNDLE or ca_bundle cannot be read ({error})") from None


def _attempts() -> Iterator[None]:
    """Yield for each try of a write. S3's 409 Conflict asks for another, but obstore raises AlreadyExistsError."""
    yield
    for seconds in _CONFLICT_WAITS:
        time.sleep(seconds)
        yield
    raise OSError("the store keeps answering that another request is changing that file (409 Conflict)")


class Bucket:
    """The S3 backend of a `Store`, which documents the methods. Failed requests are retried."""

    def __init__(self, url: str) -> None:
        access = _endpoint_and_credentials()
        retries: Any = {
            "max_retries": 8,
            # No attempt starts after this, so it has to outlast requests that time out.
            "retry_timeout": 3.5 * _REQUEST_TIMEOUT,
            "backoff": {"init_backoff": timedelta(milliseconds=200), "max_backoff": timedelta(seconds=4), "base": 2},
        }
        options: Any = {"allow_http": access.get("endpoint", "").startswith("http://"), "timeout": _REQUEST_TIMEOUT}
        if not options["allow_http"]:
            options |= _root_certificates()
        self._store = S3Store.from_url(url, client_options=options, retry_config=retries, **access)

    def get(self, key: str, start: int, length: int | None) -> bytes | None:
        with suppress(FileNotFoundError):
            if length is None:
                return bytes(self._store.get(key).bytes())[start:]
            return bytes(self._store.get_range(key, start=start, length=length))
        return None

    def put(self, key: str, content: bytes) -> None:
        for _ in _attempts():
            with suppress(AlreadyExistsError):
                self._store.put(key, content, use_multipart=False)
                return

    def create(self, key: str, content: bytes) -> bool:
        """Write the file by a conditional request, and return whether it now holds this content."""
        found = None
        for _ in _attempts():
            with suppress(AlreadyExistsError):
                self._store.put(key, content, mode="create")
                return True
            # 412, that the file exists, comes as the same error as 409. Only the file itself tells them apart.
            if (found := self.get(key, 0, None)) is not None:
                break
        # A request that is sent again finds what it wrote the first time.
        return found == content

    def delete(self, key: str) -> None:
        with suppress(FileNotFoundError):
            self._store.delete(key)

    def keys(self, prefix: str) -> list[str]:
        return [entry["path"] for batch in self._store.list(prefix, chunk_size=1000) for entry in batch]

    def entries(self) -> list[str]:
        listed = self._store.list_with_delimiter()
        return [*listed["common_prefixes"], *(entry["path"] for entry in listed["objects"] if entry["path"])]
