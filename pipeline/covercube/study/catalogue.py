"""Finds and reads study and model files, whether built in or the user's own."""

import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

from covercube.datafiles.text import decode, read_bytes
from covercube.errors import InputError, located, path_text, suggest

MAX_FILE_BYTES = 8 * 2**20
_MAX_DEPTH = 8
# Python's reader takes time quadratic in the depth of a dotted key, so one with 30 parts is refused beforehand.
_DEEPLY_DOTTED_KEY = re.compile(r"(?:\.[ \t]*[\w\"'-]+[ \t]*){30}")


@dataclass(frozen=True)
class Document:
    """Holds the tables of a file. `name` is what messages call it, and its relative paths start from `folder`."""

    tables: Mapping[str, Any]
    name: str = ""
    folder: Path = Path()


def shipped(*parts: str) -> Path:
    """Return a path inside the installed package of built-in studies."""
    # A namespace package has no path of its own, so the path is taken from a folder inside it.
    return Path(str(files("covercube_studies").joinpath("models"))).parent.joinpath(*parts)


def built_in(kind: str) -> dict[str, Path]:
    """Return the built-in "study" or "model" files, by name."""
    folder = shipped("models") if kind == "model" else shipped()
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def find(name: str | os.PathLike[str], kind: str, folder: Path = Path()) -> Path:
    """Return the file of a "study" or "model" that is given by a built-in name, or by a path from `folder`."""
    text = path_text(name, f"the {kind}")
    if text.lower().endswith(".toml") or isinstance(name, os.PathLike):
        return folder / os.path.expanduser(text)
    known = built_in(kind)
    if text not in known:
        raise InputError(
            f'"{text}" is not a built-in {kind}, and a file\'s name must end in .toml. {suggest(text, known)}'
        )
    return known[text]


def read(name: str | os.PathLike[str], kind: str, folder: Path = Path()) -> Document:
    """Find a "study" or "model" file and parse it."""
    path = find(name, kind, folder)
    label = path.name if path in built_in(kind).values() else str(path)
    with located(label):
        return Document(parse_toml(decode(read_bytes(path, MAX_FILE_BYTES))), label, path.absolute().parent)


def parse_toml(text: str) -> dict[str, Any]:
    """Parse TOML text. An error quotes the line, and names the usual causes."""
    if _DEEPLY_DOTTED_KEY.search(text):
        raise InputError("a key is nested too deeply. Check for stray dots.")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        line_number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(line_number[1]) - 1].strip()[:80] if line_number else ""
        quotation = f", in `{line}`" if line else ""
        remedy = "Text needs straight quotes, decimals need a point, and a key may appear only once."
        raise InputError(f"this is not valid TOML: {error}{quotation}. {remedy}") from None


def as_toml_value(value: Any, depth: int = 0) -> Any:
    """Convert Python and NumPy values to those that TOML would give. Functions and other objects stay as they are."""
    if depth > _MAX_DEPTH:
        raise InputError("a value is nested too deeply. Check its brackets.")
    if isinstance(value, Mapping):
        return {str(key): as_toml_value(entry, depth + 1) for key, entry in value.items() if entry is not None}
    if isinstance(value, range) and len(value) > 10**6:
        raise InputError(f"{value} is too long. Keep it within a million values.")
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [as_toml_value(entry, depth + 1) for entry in value]
    if type(value) is int and abs(value) >= 2**63:
        raise InputError("a whole number is too large for TOML. Keep it below 2^63.")
    return value
