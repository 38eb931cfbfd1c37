"""Provides what each paper's module works with: a runner for its studies, and a record of its numbers and figures."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from covercube.api.running import run_on
from covercube.errors import notify
from covercube.execution.clusters import Cluster
from covercube.reporting.cubes import Cube
from covercube.reproduction.verdicts import Value
from covercube.study.study import Study

# The papers that print simulated numbers use this many replications.
PAPER_REPLICATIONS = 100_000
# A quick run cuts the studies of families whose replications are slow, and whose chunks are therefore short.
_SLOW_CHUNK = 4096
_QUICK_SHARE = 0.1


@dataclass(frozen=True)
class Rebuilt:
    """Holds our version of one table or figure: numbers under the labels of the printed ones, and a way to draw it."""

    numbers: Mapping[str, Value] = field(default_factory=dict)
    draw: Callable[[], Any] | None = None


@dataclass(frozen=True)
class PaperRunner:
    """Runs one paper's studies on a cluster, each into a results folder under `folder`."""

    folder: Path
    quick: bool
    cluster: Cluster

    def study_folder(self, label: str) -> Path:
        return self.folder / "studies" / label

    def run(self, name: str, label: str = "", changes: Mapping[str, Any] | None = None) -> Cube:
        """Run a built-in study, with any changes, and return its summary. `label` names its folder."""
        study = Study.load(name, changes)
        if self.quick and study._spec.family.chunk <= _SLOW_CHUNK:
            study = study.replace(replications=round(study.replications * _QUICK_SHARE))
        notify(f"{self.folder.name}: {label or name}")
        return run_on(self.cluster, study, str(self.study_folder(label or name)), quiet=True)


def simulated(cube: Cube, name: str, scale: float = 100) -> Value:
    """Return a rate of one cell, method and level, by default in per cent, with our error and the paper's."""
    error = scale * cube[f"{name}_se"].item()
    return Value(scale * cube[name].item(), error, error * math.sqrt(cube.attrs["replications"] / PAPER_REPLICATIONS))
