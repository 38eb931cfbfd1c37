"""Has a user's code changed? Compute stored replications again, and compare. This runs on a worker.

Reading code cannot see every global, file and library that it depends on, so the functions themselves are asked.
"""

import math
import time
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import NamedTuple

from covercube.aggregation.tallies import Tally
from covercube.numerics.arrays import Array, Arrays
from covercube.plugins.digests import digests
from covercube.plugins.seeds import other_global_seeds
from covercube.plugins.simulator import CustomDesign
from covercube.plugins.traits import Traits, add_traits
from covercube.results import draws
from covercube.results.cells import TaskContext
from covercube.results.comparison import differ_in_law, differing_rows
from covercube.results.integrity import REFERENCE_COUNT
from covercube.results.stored_cell import StoredCell
from covercube.simulation.block import compute
from covercube.simulation.results import BlockResults
from covercube.study.spec import SIMULATOR, Index
from covercube.study.variables import FIT

# Each stage of a check takes about this long, once one replication has warmed the functions up.
_SECONDS = 1.5
# A cell gives FIRST replications. Where the cells are few it gives a tenth of its own, up to so many in all.
_MOST_REPLICATIONS = 256
# A function that differs from its stored results is asked so often whether it differs from itself.
_REPEATS = 6
# Laws are compared by at most so many replications, and the time is shared among at most so many cells.
_MOST_FOR_LAW = 4096
_CELLS_FOR_LAW = 4


class Change(NamedTuple):
    """`columns` differ from their stored results. The last two are None where they cannot be told."""

    cell: Index
    columns: list[str]
    replication: int | None
    has_other_data: bool | None


@dataclass
class RecheckResult:
    change: Change | None = None
    # The columns that cannot repeat their stored replications in any case, and were compared by their laws.
    unrepeatable: set[str] = field(default_factory=set)
    traits: dict[str, Traits] = field(default_factory=dict)
    # The cells whose samples may not be the stored ones to the bit, though their results are.
    redrawn: list[Index] = field(default_factory=list)


