"""Parses the options that are written KEY=VALUE."""

import re
import tomllib
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from covercube.errors import InputError
from covercube.execution.queue_options import LIST_OPTIONS

# The keywords of dask-jobqueue that take a number, a Boolean or a table.
_NON_TEXT_OPTIONS = (
    "cores", "processes", "job_cpu", "ncpus", "mem", "jobs", "n_workers", "nanny", "use_stdin", "security",
    "silence_logs", "scheduler_options",
)  # fmt: skip
_FRACTION_WITHOUT_ZERO = re.compile(r"[-+]?\.\d+")
_LIST_IN_BRACKETS = re.compile(r"\[[^][]*\]")
# Its items hold no space or bracket, so that a sentence and a formula such as normal(0,1) stay text.
_BARE_LIST = re.compile(r"[^][\s(,]+(,[^][\s(,]+)+")


def read_pairs(entries: Iterable[str], option: str) -> dict[str, Any]:
    """Parse the entries of an option into a dict. `option` is its name, for messages."""
    pairs = [_split_pair(entry, option) for entry in entries]
    return {key: _parse_value(text) for key, text in pairs}


def read_queue_options(entries: Iterable[str]) -> dict[str, Any]:
    """Parse the entries of --cluster-option into keywords for dask-jobqueue.

    The key decides the type, so that queue=short,long and account=1e5 reach the job script as they were written.
    """
    options: dict[str, Any] = {}
    for entry in entries:
        key, text = _split_pair(entry, "--cluster-option")
        key = key.replace("-", "_")
        value = _parse_value(text)
        if key in LIST_OPTIONS:
            options[key] = _extended_option(options.get(key), key, text)
        elif key in _NON_TEXT_OPTIONS or isinstance(value, str):
            options[key] = value
        else:
            options[key] = text
    return options


def _extended_option(before: Any, key: str, text: str) -> list[Any] | dict[str, Any]:
    """Add one more entry to what an option had `before`. The option takes a list, or for HTCondor a table."""
    value = _parse_value(text)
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


def _split_pair(entry: str, option: str) -> tuple[str, str]:
    key, equals, text = (part.strip() for part in entry.partition("="))
    if not (key and equals and text):
        raise InputError(f'{option} has "{entry}". Write KEY=VALUE.')
    return key, text


def _parse_value(text: str) -> Any:
    """Parse a value as TOML does, except that text needs no quotes and a list no brackets."""
    with suppress(ValueError, RecursionError):
        return tomllib.loads(f"value = {text}")["value"]
    if text in ("True", "False"):
        return text == "True"
    if _FRACTION_WITHOUT_ZERO.fullmatch(text):
        return float(text)
    if _LIST_IN_BRACKETS.fullmatch(text) or _BARE_LIST.fullmatch(text):
        return [_parse_value(part.strip()) for part in text.strip("[]").split(",")]
    return text
