"""A run from start to end: check, lock, compute what is missing, summarise."""

import itertools
import json
import math
import pickle
import signal
import threading
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from tqdm import tqdm

from covercube.errors import InputError, listing, located, notify
from covercube.execution import tasks
from covercube.execution.clusters import Cluster
from covercube.execution.computing import Backlog, compute
from covercube.execution.estimate import require_memory
from covercube.execution.fanout import FanOut
from covercube.execution.reconditioning import FIGURE, Reconditioner
from covercube.execution.storing import gather_shard, waiting_shards
from covercube.execution.summarise import doubled_counts, summarise
from covercube.results import draws
from covercube.results.growth import grow, same_study
from covercube.results.ledger import Ledger
from covercube.results.stored import Stored, bytes_per_replication, chunk_length, shard_length, storage_errors
from covercube.simulation import pilot
from covercube.study import resolve
from covercube.study.spec import Index, Spec
from covercube.study.statistic import Statistic
from covercube.study.variables import FIT, LONG_NAMES
from covercube.version import __version__
from covercube_storage import memory, parcels, replications, summary
from covercube_storage.errors import Failed
from covercube_storage.folder import Folder, digest
from covercube_storage.lock import Lock

# Of the results' bytes. It is on the low side, so that a study that would fit is not refused.
_LEFT_BY_COMPRESSION = 0.8


@dataclass(frozen=True)
class Request:
    """`source` is what messages call the study. `draw` turns the summary into the bytes of the figure."""

    spec: Spec
    source: str
    draw: Callable[[Any], bytes]
    recompute: Collection[str] = ()
    block_size: int | None = None
    quiet: bool = False
    # When repairing: the (cell, column, chunk) to compute again. Every other file is then rewritten too.
    damaged: Sequence[tuple[Index, str, int]] | None = None
    # An audit says once what is doubtful in the data, so its worlds keep their own doubts to their folders.
    is_world: bool = False


def execute(request: Request, url: str, cluster: Cluster) -> Any:
    """Bring the folder up to the request, and return the summary cube."""
    return execute_all({url: request}, cluster)[url]


def execute_all(requests: Mapping[str, Request], cluster: Cluster) -> dict[str, Any]:
    """As `execute`, by folder. Their blocks share the workers, so a small study leaves none of them idle."""
    cubes: dict[str, Any] = {}
    runs: dict[str, _Run] = {}
    with storage_errors(*requests), _stopping_cleanly(), ExitStack() as held:
        for url, request in requests.items():
            with storage_errors(url):
                run = _Run(request, Folder(url))
                cubes[url] = run.finished_summary()
            if cubes[url] is None:
                runs[url] = run
        if not runs:
            return cubes
        cluster.prepare(sum(run.most_blocks() for run in runs.values()))
        for run in runs.values():
            run.try_out()
        _require_room(list(runs.values()))
        fan_out = FanOut(cluster)
        fan_out.require_version()
        for run in runs.values():
            run.take_folder(held, fan_out)
        growing = list(runs.values())
        while growing:
            compute([run.begin_round() for run in growing], fan_out, all(run.request.quiet for run in growing))
            growing = [run for run in growing if run.end_round()]
            _require_room(growing)
        for url, run in runs.items():
            with storage_errors(url):
                cubes[url] = run.finish()
        return cubes


