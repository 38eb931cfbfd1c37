"""What makes two studies the same study, so that their results can share a folder."""

import json
from typing import Any

from covercube.study.spec import Spec


def identity(spec: Spec) -> dict[str, Any]:
    """What two studies must share to go in one folder. JSON makes tuples lists, as it does in the manifest."""
    parts: dict[str, Any] = {
        "seed": spec.seed,
        "keep": spec.keep,
        "[model]": {key: value for key, value in spec.model.items() if f"[model] {key}" not in spec.functions},
        "[settings]": spec.settings,
        "the keys of [grid]": sorted(spec.grid),
        "[covariates]": spec.covariates,
        "[simulate_from]": spec.simulate_from,
        "[ancillary]": {"name": spec.ancillary, "given": spec.given is not None},
        "the code of": {key: one.content_hash for key, one in spec.functions.items() if key.startswith("[")},
    }
    if spec.nuisance:
        parts["[nuisance]"] = spec.nuisance
    if spec.like:
        parts["[ancillary] like"] = spec.like
    if spec.draws_by_theta:
        parts["draws_by_theta"] = True
    if spec.truth:
        parts["truth"] = spec.truth
    return dict(json.loads(json.dumps(parts)))
