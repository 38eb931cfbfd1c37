"""S3: timeouts, conflicts, a private authority, and credentials from a profile or SSO. Every address is on loopback."""

import hashlib
import json
import os
import re
import ssl
import subprocess
import threading
from datetime import timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from covercube_storage.errors import Failed
from covercube_storage.store import Store
from services import need


class StandIn(BaseHTTPRequestHandler):
    """Answers as a bucket does, and as the SSO portal. It leaves the first `stalls` requests unanswered."""

    def do_GET(self):
        if self.path.startswith("/federation/credentials"):
            assert self.headers["x-amz-sso_bearer_token"] == "made-up-token"
            keys = {"accessKeyId": "FROMSSO", "secretAccessKey": "s", "sessionToken": "t", "expiration": 4 * 10**12}
            self.answer(200, json.dumps({"roleCredentials": keys}).encode())
        elif not self.stalled():
            self.answer(200 if self.path in self.server.files else 404, self.server.files.get(self.path, b""))

    def do_PUT(self):
        content = self.rfile.read(int(self.headers["Content-Length"]))
        if self.server.conflicts:
            self.server.conflicts -= 1
            self.answer(409, b"<Error><Code>ConditionalRequestConflict</Code></Error>")
        elif self.headers["If-None-Match"] and self.path in self.server.files:
            self.answer(412, b"")
        elif not self.stalled():
            self.server.files[self.path] = content
            self.answer(500 if self.server.failures and self.server.failures.pop() else 200, b"")

    def stalled(self):
        self.server.signers += re.findall(r"Credential=(\w+)/\d+/([\w-]+)", self.headers.get("Authorization", ""))
        if not self.server.stalls:
            return False
        self.server.stalls -= 1
        # Until the client gives up and closes the connection.
        self.rfile.read(1)
        return True

    def answer(self, status, content):
        self.send_response(status)
        self.send_header("Content-Length", str(len(content)))
        self.send_header("ETag", '"1"')
        self.send_header("Last-Modified", self.date_time_string())
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(monkeypatch, tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), StandIn) as started:
        vars(started).update(files={}, signers=[], stalls=0, failures=[], url=f"http://127.0.0.1:{started.server_port}")
        started.conflicts = 0
        threading.Thread(target=started.serve_forever, args=(0.01,), daemon=True).start()
        for key in [key for key in os.environ if key.startswith(("AWS_", "REQUESTS_CA"))]:
            monkeypatch.delenv(key)
        for key in ("HOME", "USERPROFILE"):
            monkeypatch.setenv(key, str(tmp_path))
        monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        monkeypatch.setenv("AWS_ENDPOINT_URL", started.url)
        # botocore works this path out when it is imported.
        for provider in ("credentials.SSOProvider", "tokens.SSOTokenProvider"):
            monkeypatch.setattr(f"botocore.{provider}._SSO_TOKEN_CACHE_DIR", str(tmp_path / ".aws/sso/cache"))
        Path(".aws/sso/cache").mkdir(parents=True)
        yield started
        started.shutdown()


@pytest.fixture
def keys(monkeypatch, server):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "FROMVARIABLES")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "made-up")
    monkeypatch.setenv("AWS_REGION", "eu-west-1")


@pytest.mark.slow
def test_write_and_read_that_time_out_are_sent_again(server, keys, monkeypatch):
    monkeypatch.setattr("covercube_storage.bucket._REQUEST_TIMEOUT", timedelta(seconds=1))
    store = Store("s3://bucket/study")
    server.stalls = 1
    store.put("file", b"content")
    server.stalls = 1
    assert store.get("file") == b"content" and server.signers == [("FROMVARIABLES", "eu-west-1")] * 4


def test_lock_whose_answer_was_lost_is_still_ones_own(server, keys):
    store = Store("s3://bucket/study")
    server.failures = [True]
    assert store.create("lock", b"mine") and not store.create("lock", b"another's")


