"""Checking and running a study."""

import os
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from covercube.errors import InputError, located, path_text
from covercube.execution.cluster_choice import choose_cluster, is_chosen
from covercube.execution.clusters import Cluster, NoCluster
from covercube.execution.estimate import Estimate, are_quick, estimate
from covercube.execution.planning import Request
from covercube.execution.runner import execute, execute_all
from covercube.study.study import Study, as_study

if TYPE_CHECKING:
    import xarray as xr


def run(
    study: Study | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    cluster: str | None = None,
    jobs: int | None = None,
    cluster_options: Mapping[str, Any] | None = None,
    slurm: Mapping[str, Any] | None = None,
    recompute: Collection[str] = (),
    block_size: int | None = None,
    quiet: bool = False,
) -> "xr.Dataset":
    """Compute what the folder `out` lacks of the study, and return the summary cube.

    `out` is a path or an s3:// URL, by default results/<study name>. The work runs on all local cores, unless
    one of these is given: a number of `workers`, the address of a `scheduler`, a distributed `client`, or a job
    queue as `cluster`: "slurm", "pbs", "sge", "lsf" or "htcondor". A queue gets `jobs` jobs, and `cluster_options`
    are the keywords of its class in dask-jobqueue. `slurm={"jobs": 20, ...}` is short for those three.

    `recompute` names methods whose stored results are to be replaced. `block_size` fixes the replications in a
    task; it never changes a result.
    """
    study = as_study(study)
    _require_block_size(block_size)
    folder = default_folder(study) if out is None else path_text(out, "out")
    names = [recompute] if isinstance(recompute, str) else list(recompute)
    with choose_cluster(workers, scheduler, client, slurm, cluster, jobs, cluster_options) as chosen:
        return run_on(chosen, study, folder, recompute=names, block_size=block_size, quiet=quiet)


def _require_block_size(block_size: int | None) -> None:
    if block_size is not None and (type(block_size) is not int or block_size < 1):
        raise InputError(f"the block size is {block_size}, but must be a whole number, 1 or more.")


@contextmanager
def runner(
    recompute: Collection[str] = (), block_size: int | None = None, quiet: bool = False, **where: Any
) -> Iterator[Callable[[Mapping[str, Study]], dict[str, "xr.Dataset"]]]:
    """A function that runs studies, by folder, on one cluster. Until workers are needed, it uses this process."""
    _require_block_size(block_size)
    names = [recompute] if isinstance(recompute, str) else list(recompute)
    has_workers = is_chosen(where)
    seen: set[str] = set()
    with choose_cluster(**where) as cluster:

        def run_all(studies: Mapping[str, Study]) -> dict[str, "xr.Dataset"]:
            nonlocal has_workers
            has_workers = has_workers or not are_quick([study._spec for study in studies.values()])
            options = {"block_size": block_size, "quiet": quiet or not has_workers, "is_world": True}
            requests = {
                folder: _request(study, recompute=[] if folder in seen else names, is_checked=folder in seen, **options)
                for folder, study in studies.items()
            }
            seen.update(studies)
            return execute_all(requests, cluster if has_workers else NoCluster())

        yield run_all


def run_on(cluster: Cluster, study: Study, folder: str, **options: Any) -> "xr.Dataset":
    return execute(_request(study, **options), folder, cluster)


def _request(study: Study, **options: Any) -> Request:
    with located(study._document.name):
        spec = study._spec.loaded()
    return Request(spec, study._document.name, coverage_figure, **options)


def default_folder(study: Study) -> str:
    return os.path.join("results", study.name)


def coverage_figure(cube: "xr.Dataset") -> bytes:
    from covercube.reporting.cubes import pure_tests
    from covercube.reporting.plots.canvas import render
    from covercube.reporting.plots.curves import coverage, rejection_rate

    draw = rejection_rate if len(pure_tests(cube)) == cube.sizes["ci_method"] else coverage
    return render(lambda: draw(cube))


def check(study: Study | str | os.PathLike[str]) -> Estimate:
    """Try the study out, and estimate its blocks, disk and time. It runs no Python file that the study names."""
    study = as_study(study)
    with located(study._document.name):
        return estimate(study._spec)
