"""The notes that go under a study's tables."""

import json
import shlex

from covercube.errors import shown
from covercube.methods.titles import title_of
from covercube.reporting import cubes
from covercube.reporting.cubes import Cube


def remarks(cube: Cube) -> list[str]:
    """What a reader must know about the failures, fallbacks and messages of the methods."""
    prefix = cubes.overall_prefix(cube)
    notes = list(json.loads(cube.attrs.get("doubts", "[]")))
    if (cube[f"{prefix}failure_rate"] > 0).any():
        notes.append(
            'failed: per cent of replications without an answer. Coverage is among the others; "failed as missed" '
            "counts them as misses. Compare methods by that."
        )
    if cubes.has_undefined(cube):
        most = 100 * float((cube.unbinned_count / cubes.counts(cube)).max())
        notes.append(
            f"a undefined: up to {most:.3g}% of a cell's samples have no ancillary, as when a maximum lies at an edge. "
            "They form a bin of their own."
        )
    if (cube[f"{prefix}fallback_rate"] > 0).any():
        notes.append(
            "fallback: per cent in which r stood in, as the adjustment was undefined or a maximum lay at an edge."
        )
    has_sets = cubes.study_tables(cube)["sets"]
    is_estimator = cubes.is_estimator(cube).values
    for place, name in enumerate(cubes.methods_of(cube)):
        own = cube[[f"{prefix}answered_count", f"{prefix}ks"]].isel(ci_method=place)
        if is_estimator[place]:
            notes.append(f"{title_of(name)} is an estimator, so it has no coverage. See `show --table performance`.")
        elif not own[f"{prefix}answered_count"].any():
            notes.append(f"{title_of(name)} never answered, so it has no coverage.")
        elif own[f"{prefix}ks"].isnull().all():
            notes.append(f"{title_of(name)} gives limits but no p-value, so it has no KS distance.")
        elif (
            has_sets
            and f"{prefix}median_length" in cube
            and cube[f"{prefix}median_length"].isel(ci_method=place).isnull().all()
        ):
            notes.append(
                f"{title_of(name)} has no sets. Those of a p-value are sought around the model's own estimate."
            )
    has_estimates = cube.finite_count.any() or ("method_finite_count" in cube and cube.method_finite_count.any())
    if not has_estimates and (cube[f"{prefix}ks"].notnull().any() or not cube[f"{prefix}answered_count"].any()):
        notes.append(
            "The simulator has no [model] estimate. A p-value's tails and sets need one, as does sample.estimate."
        )
    for entry in json.loads(cube.attrs.get("notes", "[]")):
        at = shlex.quote(",".join(f"{name}={shown(value)}" for name, value in entry["at"].items()))
        kind = entry["kind"] + "s" if entry["count"] > 1 else entry["kind"]
        notes.append(
            f"{title_of(entry['function'])}: {entry['count']:,} {kind} like "
            f'"{entry["message"]}". '
            f"To see the first: covercube replay FOLDER --at {at} --replication {entry['replication']}"
        )
    return notes
