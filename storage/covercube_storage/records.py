"""Read and write the files that record finished work. Each has the records of one tile's cells."""

import json
from collections.abc import Mapping
from typing import NamedTuple

from covercube_storage import codec
from covercube_storage.layout import Layout, Position
from covercube_storage.lock import STATE
from covercube_storage.store import Store

_FOLDER = f"{STATE}/cells"
_TILE = "[0-9]+(?:-[0-9]+)*"
_LAYOUT = "[0-9]+(?:x[0-9]+){4,}"


class CellRecord(NamedTuple):
    """A cell's record as JSON, and the bytes that are attached to it."""

    text: bytes
    attached: bytes = b""


def _folder_of(layout: Layout) -> str:
    """Each layout has records of its own, so that a folder passes from one to the next by its manifest alone."""
    return f"{_FOLDER}/{layout.name}" if layout.tile else _FOLDER


def key(layout: Layout, tile: Position) -> str:
    return f"{_folder_of(layout)}/{'-'.join(map(str, tile))}"


def recorded_tiles(store: Store, layout: Layout) -> list[Position]:
    """List the tiles that have a file."""
    return [tuple(map(int, one.rpartition("/")[2].split("-"))) for one in store.keys(_folder_of(layout), _TILE)]


def all_keys(store: Store) -> list[str]:
    """List the files of every layout."""
    return store.keys(_FOLDER, f"(?:{_LAYOUT}/)?{_TILE}")


def recorded_layouts(store: Store) -> list[Layout]:
    """List the layouts with tiles that have files."""
    return sorted({Layout.named(one.split("/")[-2]) for one in store.keys(_FOLDER, f"{_LAYOUT}/{_TILE}")})


def delete_others(store: Store, layout: Layout) -> None:
    """Delete the files of every layout but this one."""
    others = [one for one in all_keys(store) if one.rpartition("/")[0] != _folder_of(layout)]
    store.delete(*others)
    store.remove_if_empty(*{one.rpartition("/")[0] for one in others} - {_FOLDER})


def serialised(records: Mapping[Position, CellRecord]) -> bytes:
    """Return a tile's file: a line of JSON with each cell and the lengths of its two parts, and then those parts."""
    in_order = sorted(records.items())
    listed = json.dumps([[cell, *map(len, record)] for cell, record in in_order])
    return codec.encode(b"".join([listed.encode(), b"\n", *(part for _, record in in_order for part in record)]))


def read(store: Store, layout: Layout, tile: Position) -> dict[Position, CellRecord]:
    """Read the records of a tile's cells. Raise Damaged if the file is missing or corrupt."""
    name = key(layout, tile)
    first_line, _, rest = codec.decode(store.get(name), name).partition(b"\n")
    # Formats 1 and 2 wrote their one cell's record in place of the list.
    if first_line.startswith(b"{"):
        return {tile: CellRecord(first_line, rest)}
    records = {}
    start = 0
    for cell, text_length, attached_length in json.loads(first_line):
        middle = start + text_length
        # A file that was copied from another tile records nothing here.
        if layout.tile_of(tuple(cell)) == tile:
            records[tuple(cell)] = CellRecord(rest[start:middle], rest[middle : middle + attached_length])
        start = middle + attached_length
    return records
