"""Fits a curved model to real data, which have one column for each sample."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from covercube.datafiles.source import DataSource
from covercube.distributions.statistics import SampleLaw
from covercube.errors import InputError
from covercube.families.base import Cell, Observation, Options, plausible_values, require_settings
from covercube.families.curved.curve import rough_estimate
from covercube.families.curved.design import CurvedDesign
from covercube.families.curved.model import CurvedModel, SampleFormulas
from covercube.families.curved.samples import CurvedSamples
from covercube.families.curved.tables import statistics_of
from covercube.fitting.status import Status
from covercube.numerics.arrays import Array

# Log likelihoods closer than this may differ by rounding alone.
_HIGHER = 1e-6


def observe(model: CurvedModel, source: DataSource, settings: Mapping[str, float], options: Options) -> Observation:
    """Fit the model to the data, and describe the study that simulates it around the estimate."""
    reason = model.refusal_of_scalar()
    ancillary_names = ["affine", "distance"] if reason else ["affine", "signed_lr"]
    if options.ancillary not in ancillary_names:
        reason = reason or "its ancillary is not a vector"
        raise InputError(f'this model cannot have the ancillary "{options.ancillary}": {reason}. Use "affine".')
    columns, notes = source.ragged(list(model.samples))
    values = {**settings, "n": float(sum(map(len, columns.values())))}
    for name, sample in model.samples.items():
        if sample.size.name:
            values[sample.size.name] = len(columns[name])
    require_settings({name: model.symbols[name] for name in model.constants}, values)
    laws = {name: _law(name, sample, columns[name], values, model.interest) for name, sample in model.samples.items()}
    statistics = statistics_of(laws, columns)
    drawn = {"statistics": statistics} | {f"data of {name}": column[None] for name, column in columns.items()}

    def fitted(guess: float, ancillary: str) -> CurvedSamples:
        design = CurvedDesign(model, laws, Cell(guess, values), replace(options, ancillary=ancillary), statistics[0])
        return design.fit(drawn, range(1))

    rough = rough_estimate(model.functions(laws, values, signed=False), model.branches, statistics[0])
    guess = _first_estimate(lambda start: fitted(start, "affine"), rough)
    fits = {name: fitted(guess, name) for name in ancillary_names}
    samples = fits[options.ancillary]
    ancillaries = {name: float(fit.ancillary[0]) for name, fit in fits.items() if model.dimension > 1}
    curve = samples.design.curve
    error = float(samples.expected_error[0])
    piece = curve.piece(samples.estimate)[0]
    tables = {name: {**table, "size": len(columns[name])} for name, table in model.table["samples"].items()}
    baseline = {
        "model": {**model.table, "samples": tables},
        "settings": {name: values[name] for name in model.constants if name != "n"},
        "grid": {
            "theta": plausible_values(guess, error, curve.lower_ends[piece], curve.upper_ends[piece]),
            "n": [values["n"]],
        },
    }
    return Observation(
        samples, model.interest, ancillaries, lambda needs: baseline, {"theta": guess}, notes=notes, responses=columns
    )


def _first_estimate(fit: Callable[[float], CurvedSamples], rough: float) -> float:
    """Return a first estimate, around which the curve can be tabulated accurately.

    The model is fitted with the curve tabulated around 0 and around `rough`, and the higher regular maximum counts.
    """
    fits, errors = [], []
    for start in (0.0, rough):
        try:
            fits.append(fit(start))
        except InputError as error:
            errors.append(error)
    if not fits:
        raise errors[0]
    best, other = fits[0], fits[-1]
    if other.status[0] == Status.OK and not other.loglik[0] <= best.loglik[0] + _HIGHER:
        best = other
    return float(np.nan_to_num(best.estimate[0], posinf=0, neginf=0))


def _law(name: str, sample: SampleFormulas, data: Array, values: Mapping[str, float], interest: str) -> SampleLaw:
    """Check one column of data, and return its sample's law."""
    if not sample.law.has_location and data.min() <= 0:
        raise InputError(f'column "{name}" has the value {data.min():g}, but its distribution is positive. Correct it.')
    # A free parameter's value is needed only as the centre of normal data.
    first, second = (
        float(data.mean() if free else formula.evaluate(values))
        for formula, free in zip(sample.parameters, sample.free, strict=True)
    )
    # Any law allows the value 1 for a free parameter.
    if invalid := sample.invalid_parameter(1.0 if sample.free.first else first, 1.0 if sample.free.second else second):
        _, value, _ = invalid
        raise InputError(f"[model.samples] {name} has a parameter of {value:g}, which is invalid. Check [settings].")
    if all(sample.free) and np.ptp(data) == 0:
        raise InputError(f'column "{name}" is constant, but both its parameters depend on {interest}. It must vary.')
    return sample.law(first, second, len(data), sample.free)
