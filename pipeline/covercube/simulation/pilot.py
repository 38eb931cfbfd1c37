"""Small trial runs before any folder is made: they find bad input and choose the bins."""

import math
from dataclasses import replace

import numpy as np

from covercube.errors import InputError, notify
from covercube.numerics.arrays import Array
from covercube.plugins.randomness import randomness_warnings
from covercube.plugins.simulator import CustomDesign
from covercube.simulation.block import ancillary, compute
from covercube.simulation.results import BlockResults
from covercube.study.spec import Index, Spec
from covercube.study.variables import FIT

_CHECKED_CELLS = 64
SAMPLED_CELLS = 12
DEFAULT_BINS = 20
_MOST_DOUBTS = 3


@np.errstate(all="ignore")
def run_pilot(spec: Spec, is_silent: bool = False) -> list[str]:
    """Set up cells from all over the grid, and say what looks wrong in them.

    One replication compiles the kernels once for all local workers.
    """
    if not can_simulate(spec):
        return []
    doubts = []
    notices = []
    simulators = []
    for index in spec.spread_cells(_CHECKED_CELLS):
        design = spec.design(index)
        if isinstance(design, CustomDesign):
            simulators.append(design)
        for method in spec.built_in_methods:
            if reason := design.refusal(method.need):
                raise InputError(
                    f'methods has "{method.name}", which this design cannot have: {reason}. Choose another method.'
                )
        notices += spec.family_at(index).doubts(design.cell) + _idle_levels(spec, index)
        doubts += design.doubts()
        if any(method.robustness for method in spec.built_in_methods):
            doubts += design.simulate(range(1), "pilot").robust_doubts()
    doubts += randomness_warnings(simulators)
    # A method without a truth must be a test.
    tests = [
        name
        for name in spec.own_methods
        if spec.functions[name].is_loaded and math.isnan(spec.true_value(design.cell, name))
    ]
    methods = [name for name, method in spec.built_in.items() if not method.resamples] + tests
    functions = {key: one for key, one in spec.functions.items() if key.startswith("[model]") or key in tests}
    compute(replace(spec, methods=methods, functions=functions), design, range(1), methods)
    doubts = list(dict.fromkeys(doubts))[:_MOST_DOUBTS]
    for doubt in () if is_silent else (*dict.fromkeys(notices), *doubts):
        notify(doubt)
    return doubts


def _idle_levels(spec: Spec, index: Index) -> list[str]:
    """Text, truth values and vectors that neither a built-in family nor, by its name, a user's function uses."""
    family = spec.family_at(index)
    scenarios = spec.scenarios.values()
    tables = repr([spec.simulate_from, *(one.get("simulate_from") for one in scenarios)])
    covariates = {*spec.covariates, *(name for one in scenarios for name in one.get("covariates", {}))}
    names = [name for name, value in spec.cell(index).settings.items() if type(value) not in (int, float)]
    idle = [name for name in names if not (family.takes(name) or name in covariates or repr(name) in tables)]
    return [
        f'No formula uses "{name}", so it changes only the random numbers, unless a function of yours reads it.'
        for name in idle
        if not any(function.may_read_setting(name) for function in spec.functions.values())
    ]


def can_simulate(spec: Spec) -> bool:
    return all(function.is_loaded for key, function in spec.functions.items() if key.startswith("[model]"))


@np.errstate(all="ignore")
def pilot_ancillaries(spec: Spec, count: int) -> Array:
    """About `count` ancillaries from across the grid, from a random stream of their own."""
    cells = spec.spread_cells(SAMPLED_CELLS)
    results = BlockResults({})
    size = -(-count // len(cells))
    parts = [
        ancillary(spec, spec.design(index).simulate(range(size), "pilot"), slice(None), results) for index in cells
    ]
    values = np.concatenate(parts)
    errors = [entry["message"] for entry in results.notes[FIT].entries.values()] if FIT in results.notes else []
    if errors and np.isnan(values).all():
        raise InputError(f"the ancillary failed on every trial sample ({errors[0]}). Mend it.")
    return np.asarray(values[np.isfinite(values)])


def with_default_edges(spec: Spec) -> Spec:
    """The study with about twenty round edges, unless it has edges or given values."""
    if spec.edges is not None or spec.given is not None:
        return spec
    return replace(spec, edges=round_edges(pilot_ancillaries(spec, min(spec.family.chunk // 2, 6000))))


def round_edges(values: Array) -> list[float]:
    """For the bulk of these values."""
    values = values[np.isfinite(values)]
    if not len(values) or np.ptp(np.quantile(values, [0.002, 0.998])) <= 1e-7 * np.abs(values).mean():
        return []
    low, first, third, high = np.quantile(values, [0.002, 0.25, 0.75, 0.998])
    if third - first > 1e-7 * (high - low):
        # A long tail must not leave the bulk in one bin.
        low, high = max(low, first - 2.5 * (third - first)), min(high, third + 2.5 * (third - first))
    power = math.floor(math.log10((high - low) / DEFAULT_BINS))
    step = min(
        (unit * 10.0**power for unit in (1, 2, 2.5, 5, 10)),
        key=lambda step: abs(math.log((high - low) / step / DEFAULT_BINS)),
    )
    multiples = range(math.floor(low / step) + 1, math.floor(high / step) + 1)
    return [round(multiple * step, 1 - power) + 0.0 for multiple in multiples]
