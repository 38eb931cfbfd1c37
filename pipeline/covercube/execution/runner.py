"""A run from start to end: check, lock, compute what is missing, summarise."""

import itertools
import json
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from tqdm import tqdm

from covercube.errors import InputError, listing, located, notify
from covercube.execution import tasks
from covercube.execution.blocks import Blocks
from covercube.execution.clusters import Cluster
from covercube.execution.estimate import require_memory
from covercube.execution.fanout import FanOut
from covercube.execution.reconditioning import FIGURE, Reconditioner
from covercube.execution.storing import ReadyShards, StoredBlock, gather_shard, store_block, waiting_shards
from covercube.execution.summarise import doubled_counts, summarise
from covercube.results import draws
from covercube.results.growth import grow, same_study
from covercube.results.ledger import Ledger, Work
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


def execute(request: Request, url: str, cluster: Cluster) -> Any:
    """Bring the folder up to the request, and return the summary cube."""
    with storage_errors(url), _stopping_cleanly(), ExitStack() as held:
        folder = Folder(url)
        folder.require_usable()
        before = folder.manifest()
        stored, ledger, outdated = _plan(folder, request)
        complete = stored.inventory is not None and request.damaged is None and not any(ledger.all_missing())
        if complete and (cube := _finished_summary(stored)) is not None:
            _say(request, f"{folder.name} already holds all of this study.")
            return cube
        spec = stored.spec
        with located(request.source):
            require_memory(spec)
        cluster.prepare(spec.cell_count * -(-spec.target.get("max", spec.replications) // stored.chunk))
        with located(request.source):
            doubts = pilot.try_out(spec)
            edges = pilot.with_edges(spec).edges
        _require_room(stored, ledger)
        warned = _warn_of_other_draws(stored, ledger)
        fan_out = FanOut(cluster)
        fan_out.require_version()

        lock = held.enter_context(_locked(folder))
        _require_distinct_names(folder, spec)
        fan_out.require_folder(folder.place.url, lock)
        # Another run may have come and gone since the plan was made.
        if before is not None or folder.manifest() is not None:
            stored, ledger, outdated = _plan(folder, request)
        if stored.spec.edges is None:
            stored = ledger.stored = replace(stored, spec=replace(stored.spec, edges=edges))
        for reason in dict.fromkeys(outdated.values()):
            notify(
                f"Recomputing {listing(name or 'the estimates' for name in outdated if outdated[name] == reason)}, "
                f"since {reason}."
            )
        stored.check_draws = stored.check_draws or draws.check_draws()
        open_cells = list(stored.spec.indices())
        for number in itertools.count():
            files = _begin(stored, ledger)
            job = tasks.Job(__version__, lock.key, lock.token, pickle.dumps(stored), number)
            _gather_leftovers(ledger, fan_out, job, lock)
            _compute(stored, ledger, fan_out, job, lock, request, warned)
            parcels.discard_all(folder.place)
            if not (stored.spec.target and (counts := doubled_counts(stored, fan_out, job, open_cells, lock.require))):
                break
            open_cells = sorted(counts)
            stored = ledger.stored = replace(stored, counts=stored.counts | counts)
            _require_room(stored, ledger)
        cube = summarise(stored, ledger, fan_out, job, lock.require)
        cube.attrs["doubts"] = json.dumps(doubts)
        Reconditioner(stored, ledger, fan_out, lock, request.draw, doubts).refresh()
        return _finish(stored, cube, files, request)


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
        cluster.prepare(stored.spec.cell_count * -(-stored.most_replications // stored.chunk))
        fan_out = FanOut(cluster)
        fan_out.require_version()
        with _locked(stored.folder) as lock:
            fan_out.require_folder(stored.folder.place.url, lock)
            if Stored.require(stored.folder).inventory != stored.inventory:
                raise InputError(f"{stored.url} has just been run again. Give the same command once more.")
            own = read_summary(stored)
            doubts = [] if own is None else json.loads(own.attrs.get("doubts", "[]"))
            return Reconditioner(stored, Ledger(stored), fan_out, lock, draw, doubts).summarise(label, statistic, edges)


def _say(request: Request, message: str) -> None:
    if not request.quiet:
        notify(message)


def _plan(folder: Folder, request: Request) -> tuple[Stored, Ledger, dict[str, str]]:
    """What the folder is to hold, what it has of that, and which columns are outdated. Nothing is written."""
    if (stored := Stored.read(folder)) is None:
        chunk = chunk_length(request.spec)
        stored = Stored(folder.place.url, request.spec, chunk, shard=shard_length(chunk))
        return stored, Ledger(stored), {}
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
    return stored, ledger, growth.outdated


def _finished_summary(stored: Stored) -> Any | None:
    place = stored.folder.place
    inventory = stored.inventory or {}
    return read_summary(stored) if all(digest(place.get(key)) == mark for key, mark in inventory.items()) else None


def read_summary(stored: Stored) -> Any:
    """It remembers its folder, where its replications are."""
    if (cube := summary.read(stored.folder.place)) is not None:
        cube.encoding["source"] = stored.url
    return cube


def _require_room(stored: Stored, ledger: Ledger) -> None:
    sizes = {column: bytes_per_replication(stored.spec, column) for column in stored.columns}
    needed = _LEFT_BY_COMPRESSION * sum(
        (work.stop - work.start) * sum(sizes[column] for column in work.columns) for work in ledger.all_missing()
    )
    if needed > (free := stored.folder.place.free_bytes()):
        raise InputError(
            f"{stored.url} will not fit on the disk: it needs about {tqdm.format_sizeof(needed, 'B')}, and "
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


def _compute(
    stored: Stored, ledger: Ledger, fan_out: FanOut, job: tasks.Job, lock: Lock, request: Request, warned: set[str]
) -> None:
    works = list(ledger.all_missing())
    blocks = Blocks(works, stored.chunk, request.block_size)
    if not blocks.left:
        return _say(request, "Every replication is stored already. Summarising.")
    _say(request, _describe(works, stored))

    ready = ReadyShards(ledger)

    def next_task() -> tuple[Any, ...] | None:
        if shard := ready.take():
            return gather_shard, shard
        block = blocks.take(fan_out.workers)
        return (store_block, block, 2 * blocks.seconds(fan_out.workers)) if block else None

    def take_in(task: tuple[Any, ...], result: Any) -> int:
        """Returns the number of replications that the task finished."""
        if task[0] is gather_shard:
            ledger.mark_gathered(task[1].cell, task[1].number)
            return 0
        if differing := sorted(set(result.other_draws) - warned):
            notify(draws.warning("a worker's NumPy", differing, stored.versions("numpy") or [np.__version__]))
            warned.update(differing)
        count = _record(result, stored, ledger, blocks, fan_out.workers)
        ready.look_at({finished.work.cell for finished in result.block.finished})
        return count

    layout = "{percentage:3.0f}% |{bar:30}| {n_fmt} of {total_fmt}, {elapsed} spent, {remaining} left"
    interval = 0.2 if sys.stderr.isatty() else 10
    with tqdm(
        total=blocks.left,
        disable=request.quiet,
        unit_scale=True,
        bar_format=layout,
        mininterval=interval,
        maxinterval=60,
        miniters=0,
    ) as bar:
        try:
            for event in fan_out.run(job, next_task):
                lock.require()
                bar.update(take_in(*event) if event else 0)
                ledger.flush()
        except BaseException:
            with suppress(Failed):
                lock.require()
                ledger.flush(force=True)
            raise
    return ledger.flush(force=True)


def _describe(works: Sequence[Work], stored: Stored) -> str:
    added = [work for work in works if FIT not in work.columns]
    old = sum(work.stop - work.start for work in added)
    new = sum(work.stop - work.start for work in works) - old
    parts = []
    if new:
        parts.append(f"{new:,} of {sum(map(stored.count, stored.spec.indices())):,} replications")
    if added:
        methods = sorted({name for work in added for name in work.columns})
        parts.append(f"{listing(methods)} for {old:,} stored replications")
    return f"Computing {', and '.join(parts)}."


def _record(result: StoredBlock, stored: Stored, ledger: Ledger, blocks: Blocks, workers: int) -> int:
    block = result.block
    if block.environment not in stored.environments:
        stored.environments = sorted([*stored.environments, block.environment])
        stored.save()
    # Parts first: an interrupt in between must not leave work on record without the parcel that holds it.
    for delivery in result.deliveries:
        ledger.add_part(delivery)
    for finished in block.finished:
        ledger.add(finished)
    count = sum(finished.work.stop - finished.work.start for finished in block.finished)
    blocks.learn(count, block.seconds, block.left, workers)
    return count


def _finish(stored: Stored, cube: Any, files: dict[str, bytes], request: Request) -> Any:
    place = stored.folder.place
    written = summary.serialise(cube)
    summary.write(place, written)
    cube = read_summary(stored)
    written[FIGURE] = request.draw(cube)
    place.put(FIGURE, written[FIGURE])
    stored.inventory = {key: digest(content) for key, content in (files | written).items()}
    stored.save()
    return cube
