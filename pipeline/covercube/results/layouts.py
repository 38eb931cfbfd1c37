"""Choose how a study's replications are cut into files, so that files have a good size whatever its shape."""

import math

from covercube.results.variables import bytes_per_replication, stored_variables
from covercube.study.spec import Spec
from covercube.study.variables import FIT
from covercube_storage.layout import Layout, Position

# One task merges a shard, and holds it in memory twice. This is its size before compression, over all variables.
_SHARD_BYTES = 2**26
# The summary reads the same chunk of every column at once.
_CHUNK_BYTES = 2**23
_SHORTEST_CHUNK = 64
_LONGEST_CHUNK = 2**15
# A tile's record is written again whenever one of its cells gains some work. So its cells and tallies are bounded.
_MOST_CELLS_IN_TILE = 512
_TALLY_BYTES_IN_TILE = 2**22


def layout_for(spec: Spec) -> Layout:
    """Return the layout that suits the study. A file has all methods and levels, and as many cells as fit."""
    count = spec.expected_replications
    if spec.keep == "summary":
        cells = _TALLY_BYTES_IN_TILE // (len(spec.methods) * tally_bytes(count))
        return Layout(spec.family.chunk, tile=_tile(spec.shape, cells))
    size = sum(bytes_per_replication(spec, column) for column in (FIT, *spec.methods))
    whole_cell = max(2 ** math.ceil(math.log2(count)), _SHORTEST_CHUNK)
    shard_length = min(whole_cell, _replications_within(_SHARD_BYTES, size))
    chunk = min(shard_length, _LONGEST_CHUNK, _replications_within(_CHUNK_BYTES, size))
    tile = _tile(spec.shape, _SHARD_BYTES // (size * min(count, shard_length)))
    return Layout(chunk, shard_length // chunk, tile, len(spec.methods), len(spec.levels))


def _replications_within(limit: int, size: int) -> int:
    """Return the largest power of two of replications, of `size` bytes each, that take no more than `limit` bytes."""
    return max(2 ** math.floor(math.log2(limit / size)), _SHORTEST_CHUNK)


def _tile(grid: Position, most_cells: int) -> Position:
    """Return the sides of a box of at most so many cells. The last axis is filled first, as cells run in that order."""
    room = min(max(most_cells, 1), _MOST_CELLS_IN_TILE)
    sides = []
    for length in reversed(grid):
        tiles_along_axis = math.ceil(length / room)
        sides.append(math.ceil(length / tiles_along_axis))
        room = room // length if tiles_along_axis == 1 else 1
    return tuple(reversed(sides))


def tally_bytes(count: int) -> int:
    """Estimate one method's tallies in a cell. Only non-zero counters are stored, so they grow until they are full."""
    return min(4 * count + 4000, 400_000)


def file_count(spec: Spec, layout: Layout) -> int:
    """Return the shards' files and the tiles' records that the complete study has in this layout."""
    tiles = sum(1 for _ in layout.tiles(spec.shape))
    shards = math.ceil(spec.expected_replications / layout.shard_length)
    files_along = {
        "ci_method": math.ceil(len(spec.methods) / layout.methods),
        "level": math.ceil(len(spec.levels) / layout.levels),
    }
    per_shard = sum(math.prod(files_along[axis] for axis in one.axes) for one in stored_variables(spec).values())
    return tiles * (shards * per_shard + 1)
