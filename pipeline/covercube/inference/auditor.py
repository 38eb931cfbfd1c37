"""Which interval can be trusted on these data? Simulate every world that they leave open, until that is decided."""

import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from covercube.aggregation.pooling import bin_counts, overall_counts
from covercube.aggregation.verdicts import UNDECIDED, Counts
from covercube.errors import InputError
from covercube.families.base import Observation
from covercube.families.diagnostics.worlds import World
from covercube.families.needs import Ancillary
from covercube.inference.advice import Adviser, assumptions
from covercube.inference.audit import Audit
from covercube.inference.infer import judge
from covercube.inference.nuisance import nuisance_world_keys, nuisance_worlds
from covercube.inference.plans import StudyPlan
from covercube.inference.question import Question
from covercube.inference.replica import replicate
from covercube.inference.verdicts import MODEL, Coverage, Rate, coverage_of, unproven
from covercube.methods.base import Method
from covercube.methods.titles import titles_of
from covercube.results.nested_folders import WORLDS
from covercube.study.study import Study

# The model's samples that have the whole ancillary of the data.
_LIKE = "like"
_SLOW_REPLICATIONS = 2000
# A study with an open verdict grows by this factor, at most so many times, and not beyond so many simulated rows.
_GROWTH = 4
_MOST_GROWTHS = 2
_MOST_ROWS = 4e9
# The audit says so if r stands in for a method in this share of the samples.
_OFTEN = 0.2


@dataclass
class _WorldRun:
    """One world's study, its folder, and its summary once it has run."""

    plan: StudyPlan
    folder: str
    cube: Any = None

    @property
    def replications(self) -> int:
        return int(self.cube.attrs["replications"])

    def selected(self, level: float) -> Any:
        """Return the part of the summary that this audit asked for. The folder may hold more."""
        return self.cube.sel({**self.plan.study.grid, "level": level})

    def grow(self) -> bool:
        """Ask for more replications. Return False if that would be too many."""
        spec = self.plan.spec
        wanted = _GROWTH * spec.replications
        if wanted * spec.cell_count * spec.grid["n"][0] > _MOST_ROWS:
            return False
        self.plan = self.plan.changed(replications=wanted)
        return True


