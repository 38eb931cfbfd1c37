"""Open the summary of a results folder."""

import json
import os
import re
from contextlib import suppress
from typing import Any

from covercube.errors import InputError, RunError, listing, notify, path_text
from covercube.old_formats.records import may_omit_state
from covercube.old_formats.summaries import with_axes_in_full
from covercube_storage import replications, summary, zarr_files
from covercube_storage.errors import Damaged, Failed, LostManifest, Refused
from covercube_storage.folder import FORMAT, GIVEN, Folder, digest

# A reconditioned summary is in given/LABEL, beside a record that names its statistic.
LABEL = r"\w[\w.-]{0,79}"
RECORD = "statistic.json"
_OUT_OF_DATE = (
    "This summary has not been kept up with its study, so its figures may be old. Recondition the folder again."
)


def folder_and_label(url: str) -> tuple[str, str] | None:
    """Split a path FOLDER/given/LABEL into the folder and the label. Return None for any other path."""
    parts = re.fullmatch(rf"(.+)[/\\]{GIVEN}[/\\]({LABEL})", url)
    return (parts[1], parts[2]) if parts else None


def state_of(manifest: dict[str, Any]) -> str:
    """Return a hash of the manifest that changes whenever the folder's replications do."""
    study = {key: value for key, value in manifest["study"].items() if key != "functions"}
    return digest(json.dumps([study, manifest["epochs"], manifest.get("counts", [])], sort_keys=True).encode())


def is_current(record: bytes | None, manifest: dict[str, Any]) -> bool:
    """Return whether the reconditioned summary with this record is of the folder as it is now."""
    try:
        state = json.loads(record or b"").get("state")
    except (ValueError, AttributeError):
        return False
    return state == state_of(manifest) if state else may_omit_state(manifest)


def folder_name(url: str | os.PathLike[str]) -> str:
    """Return the results folder that a path stands for. The path may end in summary.zarr."""
    name = path_text(url, "the folder").rstrip("/" + os.sep) or "/"
    return os.path.dirname(name) or "." if os.path.basename(name) == summary.NAME else name


def is_unfinished(name: str) -> bool:
    """Return whether a run has begun in this folder and has not ended. `open_summary` explains any other trouble."""
    with suppress(Refused, Damaged, Failed):
        manifest = Folder(name).manifest()
        return manifest is not None and manifest["inventory"] is None
    return False


def open_summary(url: str | os.PathLike[str]) -> Any:
    """Load a folder's summary cube, and warn if it is out of date. The folder may hold summary.zarr alone."""
    name = folder_name(url)
    try:
        folder = Folder(name)
        cube = summary.read(folder.store)
        manifest = _manifest(folder, cube is not None)
        parts = folder_and_label(folder.store.url) if manifest is None else None
        parent_manifest = _manifest(Folder(parts[0]), has_summary=True) if parts else None
        record = folder.store.get(RECORD) if parent_manifest else None
    except Refused as error:
        raise InputError(str(error)) from None
    except Damaged as error:
        reason = str(error).removeprefix(f"{name}: ")
        parts = folder_and_label(name)
        results_folder = parts[0] if parts else name
        raise RunError(f"{name}: {reason}. Restore it with: covercube verify {results_folder} --repair") from None
    except Failed as error:
        raise RunError(str(error)) from None
    if cube is None and record is not None:
        raise RunError(f"{name} has no summary, as its run was stopped. Recondition the folder again.")
    if cube is None and manifest is None:
        raise InputError(f"{name} is not a results folder. Check the path, or run a study into it first.")
    if cube is None:
        raise RunError(
            f"{name} has no summary yet: its study is running or was stopped. Running it again finishes it, and "
            "cc.open(folder, partial=True) gives what is stored so far."
        )
    if cube.attrs.get("covercube_format", 0) > FORMAT:
        raise InputError(
            f"{name} has format {cube.attrs['covercube_format']}, and this covercube reads up to {FORMAT}. Upgrade it."
        )
    warning = _unfinished_warning(manifest or parent_manifest)
    if not warning and parent_manifest and not is_current(record, parent_manifest):
        warning = _OUT_OF_DATE
    if warning:
        notify(f"{name}: {warning}")
        cube.attrs["out_of_date"] = warning
    cube = with_axes_in_full(cube)
    cube.encoding["source"] = folder.store.url
    return cube


def _unfinished_warning(manifest: dict[str, Any] | None) -> str:
    """Return what every table and figure must say if a run has begun since the summary was made, or else ""."""
    if manifest is None or manifest["inventory"] is not None:
        return ""
    if replacing := manifest.get("replacing"):
        return (
            f"An unfinished run is replacing the results of {listing(replacing)}. The figures here are the old ones. "
            "Run the study again to finish it."
        )
    return "The folder has an unfinished run, and these figures are from before it. Run the study again to finish it."


def _manifest(folder: Folder, has_summary: bool) -> dict[str, Any] | None:
    """Read the folder's manifest. A lost one is no error beside a summary, which is complete in itself."""
    try:
        return folder.manifest()
    except LostManifest as error:
        if not has_summary:
            raise
        # People pass a summary on with its study.toml alone.
        if folder.has_records() or folder.store.get(f"{replications.NAME}/{zarr_files.ROOT}"):
            notify(f"{error}. Restore it with: covercube verify {folder.name} --repair")
        return None
