"""Bytes to text, for files saved by any editor or spreadsheet."""

import codecs
import unicodedata
from pathlib import Path

from covercube.errors import InputError


def read_bytes(path: Path, most: int | None = None) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(most + 1 if most else -1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the file ({getattr(error, 'strerror', error)}). Check the path.") from None
    if most and len(content) > most:
        raise InputError(f"the file is larger than {most // 2**20} MB. Move its long lists to a data file.")
    return content


def decode(content: bytes) -> str:
    """UTF-8 or UTF-16, with or without a BOM, or else Windows-1252; with every line ending as a newline."""
    head = content[:200]
    encodings = ["utf-8-sig", "cp1252", "latin-1"]
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings.insert(0, "utf-32")
    elif head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings.insert(0, "utf-16")
    elif head.count(0) > len(head) / 3:
        encodings.insert(0, "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be")
    for encoding in encodings:
        try:
            text = content.decode(encoding)
            break
        except UnicodeDecodeError:
            continue
    if "\0" in text:
        raise InputError("the file is not text. Save it as UTF-8.")
    return unicodedata.normalize("NFC", text).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
