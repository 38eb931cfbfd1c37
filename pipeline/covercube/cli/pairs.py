"""Options that are written KEY=VALUE."""

import re
import tomllib
from collections.abc import Iterable
from typing import Any

from covercube.errors import InputError
from covercube.execution.queue_options import LIST_OPTIONS

# The keywords of dask-jobqueue that take a number, a truth value or a table.
_NOT_TEXT = (
    "cores", "processes", "job_cpu", "ncpus", "mem", "jobs", "n_workers", "nanny", "use_stdin", "security",
    "silence_logs", "scheduler_options",
)  # fmt: skip


def read_pairs(entries: Iterable[str], option: str) -> dict[str, Any]:
    return {key: _value(text) for key, text in (_split(entry, option) for entry in entries)}


def read_queue_options(entries: Iterable[str]) -> dict[str, Any]:
    """The key decides the type, so that queue=short,long and account=1e5 reach the job script as they were written."""
    options: dict[str, Any] = {}
    for entry in entries:
        key, text = _split(entry, "--cluster-option")
        key = key.replace("-", "_")
        value = _value(text)
        if key in LIST_OPTIONS:
            options[key] = _extended(options.get(key), key, text)
        elif key in _NOT_TEXT or isinstance(value, str):
            options[key] = value
        else:
            options[key] = text
    return options


def _extended(before: Any, key: str, text: str) -> list[Any] | dict[str, Any]:
    """A key that takes a list, or HTCondor's table of directives, gains what each entry has."""
    value = _value(text)
    if not isinstance(value, list | dict):
        value = [value if isinstance(value, str) else text]
    elif key == "job_extra_directives" and text[0] not in "[{" and not all(str(part)[:1] == "-" for part in value):
        # The commas are a directive's own, as in --mail-type=END,FAIL.
        value = [text]
    if before is None:
        return value
    if type(before) is not type(value):
        raise InputError(f"--cluster-option gives {key} both a table and a list. Write it in one way.")
    return [*before, *value] if isinstance(value, list) else {**before, **value}


def _split(entry: str, option: str) -> tuple[str, str]:
    key, equals, text = (part.strip() for part in entry.partition("="))
    if not (key and equals and text):
        raise InputError(f'{option} has "{entry}". Write KEY=VALUE.')
    return key, text


def _value(text: str) -> Any:
    """As in TOML, but text needs no quotes and a list no brackets."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        if text in ("True", "False"):
            return text == "True"
        if re.fullmatch(r"[-+]?\.\d+", text):
            return float(text)
        if re.fullmatch(r"\[[^][]*\]|[^][\s(,]+(,[^][\s(,]+)+", text):
            return [_value(part.strip()) for part in text.strip("[]").split(",")]
        return text
