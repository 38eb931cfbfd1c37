"""Real Dask, S3 and SLURM services, started by the tests on loopback."""

import os
import shutil
import socket
import ssl
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
import pytest

from covercube.execution.credentials import new_credentials
from support import wait_until

# It stands for a network that others share.
NETWORK = "127.0.0.2"
LOOPBACK = {"127.0.0.1", NETWORK, "::ffff:127.0.0.1", "127.0.1.1", "::1"}


def need(*programs):
    if missing := [name for name in programs if not shutil.which(name)]:
        pytest.skip(f"needs {', '.join(missing)}, which .ci/run installs")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def answers(port, host="127.0.0.1"):
    with suppress(OSError), socket.create_connection((host, port), 1):
        return True
    return False


def listeners(members):
    """The (host, port) pairs on which these processes listen."""
    return {tuple(one.laddr) for member in members for one in member.net_connections() if one.status == "LISTEN"}


def is_greeted(address, tls=True, credentials=None):
    """Dask and gRPC servers speak first to a client that they accept. This one sends nothing, and trusts any server."""
    assert address[0] in LOOPBACK
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_alpn_protocols(["h2"])
    if credentials:
        context.load_cert_chain(credentials)
    plain = socket.create_connection(address, 10 if tls else 0.3)
    with plain, suppress(OSError), context.wrap_socket(plain) if tls else plain as connection:
        return bool(connection.recv(1))
    return False


def assert_only_key_opens(address, key):
    Path("other-run.pem").write_bytes(new_credentials())
    assert is_greeted(address, credentials=key)
    assert not is_greeted(address, tls=False)
    assert not is_greeted(address)
    assert not is_greeted(address, credentials="other-run.pem")


def family(process):
    with suppress(psutil.NoSuchProcess):
        return [parent := psutil.Process(process.pid), *parent.children(recursive=True)]
    return []


def is_gone(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def kill(process):
    for member in family(process) if process.poll() is None else ():
        with suppress(psutil.NoSuchProcess):
            member.kill()
    process.wait()


class Processes(ExitStack):
    """Each process has a working folder of its own, and ends with the test."""

    def __init__(self, root):
        super().__init__()
        self.root, self.started = Path(root), []

    def start(self, name, command, cwd=None, **environment):
        (folder := self.root / name).mkdir(parents=True, exist_ok=True)
        log = self.enter_context((self.root / f"{name}.log").open("a"))
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        environment = {**os.environ, "PATH": path, **environment}
        process = subprocess.Popen(list(map(str, command)), cwd=cwd or folder, env=environment, stdout=log, stderr=log)
        self.callback(kill, process)
        self.started.append(process)
        return process

    def log(self, name):
        return (self.root / f"{name}.log").read_text()

    def scheduler(self, port, *more, python=sys.executable, **environment):
        options = ["--host=127.0.0.1", f"--port={port}", *_NO_DASHBOARD, *more]
        process = self.start("scheduler", [python, "-m", "dask", "scheduler", *options], **environment)
        wait_until(lambda: answers(port))
        return process

    def worker(self, name, address, prefix=(), nanny=False, python=sys.executable, more=(), **environment):
        options = ["--host=127.0.0.1", "--nthreads=1", "--nanny" if nanny else "--no-nanny", *_NO_DASHBOARD, *more]
        return self.start(name, [*prefix, python, "-m", "dask", "worker", address, *options], **environment)

    def listeners(self):
        return listeners(member for process in self.started if process.poll() is None for member in family(process))

    def listening(self):
        return {host for host, _ in self.listeners()}


_NO_DASHBOARD = ("--no-dashboard", "--dashboard-address=127.0.0.1:0")