class _Run:
    """One folder on its way through a run. The methods come in the order of their stages."""

    # Set by try_out.
    _doubts: list[str]
    _edges: list[float] | None
    _warned: set[str]
    # Set by take_folder.
    _fan_out: FanOut
    _lock: Lock
    _open_cells: list[Index]
    _rounds: Iterator[int]
    # Set by begin_round.
    _files: dict[str, bytes]
    _job: tasks.Job

    def __init__(self, request: Request, folder: Folder) -> None:
        folder.require_usable()
        self.request = request
        self.folder = folder
        self._is_new = folder.manifest() is None
        self._ledger, self._outdated = _plan(folder, request)

    @property
    def _stored(self) -> Stored:
        return self._ledger.stored

    def finished_summary(self) -> Any | None:
        """None if there is anything to do."""
        inventory = self._stored.inventory
        if inventory is None or self.request.damaged is not None or any(self._ledger.all_missing()):
            return None
        if any(digest(self.folder.place.get(key)) != mark for key, mark in inventory.items()):
            return None
        cube = read_summary(self._stored)
        if cube is not None and not self.request.quiet:
            notify(f"{self.folder.name} already holds all of this study.")
        return cube

    def most_blocks(self) -> int:
        spec = self._stored.spec
        return spec.cell_count * math.ceil(spec.target.get("max", spec.replications) / self._stored.chunk)

    def missing_bytes(self) -> float:
        stored = self._stored
        sizes = {column: bytes_per_replication(stored.spec, column) for column in stored.columns}
        return _LEFT_BY_COMPRESSION * sum(
            (work.stop - work.start) * sum(sizes[column] for column in work.columns)
            for work in self._ledger.all_missing()
        )

    def try_out(self) -> None:
        """All that can be refused before anything is written."""
        spec = self._stored.spec
        with located(self.request.source):
            require_memory(spec)
            self._doubts = pilot.try_out(spec, self.request.is_world)
            self._edges = pilot.with_edges(spec).edges
        self._warned = _warn_of_other_draws(self._stored, self._ledger)

    def take_folder(self, held: ExitStack, fan_out: FanOut) -> None:
        folder = self.folder
        self._fan_out = fan_out
        self._lock = held.enter_context(_locked(folder))
        _require_distinct_names(folder, self._stored.spec)
        fan_out.require_folder(folder.place.url, self._lock)
        # Another run may have come and gone since the plan was made.
        if not self._is_new or folder.manifest() is not None:
            self._ledger, self._outdated = _plan(folder, self.request)
        if self._stored.spec.edges is None:
            self._ledger.stored = replace(self._stored, spec=replace(self._stored.spec, edges=self._edges))
        for reason in dict.fromkeys(self._outdated.values()):
            names = [name or "the estimates" for name, own in self._outdated.items() if own == reason]
            notify(f"Recomputing {listing(names)}, since {reason}.")
        self._stored.check_draws = self._stored.check_draws or draws.check_draws()
        self._open_cells = list(self._stored.spec.indices())
        self._rounds = itertools.count()
        # The next folder may lie within this one, and a folder that holds anything but a study is refused.
        if folder.manifest() is None:
            self._stored.save()

    def begin_round(self) -> Backlog:
        lock = self._lock
        self._files = _begin(self._stored, self._ledger)
        self._job = tasks.Job(__version__, lock.key, lock.token, pickle.dumps(self._stored), next(self._rounds))
        _gather_leftovers(self._ledger, self._fan_out, self._job, lock)
        return Backlog(self._ledger, self._job, lock, self.request.block_size, self._warned)

    def end_round(self) -> bool:
        """Whether some cells need more replications to reach the study's target."""
        stored = self._stored
        parcels.discard_all(self.folder.place)
        if not stored.spec.target:
            return False
        if counts := doubled_counts(stored, self._fan_out, self._job, self._open_cells, self._lock.require):
            self._open_cells = sorted(counts)
            self._ledger.stored = replace(stored, counts=stored.counts | counts)
        return bool(counts)

    def finish(self) -> Any:
        stored = self._stored
        draw = self.request.draw
        place = self.folder.place
        cube = summarise(stored, self._ledger, self._fan_out, self._job, self._lock.require)
        cube.attrs["doubts"] = json.dumps(self._doubts)
        Reconditioner(stored, self._ledger, self._fan_out, self._lock, draw, self._doubts).refresh()
        written = summary.serialise(cube)
        summary.write(place, written)
        cube = read_summary(stored)
        written[FIGURE] = draw(cube)
        place.put(FIGURE, written[FIGURE])
        stored.inventory = {key: digest(content) for key, content in (self._files | written).items()}
        stored.save()
        return cube


def recondition(
    stored: Stored,
    label: str,
    statistic: Statistic,
    edges: list[float] | None,
    cluster: Cluster,
    draw: Callable[[Any], bytes],
) -> Any:
    """Summarise a complete folder by this statistic, and return that cube."""
    with storage_errors(stored.url), _stopping_cleanly():
        cluster.prepare(stored.spec.cell_count * math.ceil(stored.most_replications / stored.chunk))
        fan_out = FanOut(cluster)
        fan_out.require_version()
        with _locked(stored.folder) as lock:
            fan_out.require_folder(stored.folder.place.url, lock)
            if Stored.require(stored.folder).inventory != stored.inventory:
                raise InputError(f"{stored.url} has just been run again. Give the same command once more.")
            own = read_summary(stored)
            doubts = [] if own is None else json.loads(own.attrs.get("doubts", "[]"))
            return Reconditioner(stored, Ledger(stored), fan_out, lock, draw, doubts).summarise(label, statistic, edges)


