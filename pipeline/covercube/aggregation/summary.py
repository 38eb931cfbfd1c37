"""Lay the cells' results out as the summary cube."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from covercube.aggregation import measures, tallies
from covercube.aggregation.applicability import has_power, has_sets, levels_with_coverage
from covercube.aggregation.cell import P_THRESHOLDS
from covercube.aggregation.kolmogorov import ks_tail
from covercube.fitting.status import Status
from covercube.numerics.arrays import Array, Arrays
from covercube.old_formats.tallies import has_all_lengths, has_all_limits
from covercube.plugins.traits import Traits
from covercube.study.spec import Spec
from covercube.study.variables import LONG_NAMES

if TYPE_CHECKING:
    import xarray as xr

_Table = dict[str, tuple[tuple[str, ...], Array]]
# A bound on the KS distance gives a p-value only if both its ends fall on the same side of these.
_VERDICTS = np.array([0.001, 0.01, 0.05, 0.1])
_METHOD = ("ci_method",)
_LEVEL = ("ci_method", "level")


def assemble(
    spec: Spec, traits: Mapping[str, Traits], cells: Arrays, ancillary_ks: Array | None, attributes: Mapping[str, Any]
) -> "xr.Dataset":
    """`cells` holds what `aggregation.cell` gives, stacked along a first axis in the order of spec.indices()."""
    import xarray as xr

    axes = tuple(spec.axes)
    shape = tuple(map(len, spec.axes.values()))
    given = spec.given is not None
    kinds = [traits.get(name, Traits.NONE) for name in spec.methods]
    has_coverage = _at_levels(
        spec, [levels_with_coverage(spec, *pair) for pair in zip(spec.methods, kinds, strict=True)]
    )
    table: _Table = {}
    for name, (dims, values) in _by_bin(spec, kinds, has_coverage, cells).items():
        if given:
            table[name] = (dims, values[:, 0])
        else:
            table[name] = (("a", *dims), values[:, :-2])
            table[f"marginal_{name}"] = (dims, values[:, -1])
    table["bin_count"] = ((), cells["bins"][:, 0]) if given else (("a",), cells["bins"][:, :-1])
    table["unbinned_count"] = ((), cells["bins"][:, -1])
    table["p_value_cdf"] = (("ci_method", "p_threshold"), cells["p_value_cdf"])
    table |= {
        name: ((), values)
        for name, values in measures.performance(cells["finite"], cells["powers"], cells["quantiles"]).items()
    }
    table["replication_count"] = ((), cells["replication_count"])
    table |= {name: (_METHOD, values) for name, values in _by_method(spec, cells).items()}
    if "pairs" in cells:
        both = has_coverage[:, None] & has_coverage
        table |= {
            name: (("ci_method", "other_method", "level"), np.where(both, one, np.nan))
            for name, one in measures.paired_difference(cells["pairs"]).items()
        }
    for name, dims in (("quadrature_coverage", _LEVEL), ("error_count", _METHOD), ("warning_count", _METHOD)):
        if name in cells:
            table[name] = (dims, cells[name])
    variables = {
        name: ((*axes, *dims), values.reshape(*shape, *values.shape[1:])) for name, (dims, values) in table.items()
    }
    if ancillary_ks is not None:
        variables["ancillary_ks"] = (("theta", "other_theta", *axes[1:]), ancillary_ks)

    labels: dict[str, Any] = {
        **{
            name: np.array(levels, object) if isinstance(levels[0], str) else levels
            for name, levels in spec.axes.items()
        },
        "other_theta": spec.grid.get("theta"),
        "level": sorted(spec.levels),
        "p_threshold": P_THRESHOLDS,
        **dict.fromkeys(("ci_method", "other_method"), np.array(spec.methods, object)),
        "density": np.array(_densities(cells), object),
    }
    bounds = np.array(
        [spec.given, spec.given] if given else [[-np.inf, *(spec.edges or [])], [*(spec.edges or []), np.inf]]
    )
    labels["a"] = spec.given or _midpoints(spec.edges or [])
    used = {dim for dims, _ in variables.values() for dim in dims}
    coordinates = {name: labels[name] for name in labels if name in used} | {
        "a_lower": ("a", bounds[0]),
        "a_upper": ("a", bounds[1]),
    }
    cube = xr.Dataset(variables, coordinates, dict(attributes))
    if given:
        cube["unbinned_count"] = cube.unbinned_count.sum("a")
    # Text keeps the order in which it was listed.
    ordered = [name for name in (*axes, "other_theta") if name in used and not isinstance(labels[name][0], str)]
    cube = cube.isel({name: np.argsort(labels[name]) for name in ordered})
    for key, array in cube.variables.items():
        array.attrs["long_name"] = LONG_NAMES.get(str(key), f"the setting {key}")
        # With this, a table or a plot can put back a dimension that `sel` has dropped.
        array.attrs["axes_in_full"] = " ".join(map(str, array.dims))
    return cube


def _by_method(spec: Spec, cells: Arrays) -> Arrays:
    shape = (len(cells["finite"]), len(spec.methods))
    errors = cells.get("error moments", np.full((*shape, 5), np.nan)).copy()
    of_the_model = np.column_stack([cells["finite"], cells["powers"]])
    for place, name in enumerate(spec.methods):
        if name in spec.built_in and spec.built_in[name].has_model_estimate and np.isnan(errors[:, place]).all():
            errors[:, place] = of_the_model
    variances = cells.get("variance moments", np.full((*shape, 3), np.nan))
    return measures.method_performance(errors, variances, cells.get("infinite standard errors", np.zeros(shape)))


def _at_levels(spec: Spec, levels: Sequence[Sequence[float]]) -> Array:
    """By method and level, whether it is among that method's."""
    return np.array([np.isin(sorted(spec.levels), own) for own in levels])


