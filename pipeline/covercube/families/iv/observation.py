"""Reduce real data to A and S. With the controls partialled out, it is the model without any on n - c rows."""

import numpy as np

from covercube.datafiles.table import Table
from covercube.errors import InputError
from covercube.families.base import Cell, Observation, Options, plausible_values
from covercube.families.collinearity import dependence
from covercube.families.iv.design import InstrumentDesign
from covercube.families.iv.family import ModelTable, require_enough
from covercube.methods.overidentification import OVERIDENTIFICATION


def observe(model: ModelTable, table: Table, interest: str, options: Options) -> Observation:
    if not model.endogenous:
        raise InputError(
            '[model] lacks the key "endogenous". For real data, name the response, endogenous and instruments.'
        )
    names = [model.response, interest, *(name for name in model.endogenous if name != interest)]
    listed = [*model.controls, *model.instruments, *model.endogenous, model.response]
    if repeated := [name for name in listed if listed.count(name) > 1]:
        raise InputError(f'[model] names the column "{repeated[0]}" twice, which is collinear. List each column once.')
    columns, notes = table.complete(listed)
    rows, k, regressors = len(columns[interest]), len(model.instruments), len(model.endogenous)
    constant = np.ones((rows, int(model.intercept)))
    controls = constant.shape[1] + len(model.controls)
    require_enough(rows, k, regressors, controls)
    if cause := dependence(columns, constant):
        raise InputError(f"{cause}. Remove it from the model.")

    ordered = [columns[name] for name in (*model.controls, *model.instruments, *names)]
    triangle = np.asarray(np.linalg.qr(np.column_stack([constant, *ordered]), mode="r"))[:, controls + k :]
    inside, outside, n = triangle[controls : controls + k], triangle[controls + k :], rows - controls
    explained, residual = inside.T @ inside, outside.T @ outside / (n - k)
    drawn = {"explained": explained[None], "residual": residual[None]}
    drawn |= {f"data of {name}": column[None] for name, column in columns.items()}
    cell = Cell(0.0, {"n": n, "k": k, "m": regressors + 1})
    samples = InstrumentDesign(cell, options, names, model.joint).fit(drawn, range(1))

    first_stage = explained.diagonal()[1:] / (k * residual.diagonal()[1:])
    diagnostics = {
        "n": float(rows),
        "tsls": float(samples.wald("tsls")[0][0]),
        "first_stage_f": float(first_stage[0]),
    }
    if k > regressors:
        diagnostics["overidentification_f"] = float(samples.roots[0, 0] / (k - regressors))
        diagnostics["overidentification_p"] = float(OVERIDENTIFICATION.answer(samples.test(0.0)).p_value[0])
    estimate, error = (float(part[0]) for part in samples.wald("observed"))
    # kF - k estimates the concentration; pi1 scales the fitted one down and up by 1.5 of its errors.
    centre = max(k * first_stage[0] - k, 0)
    concentrations = np.maximum(centre + np.array([-1.5, 0, 1.5]) * np.sqrt(2 * k + 4 * centre), 0)
    form = {
        "covariance": residual.tolist(),
        "concentration": (explained[1:, 1:] / n).tolist(),
        "coefficients": [float(samples.estimates[name][0]) for name in names[2:]],
    }
    replica = {
        "model": {"family": "iv", "joint": model.joint, "reduced_form": form},
        "settings": {"k": k},
        "grid": {
            "theta": plausible_values(estimate, error, -np.inf, np.inf),
            "n": [n],
            "pi1": np.unique(np.sqrt(concentrations / (k * first_stage[0])).round(3)).tolist(),
        },
    }
    notes += ("Every method here assumes independent, homoskedastic errors.",)
    return Observation(
        samples, interest, {"overidentification": float(samples.ancillary[0])}, replica, diagnostics, notes
    )
