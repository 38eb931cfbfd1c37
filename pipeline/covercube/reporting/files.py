"""Writes a file that the user asked for."""

from pathlib import Path

from covercube.errors import InputError


def write_file(path: Path, content: str | bytes) -> None:
    """Write the file, making its folder if needed, and turn a failure into an InputError."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot write {path} ({getattr(error, 'strerror', error)}). Choose another path.") from None
