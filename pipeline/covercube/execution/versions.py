"""Workers must have the run's own Python and covercube.

A function that is pickled by value is bytecode, which crashes another Python. So a worker is asked only by way of
the standard library's functions, which are sent by name.
"""

import pkgutil
import platform
from typing import Any

from covercube.errors import InputError
from covercube.version import __version__


def _feature_release(version: str) -> str:
    """3.11.7 and 3.11.9 share their bytecode, as 3.11."""
    return ".".join(version.split(".")[:2])


PYTHON = _feature_release(platform.python_version())


def require_same(worker: str, program: str, theirs: str | None, ours: str) -> None:
    if theirs != ours:
        found = f"{program} {theirs}" if theirs else f"no {program}"
        raise InputError(
            f"{worker} has {found}, and this run has {program} {ours}. Install the same version on every worker."
        )


def require_versions(client: Any) -> None:
    """Ask the workers that are there. One that leaves meanwhile is passed over."""
    for address, python in client.run(platform.python_version, on_error="ignore").items():
        require_same(f"the worker at {address}", "Python", _feature_release(python), PYTHON)
    for address, answer in client.run(pkgutil.resolve_name, "covercube.version:__version__", on_error="return").items():
        if isinstance(answer, str | ImportError):
            found = answer if isinstance(answer, str) else None
            require_same(f"the worker at {address}", "covercube", found, __version__)
