"""Find why a job has left its queue. SLURM is asked; on the other queues it is judged by how long the job ran."""

import subprocess
from contextlib import suppress

from covercube.execution.clusters import Cause

_SLURM_STATES = {
    "TIMEOUT": (Cause.WALLTIME, "it reached its walltime"),
    "OUT_OF_MEMORY": (Cause.MEMORY, "it ran out of memory"),
    "CANCELLED": (Cause.STOPPED, "it was cancelled"),
    "PREEMPTED": (Cause.STOPPED, "it was pre-empted"),
    "SUSPENDED": (Cause.STOPPED, "it was suspended"),
    "NODE_FAIL": (Cause.STOPPED, "its node failed"),
    # A job that has given a worker waits again only if it was put back.
    **dict.fromkeys(("PENDING", "REQUEUED"), (Cause.STOPPED, "it was pre-empted or requeued")),
}
_SLURM_ENDED = {
    "BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT",
}  # fmt: skip
# A job's clock starts before its worker joins, by the time of its prologue and its imports.
_START_UP_SECONDS = 120.0


def slurm_states() -> dict[str, str] | None:
    """Return the states of the user's jobs by id, recently ended ones included, or None if SLURM does not answer."""
    with suppress(OSError, subprocess.SubprocessError):
        command = ["squeue", "--me", "--all", "--states=all", "--noheader", "--format=%A %T %r"]
        listed = subprocess.run(command, capture_output=True, text=True, check=True, timeout=10).stdout
        rows = [line.split() for line in listed.splitlines() if line.strip()]
        # While its processes are being ended a job is COMPLETING, and only the reason tells of the walltime.
        return {row[0]: "TIMEOUT" if row[1:] == ["COMPLETING", "TimeLimit"] else row[1] for row in rows}
    return None


def has_left_slurm(state: str | None) -> bool:
    return state is None or state in _SLURM_ENDED


def cause_of_end(
    state: str | None, walltime: float | None, since_submitted: float, since_joined: float
) -> tuple[Cause, str]:
    """Return why a job ended, and the words for it. It ran for between `since_joined` and `since_submitted` seconds."""
    if state in _SLURM_STATES:
        return _SLURM_STATES[state]
    if state in ("FAILED", "COMPLETED", "RUNNING"):
        return Cause.UNKNOWN, "its workers have stopped, and its log may say why"
    if walltime is None:
        return Cause.UNKNOWN, "it was cancelled, pre-empted, or stopped at a limit on its time or memory"
    if since_submitted >= walltime and since_joined >= walltime - max(_START_UP_SECONDS, walltime / 10):
        return Cause.WALLTIME, "it reached its walltime"
    return Cause.UNKNOWN, "it was cancelled, pre-empted, or stopped for another reason than its walltime"


def walltime_seconds(queue: str, walltime: object) -> float | None:
    """Parse a walltime: [[hours:]minutes:]seconds on PBS and SGE, and [hours:]minutes on LSF. Otherwise return None."""
    if queue not in ("pbs", "sge", "lsf"):
        return None
    with suppress(ValueError):
        parts = [float(part or 0) for part in reversed(str(walltime).split(":"))]
        return (60 if queue == "lsf" else 1) * sum(part * 60**power for power, part in enumerate(parts))
    return None
