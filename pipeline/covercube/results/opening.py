"""Open the summary of a results folder."""

import os
from typing import Any

from covercube.errors import InputError, RunError, notify, path_text
from covercube_storage import summary
from covercube_storage.errors import Damaged, Failed, LostManifest, Refused
from covercube_storage.folder import FORMAT, Folder


def open_summary(url: str | os.PathLike[str]) -> Any:
    """The folder may hold summary.zarr alone, and the path may end in that name."""
    name = path_text(url, "the folder").rstrip("/" + os.sep) or "/"
    if os.path.basename(name) == summary.NAME:
        name = os.path.dirname(name) or "."
    try:
        folder = Folder(name)
        cube = summary.read(folder.place)
        manifest = _manifest(folder, cube is not None)
    except Refused as error:
        raise InputError(str(error)) from None
    except Damaged as error:
        reason = str(error).removeprefix(f"{name}: ")
        raise RunError(f"{name}: {reason}. Restore it with: covercube verify {name} --repair") from None
    except Failed as error:
        raise RunError(str(error)) from None
    if cube is None and manifest is None:
        raise InputError(f"{name} is not a results folder. Check the path, or run a study into it first.")
    if cube is None:
        raise RunError(
            f"{name} has no summary yet: its study is running or was stopped. `covercube status {name}` tells which, "
            "and running the study again finishes it."
        )
    if cube.attrs.get("covercube_format", 0) > FORMAT:
        raise InputError(
            f"{name} has format {cube.attrs['covercube_format']}, and this covercube reads up to {FORMAT}. Upgrade it."
        )
    if manifest is not None and manifest["inventory"] is None:
        notify(f"{name} has an unfinished run. This is the whole summary of the study that its attributes give.")
    cube.encoding["source"] = folder.place.url
    return cube


def _manifest(folder: Folder, has_summary: bool) -> dict[str, Any] | None:
    """A summary is complete in itself, so it opens without."""
    try:
        return folder.manifest()
    except LostManifest as error:
        if not has_summary:
            raise
        notify(f"{error}. Restore it with: covercube verify {folder.name} --repair")
        return None