def _plan(folder: Folder, request: Request) -> tuple[Ledger, dict[str, str]]:
    """The ledger of what the folder is to hold, and which columns are outdated. Nothing is written."""
    if (stored := Stored.read(folder)) is None:
        chunk = chunk_length(request.spec)
        stored = Stored(folder.place.url, request.spec, chunk, shard=shard_length(chunk))
        return Ledger(stored), {}
    ledger = Ledger(stored)
    with located(folder.name):
        growth = grow(stored.spec, request.spec, ledger.with_limits(), request.recompute, stored.versions("Python"))
        unchanged = same_study(growth.spec, stored.spec) and not growth.outdated
        stored = ledger.stored = replace(
            stored,
            spec=growth.spec,
            with_limits=frozenset(ledger.with_limits()),
            epochs=stored.epochs | {name: stored.epochs.get(name, 0) + 1 for name in growth.outdated},
            discarding=[*stored.discarding, *growth.outdated] if stored.keeps_replications else [],
            inventory=stored.inventory if unchanged else None,
            format_1_methods=[name for name in stored.format_1_methods if name not in growth.outdated],
        )
        for damage in request.damaged or ():
            ledger.forget(*damage)
        needed = {column for work in ledger.all_missing() for column in work.columns}
        needed |= {key for key in stored.spec.functions if key.startswith("[") and needed}
        try:
            stored = ledger.stored = replace(stored, spec=stored.spec.reloaded(needed))
        except InputError as error:
            raise InputError(f"{error} To go on without it, choose another folder with --out.") from None
        if not unchanged:
            resolve.check(stored.spec)
    return ledger, growth.outdated


def read_summary(stored: Stored) -> Any:
    """It remembers its folder, where its replications are."""
    if (cube := summary.read(stored.folder.place)) is not None:
        cube.encoding["source"] = stored.url
    return cube


def _require_room(runs: Sequence[_Run]) -> None:
    """The folders of one run are on one disk."""
    if not runs:
        return
    needed = sum(run.missing_bytes() for run in runs)
    place = runs[0].folder.place
    if needed > (free := place.free_bytes()):
        raise InputError(
            f"{place.url} will not fit on the disk: it needs about {tqdm.format_sizeof(needed, 'B')}, and "
            f'{tqdm.format_sizeof(free, "B")} is free. Choose another --out, or set keep = "summary".'
        )


def _warn_of_other_draws(stored: Stored, ledger: Ledger) -> set[str]:
    """Before a folder is extended. Returns the methods of the generator that the user has been warned of."""
    if not any(ledger.all_missing()):
        return set()
    versions = stored.versions("numpy")
    if differing := draws.differing(stored.check_draws):
        notify(draws.warning(f"NumPy {np.__version__}", differing, versions))
    elif not stored.check_draws and versions and np.__version__ not in versions:
        notify(
            f"The folder was run with NumPy {listing(versions)} and has no check draws, so it cannot tell whether "
            f"NumPy {np.__version__} draws the same numbers."
        )
    return set(differing)


def _require_distinct_names(folder: Folder, spec: Spec) -> None:
    """Each axis and each variable of a cube is a folder of its name."""
    taken = LONG_NAMES.keys() - {"theta", "n", "lower", "upper"} | spec.axes.keys()
    if spec.sets or spec.own_methods:
        taken |= {"lower", "upper"}
    for name in spec.axes:
        if (twins := [one for one in taken if one != name and one.lower() == name.lower()]) and folder.ignores_case():
            raise InputError(
                f'the disk of {folder.name} does not tell the axis "{name}" from "{twins[0]}", which the results '
                "also have. Give one of them another name."
            )


@contextmanager
def _locked(folder: Folder) -> Iterator[Lock]:
    """A refusal leaves no empty folder behind."""
    with ExitStack() as held:
        try:
            if folder.place.make():
                held.callback(folder.place.remove_if_empty, "")
            lock = held.enter_context(folder.lock())
        except Failed as error:
            raise InputError(f"{error} The folder is not writable. Mend that, or choose another --out.") from None
        yield lock


@contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """Make SIGTERM act as Ctrl-C does."""
    in_main = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler) if in_main else None
    try:
        yield
    except KeyboardInterrupt:
        raise KeyboardInterrupt("Stopped. Finished work is kept: run the same command again to go on.") from None
    finally:
        if previous is not None:
            signal.signal(signal.SIGTERM, previous)


def _begin(stored: Stored, ledger: Ledger) -> dict[str, bytes]:
    """The manifest comes first: all else that is written here can be made again from it."""
    stored.inventory = None
    stored.save()
    ledger.drop_outdated()
    ledger.flush(force=True)
    if stored.discarding:
        stored.cube.discard(
            len(stored.spec.axes),
            {stored.spec.methods.index(name) for name in stored.discarding if name != FIT},
        )
        stored.discarding = []
        stored.save()
    files = dict(stored.descriptions())
    memory.write(stored.folder.place, replications.NAME, files)
    return files


def _gather_leftovers(ledger: Ledger, fan_out: FanOut, job: tasks.Job, lock: Lock) -> None:
    """What a stopped run left in parcels goes into its shards first, where a block can go on from half a chunk."""
    if not (shards := waiting_shards(ledger, ledger.stored.spec.indices())):
        return
    for (_, shard), _ in fan_out.run_all(job, [(gather_shard, shard) for shard in shards], lock.require):
        ledger.mark_gathered(shard.cell, shard.number)
    ledger.flush(force=True)
