"""Reduce real data to A and S. With the controls partialled out, it is the model without any on n - c rows."""

from typing import Any

import numpy as np
import scipy.linalg

from covercube.datafiles.source import DataSource
from covercube.errors import InputError
from covercube.families.base import Cell, Observation, Options, plausible_values
from covercube.families.collinearity import dependence
from covercube.families.iv.model import ModelTable, require_enough
from covercube.families.iv.samples import InstrumentSamples, InstrumentSetting, rounding_error
from covercube.families.iv.terms import read_variables
from covercube.methods.overidentification import OVERIDENTIFICATION
from covercube.numerics.arrays import Array

# Staiger and Stock's (1997) rule of thumb.
_WEAK_F = 10
# A relative rounding error past this is refused.
_NO_DIGITS = 0.01
# An audit tries concentrations this many standard errors below and above the estimated one.
_STRENGTHS = np.array([-1.5, 0, 1.5])
# With several regressors, pi1 scales all directions at once. A concentration of 0 would erase the strong ones.
_LEAST_JOINT_CONCENTRATION = 0.1


def observe(model: ModelTable, source: DataSource, interest: str, options: Options) -> Observation:
    if not model.endogenous:
        raise InputError(
            '[model] lacks the key "endogenous". For real data, name the response, endogenous and instruments.'
        )
    names = [model.response, interest, *(name for name in model.endogenous if name != interest)]
    if repeated := [name for name in model.endogenous if [*model.endogenous, model.response].count(name) > 1]:
        raise InputError(f'[model] names the column "{repeated[0]}" twice, which is collinear. List each column once.')
    data = read_variables(model, source)
    n = len(data.outcomes[model.response])
    k = len(data.instruments)
    regressors = len(model.endogenous)
    constant = np.ones((n, int(data.has_intercept)))
    built = constant.shape[1] + len(data.controls)
    controls = built + data.absorbed
    require_enough(n, k, regressors, controls)
    if cause := dependence(data.controls | data.instruments | data.outcomes, data.rounding, data.has_intercept):
        raise InputError(f"{cause}. Remove it from the model.")

    outcomes = [data.outcomes[name] for name in names]
    ordered = np.column_stack([*data.controls.values(), *data.instruments.values(), *outcomes])
    if data.has_intercept:
        # The intercept absorbs the means, and without them a distant origin costs no digits.
        ordered -= ordered.mean(axis=0)
    triangle = np.asarray(np.linalg.qr(np.column_stack([constant, ordered]), mode="r"))[:, built + k :]
    inside, outside = triangle[built : built + k], triangle[built + k :]
    drawn = {"explained": (inside.T @ inside)[None], "residual": (outside.T @ outside / (n - controls - k))[None]}
    if rounding_error(drawn["explained"], drawn["residual"]) > _NO_DIGITS:
        raise InputError(
            "the response and the regressors follow from each other, or from the instruments, to 7 digits or more, "
            "which leaves the tests no precision. Check that the response is not computed from the regressors."
        )
    drawn |= {f"data of {name}": column[None] for name, column in data.given.items()}

    def fitted(value: float) -> InstrumentSamples:
        cell = Cell(value, {"n": n, "k": k, "m": regressors + 1})
        return InstrumentSetting(cell, options, names, model.joint, controls=controls).fit(drawn, range(1))

    # Strength is measured at the cell's value, and an audit's central cell has the estimate.
    samples = fitted(float(fitted(0.0).estimate[0]))
    diagnostics = _diagnostics(samples)
    notes = data.notes
    if regressors > 1 and diagnostics["cragg_donald_f"] < _WEAK_F:
        notes += (
            f"The Cragg-Donald F is {diagnostics['cragg_donald_f']:.3g}, so the instruments are weak for the "
            f"regressors taken together. The first-stage F is of {interest} alone, and cannot show that.",
        )
    notes += ("Every method here assumes independent, homoskedastic errors.",)
    ancillaries = {"overidentification": float(np.sqrt(samples.roots[0, 0]))}
    ancillaries[options.ancillary] = float(samples.ancillary[0])
    replica, centre = _replica(samples)
    return Observation(samples, interest, ancillaries, replica, centre, diagnostics, notes)


def _first_stage(samples: InstrumentSamples) -> tuple[Array, Array]:
    """The increasing roots of |A₂₂ - λS₂₂| = 0, and the D with A₂₂ = D diag(λ) D'."""
    explained = samples.explained[0, 1:, 1:]
    residual = samples.residual[0, 1:, 1:]
    roots, vectors = scipy.linalg.eigh(explained, residual)
    return roots, residual @ vectors


def _diagnostics(samples: InstrumentSamples) -> dict[str, float]:
    k = samples.design.instruments
    diagnostics = {
        "n": float(samples.design.cell.n),
        "tsls": float(samples.wald("tsls")[0][0]),
        "first_stage_f": float(samples.explained[0, 1, 1] / (k * samples.residual[0, 1, 1])),
    }
    if samples.regressors > 1:
        diagnostics["cragg_donald_f"] = float(_first_stage(samples)[0][0] / k)
    if samples.overidentification:
        diagnostics["overidentification_f"] = float(samples.roots[0, 0] / samples.overidentification)
        diagnostics["overidentification_p"] = float(OVERIDENTIFICATION.answer(samples.test(0.0)).p_value[0])
    return diagnostics


def _replica(samples: InstrumentSamples) -> tuple[dict[str, Any], dict[str, float]]:
    """A study around the estimated strength of the weakest direction, and its central cell."""
    roots, directions = _first_stage(samples)
    # The smallest root is about noncentral χ² with these degrees of freedom, and the concentration as noncentrality.
    freedom = samples.overidentification + 1
    concentration = max(roots[0] - freedom, 0)
    least = _LEAST_JOINT_CONCENTRATION if samples.regressors > 1 else 0
    concentrations = np.maximum(concentration + _STRENGTHS * np.sqrt(2 * freedom + 4 * concentration), least)
    weaker, central, stronger = (float(f"{pi1:.3g}") for pi1 in np.sqrt(concentrations / roots[0]))
    # At the central pi1, the other directions are as strong as they were seen to be.
    roots[1:] /= central**2
    matrix = directions * roots @ directions.T / samples.n
    form = {
        "covariance": samples.residual[0].tolist(),
        "concentration": ((matrix + matrix.T) / 2).tolist(),
        "coefficients": [float(samples.estimates[name][0]) for name in samples.design.names[2:]],
    }
    estimate, error = (float(part[0]) for part in samples.wald("observed"))
    replica = {
        "model": {"family": "iv", "joint": samples.design.joint, "reduced_form": form},
        "settings": {"k": samples.design.instruments},
        "grid": {
            "theta": plausible_values(estimate, error, -np.inf, np.inf),
            "n": [samples.n],
            "pi1": [weaker, central, stronger],
        },
    }
    return replica, {"theta": estimate, "n": samples.n, "pi1": central}
