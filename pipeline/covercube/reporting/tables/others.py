"""The tables of the estimate, of paired differences, and of KS distances."""

import math

from covercube.reporting import cubes
from covercube.reporting.cubes import Cube
from covercube.reporting.formats import Column, Table
from covercube.reporting.measures import heading_of, lost_estimates
from covercube.reporting.remarks import FAILURE_MARK, infinite_errors, kinds
from covercube.reporting.tables.rows import TableRows, caption_of


def estimates_table(cube: Cube) -> Table:
    rows = TableRows(cube, list(cube.bias.dims))
    moments = [
        rows.column(key, heading, False)
        for key, heading in (("bias", "bias"), ("empirical_se", "empirical SE"), ("rmse", "RMSE"))
    ]
    robust = [rows.column("median_bias", "median bias", False), rows.column("estimate_iqr", "IQR", False)]
    lost = bool((cube.finite_count < cubes.counts(cube)).any())
    notes = ["Bias, empirical SE and RMSE are over the finite estimates only."] if lost else []
    if not cube.finite_count.any():
        notes.append('The model has no estimate of its own. The table "performance" has those of the methods.')
    if not cube.attrs["estimator_has_moments"]:
        notes.append("This estimator has no moments: its bias, empirical SE and RMSE do not settle. Quote the medians.")
    columns = [
        *rows.labels(),
        *(moments + robust if cube.attrs["estimator_has_moments"] else robust + moments),
    ]
    columns.append(rows.column("finite_count", "finite" if lost else "", exact=True))
    return Table(cube.attrs["title"], caption_of(cube, "Performance of the estimate"), columns, notes)


def performance_table(cube: Cube) -> Table:
    axes = cubes.case_axes(cube)
    rows = TableRows(cube, [*axes, "level", "ci_method"])
    prefix = cubes.overall_prefix(cube)
    columns = rows.labels()
    lost = lost_estimates(cube)
    for key in ("method_bias", "method_empirical_se", "method_model_se", "method_rmse"):
        column = rows.column(key, heading_of(key) if cube[key].notnull().any() else "", rate=False)
        columns.append(rows.marked(column, lost))
    if f"{prefix}mean_length" in cube:
        heading = "mean length" if cube[f"{prefix}mean_length"].notnull().any() else ""
        columns.append(rows.of_answers(prefix, "mean_length", heading, rate=False))
    columns += [rows.of_answers(prefix, "coverage", "coverage"), *rows.rejections(prefix)]
    columns.append(rows.column("method_finite_count", "finite" if (lost > 0).any() else "", exact=True))
    has_failures = bool((cube[f"{prefix}failure_rate"] > 0).any())
    columns.append(rows.column(f"{prefix}failure_rate", "failed" if has_failures else ""))
    caption = caption_of(cube, "Performance of each method, with the coverage of its {level}sets in per cent")
    notes = [*kinds(cube), *infinite_errors(cube)]
    if has_failures or (lost > 0).any():
        notes.append(
            f"{FAILURE_MARK} Some samples are left out. Bias, empirical SE, model SE and RMSE are over the finite "
            "estimates. Coverage and length are over the answers, and failed is the per cent without one."
        )
    return Table(cube.attrs["title"], caption, columns, notes, len(axes) + 1)


def differences_table(cube: Cube) -> Table:
    axes = [axis for axis in cube.coverage_difference.dims if axis not in ("ci_method", "other_method", "level")]
    rows = TableRows(cube, [*axes, "level", "ci_method", "other_method"])
    order = cube.other_method.values.tolist()
    pairs = zip(rows.values("ci_method"), rows.values("other_method"), strict=True)
    kept = [place for place, (one, other) in enumerate(pairs) if order.index(one) > order.index(other)]
    failures = cube[f"{cubes.overall_prefix(cube)}failure_rate"]
    of_either = failures + failures.rename(ci_method="other_method").reindex(other_method=order, fill_value=0)
    difference = rows.unless_test(rows.marked(rows.column("coverage_difference", "difference"), of_either))
    columns = [one.part(kept) for one in (*rows.labels(), difference)]
    if (failures > 0).any():
        columns.append(Column("has_failures", "", [rate > 0 for rate in rows.values(of_either)]).part(kept))
    notes = ["Both methods see the same samples, so the error is that of a paired difference."]
    notes += kinds(cube)
    if (failures > 0).any():
        notes.append(
            f'{FAILURE_MARK} Among the samples that both answered. The table "coverage" counts failures as misses too.'
        )
    return Table(
        cube.attrs["title"],
        caption_of(cube, "Difference in coverage of {level}sets in points"),
        columns,
        notes,
        len(axes) + 1,
    )


def densities_table(cube: Cube) -> Table:
    axes = cubes.cell_axes(cube)
    rows = TableRows(cube, [*axes, "a", "density"])
    columns = [
        *rows.labels(),
        rows.column("bin_count", "count", exact=True),
        rows.column("density_ks", "KS", rate=False),
    ]
    notes = ["Noise alone stays below 1.36 / √count in 95% of cases."]
    return Table(cube.attrs["title"], "KS distance of the estimates from each density.", columns, notes, len(axes))


def ancillary_table(cube: Cube) -> Table:
    rows = TableRows(cube, [*cubes.cell_axes(cube)[1:], "theta", "other_theta"])
    notes = [
        f"If a is ancillary, the distance stays below {1.36 * math.sqrt(2 / int(cubes.counts(cube).min())):.2g} in 95% "
        "of cases."
    ]
    columns = [*rows.labels(), rows.column("ancillary_ks", "KS", rate=False)]
    return Table(
        cube.attrs["title"],
        "KS distance between the laws of a at two values of theta.",
        columns,
        notes,
        len(rows.sizes) - 1,
    )
