"""Which call of a user's function a thread is in, kept where it can be read if that call never returns.

The mark is a small file that is mapped into memory. Moving it costs no system call, another process can read it
while this one is stuck, and it outlives a process that dies.
"""

import mmap
import os
import re
import socket
import stat
import struct
import sys
import tempfile
import threading
import time
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import psutil

from covercube.errors import RunError

# The first and last replication; how many functions have been entered, the process and its start; three texts.
_RECORD = struct.Struct("qq qqd 256s 256s 1024s")
_NO_CALL = -1
# The system's figure for the start of a process moves a little when the clock is set.
_START_SLACK = 2.0
_FILE_NAME = re.compile(r"covercube-(?:(?P<machine>[0-9a-f]{8})\.(?P<pid>\d+)\.)?[0-9a-f]{32}-.*\.mark")
_TIME_TO_FILL = 60.0


class PendingCall(NamedTuple):
    """A call that has not returned. Two readings are equal only if it is the same call, and in the same state."""

    file: str
    serial: int
    function: str
    cell: str
    first: int
    last: int
    has_died: bool

    @property
    def task(self) -> str:
        """A file is called covercube-RUN-TASK-LETTERS.mark."""
        return "-".join(self.file.split("-")[2:-1])

    @property
    def place(self) -> str:
        one = self.first == self.last
        replications = f"replication {self.first}" if one else f"replications {self.first} to {self.last}"
        return f"{replications} at {self.cell}" if self.cell else replications


class CallTracker:
    def __init__(self, memory: bytearray | mmap.mmap) -> None:
        self.cell = ""
        self._memory = memory
        self._replications = memoryview(memory)[:16].cast("q")
        self._serial = 0
        self._process = (os.getpid(), psutil.Process().create_time(), socket.gethostname().encode())
        self._write("")

    @contextmanager
    def inside(self, function: str) -> Iterator[None]:
        """A user's function may itself call `infer` with another, so the mark is then put back."""
        before = bytes(self._memory)
        self._write(function)
        try:
            yield
        finally:
            self._memory[:] = before

    def _write(self, function: str) -> None:
        self._serial += 1
        texts = (function.encode(), self.cell.encode())
        _RECORD.pack_into(self._memory, 0, _NO_CALL, _NO_CALL, self._serial, *self._process, *texts)

    def move(self, first: int, last: int) -> None:
        self._replications[0] = first
        self._replications[1] = last

    def release(self) -> None:
        self._replications.release()


class _Thread(threading.local):
    def __init__(self) -> None:
        # Outside a run, nobody reads the mark.
        self.mark = CallTracker(bytearray(_RECORD.size))


_THREAD = _Thread()


def current_tracker() -> CallTracker:
    return _THREAD.mark


def machine_tag() -> str:
    """This machine's name, in a form that fits in any file name."""
    return f"{zlib.crc32(socket.gethostname().encode()):08x}"


def new_run_name() -> str:
    """A name for a run's marks, by which a later run on this machine can tell whether it is over."""
    return f"{machine_tag()}.{os.getpid()}.{uuid.uuid4().hex}"


@contextmanager
def tracking_calls(folder: str, run: str) -> Iterator[None]:
    """Keep this thread's mark in a file of that folder, or of the temporary folder. `run` may go on with -TASK."""
    try:
        if not folder:
            _tidy_once(run.partition("-")[0])
        descriptor, path = tempfile.mkstemp(".mark", f"covercube-{run}-", folder or None)
        with open(descriptor, "r+b") as file:
            file.write(bytes(_RECORD.size))
            file.flush()
            memory = mmap.mmap(file.fileno(), _RECORD.size)
    except OSError as error:
        raise RunError(
            f"a worker on {socket.gethostname()} cannot write to its temporary folder ({error}). "
            "Make room there, or set TMPDIR."
        ) from None
    before = _THREAD.mark
    _THREAD.mark = CallTracker(memory)
    try:
        yield
    finally:
        _THREAD.mark.release()
        _THREAD.mark = before
        memory.close()
        with suppress(OSError):
            os.unlink(path)


def pending_calls(folder: str, run: str) -> list[PendingCall]:
    """This machine's calls for that run. The file of a process that has died is removed, so it is told of once."""
    calls = []
    for path in Path(folder or tempfile.gettempdir()).glob(f"covercube-{run}-*.mark"):
        # A file may be going, or not yet filled.
        with suppress(OSError, struct.error):
            first, last, serial, pid, started, *texts = _RECORD.unpack(path.read_bytes())
            host, function, cell = (text.rstrip(b"\0").decode(errors="ignore") for text in texts)
            if host != socket.gethostname():
                continue
            has_died = not _is_running(pid, started)
            if first != _NO_CALL:
                calls.append(PendingCall(path.name, serial, function, cell, first, last, has_died))
            if has_died:
                path.unlink()
    return calls


def remove_stale_tracker_files(spared_run: str = "") -> None:
    """Remove the marks in the temporary folder whose process has died, unless their run is still here to read them."""
    for path in Path(tempfile.gettempdir()).glob("covercube-*.mark"):
        name = _FILE_NAME.fullmatch(path.name)
        if not name or (spared_run and spared_run in path.name):
            continue
        with suppress(OSError):
            run_is_here = name["machine"] == machine_tag() and _is_running(int(name["pid"]))
            if not run_is_here and _is_abandoned(path):
                path.unlink()


# A worker that joins late, as a queue's do, is not there when its run tidies up.
_tidy_once = cache(remove_stale_tracker_files)


def _is_abandoned(path: Path) -> bool:
    status = path.lstat()
    if not stat.S_ISREG(status.st_mode) or (sys.platform != "win32" and status.st_uid != os.geteuid()):
        return False
    content = path.read_bytes()
    if len(content) != _RECORD.size or not any(content):
        return time.time() - status.st_mtime > _TIME_TO_FILL
    _, _, _, pid, started, host, _, _ = _RECORD.unpack(content)
    return host.rstrip(b"\0") == socket.gethostname().encode() and not _is_running(pid, started)


def _is_running(pid: int, started: float | None = None) -> bool:
    with suppress(psutil.Error):
        process = psutil.Process(pid)
        is_same = started is None or abs(process.create_time() - started) < _START_SLACK
        return is_same and process.status() != psutil.STATUS_ZOMBIE
    return False
