"""Real Dask, S3 and SLURM services, started by the tests on loopback."""

import os
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
import pytest

from support import wait_until

LOOPBACK = {"127.0.0.1", "::ffff:127.0.0.1", "127.0.1.1", "::1"}


def need(*programs):
    if missing := [name for name in programs if not shutil.which(name)]:
        pytest.skip(f"needs {', '.join(missing)}, which .ci/run installs")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def answers(port):
    with suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
        return True
    return False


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

    def worker(self, name, address, prefix=(), nanny=False, python=sys.executable, **environment):
        options = ["--host=127.0.0.1", "--nthreads=1", "--nanny" if nanny else "--no-nanny", *_NO_DASHBOARD]
        return self.start(name, [*prefix, python, "-m", "dask", "worker", address, *options], **environment)

    def listening(self):
        members = [member for process in self.started if process.poll() is None for member in family(process)]
        return {
            one.laddr.ip for member in members for one in member.net_connections() if one.status == psutil.CONN_LISTEN
        }


_NO_DASHBOARD = ("--no-dashboard", "--dashboard-address=127.0.0.1:0")
