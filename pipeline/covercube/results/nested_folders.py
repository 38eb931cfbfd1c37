"""Find and check the folders within a results folder: its reconditioned summaries, and an audit's worlds."""

import json
import re
from collections.abc import Iterator

from covercube.errors import InputError
from covercube.results import reconditioned
from covercube.results.opening import RECORD, is_current
from covercube.results.reconditioned import Reconditioned
from covercube.results.stored import StoredStudy
from covercube_storage import codec, summary, zarr_files
from covercube_storage.errors import Damaged
from covercube_storage.folder import FIGURE, MANIFESTS, STUDY, Folder, digest

WORLDS = "worlds"


def worlds(folder: Folder) -> list[str]:
    """List the paths of an audit's worlds below the folder. Any one of a world's main files shows that it is there."""
    files = "|".join(map(re.escape, (STUDY, *MANIFESTS)))
    return sorted({"/".join(key.split("/")[:2]) for key in folder.store.keys(WORLDS, f"[^/]+/(?:{files})")})


def damaged_summaries(stored: StoredStudy) -> dict[str, list[str]]:
    """Return the wrong files of each damaged summary in given/, by label.

    None is reported during an unfinished run, which has yet to renew them all.
    """
    labels = reconditioned.labels(stored) if stored.inventory is not None else []
    return {label: keys for label in labels if (keys := list(dict.fromkeys(_damaged_files(stored, label))))}


def _damaged_files(stored: StoredStudy, label: str) -> Iterator[str]:
    """Check one reconditioned summary: its record, its statistic's values, its cube and its figure."""
    try:
        view = Reconditioned.recorded(stored, label)
    except InputError:
        yield RECORD
        return
    store = view.store
    if not is_current(store.get(RECORD), stored.folder.manifest() or {}):
        yield RECORD
    yield from (key for key in map(view.key, view.value_files()) if not codec.is_intact(store.get(key)))
    # A record without an inventory leaves only the files' own checksums to go by.
    if inventory := json.loads(store.get(RECORD) or b"").get("inventory"):
        yield from (key for key, expected in inventory.items() if digest(store.get(key)) != expected)
        return
    try:
        cube = summary.read(store)
    except Damaged:
        cube = None
    if cube is None:
        yield f"{summary.NAME}/{zarr_files.ROOT}"
    if store.get(FIGURE) is None:
        yield FIGURE
