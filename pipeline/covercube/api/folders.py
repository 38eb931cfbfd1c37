"""Opening and looking after a results folder."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from covercube.errors import InputError, path_text
from covercube.results.opening import open_summary

if TYPE_CHECKING:
    import xarray as xr

    from covercube.results.progress import Progress
    from covercube.results.replay import Replay
    from covercube.results.stored import Stored
    from covercube.study.spec import Spec
    from covercube.study.study import Study

Folder = str | os.PathLike[str]


def open(folder: Folder) -> "xr.Dataset":
    """The summary cube of a results folder, whole and in memory."""
    return open_summary(folder)


def status(folder: Folder) -> "Progress":
    """How much of the folder's study is done, and who is running it."""
    from covercube.results.progress import progress
    from covercube.results.stored import opened

    with opened(folder) as stored:
        return progress(stored)


def verify(folder: Folder, repair: bool = False, *, study: "Study | None" = None, **where: Any) -> list[str]:
    """The files that are missing or fail their checksum. With `repair` they are first computed again.

    `study` supplies functions that came from a notebook or a script. `where` is as for `run`: workers,
    scheduler, client, or cluster with its jobs and cluster_options.
    """
    from covercube.api.running import coverage_figure
    from covercube.execution.choice import choose_cluster
    from covercube.execution.runner import Request, execute
    from covercube.results.damage import find_damage
    from covercube.results.recovery import restore_manifest
    from covercube.results.stored import opened, storage_errors
    from covercube_storage import folder as storage

    name = path_text(folder, "the folder")
    with storage_errors(name):
        if was_lost := storage.Folder(name).has_lost_manifest():
            if not repair:
                return list(storage.MANIFESTS)
            restore_manifest(storage.Folder(name))
    with opened(folder) as stored:
        damage = find_damage(stored)
        if repair and (damage or was_lost):
            chunks = [one.chunk for one in damage if one.chunk]
            request = Request(_with_functions(stored, study), "", coverage_figure, damaged=chunks)
            with choose_cluster(**where) as cluster:
                execute(request, os.fspath(folder), cluster)
            return verify(folder)
    return list(dict.fromkeys(one.key for one in damage))


def replay(folder: Folder, at: Mapping[str, Any], replication: int, *, study: "Study | None" = None) -> "Replay":
    """Compute one replication of the cell `at` again: its data, its estimates and each method's answer.

    It runs the Python files that the study names. `study` supplies functions from a notebook or a script.
    """
    from covercube.results.replay import replay as replay_one
    from covercube.results.stored import opened

    with opened(folder) as stored:
        spec = _with_functions(stored, study)
        needed = [key for key, one in spec.functions.items() if one.path or key.startswith("[")]
        return replay_one(spec.reloaded(needed), at, replication, stored.count)


def recondition(
    folder: Folder,
    by: str | Callable[..., Any],
    *,
    edges: Sequence[float] | None = None,
    name: str | None = None,
    study: "Study | None" = None,
    **where: Any,
) -> "xr.Dataset":
    """Bin a finished study by another statistic, into FOLDER/given/NAME, and return that summary. No method runs.

    `by` is an ancillary of the family, a function or "file.py:function", or a formula in `estimate`,
    `standard_error` and `ancillary`. `study` and `where` are as for `verify`.
    """
    from covercube.api.running import coverage_figure
    from covercube.execution import runner
    from covercube.execution.choice import choose_cluster, is_chosen
    from covercube.execution.clusters import NoCluster
    from covercube.results import reconditioned
    from covercube.results.stored import opened
    from covercube.study.catalogue import plain
    from covercube.study.keys import increasing_edges
    from covercube.study.statistic import Statistic

    with opened(folder) as stored:
        reconditioned.require_possible(stored)
        stored = replace(stored, spec=_with_functions(stored, study))
        statistic = Statistic.read(by, stored.spec)
    if name is None:
        is_own = isinstance(by, str) and by.strip() == stored.spec.ancillary
        name = stored.spec.ancillary if is_own else statistic.label
    label = reconditioned.checked_label(name)
    bounds = None if edges is None else increasing_edges(plain(edges))
    with choose_cluster(**where) as cluster:
        is_brief = not is_chosen(where) and reconditioned.is_brief(stored, statistic)
        return runner.recondition(
            stored, label, statistic, bounds, NoCluster() if is_brief else cluster, coverage_figure
        )


def _with_functions(stored: "Stored", study: "Study | None") -> "Spec":
    from covercube.plugins.fingerprint import is_unchanged

    functions = dict(stored.spec.functions)
    if study is not None:
        for key, function in study._spec.loaded().functions.items():
            if key in functions:
                if not is_unchanged(functions[key].fingerprint, function.fingerprint):
                    raise InputError(
                        f'the code of "{function.name}" has changed since its results were stored. Restore it.'
                    )
                functions[key] = function
    return replace(stored.spec, functions=functions)
