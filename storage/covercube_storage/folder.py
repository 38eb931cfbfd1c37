"""A results folder: its manifest, and one record of finished work for each cell."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from covercube_storage import codec
from covercube_storage.errors import Damaged, Failed, Refused
from covercube_storage.lock import STATE, Lock
from covercube_storage.place import Place

FORMAT = 2
# The manifest says what all the other files mean, so it is kept twice.
MANIFESTS = (f"{STATE}/manifest", f"{STATE}/manifest-copy")
_RECORDS = f"{STATE}/cells"
_HARMLESS = {STATE, ".DS_Store", "Thumbs.db", "lost+found"}


def digest(content: bytes | None) -> str:
    return hashlib.sha256(content or b"").hexdigest()[:16]


class Folder:
    def __init__(self, url: str | os.PathLike[str]) -> None:
        self.place = Place(url)
        self.name = self.place.name

    def manifest(self) -> dict[str, Any] | None:
        """What the folder holds, or None if no study has started here."""
        copies = [self.place.get(key) for key in MANIFESTS]
        if not any(copies):
            return None
        if not (sound := [content for content in copies if codec.is_sound(content)]):
            raise Failed(f"{self.name}: both copies of the manifest are damaged. Run its study.toml into a new folder.")
        manifest: dict[str, Any] = json.loads(codec.decode(sound[0], "the manifest"))
        if manifest["format"] > FORMAT:
            raise Refused(
                f"{self.name} has format {manifest['format']}, and this covercube reads up to {FORMAT}. Upgrade it."
            )
        return manifest

    def save_manifest(self, manifest: Mapping[str, Any]) -> None:
        content = codec.encode(json.dumps({"format": FORMAT, **manifest}).encode())
        for key in MANIFESTS:
            self.place.put(key, content)

    def require_usable(self) -> None:
        """Refuse a folder that cannot be read, or that holds someone's own files."""
        try:
            foreign = sorted(set(self.place.entries()) - _HARMLESS) if self.manifest() is None else []
        except Failed as error:
            raise Refused(f"{error} Choose another --out.") from None
        if foreign:
            raise Refused(
                f'{self.name} holds "{foreign[0]}" but no study that can be continued, so it is left as it is. '
                "Choose a new or empty folder with --out."
            )

    def lock(self) -> Lock:
        return Lock(self.place)

    def recorded_cells(self) -> Iterator[tuple[int, ...]]:
        for key in self.place.keys(_RECORDS):
            parts = key.rpartition("/")[2].split("-")
            if all(part.isdigit() for part in parts):
                yield tuple(map(int, parts))

    @staticmethod
    def record_key(cell: Sequence[int]) -> str:
        return f"{_RECORDS}/{'-'.join(map(str, cell))}"

    def record(self, cell: Sequence[int]) -> tuple[dict[str, Any], bytes]:
        """A cell's record and the bytes attached to it."""
        key = self.record_key(cell)
        text, _, attached = codec.decode(self.place.get(key), key).partition(b"\n")
        return json.loads(text), attached

    def record_or_nothing(self, cell: Sequence[int]) -> tuple[dict[str, Any], bytes]:
        """Work whose record is lost is simply done again."""
        try:
            return self.record(cell)
        except Damaged:
            return {}, b""

    def save_record(self, cell: Sequence[int], record: Mapping[str, Any], attached: bytes = b"") -> None:
        self.place.put(self.record_key(cell), codec.encode(json.dumps(record).encode() + b"\n" + attached))
