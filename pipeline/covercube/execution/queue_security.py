"""Give the jobs of a queue the run's TLS credentials. Their scripts hold paths, never a key."""

import os
import shlex
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from covercube.errors import InputError
from covercube.execution.credentials import (
    FILE_NAME,
    configured_security,
    new_credentials,
    security_from,
    write_private,
)
from covercube.execution.scratch import private_folder, remove_leftover_folders

_WORKER_FLAGS = [f'--tls-{part} "$covercube_tls"' for part in ("ca-file", "cert", "key")]
_NOT_FOUND = (
    "covercube: this node cannot see the TLS key. Set the option shared_temp_directory to a folder that it sees."
)


def own_security(options: Mapping[str, Any]) -> Any | None:
    """Return the distributed.Security that the user's options or configuration give, if any.

    An option that would turn TLS off raises InputError.
    """
    from distributed import Security

    for table in (options, options["scheduler_options"]):
        if table.get("security") is False or str(table.get("protocol") or "tls").removesuffix("://") != "tls":
            raise InputError(
                "a queue's cluster always uses TLS, or anyone who reached it could run code as you. Drop the option "
                f"{'security' if table.get('security') is False else 'protocol'}, or start a cluster of your own "
                "and give its address as the scheduler."
            )
    given = options.get("security") or options["scheduler_options"].get("security")
    if given is None or given is True:
        return configured_security()
    if isinstance(given, Mapping):
        given = Security(**given)
    if not isinstance(given, Security):
        raise InputError(
            'the option security takes true, a distributed.Security, or its keywords: {tls_ca_file = "…"}.'
        )
    return given if given.tls_ca_file else None


def with_new_credentials(queue: str, options: Mapping[str, Any], stack: ExitStack) -> dict[str, Any]:
    """Make credentials for the cluster, and return the options that use them. Their files last until `stack` closes."""
    folders = _key_folders(options["shared_temp_directory"])
    content = new_credentials()
    local = write_private(stack.enter_context(private_folder(other_parents=folders)) / FILE_NAME, content)
    copies = _write_copies(folders, content, stack)
    paths = [shlex.quote(str(copy)) for copy in copies]
    changed: dict[str, Any] = {"security": security_from(local)}
    if queue == "htcondor":
        changed["job_extra_directives"] = _with_transfer(options["job_extra_directives"], copies[0])
        paths.append(f'"$_CONDOR_SCRATCH_DIR"/{FILE_NAME}')
    # -O asks for the user's own file. On a node that does not share the folder, another account could make that path.
    changed["job_script_prologue"] = [
        f'covercube_tls=; for file in {" ".join(paths)}; do if [ -O "$file" ]; then covercube_tls=$file; fi; done',
        f'if [ -z "$covercube_tls" ]; then echo "{_NOT_FOUND}" >&2; exit 1; fi',
        *options["job_script_prologue"],
    ]
    changed["worker_extra_args"] = [*_WORKER_FLAGS, *options["worker_extra_args"]]
    return {**options, **changed}


def _key_folders(shared: str | None) -> list[Path]:
    """Return the folders that get a copy of the key: the one that the user names, or else the working and home ones.

    Some sites keep home folders from their nodes, and some runs start on a local disk, so neither is enough alone.
    """
    names = [os.path.expandvars(shared)] if shared else [".", "~"]
    return list(dict.fromkeys(Path(os.path.expanduser(name)).absolute() for name in names))


def _write_copies(folders: list[Path], content: bytes, stack: ExitStack) -> list[Path]:
    """Write the key to a private folder within each of these. Raise InputError if none can take it."""
    copies = []
    reasons = []
    for folder in folders:
        remove_leftover_folders(folder)
        try:
            copies.append(write_private(stack.enter_context(private_folder(folder)) / FILE_NAME, content))
        except OSError as error:
            reasons.append(str(error))
    if not copies:
        raise InputError(
            f"the jobs' TLS key cannot be written ({'; '.join(reasons)}). "
            "Set the option shared_temp_directory to a folder of yours that the nodes see."
        )
    return copies


def _with_transfer(directives: Mapping[str, Any], path: Path) -> dict[str, Any]:
    """Add HTCondor's directives that carry the key, encrypted, to a node that shares no disk.

    The names of its directives are the same in any letter case.
    """
    result = dict(directives)
    spelling = {key.lower(): key for key in directives}
    if str(result.get(spelling.get("should_transfer_files", ""))).upper() == "NO":
        return result
    for name in ("transfer_input_files", "encrypt_input_files"):
        key = spelling.get(name, name)
        result[key] = f"{result[key]}, {path}" if result.get(key) else str(path)
    return result
