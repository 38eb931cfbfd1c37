"""Open the results of a folder as they are now, whether or not its study has finished."""

import os
from typing import Any

from covercube.errors import notify
from covercube.results.opening import folder_name, is_unfinished, open_summary


def open_so_far(url: str | os.PathLike[str]) -> Any:
    """Return a folder's summary cube. If a run is unfinished, compute it from the replications stored so far."""
    name = folder_name(url)
    if not is_unfinished(name):
        return open_summary(name)
    # This imports the compiler, which a finished folder does not need.
    from covercube.execution.partial_summary import partial_summary

    cube = partial_summary(name)
    notify(f"{name}: {cube.attrs['out_of_date']}")
    return cube