def check_some(
    context: TaskContext, cells: Sequence[Index], columns: Sequence[str], damaged: Collection[Index]
) -> RecheckResult:
    """A few replications of as many of these cells as there is time for."""
    outcome = RecheckResult()
    checks = (_Check(context, StoredCell(context, cell, columns, cell in damaged), outcome) for cell in cells)
    deadline = math.inf
    by_law = []
    for place, check in enumerate(_suspects_first(checks) if SIMULATOR in context.spec.functions else checks):
        check.compare_from_start(range(1))
        deadline = min(deadline, time.monotonic() + _SECONDS)
        count = min(_MOST_REPLICATIONS // context.spec.cell_count, context.stored.count(check.kept.cell) // 10)
        for offsets in _doubling(range(1, max(count, REFERENCE_COUNT)), _share(deadline, len(cells) - place)):
            check.compare_from_start(offsets)
        if check.by_law:
            by_law.append(check)
        if outcome.change or time.monotonic() > deadline:
            break
    deadline = time.monotonic() + _SECONDS
    for place, check in enumerate(by_law):
        if not outcome.change and time.monotonic() < deadline:
            check.compare_laws(_share(deadline, min(len(by_law) - place, _CELLS_FOR_LAW)))
    return outcome


def check_whole(context: TaskContext, cell: Index, columns: Sequence[str]) -> RecheckResult:
    """Check every stored sample of a cell after its simulator has been edited, since the edit may touch only a few.

    The samples' digests settle it if they agree. The folder may have no digests, or another CPU may round the samples
    differently. Every method must then give its stored results on the new samples.
    """
    outcome = RecheckResult()
    kept = StoredCell(context, cell, columns)
    if FIT not in kept.columns:
        return outcome
    check = _Check(context, kept, outcome)
    if kept.data_digest is not None and kept.data_digest == sum(sum(check.digests(rows)) for rows in kept.parts(FIT)):
        return outcome
    is_known_to_differ = kept.data_digest is not None and kept.is_same_environment
    if not (is_known_to_differ or kept.has_other_columns):
        check.compare_all()
        if not (outcome.change or outcome.unrepeatable):
            outcome.redrawn.append(cell)
            return outcome
    outcome.change = Change(cell, [FIT], None, True)
    return outcome


def _share(deadline: float, parts: int) -> float:
    """The end of the first of so many equal parts of the time that is left."""
    return time.monotonic() + (deadline - time.monotonic()) / parts


def _doubling(rows: range, deadline: float) -> Iterator[range]:
    """Parts that double in length, so that the last overruns the deadline by no more than the others took."""
    size = 1
    while rows and time.monotonic() < deadline:
        yield rows[:size]
        rows = rows[size:]
        size *= 2


def _suspects_first(checks: Iterator["_Check"]) -> Iterator["_Check"]:
    """A simulator is quick beside the methods, so many more cells can be asked for their first sample."""
    deadline = time.monotonic() + _SECONDS / 2
    cleared = []
    for check in checks:
        if check.has_other_first_sample():
            yield check
        else:
            cleared.append(check)
        if time.monotonic() > deadline:
            break
    yield from cleared
    yield from checks


class _Check:
    """Compares one cell, and enters what it finds in `outcome`."""

    def __init__(self, context: TaskContext, kept: StoredCell, outcome: RecheckResult) -> None:
        self.kept = kept
        self._context = context
        self._outcome = outcome
        self._has_other_draws = bool(draws.differing(context.stored.check_draws))
        # The columns that cannot be compared replication by replication.
        self.by_law = {name for name in kept.columns if self._has_other_draws or not kept.has_replications(name)}

    def digests(self, rows: range) -> list[int]:
        design = self._context.design(self.kept.cell)
        assert isinstance(design, CustomDesign)
        return digests(design.data(rows))

    def has_other_first_sample(self) -> bool:
        if FIT not in self.kept.columns:
            return False
        start = self.kept.start(FIT)
        return bool(self.kept.has_other_data(start, self.digests(range(start, start + 1))))

    def compare_from_start(self, offsets: range) -> None:
        starts = {name: self.kept.start(name) for name in self.kept.columns}
        for start in set(starts.values()):
            rows = range(start + offsets.start, start + offsets.stop)
            self.compare(rows, [name for name in starts if starts[name] == start])

    def compare_all(self) -> None:
        if self._context.stored.keeps_replications and not self._has_other_draws:
            for rows in self.kept.parts(FIT):
                self.compare(rows, self.kept.columns)
        else:
            for column in self.kept.columns:
                self._compare_law(column, self.kept.parts(column))

    def compare(self, rows: range, columns: Sequence[str]) -> None:
        if self._outcome.change:
            return
        stored = {
            name: found for name in columns if name not in self.by_law and (found := self.kept.results(name, rows))
        }
        if not stored:
            return
        rows = rows[: min(one.shape[-1] for arrays in stored.values() for one in arrays.values())]
        fresh = self._computed(rows, stored)
        differing = self._differing(fresh, stored)
        if FIT in differing and SIMULATOR not in self._context.spec.functions and _fits_otherwise(fresh, stored):
            # That is none of the user's doing.
            self._has_other_draws = True
            self.by_law = set(self.kept.columns)
            return
        has_other_data = self.kept.has_other_data(rows.start, fresh.data_digests)
        if has_other_data and self.kept.columns == [FIT]:
            # No method is left to say that the difference does not matter.
            differing.setdefault(FIT, [0])
        self.by_law |= self._unrepeatable(rows, fresh, differing)
        if changed := [name for name in differing if name not in self.by_law]:
            replication = rows[min(differing[name][0] for name in changed)]
            self._outcome.change = Change(self.kept.cell, changed, replication, has_other_data)

    def compare_laws(self, deadline: float) -> None:
        columns = [name for name in self.kept.columns if name in self.by_law]
        for place, column in enumerate(columns):
            ends = _share(deadline, len(columns) - place)
            parts = self.kept.parts(column, _MOST_FOR_LAW)
            self._compare_law(column, (part for rows in parts for part in _doubling(rows, ends)))

    def _compare_law(self, column: str, parts: Iterable[range]) -> None:
        stored = self.kept.tallies([column], _MOST_FOR_LAW).get(column)
        fresh: dict[str, Tally] = {}
        for rows in parts if stored and not self._outcome.change else ():
            if not fresh:
                self._unrepeatable(rows[:REFERENCE_COUNT], self._computed(rows[:REFERENCE_COUNT], [column]), [column])
            chunk = self._context.chunk(self.kept.cell, self._computed(rows, [column]).columns)
            chunk.add_to(fresh, self._context.stored.rules)
        are_same_draws = not (self._has_other_draws or column in self._outcome.unrepeatable)
        if stored and fresh and differ_in_law(fresh[column], stored, are_same_draws, self.kept.is_same_environment):
            self._outcome.change = Change(self.kept.cell, [column], None, None)

    def _computed(self, rows: range, columns: Collection[str]) -> BlockResults:
        self._context.mark_cell(self.kept.cell)
        methods = [name for name in columns if name != FIT]
        results = compute(self._context.spec, self._context.design(self.kept.cell), rows, methods)
        add_traits(self._outcome.traits, results.traits)
        return results

    def _differing(self, fresh: BlockResults, stored: dict[str, Arrays]) -> dict[str, Array | list[int]]:
        """By column, the places of the replications that differ, if there are any."""
        is_same = self.kept.is_same_environment
        found = {name: differing_rows(fresh.columns[name], arrays, is_same) for name, arrays in stored.items()}
        return {name: places for name, places in found.items() if len(places)}

    def _unrepeatable(self, rows: range, fresh: BlockResults, columns: Collection[str]) -> set[str]:
        """The columns that differ from themselves, or that draw from generators which their stored run did not seed."""
        found: set[str] = set()
        deadline = time.monotonic() + _SECONDS / 2
        for _ in range(_REPEATS if columns else 0):
            with nullcontext() if all(map(self.kept.was_seeded, columns)) else other_global_seeds():
                again = self._computed(rows, columns)
            found |= self._differing(again, {name: fresh.columns[name] for name in columns}).keys()
            if again.data_digests != fresh.data_digests:
                found |= set(columns)
            if found == set(columns) or time.monotonic() > deadline:
                break
        self._outcome.unrepeatable |= found
        return found


def _fits_otherwise(fresh: BlockResults, stored: dict[str, Arrays]) -> bool:
    """Whether a built-in family gives other estimates than it did."""
    return bool(len(differing_rows(fresh.columns[FIT], {"estimate": stored[FIT]["estimate"]}, False)))