def test_conflict_is_tried_again_and_not_taken_for_a_lock(server, keys, monkeypatch):
    monkeypatch.setattr("covercube_storage.bucket._CONFLICT_WAITS", [0, 0])
    store = Store("s3://bucket/study")
    server.conflicts = 2
    assert store.create("lock", b"mine") and server.files == {"/bucket/study/lock": b"mine"}
    server.conflicts = 1
    assert not store.create("lock", b"another's")
    server.conflicts = 2
    store.put("lock", b"renewed")
    assert store.get("lock") == b"renewed"
    server.conflicts = 3
    with pytest.raises(Failed, match="409 Conflict"):
        store.create("other", b"mine")


@pytest.mark.service
def test_private_authority_is_trusted_by_variable_or_profile(server, keys, monkeypatch):
    need("openssl")
    request = "openssl req -x509 -newkey rsa:2048 -nodes"
    for arguments in (
        "-keyout ca.key -out ca.pem -subj /CN=authority",
        "-keyout s3.key -out s3.pem -subj /CN=s3 -CA ca.pem -CAkey ca.key "
        "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
    ):
        subprocess.run(f"{request} {arguments}".split(), check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain("s3.pem", "s3.key")
    server.socket = context.wrap_socket(server.socket, server_side=True)
    monkeypatch.setenv("AWS_ENDPOINT_URL", server.url.replace("http:", "https:"))
    monkeypatch.setattr("covercube_storage.bucket._REQUEST_TIMEOUT", timedelta(seconds=0.5))
    with pytest.raises(Failed):
        Store("s3://bucket/study").put("untrusted", b"")
    monkeypatch.setattr("covercube_storage.bucket._REQUEST_TIMEOUT", timedelta(seconds=30))
    Path(".aws/config").write_text("[default]\nca_bundle = ca.pem\n")
    Store("s3://bucket/study").put("profile", b"")
    monkeypatch.setenv("AWS_CA_BUNDLE", "absent.pem")
    with pytest.raises(Failed, match=r"AWS_CA_BUNDLE.*absent\.pem"):
        Store("s3://bucket/study").put("absent", b"")
    Path(".aws/config").unlink()
    monkeypatch.setenv("AWS_CA_BUNDLE", "ca.pem")
    Store("s3://bucket/study").put("variable", b"")
    assert set(server.files) == {"/bucket/study/profile", "/bucket/study/variable"}


def test_profile_gives_the_keys_and_the_region(server, monkeypatch):
    Path(".aws/config").write_text("[profile work]\nregion = eu-north-1\n")
    Path(".aws/credentials").write_text("[work]\naws_access_key_id = FROMPROFILE\naws_secret_access_key = made-up\n")
    with pytest.raises(Failed, match=r"no AWS credentials\. Set AWS_PROFILE"):
        Store("s3://bucket/study").put("file", b"")
    monkeypatch.setenv("AWS_PROFILE", "wrok")
    with pytest.raises(Failed, match=r"\(wrok\) could not be found"):
        Store("s3://bucket/study").put("file", b"")
    monkeypatch.setenv("AWS_PROFILE", "work")
    Store("s3://bucket/study").put("file", b"content")
    assert server.signers == [("FROMPROFILE", "eu-north-1")]


def test_sso_login_gives_the_keys(server, monkeypatch):
    Path(".aws/config").write_text(
        "[default]\nsso_session = work\nsso_account_id = 1\nsso_role_name = reader\nregion = eu-north-1\n"
        f"[sso-session work]\nsso_region = eu-north-1\nsso_start_url = {server.url}\n"
    )
    with pytest.raises(Failed, match=r"SSO Token.*aws sso login"):
        Store("s3://bucket/study").put("file", b"")
    login = {"accessToken": "made-up-token", "expiresAt": "2999-01-01T00:00:00Z"}
    Path(f".aws/sso/cache/{hashlib.sha1(b'work').hexdigest()}.json").write_text(json.dumps(login))
    Store("s3://bucket/study").put("file", b"content")
    assert server.signers == [("FROMSSO", "eu-north-1")]


def test_public_bucket_needs_no_credentials(server, monkeypatch):
    monkeypatch.setenv("AWS_SKIP_SIGNATURE", "true")
    server.files["/bucket/study/file"] = b"content"
    assert Store("s3://bucket/study").get("file") == b"content" and not server.signers
