"""Build the keywords for dask-jobqueue.

The user's options come first, then dask-jobqueue's configuration files, then covercube's defaults.
"""

import shlex
from collections.abc import Mapping
from typing import Any

from covercube.errors import InputError, notify
from covercube.execution.clusters import NO_DASHBOARD, ONE_THREAD, as_variables

# Each title begins the name of a class in dask-jobqueue.
QUEUES = {"slurm": "SLURM", "pbs": "PBS", "sge": "SGE", "lsf": "LSF", "htcondor": "HTCondor"}
# dask-jobqueue would take a text for one of these as a list of its letters.
LIST_OPTIONS = (
    "job_script_prologue",
    "job_extra_directives",
    "job_directives_skip",
    "worker_extra_args",
    "submit_command_extra",
    "cancel_command_extra",
)
# dask-jobqueue's deprecated options, each with its replacement. It drops the first if the second is set, as covercube
# sets most of them, so they are refused.
_DEPRECATED = {
    "env_extra": "job_script_prologue",
    "job_extra": "job_extra_directives",
    "header_skip": "job_directives_skip",
    "extra": "worker_extra_args",
}
_NO_WORKER_DASHBOARD = ("--no-dashboard", "--dashboard-address=127.0.0.1:0")
# A worker holds no results that it could spill, so a pause would never end. At 95% its nanny still starts a fresh one.
_WORKER_SETTINGS = {"distributed.worker.memory.pause": False, "distributed.worker.http.routes": []}


def complete_options(queue: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Check the user's options, and return all the keywords for the queue's cluster class.

    By default a job has one core, one worker and 1 GB for each core, and no dashboard.
    """
    import dask

    options = {str(key).replace("-", "_"): value for key, value in given.items()}
    section = f"jobqueue.{options.get('config_name') or queue}"
    if dask.config.get(section, None) is None:
        raise InputError(
            f"Dask's configuration has no section {section}. Add it to jobqueue.yaml, or drop config_name."
        )
    _refuse_deprecated(options, section)
    if options.pop("n_workers", None):
        notify("The option n_workers has no effect. The number of workers is the jobs times their cores.")

    def setting(key: str, default: Any) -> Any:
        if options.get(key) is not None:
            return options[key]
        return dask.config.get(f"{section}.{key}", None) or default

    def lines(key: str) -> list[str]:
        return [str(line) for line in setting(key, [])]

    for key, value in options.items():
        if key not in LIST_OPTIONS and isinstance(value, list | tuple):
            raise InputError(f'the option {key} takes one value, not a list. Write it as text: "short,long".')
    for key in LIST_OPTIONS:
        if isinstance(value := setting(key, None), str):
            options[key] = [value]

    options["cores"] = _count("cores", setting("cores", 1))
    options["processes"] = _count("processes", setting("processes", options["cores"]))
    if options["processes"] > options["cores"]:
        raise InputError("the option processes is above cores, which leaves a worker no thread. Raise cores.")
    options["memory"] = setting("memory", f"{options['cores']}GB")
    if walltime := setting("walltime", None):
        options["walltime"] = walltime

    variables = ONE_THREAD | as_variables(_WORKER_SETTINGS)
    exports = [f"export {key}={shlex.quote(text)}" for key, text in variables.items()]
    options["job_script_prologue"] = [*exports, *lines("job_script_prologue")]
    options["worker_extra_args"] = [*_NO_WORKER_DASHBOARD, *lines("worker_extra_args")]
    options["shared_temp_directory"] = setting("shared_temp_directory", None)

    if not isinstance(scheduler := setting("scheduler_options", {}), Mapping):
        raise InputError("the option scheduler_options takes a table, such as {port = 8786}.")
    options["scheduler_options"] = {**NO_DASHBOARD, **scheduler}
    # The scheduler would log that workers "died" of a block whose job was only cancelled.
    options.setdefault("silence_logs", "critical")

    if queue == "htcondor":
        options["disk"] = setting("disk", "1GB")
        options["job_extra_directives"] = setting("job_extra_directives", None) or {}
        if not isinstance(options["job_extra_directives"], Mapping):
            raise InputError('HTCondor\'s job_extra_directives takes a table, such as {universe = "vanilla"}.')
    if queue == "sge":
        options["job_extra_directives"] = _sge_directives(lines("job_extra_directives"), options["cores"])
    return options


def _refuse_deprecated(options: Mapping[str, Any], section: str) -> None:
    """Raise InputError if a deprecated name is among the options, or has a value in this section of Dask's settings."""
    import dask

    for old, new in _DEPRECATED.items():
        if old in options:
            raise InputError(f"the option {old} is deprecated in dask-jobqueue. Write {new} in its place.")
        if dask.config.get(f"{section}.{old}", None):
            old_key, new_key = old.replace("_", "-"), new.replace("_", "-")
            raise InputError(
                f"Dask's configuration sets {section}.{old_key}, which is deprecated in dask-jobqueue. Rename it to "
                f"{new_key} in jobqueue.yaml. If that file is your site's, set {old_key} to null and give {new_key} "
                "in your own ~/.config/dask/jobqueue.yaml."
            )


def _sge_directives(directives: list[str], cores: int) -> list[str]:
    """Add the shell to the user's directives for SGE, and warn if they do not ask for the job's cores."""
    if cores > 1 and not any("-pe" in line for line in directives):
        notify(
            f"SGE is not told of a job's {cores} cores. Unless resource_spec asks for them, name your "
            f'site\'s parallel environment, as in job_extra_directives="-pe smp {cores}".'
        )
    if any(line.startswith("-S") for line in directives):
        return directives
    # As it is shipped, SGE ignores a script's first line and runs it with csh.
    return ["-S /bin/bash", *directives]


def _count(key: str, value: Any) -> int:
    if type(value) is not int or value < 1:
        raise InputError(f"the option {key} is {value!r}, but must be a whole number, 1 or more.")
    return value
