"""Provides random streams that make replication i a function of the seed, the cell and i alone."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from covercube.numerics.arrays import Arrays


@dataclass(frozen=True)
class Streams:
    """Supplies all the random numbers of one cell. Each purpose has independent streams of its own."""

    seed: int
    cell: str = ""
    # For each purpose, the number and the arrays of a segment of which only a part has been used.
    _begun: dict[str, tuple[int, Arrays]] = field(default_factory=dict, compare=False, repr=False)

    def key(self, purpose: str) -> int:
        """Hash the seed, the cell and the purpose to a 128-bit integer."""
        text = f"{self.seed}|{self.cell}|{purpose}"
        return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=16).digest(), "little")

    def generator(self, purpose: str, index: int = 0) -> np.random.Generator:
        """Return a generator at the start of the purpose's stream with this index."""
        sequence = np.random.SeedSequence(self.key(purpose), spawn_key=(index,))
        return np.random.Generator(np.random.SFC64(sequence))

    def draw(
        self, purpose: str, rows: range, segment: int, draw: Callable[[np.random.Generator, int], Arrays]
    ) -> Arrays:
        """Return the random arrays of the replications `rows`.

        Replications come in segments of `segment` rows. The k-th segment is `draw(generator, segment)`, from the k-th
        stream. Whole segments are always drawn, so the rows do not depend on how the work is cut into blocks. Slow
        fits take a few rows at a time, so the last segment is kept if some of it is left.
        """
        first, last = rows.start // segment, (rows.stop - 1) // segment
        begun_index, begun = self._begun.pop(purpose, (-1, {}))
        parts = [
            begun if index == begun_index else draw(self.generator(purpose, index), segment)
            for index in range(first, last + 1)
        ]
        wanted = slice(rows.start - first * segment, rows.stop - first * segment)
        if rows.stop % segment:
            self._begun[purpose] = (last, parts[-1])
        if len(parts) > 1:
            return {name: np.concatenate([part[name] for part in parts])[wanted] for name in parts[0]}
        arrays = {name: values[wanted] for name, values in parts[0].items()}
        # A fit may work in its arrays, so it does not get those that are kept.
        return {name: values.copy(order="K") for name, values in arrays.items()} if rows.stop % segment else arrays

    def by_replication(self, purpose: str) -> Callable[[int], np.random.Generator]:
        """Return a function that moves one shared generator to the start of a replication's own stream.

        Setting Philox's counter is ten times cheaper than seeding a new generator.
        """
        bits = np.random.Philox(key=self.key(purpose))
        generator = np.random.Generator(bits)
        state = bits.state

        def rewind(replication: int) -> np.random.Generator:
            # The counter has four words. Drawing advances the first, so the last keeps replications apart.
            state["state"]["counter"][3] = replication
            bits.state = state
            return generator

        return rewind
