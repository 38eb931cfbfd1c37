"""Rebuild a lost manifest from the study's text, the cubes and the ledger, and a lost ledger from the cubes."""

import json
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from covercube.datafiles.text import decode
from covercube.errors import InputError, RunError
from covercube.old_formats.predictors import respelled
from covercube.old_formats.replications import find_format_1_methods
from covercube.old_formats.summaries import recorded_traits
from covercube.results.agreement import agrees_with_summary
from covercube.results.growth import grow
from covercube.results.integrity import IntegrityRecord
from covercube.results.layouts import layout_for
from covercube.results.ledger import FinishedWork, Ledger, Work
from covercube.results.stored import StoredStudy
from covercube.results.variables import variables_of
from covercube.study.catalogue import Document, parse_toml
from covercube.study.resolve import resolve
from covercube.study.spec import Index, Spec
from covercube.study.variables import FIT
from covercube_storage import records, replications, summary, zarr_files
from covercube_storage.errors import Damaged
from covercube_storage.folder import FORMAT, STUDY, Folder
from covercube_storage.layout import Layout


def restore_manifest(folder: Folder) -> None:
    """Write the folder's manifest again if it is lost, and its ledger too if that is gone."""
    with folder.lock():
        # Another repair may have come first.
        if folder.has_lost_manifest():
            stored = _recovered_study(folder)
            if stored.keeps_replications and not folder.has_records():
                stored = _with_ledger_from_cubes(stored)
            stored.save()


def _with_ledger_from_cubes(stored: StoredStudy) -> StoredStudy:
    """Enter each column of a cell whose chunks are all there and give the summary's figures.

    A function's errors and warnings were counted in the ledger alone, so one that had any is computed again.
    """
    try:
        cube = summary.read(stored.folder.store)
    except Damaged:
        cube = None
    if cube is None or cube.attrs["study"] != _metadata(stored.folder, replications.NAME)["attributes"].get("study"):
        return stored
    spec = stored.spec
    traits = recorded_traits(cube, spec.own_methods)
    counts = {cell: int(cube.replication_count.sel(spec.coordinates(cell))) for cell in spec.indices() if spec.target}
    stored = replace(stored, traits=traits, counts=counts)
    with_notes = {
        note["function"] if note["function"] in spec.methods else FIT for note in json.loads(cube.attrs["notes"])
    }
    ledger = Ledger(stored)
    for cell in spec.indices():
        for column in set(stored.columns) - with_notes:
            with suppress(Damaged):
                if agrees_with_summary(stored, cube, cell, column):
                    ledger.add(_work_from_cube(stored, cell, column))
    ledger.flush(force=True)
    return stored


def _work_from_cube(stored: StoredStudy, cell: Index, column: str) -> FinishedWork:
    """Read a column of a cell, and describe it as a worker would have. Raise Damaged if it is incomplete."""
    integrity = IntegrityRecord()
    for number in stored.chunk_numbers(cell):
        arrays = stored.load(cell, column, number)
        if "status" in arrays and (arrays["status"] < 0).any():
            raise Damaged("a chunk is unfinished")
        start = number * stored.chunk
        span = (start, min(start + stored.chunk, stored.count(cell)))
        integrity.checksums[span] = stored.checksums(stored.rows(cell, column, arrays), start)
    return FinishedWork(
        Work(cell, 0, stored.count(cell), (column,)), traits=stored.traits, integrity={column: integrity}
    )


def _recovered_study(folder: Folder) -> StoredStudy:
    """Work out what the manifest held from the other files of the folder."""
    cube_attributes = _metadata(folder, replications.NAME).get("attributes", {})
    summary_attributes = _metadata(folder, summary.NAME).get("attributes", {})
    # The cube's copy comes first, since people edit study.toml.
    stored_format = (cube_attributes or summary_attributes).get("covercube_format", FORMAT)
    spec = _spec(folder, cube_attributes.get("study") or decode(folder.store.get(STUDY) or b""), stored_format)
    outdated: dict[str, str] = {}
    if spec.keep == "replications":
        spec = replace(spec, methods=_methods(folder, spec))
    elif "study" in summary_attributes:
        # Tallies mean nothing under other bins or levels than they were counted with.
        try:
            growth = grow(_spec(folder, summary_attributes["study"], stored_format), spec, (), ())
        except InputError as error:
            raise _beyond_repair(folder, f"{STUDY} does not agree with the summary ({error})") from None
        spec = growth.spec
        outdated = growth.outdated
    stored = StoredStudy(folder.store.url, spec, _layout(folder, spec))
    ledger = Ledger(stored)
    epochs = ledger.latest_epochs()
    stored.epochs = epochs | {name: epochs.get(name, 0) + 1 for name in outdated}
    versions = {line for one in (cube_attributes, summary_attributes) for line in one.get("versions", "").splitlines()}
    cube = stored.cube if stored.keeps_replications else None
    variables = {method: variables_of(spec, method) for method in spec.methods}
    return replace(
        stored,
        environments=sorted(versions),
        counts=_counts(stored, ledger),
        format_1_methods=find_format_1_methods(stored_format, cube, variables),
    )


