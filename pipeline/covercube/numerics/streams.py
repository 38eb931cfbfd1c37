"""Provides random streams that make replication i a function of the seed, the cell and i alone."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from covercube.numerics.arrays import Arrays


@dataclass(frozen=True)
class Streams:
    """Supplies all the random numbers of one cell. Each purpose has independent streams of its own."""

    seed: int
    cell: str = ""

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
        stream. Whole segments are always drawn, so the rows do not depend on how the work is cut into blocks.
        """
        first, last = rows.start // segment, (rows.stop - 1) // segment
        parts = [draw(self.generator(purpose, index), segment) for index in range(first, last + 1)]
        wanted = slice(rows.start - first * segment, rows.stop - first * segment)
        if len(parts) == 1:
            return {name: values[wanted] for name, values in parts[0].items()}
        return {name: np.concatenate([part[name] for part in parts])[wanted] for name in parts[0]}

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
