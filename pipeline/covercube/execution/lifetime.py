"""A local worker, and every process that a user's function starts in it, end with the run, even one that is killed.

The system does the ending, since a worker that is stuck in compiled code can do nothing. On Windows they share a
job object, which the run alone holds open. Elsewhere they share a process group with a shell that waits for the run.
"""

import os
import subprocess
import sys
from contextlib import suppress

if sys.platform == "win32":
    import ctypes
    import struct
    from ctypes import wintypes

    _KERNEL = ctypes.WinDLL("kernel32", use_last_error=True)
    # JOBOBJECT_EXTENDED_LIMIT_INFORMATION on 64 bits, with JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE alone.
    _KILL_ON_CLOSE = struct.pack("16xI124x", 0x2000)
    _EXTENDED_LIMITS = 9
    _THIS_PROCESS = wintypes.HANDLE(-1)
    _KERNEL.CreateJobObjectW.restype = wintypes.HANDLE

    def _job_object(name: str) -> wintypes.HANDLE:
        """It is made by the first process that asks for it."""
        handle = wintypes.HANDLE(_KERNEL.CreateJobObjectW(None, name))
        if not _KERNEL.SetInformationJobObject(handle, _EXTENDED_LIMITS, _KILL_ON_CLOSE, len(_KILL_ON_CLOSE)):
            raise ctypes.WinError(ctypes.get_last_error())
        return handle

    def join_group(name: str) -> None:
        handle = _job_object(name)
        if not _KERNEL.AssignProcessToJobObject(handle, _THIS_PROCESS):
            raise ctypes.WinError(ctypes.get_last_error())
        _KERNEL.CloseHandle(handle)

    class ProcessGroup:
        def __init__(self, name: str, command: list[str], output: int, environment: dict[str, str]) -> None:
            self._job = _job_object(name)
            self.leader = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=output,
                env=environment,
                creationflags=subprocess.CREATE_NEW_PROCESS_GROUP,
            )

        def end(self) -> None:
            _KERNEL.CloseHandle(self._job)
            self.leader.kill()
            with suppress(OSError):
                self.leader.communicate()

else:
    import signal
    import time

    import psutil

    _TIDY_SECONDS = 1.0

    def join_group(name: str) -> None:
        """The shell inherits standard input, which closes when the run ends."""
        os.posix_spawn("/bin/sh", ["sh", "-c", "read line; kill -s KILL 0"], {})

    class ProcessGroup:
        def __init__(self, name: str, command: list[str], output: int, environment: dict[str, str]) -> None:
            self.leader = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=output, env=environment, start_new_session=True
            )

        def end(self) -> None:
            """multiprocessing's resource tracker outlives SIGTERM, to remove semaphores and shared memory."""
            members = []
            with suppress(psutil.Error):
                members = psutil.Process(self.leader.pid).children(recursive=True)
            self._send(signal.SIGTERM)
            deadline = time.monotonic() + _TIDY_SECONDS
            while any(_is_alive(member) for member in members) and time.monotonic() < deadline:
                time.sleep(0.005)
            self._send(signal.SIGKILL)
            with suppress(OSError):
                self.leader.communicate()

        def _send(self, number: int) -> None:
            # macOS answers with a PermissionError if the members have all ended.
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.leader.pid, number)

    def _is_alive(process: psutil.Process) -> bool:
        with suppress(psutil.Error):
            return bool(process.status() != psutil.STATUS_ZOMBIE)
        return False