def _beyond_repair(folder: Folder, reason: str) -> RunError:
    return RunError(f"{folder.name} has lost its manifest, and {reason}. Run the study into a new folder.")


def _metadata(folder: Folder, node: str) -> dict[str, Any]:
    """Read the metadata of a Zarr group or array. Return {} if it cannot be read."""
    try:
        return dict(json.loads(folder.store.get(f"{node}/{zarr_files.ROOT}") or b""))
    except (ValueError, TypeError):
        return {}


def _spec(folder: Folder, text: str, stored_format: int) -> Spec:
    """Parse a stored study's text, and keep its values in the order in which they are written.

    Reading a study sorts its values. The text has them as they grew, which is how the folder numbers them.
    """
    try:
        tables = respelled(parse_toml(text), stored_format)
        spec = resolve(Document(tables, STUDY, Path(folder.store.url)))
    except InputError as error:
        raise _beyond_repair(folder, f"its {STUDY} cannot be used ({error})") from None
    grid = tables.get("grid", {})
    return replace(
        spec,
        grid={name: _in_order(values, grid.get(name)) for name, values in spec.grid.items()},
        given=spec.given and _in_order(spec.given, tables["ancillary"]["given"]),
        levels=_in_order(spec.levels, tables.get("levels")),
    )


def _in_order(values: list[Any], written: Any) -> list[Any]:
    """Sort the values into the order of `written`, if that is a list."""
    if not isinstance(written, list):
        return values
    positions = {value: position for position, value in enumerate(written)}
    return sorted(values, key=lambda value: positions.get(value, len(positions)))


def _methods(folder: Folder, spec: Spec) -> list[str]:
    """Return the methods in the cube's order. The text cannot give that, as TOML puts those with arguments last."""
    try:
        return _in_order(spec.methods, replications.labels(folder.store, "ci_method"))
    except Damaged as error:
        raise _beyond_repair(folder, str(error)) from None


def _layout(folder: Folder, spec: Spec) -> Layout:
    """Return the layout that the records are filed under, or else the one that the cube's metadata has."""
    recorded = records.recorded_layouts(folder.store)
    if len(recorded) == 1 or (recorded and spec.keep == "summary"):
        return recorded[0]
    # Only the records of formats 1 and 2 are under no layout.
    is_old = folder.has_records() and not recorded
    if spec.keep == "summary":
        return Layout(spec.family.chunk) if is_old else layout_for(spec)
    # A variable by level shows the whole layout. Without one, the number of levels in a file has no effect.
    for name in ("covered", "p_value", "status"):
        if array := _metadata(folder, f"{replications.NAME}/{name}"):
            *sides, length = array["chunk_grid"]["configuration"]["chunk_shape"]
            chunk = array["codecs"][0].get("configuration", {}).get("chunk_shape", [length])[-1]
            tile = tuple(sides[: len(spec.axes)])
            methods = sides[len(tile)]
            levels = sides[-1] if name == "covered" else len(spec.levels)
            return Layout(chunk, length // chunk) if is_old else Layout(chunk, length // chunk, tile, methods, levels)
    raise _beyond_repair(folder, f"the metadata of {replications.NAME} too")


def _counts(stored: StoredStudy, ledger: Ledger) -> dict[Index, int]:
    """Return the counts of the cells that have grown toward the target. Each goes on to the end of its doubling."""
    spec = stored.spec
    if not spec.target:
        return {}
    counts = {}
    for cell in spec.indices():
        reached = max((stop for column in stored.columns for _, stop in ledger.done(cell, column)), default=0)
        if reached > spec.replications:
            doublings = ((reached - 1) // spec.replications).bit_length()
            counts[cell] = max(min(spec.replications * 2**doublings, spec.target["max"]), reached)
    return counts
