"""Build the summary cube of a folder from the summaries of its cells."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from covercube.aggregation.summary import assemble
from covercube.numerics.arrays import Array, Arrays
from covercube.results.ledger import Ledger
from covercube.results.stored import StoredStudy
from covercube.study.spec import Index

_MOST_EXAMPLES = 200


def build_summary(ledger: Ledger, stacked: Arrays, distances: Array | None) -> Any:
    """Add the ledger's notes and the study's attributes to the cells' results, and `assemble` the cube."""
    stored = ledger.stored
    spec = stored.spec
    examples = _add_notes(stored, ledger, list(spec.indices()), stacked)
    stacked["replication_count"] = stacked["bins"].sum(axis=1)
    attributes = stored.attributes() | {
        "interest": spec.family.interest,
        "ancillary": spec.ancillary,
        "replications": stored.most_replications,
        "estimator_has_moments": int(spec.family.has_moments),
        "notes": json.dumps(examples),
        "traits": json.dumps({name: stored.traits_of(name).names for name in spec.own_methods}),
    }
    with np.errstate(all="ignore"):
        return assemble(spec, stored.traits, stacked, distances, attributes)


def _add_notes(stored: StoredStudy, ledger: Ledger, cells: Sequence[Index], stacked: Arrays) -> list[dict[str, Any]]:
    """Count the errors and warnings of a user's functions, and give one example of each kind."""
    spec = stored.spec
    examples: dict[tuple[str, str], dict[str, Any]] = {}
    if spec.own_methods:
        stacked |= {
            name: np.zeros((len(cells), len(spec.methods)), np.int64) for name in ("error_count", "warning_count")
        }
    for position, cell in enumerate(cells):
        for column, notes in sorted(ledger.notes(cell).items()):
            for key, entry in sorted(notes.items()):
                if column in spec.methods:
                    stacked[f"{entry['kind']}_count"][position, spec.methods.index(column)] += entry["count"]
                first = {
                    "function": column or "the fit",
                    **entry,
                    "count": 0,
                    "at": spec.coordinates(cell),
                }
                examples.setdefault((column, key), first)["count"] += entry["count"]
    return list(examples.values())[:_MOST_EXAMPLES]
