"""Check that workers have the run's own Python and covercube.

A function that is pickled by value is bytecode, which crashes another Python. So a worker is asked only by way of the
standard library's functions, which are sent by name.
"""

import pkgutil
import platform
from typing import Any

from covercube.errors import InputError
from covercube.version import __version__

_VERSION = "covercube.version:__version__"


def _feature_release(version: str) -> str:
    """Return the first two numbers of a version. 3.11.7 and 3.11.9 share their bytecode, as 3.11."""
    return ".".join(version.split(".")[:2])


PYTHON = _feature_release(platform.python_version())


def require_same(worker: str, program: str, theirs: str | None, ours: str) -> None:
    """Raise InputError unless the worker's version of a program is ours. `theirs` is None if it has none."""
    if theirs != ours:
        found = f"{program} {theirs}" if theirs else f"no {program}"
        raise InputError(
            f"{worker} has {found}, and this run has {program} {ours}. Install the same version on every worker."
        )


def require_on_scheduler(client: Any) -> None:
    """Raise InputError if the scheduler lacks covercube. It unpacks each task but runs none, so any version will do."""
    try:
        client.run_on_scheduler(pkgutil.resolve_name, _VERSION)
    except ImportError:
        raise InputError(
            f"the scheduler at {client.scheduler.address} has no covercube. Install it there too."
        ) from None


def require_on_workers(client: Any) -> int:
    """Check the workers that are there, and return their number. One that leaves meanwhile is passed over."""
    pythons = client.run(platform.python_version, on_error="ignore")
    for address, python in pythons.items():
        require_same(f"the worker at {address}", "Python", _feature_release(python), PYTHON)
    for address, answer in client.run(pkgutil.resolve_name, _VERSION, on_error="return").items():
        if isinstance(answer, str | ImportError):
            found = answer if isinstance(answer, str) else None
            require_same(f"the worker at {address}", "covercube", found, __version__)
    return len(pythons)
