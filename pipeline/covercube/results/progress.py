"""How far a folder's study is."""

from dataclasses import dataclass

from covercube.results.ledger import Ledger
from covercube.results.stored import Stored
from covercube_storage.lock import current_holder


@dataclass(frozen=True)
class Progress:
    """How far a study is. `done` counts the replications that every method has finished."""

    title: str
    done: int
    total: int
    cells_done: int
    cells: int
    complete: bool
    running: str | None

    def __str__(self) -> str:
        if self.running:
            state = f"running, by {self.running}"
        elif self.complete:
            state = "complete"
        else:
            state = "stopped; run the study again to go on"
        return (
            f"{self.title}\n{self.done:,} of {self.total:,} replications done "
            f"({self.done * 1000 // self.total / 10:g}%), "
            f"{self.cells_done:,} of {self.cells:,} cells: {state}"
        )


def progress(stored: Stored) -> Progress:
    spec = stored.spec
    ledger = Ledger(stored)
    lacking = []
    for cell in spec.indices():
        count = reached = 0
        for start, stop in sorted((work.start, work.stop) for work in ledger.missing(cell)):
            count = count + max(stop - max(start, reached), 0)
            reached = max(reached, stop)
        lacking.append(count)
    total = sum(map(stored.count, spec.indices()))
    holder = current_holder(stored.folder.place)
    complete = stored.inventory is not None and not any(lacking)
    return Progress(
        spec.title,
        total - sum(lacking),
        total,
        lacking.count(0),
        spec.cell_count,
        complete,
        str(holder) if holder else None,
    )