class Auditor:
    """With `replications`, each study has just so many."""

    def __init__(
        self,
        question: Question,
        observation: Observation,
        methods: Sequence[Any] | None,
        level: float,
        replications: int | None,
    ) -> None:
        choice = question.methods(observation, methods, for_audit=True)
        options = observation.samples.design.options
        built_in = choice.methods.built_in
        self.inference = judge(question, observation, choice, None, level)
        # The sets are those of the data as they stand, and so are their integrals.
        as_given = observation
        self._numbered = question.source.with_numbering
        if not choice.methods.own:
            # With the rows in one order, and random numbers that follow from no name, no verdict depends on how the
            # data were sorted or named. But a user's own method may rely on the order that the rows have.
            question = question.in_standard_order()
            observation = question.observe(observation.interest, options.seed, options.ancillary)
        self._may_grow = replications is None
        self._has_chosen_methods = bool(methods)
        self._shared: dict[str, Any] = {
            "methods": methods or choice.methods.names,
            "levels": [level],
            "seed": options.seed,
            "draws_by_theta": True,
            "replications": 1 if replications is None else replications,
        }
        keys = observation.replica([Ancillary(options.ancillary), *(method.need for method in built_in.values())])
        self.replica = replicate(observation, keys, self._shared)
        with np.errstate(all="ignore"):
            self._diagnosis = observation.diagnose()
        self._adviser = Adviser(self.inference, self._diagnosis, built_in)
        self._plans = {MODEL: self._sized(self.replica.plan, self.replica.is_conditional)}
        # Where the whole ancillary can be held fixed, a method's coverage given it is integrated or else simulated.
        self._integrals: dict[str, Counts] = {}
        self._simulated_like: list[str] = []
        if self.replica.is_exact:
            self._condition_exactly(observation, built_in, as_given)
        for world in self._diagnosis.worlds:
            assert observation.world_keys is not None
            self._plans[world.name] = self._sized(self._plan(world, observation.world_keys(world)))
        # The worlds of each nuisance parameter that is varied.
        self._varied: dict[str, list[World]] = {}
        for name, worlds in nuisance_worlds(question, observation, bool(choice.methods.own)).items():
            for world in worlds:
                plan = self._plan(world, nuisance_world_keys(observation, keys, world))
                if _can_be_simulated(plan):
                    self._plans[world.name] = self._sized(plan)
                    self._varied.setdefault(name, []).append(world)
        self._fixed = [name for name in observation.nuisance if name not in (*self._varied, *observation.inert)]
        # The default folder's name follows from every world, as some details of the data enter only one of them.
        names = [f"{world} {plan.study.name}" for world, plan in self._plans.items()]
        self.name = f"audit-{hashlib.sha256(repr(names).encode()).hexdigest()[:8]}"

    def _condition_exactly(
        self, observation: Observation, built_in: Mapping[str, Method], as_given: Observation
    ) -> None:
        """Where the residuals speak against the model, a robust method is not judged given them under that model."""
        is_doubted = bool(self._diagnosis.worlds or self._diagnosis.calls_for)
        for name, result in self.inference.methods.items():
            method = built_in.get(name)
            if method and method.robustness and is_doubted:
                continue
            if method and not method.resamples and result.set is not None and as_given.conditional_coverage:
                value, worth = as_given.conditional_coverage(list(result.set))
                total = np.array([worth])
                self._integrals[name] = Counts(total, total, value * total, int(worth))
            else:
                self._simulated_like.append(name)
        # The exact interval is slow to simulate, and its coverage under the model is known.
        if not self._has_chosen_methods and (slow := [name for name in self._integrals if built_in[name].integrates]):
            quick = [name for name in self.inference.methods if name not in slow]
            self._plans[MODEL] = self._sized(self.replica.plan.changed(methods=quick))
        if self._simulated_like:
            ancillary = {"name": self.replica.plan.spec.ancillary, "like": observation.responses}
            self._plans[_LIKE] = self._sized(self.replica.plan.changed(ancillary=ancillary), is_conditional=True)

    def _sized(self, plan: StudyPlan, is_conditional: bool = False) -> StudyPlan:
        """Give a study the replications with which it starts, unless the user has fixed them."""
        if not self._may_grow:
            return plan
        spec = plan.spec
        has_tables = spec.given is not None
        if any(method.refits or (method.integrates and not has_tables) for method in spec.built_in_methods):
            return plan.changed(replications=_SLOW_REPLICATIONS)
        return plan.changed(replications=3 * spec.family.chunk // 2 if is_conditional else spec.family.chunk)

    def _plan(self, world: World, keys: Mapping[str, Any]) -> StudyPlan:
        """Plan the study of a further world, in which all samples count."""
        title = f"Audit of {self.inference.interest}, with {world.description}"
        return StudyPlan({**keys, **self._shared, "title": title, "ancillary": {"edges": []}})

    def audit(self, folder: str, run: Callable[[Mapping[str, Study]], Mapping[str, Any]]) -> Audit:
        """`run` brings each folder up to its study, and returns their summaries."""
        trials = {
            name: _WorldRun(plan, folder if name == MODEL else f"{folder.rstrip('/')}/{WORLDS}/{name}")
            for name, plan in self._plans.items()
        }
        waiting = list(trials.values())
        for growths in range(_MOST_GROWTHS + 1):
            cubes = run({trial.folder: trial.plan.study for trial in waiting})
            for trial in waiting:
                trial.cube = cubes[trial.folder]
            coverage = self._coverage(trials)
            open_worlds = dict.fromkeys(
                self._trial_of(method, world)
                for method in self._adviser.contenders(coverage)
                for world, verdict in coverage[method].verdicts.items()
                if verdict == UNDECIDED and not (world == MODEL and method in self._integrals)
            )
            if not self._may_grow or growths == _MOST_GROWTHS or self._diagnosis.unsimulated:
                break
            waiting = [trials[name] for name in open_worlds if trials[name].grow()]
            if not waiting:
                break
        if self._diagnosis.unsimulated:
            coverage = {method: unproven(one) for method, one in coverage.items()}
        worlds = [*self._diagnosis.worlds, *(world for own in self._varied.values() for world in own)]
        return Audit(
            self.inference,
            coverage,
            self._adviser.best(coverage),
            self._adviser.advice(coverage, self.replica, worlds),
            assumptions(self.replica, self._varied, self._fixed, self._diagnosis, self._unconditional())
            + self._uncounted(trials[MODEL])
            + self._stand_ins(trials[MODEL]),
            folder,
            trials[MODEL].cube,
            list(map(self._numbered, self._diagnosis.warnings)),
            {world.name: trials[world.name].folder for world in worlds},
            [world.name for world in self._diagnosis.worlds],
            self.replica.likeness,
        )

    def _trial_of(self, method: str, world: str) -> str:
        return _LIKE if world == MODEL and method in self._simulated_like else world

    def _unconditional(self) -> list[str]:
        """The methods that are judged over all samples, though others are judged exactly."""
        return [name for name in self.inference.methods if name not in (*self._integrals, *self._simulated_like)]

    def _coverage(self, trials: Mapping[str, _WorldRun]) -> dict[str, Coverage]:
        level = self.inference.level
        cubes = {name: trial.selected(level) for name, trial in trials.items()}
        pooling = {MODEL: self.replica.counts, _LIKE: bin_counts}
        counts = {name: pooling.get(name, overall_counts)(cube) for name, cube in cubes.items()}
        at_estimate = cubes[MODEL].sel(self.replica.centre)
        departures = [world.name for world in self._diagnosis.worlds]
        coverage = {}
        for method in self.inference.methods:
            sources = {world: self._trial_of(method, world) for world in trials if world != _LIKE}
            top = sources.pop(MODEL)
            if method in self._integrals:
                model = self._integrals[method]
                central = model
            else:
                model = _counts(counts[top], method, trials[top].replications)
                central = _counts(counts[top].sel(self.replica.centre), method, trials[top].replications)
            others = {
                world: _counts(counts[name], method, trials[name].replications) for world, name in sources.items()
            }
            is_conditional = (
                method not in self._unconditional() if self.replica.is_exact else self.replica.is_conditional
            )
            worlds = {MODEL: model, **others}
            found = coverage_of(
                worlds, central, _overall(at_estimate, method), level, departures, method in self._integrals
            )
            coverage[method] = replace(found, is_conditional=is_conditional)
        return coverage

    def _stand_ins(self, top: _WorldRun) -> str:
        """A sentence on the adjusted methods whose simulated coverage is largely that of r."""
        cell = top.cube.sel(self.replica.centre)
        rates = cell.get("marginal_fallback_rate", cell.fallback_rate)
        built_in = self._adviser.built_in
        shares = {name: float(rates.sel(ci_method=name).max()) for name in top.plan.study.methods if name in built_in}
        often = [name for name, share in shares.items() if built_in[name].falls_back and share >= _OFTEN]
        if not often:
            return ""
        return (
            f" In {100 * max(shares[name] for name in often):.3g}% of the samples at the estimate r stood in for "
            f"{titles_of(often)}, as a maximum lay at an edge or the adjustment was undefined. To that extent "
            "their coverage is that of r, and says nothing of the adjusted set."
        )

    def _uncounted(self, top: _WorldRun) -> str:
        if not self.replica.plan.spec.edges:
            return ""
        share = float(top.cube.unbinned_count.sel(self.replica.centre)) / top.replications
        if not share:
            return ""
        return (
            f" Unlike yours, {100 * share:.3g}% of the samples at the estimate have no regular maximum, and so no "
            "ancillary. They are not counted there; `covercube show` has their coverage."
        )


def _can_be_simulated(plan: StudyPlan) -> bool:
    """Try the first cell. Far from the estimate, a parameter may leave others unidentified or a law without meaning."""
    try:
        spec = plan.spec
        with np.errstate(all="ignore"):
            spec.design(next(spec.indices()))
    except InputError:
        return False
    return True


def _overall(cell: Any, method: str) -> Rate:
    """The coverage over all samples, where those were simulated."""
    if "marginal_coverage" not in cell or method not in cell.ci_method:
        return Rate(math.nan, math.nan)
    own = cell.sel(ci_method=method)
    return Rate(float(own.marginal_coverage), float(own.marginal_coverage_se))


def _counts(dataset: Any, method: str, replications: int) -> Counts:
    own = dataset.sel(ci_method=method)
    samples, answered, covered = (
        own[name].broadcast_like(own.covered).values.ravel() for name in ("samples", "answered", "covered")
    )
    return Counts(samples, answered, covered, replications)