def _where(arrays: Arrays, is_meaningful: Array) -> Arrays:
    return (
        arrays if is_meaningful.all() else {name: np.where(is_meaningful, one, np.nan) for name, one in arrays.items()}
    )


def _rejections(kinds: Sequence[Traits], cells: Arrays) -> Arrays:
    outcomes = _pooled(cells["outcomes by p-values"])
    total = outcomes.sum(axis=-1)
    rate, error = measures.proportion(total - outcomes[..., tallies.COVERED], total)
    return _where({"rejection_rate": rate, "rejection_rate_se": error}, np.array([[one.is_test] for one in kinds]))


def _outcomes(kinds: Sequence[Traits], cells: Arrays) -> tuple[Array, Array]:
    """The counts that coverage comes from, and by cell and method whether they are complete."""
    outcomes = cells["outcomes"].copy()
    is_whole = np.ones((len(outcomes), len(kinds)), bool)
    for place in np.flatnonzero([one.is_test_with_limits for one in kinds]):
        by_limits = cells["outcomes by limits"][:, :, place]
        is_whole[:, place] = has_all_limits(by_limits, cells["shapes"][:, :, place, :, tallies.SETS])
        outcomes[is_whole[:, place], :, place] = by_limits[is_whole[:, place]]
    return _pooled(outcomes), is_whole


def _mean_length(cells: Arrays, shapes: Array) -> Arrays:
    moments = cells.get("length moments", np.zeros((*cells["shapes"].shape[:-1], 3)))
    count, total, squares = np.moveaxis(_pooled(np.nan_to_num(moments)), -1, 0)
    mean, error = measures.mean_with_error(count, total, squares)
    is_unbounded = shapes[..., tallies.UNBOUNDED] > 0
    is_whole = has_all_lengths(count, shapes[..., tallies.SETS])
    return {
        "mean_length": np.where(is_unbounded, np.inf, np.where(is_whole, mean, np.nan)),
        "mean_length_se": np.where(is_whole, error, np.nan),
    }


def _densities(cells: Arrays) -> list[str]:
    return [key.removeprefix("density ") for key in cells if key.startswith("density ")]


