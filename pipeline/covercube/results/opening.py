"""Open the summary of a results folder."""

import os
from typing import Any

from covercube.errors import InputError, RunError, notify, path_text
from covercube_storage import summary
from covercube_storage.errors import Damaged, Failed, Refused
from covercube_storage.folder import FORMAT, Folder


def open_summary(url: str | os.PathLike[str]) -> Any:
    """The folder may hold summary.zarr alone, and the path may end in that name."""
    name = path_text(url, "the folder").rstrip("/") or "/"
    name = (name.removesuffix(summary.NAME).rstrip("/") or ".") if os.path.basename(name) == summary.NAME else name
    try:
        folder = Folder(name)
        cube = summary.read(folder.place)
        manifest = folder.manifest()
    except Refused as error:
        raise InputError(str(error)) from None
    except Damaged as error:
        raise RunError(f"{name}: {error}. Restore it with: covercube verify {name} --repair") from None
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
