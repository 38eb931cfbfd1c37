"""Reads and decodes files that any editor or spreadsheet has saved."""

import json
import unicodedata
from pathlib import Path

from covercube.errors import InputError


def read_bytes(path: Path, most: int | None = None) -> bytes:
    """Read a file, and refuse one that is unreadable or has more than `most` bytes."""
    try:
        with path.open("rb") as file:
            content = file.read(most + 1 if most else -1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the file ({getattr(error, 'strerror', error)}). Check the path.") from None
    if most and len(content) > most:
        raise InputError(f"the file is larger than {most // 2**20} MB. Move its long lists to a data file.")
    return content


def decode(content: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, or else Windows-1252, and turn every line ending into a newline."""
    from bs4.dammit import UnicodeDammit

    if not content:
        return ""
    # Detectors that go by language misread files that are mostly digits, so the order is fixed.
    text = UnicodeDammit(content, user_encodings=[json.detect_encoding(content), "cp1252", "latin-1"]).unicode_markup
    if text is None or "\0" in text:
        raise InputError("the file is not text. Save it as UTF-8.")
    return unicodedata.normalize("NFC", text).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
