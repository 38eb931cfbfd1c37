"""What a block gives, and the arrays in which a method's answers are stored."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from covercube.methods.base import Evidence, Pieces
from covercube.numerics.arrays import Array, Arrays
from covercube.plugins.problems import ProblemLog
from covercube.plugins.traits import Traits
from covercube.study.spec import Spec


@dataclass
class BlockResults:
    """Arrays by column, with the replication as their last axis. Levels are in increasing order.

    `data_digests` has a checksum of each sample, if they come from a user's simulator.
    """

    columns: dict[str, Arrays]
    notes: dict[str, ProblemLog] = field(default_factory=dict)
    traits: dict[str, Traits] = field(default_factory=dict)
    data_digests: list[int] = field(default_factory=list)


def stored_evidence(answer: Evidence) -> Arrays:
    return {"p_value": answer.p_value.astype(np.float32), "side": answer.side, "status": answer.status}


def measure_sets(spec: Spec, sets: Sequence[Pieces], has_set: Array, value: float) -> Arrays:
    """An empty set has the length 0, and NaN for its ends."""
    shape = (len(spec.levels), len(has_set))
    covered = np.full(shape, -1, np.int8)
    length = np.full(shape, np.nan, np.float32)
    pieces = np.full(shape, -1, np.int16)
    lowest, highest = np.full((2, *shape), np.nan)
    for level, (rows, lower, upper) in enumerate(sets):
        covered[level, has_set] = np.bincount(rows, (lower <= value) & (value <= upper), shape[1])[has_set] > 0
        length[level, has_set] = np.bincount(rows, upper - lower, shape[1])[has_set]
        pieces[level, has_set] = np.bincount(rows, minlength=shape[1])[has_set]
        kept = has_set[rows]
        np.fmin.at(lowest[level], rows[kept], lower[kept])
        np.fmax.at(highest[level], rows[kept], upper[kept])
    return {"covered": covered, "length": length, "pieces": pieces, "lower": lowest, "upper": highest}
