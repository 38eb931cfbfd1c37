"""Read and write a results folder's manifest, and say what else the folder holds."""

import hashlib
import json
import os
import re
from collections.abc import Mapping
from typing import Any

from covercube_storage import codec, records, replications, summary, zarr_files
from covercube_storage.disk import TEMPORARY_SUFFIX
from covercube_storage.errors import Damaged, Failed, LostManifest, Refused
from covercube_storage.lock import STATE, Lock
from covercube_storage.store import Store

FORMAT = 3
# The manifest says what all the other files mean, so it is kept twice.
MANIFESTS = (f"{STATE}/manifest", f"{STATE}/manifest-copy")
STUDY = "study.toml"
FIGURE = "coverage.png"
GIVEN = "given"
_SUBFOLDERS = (STATE, replications.NAME, summary.NAME, GIVEN)
# What operating systems, file managers and file servers put into a folder unasked.
_SYSTEM_FILES = re.compile(
    r"\.DS_Store|\._.*|\.localized|Icon\r|\.Spotlight-V100|\.fseventsd|\.TemporaryItems|\.Trash.*|\.directory"
    r"|Thumbs\.db|desktop\.ini|\$RECYCLE\.BIN|System Volume Information|lost\+found|@eaDir|\.snapshots?"
    r"|\.nfs[0-9a-f.]+|\.smbdelete.*|\.fuse_hidden.*|\.ipynb_checkpoints",
    re.IGNORECASE,
)


def digest(content: bytes | None) -> str:
    """Return a short SHA-256 hash of a file's content. A missing file counts as empty."""
    return hashlib.sha256(content or b"").hexdigest()[:16]


class Folder:
    """A results folder, which is a local path or an s3:// URL."""

    def __init__(self, url: str | os.PathLike[str]) -> None:
        self.store = Store(url)
        self.name = self.store.name

    def manifest(self) -> dict[str, Any] | None:
        """Read the manifest, which describes the folder's study. Return None if no study has started here.

        Raise LostManifest if a study has started but neither copy can be read, and Refused if the format is too new.
        """
        copies = [self.store.get(key) for key in MANIFESTS]
        if not (intact := [content for content in copies if codec.is_intact(content)]):
            if not (any(copies) or self.has_records() or self._has_results(b"" in copies)):
                return None
            # A run that began since the first look wrote its manifest before anything else.
            if not codec.is_intact(content := self.store.get(MANIFESTS[0])):
                raise LostManifest(f"{self.name}: both copies of the manifest are missing or damaged")
            intact = [content]
        manifest: dict[str, Any] = json.loads(codec.decode(intact[0], "the manifest"))
        if manifest["format"] > FORMAT:
            raise Refused(
                f"{self.name} has format {manifest['format']}, and this covercube reads up to {FORMAT}. Upgrade it."
            )
        return manifest

    def _has_results(self, has_empty_manifest: bool) -> bool:
        """Return whether a run has written here. A study.toml alone may be the user's own file."""
        roots = (self.store.get(f"{name}/{zarr_files.ROOT}") for name in (replications.NAME, summary.NAME))
        return bool(self.store.get(STUDY)) and (has_empty_manifest or any(roots))

    def has_lost_manifest(self) -> bool:
        try:
            self.manifest()
        except LostManifest:
            return True
        return False

    def save_manifest(self, manifest: Mapping[str, Any]) -> None:
        """Write both copies of the manifest, in the current format."""
        content = codec.encode(json.dumps({"format": FORMAT, **manifest}).encode())
        for key in MANIFESTS:
            self.store.put(key, content)

    def require_usable(self) -> None:
        """Refuse a folder that cannot be read, or that holds someone's own files."""
        try:
            names = self.store.entries() if self.manifest() is None else []
        except Damaged:
            raise
        except Failed as error:
            raise Refused(f"{error} Choose another --out.") from None
        if foreign := sorted(name for name in names if name != STATE and not _SYSTEM_FILES.fullmatch(name)):
            raise Refused(
                f'{self.name} holds "{foreign[0]}" but no study that can be continued, so it is left as it is. '
                "Choose a new or empty folder with --out."
            )

    def temporary_files(self) -> list[str]:
        """List the half-written files that killed processes have left. Those of the lock may be a live run's."""
        outside_lock = rf"(?!lock/).*{TEMPORARY_SUFFIX}"
        in_subfolders = [key for name in _SUBFOLDERS for key in self.store.keys(name, outside_lock)]
        at_top = [
            name for name in self.store.entries() if re.fullmatch(rf"(?:{STUDY}|{FIGURE}){TEMPORARY_SUFFIX}", name)
        ]
        return in_subfolders + at_top

    def lock(self) -> Lock:
        return Lock(self.store)

    def ignores_case(self) -> bool:
        """Return whether the disk ignores letter case, as most do on macOS and Windows. The folder must be locked."""
        return self.store.is_local and os.path.isdir(os.path.join(self.store.url, STATE.upper()))

    def has_records(self) -> bool:
        """Return whether any finished work is on record."""
        return bool(records.all_keys(self.store))