def _midpoints(edges: list[float]) -> list[float]:
    """An open bin is labelled half its neighbour's width past the edge."""
    if not edges:
        return [0.0]
    widths = np.diff(edges) if len(edges) > 1 else [1.0]
    closed = np.array([edges[0] - widths[0], *edges, edges[-1] + widths[-1]])
    digits = 13 - int(np.floor(np.log10(np.abs(closed).max())))
    return [round(middle, digits) + 0.0 for middle in ((closed[1:] + closed[:-1]) / 2).tolist()]


def _pooled(counts: Array) -> Array:
    return np.concatenate([counts, counts.sum(axis=1, keepdims=True)], axis=1)


def _by_bin(spec: Spec, kinds: Sequence[Traits], has_coverage: Array, cells: Arrays) -> _Table:
    """Arrays indexed [cell, group, ...]: the bins, the unbinned replications, and all together."""
    outcomes, is_whole = _outcomes(kinds, cells)
    statuses = _pooled(cells["statuses"])
    answered = outcomes.sum(axis=-1)
    total = statuses.sum(axis=-1)
    by_level: Arrays = {}
    for name, kind in (
        ("coverage", tallies.COVERED),
        ("lower_miss", tallies.TOO_LOW),
        ("upper_miss", tallies.TOO_HIGH),
    ):
        by_level[name], by_level[f"{name}_se"] = measures.proportion(outcomes[..., kind], answered)
    # Without an estimate, a miss by a p-value lies on neither side.
    unsided = (outcomes[..., tallies.UNSIDED] > 0) & (cells["finite"] == 0)[:, None, None, None]
    for name in ("lower_miss", "lower_miss_se", "upper_miss", "upper_miss_se"):
        by_level[name][unsided] = np.nan
    by_level["coverage_lower"], by_level["coverage_upper"] = measures.wilson(outcomes[..., tallies.COVERED], answered)
    by_level = _where(by_level, has_coverage & is_whole[:, None, :, None])
    levels = sorted(spec.levels)
    if any(one.is_test for one in kinds):
        by_level |= _rejections(kinds, cells)
    if "null" in cells:
        null = _pooled(cells["null"])
        power, error = measures.proportion(null[..., 1], null[..., 0])
        by_level |= _where(
            {"power": power, "power_se": error},
            np.array([[has_power(one, level) for level in levels] for one in kinds]),
        )
    if "shapes" in cells and (spec.sets or cells["shapes"].any()):
        shapes = _pooled(cells["shapes"])
        rates = {"unbounded_rate": tallies.UNBOUNDED, "empty_rate": tallies.EMPTY, "disjoint_rate": tallies.DISJOINT}
        of_sets = {name: shapes[..., kind] / shapes[..., tallies.SETS] for name, kind in rates.items()}
        of_sets |= {"median_length": cells["median_length"]} | _mean_length(cells, shapes)
        by_level |= _where(of_sets, np.array([[has_sets(one, level) for level in levels] for one in kinds]))
    # A bare estimate is a failure, unless the method never gives more.
    failed = np.where(answered[:, -1:, :, 0] > 0, total - answered[..., 0], statuses[..., Status.FAILED])
    by_method = {
        "answered_count": answered[..., 0],
        "failure_rate": failed / total,
        "fallback_rate": (statuses[..., Status.FALLBACK] + statuses[..., Status.BOUNDARY]) / total,
        "ks": cells["ks"],
        "ks_pvalue": ks_tail(cells["ks"], cells["ks_sizes"]),
    }
    if spec.keep == "summary":
        by_method["ks_error"] = cells["ks_error"]
        least = ks_tail(cells["ks"] + cells["ks_error"], cells["ks_sizes"])
        by_method["ks_pvalue"][
            np.searchsorted(_VERDICTS, least) != np.searchsorted(_VERDICTS, by_method["ks_pvalue"])
        ] = np.nan
    table: _Table = {name: (_LEVEL, values) for name, values in by_level.items()}
    table |= {name: (_METHOD, values) for name, values in by_method.items()}
    if names := _densities(cells):
        table["density_ks"] = (("density",), np.stack([cells[f"density {name}"] for name in names], axis=-1))
    return table
