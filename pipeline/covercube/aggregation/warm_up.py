"""Summarise a made-up cell, so that the kernels of this stage are compiled before a real one needs them."""

from pathlib import Path

import numba
import numpy as np

from covercube.aggregation.cell import Chunk, ancillary_distances, from_replications
from covercube.aggregation.kolmogorov import ks_tail
from covercube.aggregation.tallies import TallyRules
from covercube.numerics.arrays import Arrays
from covercube.numerics.cache import read_cached, write_cached
from covercube.numerics.sources import source_digest


def _marker() -> str:
    """Return the name of the cached file that says that these kernels have been compiled."""
    return f"warm/{source_digest(Path(__file__))}-{numba.__version__}"


def is_warm() -> bool:
    """Return whether the cache is likely to have these kernels."""
    return read_cached(_marker()) is not None


@np.errstate(all="ignore")
def warm_up() -> None:
    """Call every kernel of the aggregation once, on eight replications."""
    values = np.linspace(0, 1, 8)
    flags = np.zeros(len(values), np.int8)
    rules = TallyRules(edges=(), levels=(0.95,), replications=len(values), tallies_only=False)
    results: Arrays = {"p_value": values.astype(np.float32), "side": flags, "status": flags}
    chunk = Chunk(rules.bins(values), values, values, {}, {"method": results})
    from_replications(lambda function: [function([chunk])], rules, ["method"])
    ancillary_distances(lambda: [[(0, values), (1, values)]], 2, rules)
    ks_tail(values, np.full(len(values), len(values)))
    if not is_warm():
        write_cached(_marker(), b"")
