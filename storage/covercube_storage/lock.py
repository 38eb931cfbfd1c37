"""Allow only one writer in a folder.

A lock is a file that only one writer can create, renewed by a heartbeat. Taking over from a dead run means creating the
next-numbered file, so of two runs that both find the lock stale, only one succeeds.
"""

import getpass
import json
import os
import secrets
import socket
import threading
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import psutil

from covercube_storage.errors import Failed, Refused
from covercube_storage.store import Store

STATE = "covercube-state"
_LOCKS = f"{STATE}/lock"
HEARTBEAT = 5.0
STALE = 60.0
# Where a rename is not one step, as on some shares, the file is gone for a moment in each heartbeat.
_REREAD_SECONDS = 0.2
_ATTEMPTS = 8
_LONGEST_WAIT = 0.2


@dataclass(frozen=True)
class Holder:
    """The process that holds a lock, as its file describes it. `beat` is the time of its last heartbeat."""

    token: str
    user: str
    host: str
    # Process ids mean the same only within one boot of one kernel and one process namespace.
    namespace: str
    pid: int
    started: float
    beat: float

    @property
    def alive(self) -> bool:
        """Whether the holder still runs.

        On this machine the system is asked; elsewhere its heartbeat must be recent.
        """
        if self.namespace != _namespace():
            return time.time() - self.beat < STALE
        try:
            process = psutil.Process(self.pid)
            return abs(process.create_time() - self.started) < 2 and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False
        except psutil.Error:
            return time.time() - self.beat < STALE

    def __str__(self) -> str:
        return f"{self.user} on {self.host} (process {self.pid}, last seen {max(time.time() - self.beat, 0):.0f} s ago)"


def _namespace() -> str:
    """Return a name that two processes share only if process ids mean the same to both."""
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip() + os.readlink("/proc/self/ns/pid")
    return socket.gethostname()


def _user() -> str:
    with suppress(OSError, KeyError, ImportError):
        return getpass.getuser()
    return "a user"


def _keys(store: Store) -> list[str]:
    return sorted(store.keys(_LOCKS, "[0-9]{9}"))


def _read(store: Store, key: str) -> Holder | None:
    """Read a lock file. Return None if it is missing or incomplete."""
    try:
        return Holder(**json.loads(store.get(key) or b""))
    except (ValueError, TypeError):
        return None


def current_holder(store: Store) -> Holder | None:
    """Return the live run that holds the folder, if there is one."""
    holders = (_read(store, key) for key in _keys(store))
    return next((holder for holder in holders if holder and holder.alive), None)


def is_held(store: Store, key: str, token: str) -> bool:
    """Return whether this store shows the lock that a run took: it is the same folder, and the run has not ended."""
    if (holder := _read(store, key)) is None:
        time.sleep(_REREAD_SECONDS)
        holder = _read(store, key)
    return holder is not None and holder.token == token


class Lock:
    """A context manager that holds the folder. Entering it raises Refused if another run does."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self.token = secrets.token_hex(16)
        self.key = ""
        self._holder = Holder(
            self.token,
            _user(),
            socket.gethostname(),
            _namespace(),
            os.getpid(),
            psutil.Process().create_time(),
            0,
        )
        self._stop = threading.Event()
        self._lost = False
        self._heartbeat_thread = threading.Thread(target=self._renew_until_stopped, daemon=True)

    def _content(self) -> bytes:
        return json.dumps(asdict(replace(self._holder, beat=time.time()))).encode()

    def __enter__(self) -> "Lock":
        store = self._store
        for _ in range(_ATTEMPTS):
            if self._try_to_acquire():
                self._heartbeat_thread.start()
                return self
            # Runs that start together may all give way. Each then waits for a time of its own.
            time.sleep(_LONGEST_WAIT * secrets.SystemRandom().random())
            if current_holder(store):
                break
        raise Refused(
            f"{store.name} is in use by {current_holder(store) or 'a run that has just started'}. Wait for that run, "
            f"or stop it. If it died on another machine, its lock lapses {STALE:.0f} s after it was last seen."
        )

    def _try_to_acquire(self) -> bool:
        """Create the next-numbered lock file, and return whether this run now holds the folder alone."""
        store = self._store
        old_keys = _keys(store)
        if current_holder(store):
            return False
        number = int(old_keys[-1].rpartition("/")[2]) + 1 if old_keys else 0
        self.key = f"{_LOCKS}/{number:09d}"
        if not store.create(self.key, self._content()):
            return False
        # A rival that found this file still empty took it for a dead run's. It has a file of its own by now.
        rivals = [key for key in _keys(store) if key != self.key and key not in old_keys]
        if rivals or any((holder := _read(store, key)) and holder.alive for key in old_keys):
            store.delete(self.key)
            return False
        store.delete(*old_keys)
        return True

    def _renew_until_stopped(self) -> None:
        while not self._stop.wait(HEARTBEAT):
            with suppress(Failed):
                if not is_held(self._store, self.key, self.token):
                    self._lost = True
                    return
                self._store.put(self.key, self._content())

    def require(self) -> None:
        """Raise Failed if the lock has been removed or taken over."""
        if self._lost:
            raise Failed(f"{self._store.name}: this run's lock was removed or taken over, so it has stopped writing.")

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._heartbeat_thread.join()
        # A lock that cannot be removed is taken over once this process has gone.
        with suppress(Failed):
            if is_held(self._store, self.key, self.token):
                self._store.delete(self.key)
        self._store.remove_if_empty(_LOCKS, STATE)
