"""What each paper's module works with: its studies, and a place for its numbers and figures."""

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
    """Our side of one table or figure. The numbers have the labels of the printed ones."""

    numbers: Mapping[str, Value] = field(default_factory=dict)
    draw: Callable[[], Any] | None = None


@dataclass(frozen=True)
class Bench:
    folder: Path
    quick: bool
    cluster: Cluster

    def place(self, label: str) -> Path:
        return self.folder / "studies" / label

    def run(self, name: str, label: str = "", changes: Mapping[str, Any] | None = None) -> Cube:
        """A built-in study, with any changes, in a results folder of its own."""
        study = Study.load(name, changes)
        if self.quick and study._spec.family.chunk <= _SLOW_CHUNK:
            study = study.replace(replications=round(study.replications * _QUICK_SHARE))
        notify(f"{self.folder.name}: {label or name}")
        return run_on(self.cluster, study, str(self.place(label or name)), quiet=True)


def simulated(cube: Cube, name: str, scale: float = 100) -> Value:
    """A rate of one cell, method and level, by default in per cent."""
    error = scale * cube[f"{name}_se"].item()
    return Value(scale * cube[name].item(), error, error * math.sqrt(cube.attrs["replications"] / PAPER_REPLICATIONS))
