"""Say how a folder's replications are cut into files.

A *chunk* has consecutive replications of one cell, method and level, and is compressed alone. A *tile* is a box of
neighbouring cells. A *shard* is a range of a tile's replications, and has one file for each variable.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

# A cell's position on each axis of the grid. A tile has a position too, counted in tiles.
Position = tuple[int, ...]


class ShardAddress(NamedTuple):
    """Identifies a shard by its tile, and by its number along the replications."""

    tile: Position
    number: int


class Layout(NamedTuple):
    """The replications in a chunk, and how many chunks a file has along each axis.

    An empty `tile` stands for one cell. Folders of formats 1 and 2 have that, and keep it.
    """

    chunk: int
    # Along the replications.
    shard: int = 1
    # Along each axis of the grid.
    tile: Position = ()
    methods: int = 1
    levels: int = 1

    @property
    def shard_length(self) -> int:
        """The replications of one cell in a shard."""
        return self.chunk * self.shard

    def tile_shape(self, cell_axes: int) -> Position:
        return self.tile or (1,) * cell_axes

    def file_shape(self, cell_axes: int, method_axes: int) -> Position:
        """Return the chunks of a file along each axis of a variable, which may be by method, or by method and level."""
        return (*self.tile_shape(cell_axes), *(self.methods, self.levels)[:method_axes], self.shard)

    def tile_of(self, cell: Position) -> Position:
        if not self.tile:
            return cell
        return tuple(place // side for place, side in zip(cell, self.tile, strict=True))

    def shard_of(self, cell: Position, replication: int) -> ShardAddress:
        return ShardAddress(self.tile_of(cell), replication // self.shard_length)

    def tiles(self, grid: Sequence[int]) -> Iterator[Position]:
        """Yield the tiles that cover a grid of this shape."""
        sides = self.tile_shape(len(grid))
        return itertools.product(*(range(math.ceil(size / side)) for size, side in zip(grid, sides, strict=True)))

    def cells_in(self, tile: Position, grid: Sequence[int]) -> Iterator[Position]:
        """Yield those of a tile's cells that lie in a grid of this shape."""
        along_axes = zip(tile, self.tile_shape(len(grid)), grid, strict=True)
        return itertools.product(*(range(at * side, min((at + 1) * side, size)) for at, side, size in along_axes))

    @property
    def name(self) -> str:
        """The layout as the name of a folder."""
        return "x".join(map(str, (self.chunk, self.shard, *self.tile, self.methods, self.levels)))

    @classmethod
    def named(cls, name: str) -> "Layout":
        chunk, shard, *tile, methods, levels = map(int, name.split("x"))
        return cls(chunk, shard, tuple(tile), methods, levels)
