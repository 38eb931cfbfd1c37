"""The summary cube against plain NumPy and SciPy on the stored replications."""

import warnings
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import covercube as cc
from covercube.aggregation import buckets, exact_quantiles, order_statistics
from covercube.aggregation.kolmogorov import ks_tail
from covercube.execution import summarise
from covercube.execution.fanout import FanOut
from covercube.results import cell_summaries, cells
from support import replications, small_study

EDGES = [-0.5, 0, 0.5, 40]


def test_summary_equals_numpy_and_scipy_on_the_stored_p_values(run):
    study = small_study(replications=140_000, methods=["wald", "lugannani_rice"], ancillary={"edges": EDGES}, null=0.5)
    summary, stored = run(study, "out").sel(n=50), replications("out").sel(n=50)
    for theta in (0, 1):
        cell, raw = summary.sel(theta=theta), stored.sel(theta=theta)
        bins, errors = np.digitize(raw.ancillary, EDGES), raw.estimate.values - theta
        np.testing.assert_array_equal(cell.bin_count, np.bincount(bins, minlength=5))
        for name in study.methods:
            own, (p, side, null) = (
                cell.sel(ci_method=name, level=0.9),
                (raw[key].sel(ci_method=name).values for key in ("p_value", "side", "null_p_value")),
            )
            for place, prefix in ((0, ""), (2, ""), (None, "marginal_")):
                rows, found = (bins >= 0, own) if place is None else (bins == place, own.isel(a=place))
                test, missed = stats.kstest(p[rows].astype(float), "uniform"), p[rows] <= np.float32(0.1)
                expected = {
                    "coverage": 1 - missed.mean(),
                    "coverage_se": missed.std() / np.sqrt(rows.sum()),
                    "ks": test.statistic,
                    "lower_miss": np.mean(missed & (side[rows] > 0)),
                    "upper_miss": np.mean(missed & (side[rows] < 0)),
                    "power": np.mean(null[rows] <= np.float32(0.1)),
                    "ks_pvalue": test.pvalue,
                }
                assert {key: found[prefix + key].item() for key in expected} == pytest.approx(expected, abs=1e-9)
        found = [cell[name].item() for name in ("bias", "median_bias", "empirical_se", "rmse", "bias_se")]
        assert found == pytest.approx(
            [
                errors.mean(),
                np.median(errors),
                errors.std(ddof=1),
                np.sqrt(np.mean(errors**2)),
                stats.sem(errors),
            ],
            abs=1e-6,
        )
        paired = np.diff((raw.p_value > np.float32(0.1)).values.astype(int), axis=0)[0]
        difference = cell.sel(ci_method="wald", other_method="lugannani_rice", level=0.9)
        assert (
            difference.coverage_difference.item(),
            difference.coverage_difference_se.item(),
        ) == pytest.approx((paired.mean(), stats.sem(paired, ddof=0)))
    assert summary.ancillary_ks.sel(theta=0, other_theta=1) == pytest.approx(
        stats.ks_2samp(*stored.ancillary.values.astype("f4")).statistic
    )
    empty = summary.isel(a=-1)
    assert empty.coverage.isnull().all() and empty.ks.isnull().all() and (empty.answered_count == 0).all()


@pytest.mark.slow
def test_tallies_give_the_same_coverage_and_bound_the_ks_distance(run):
    study = small_study(replications=70_000, methods=["r", "pstarstar"])
    whole, tallied = run(study, "whole"), run(study.replace(keep="summary"), "tallied", block_size=1)
    xr.testing.assert_equal(
        whole[["coverage", "lower_miss", "bin_count", "bias"]],
        tallied[["coverage", "lower_miss", "bin_count", "bias"]],
    )
    assert ((tallied.ks <= whole.ks + 1e-12) & (whole.ks <= tallied.ks + tallied.ks_error + 1e-12)).all()
    assert tallied.ks_error.max() < 2e-3


def test_lengths_and_shapes_equal_the_stored_ones(run):
    study = cc.Study(
        model="iv",
        grid={"theta": 0, "n": 50},
        settings={"pi1": 0.5},
        methods=["anderson_rubin"],
        sets=True,
        replications=3001,
    )
    summary, stored = run(study, "out").squeeze(), replications("out").squeeze()
    np.testing.assert_allclose(summary.marginal_median_length, stored.length.median("replication"), rtol=1e-6)
    for name, which in (
        ("unbounded", np.isinf(stored.length)),
        ("empty", stored.pieces == 0),
        ("disjoint", stored.pieces > 1),
    ):
        assert which.any() and np.allclose(summary[f"marginal_{name}_rate"], which.mean("replication"))


def test_monte_carlo_errors_match_the_spread_over_independent_cells(run):
    model = {"family": "curved", "samples": {"x": {"distribution": "normal(mean=theta, var=1)"}}}
    cube = run(cc.Study(model=model, grid={"theta": range(150), "n": 4}, replications=600, methods=["r"]))
    for name in ("bias", "median_bias", "empirical_se", "rmse"):
        assert cube[name].std().item() == pytest.approx(cube[f"{name}_se"].mean().item(), rel=4 / np.sqrt(2 * 150)), (
            name
        )


def test_full_coverage_in_a_bin_of_twelve_has_a_wilson_interval(run):
    cube = (
        run(small_study(replications=12, levels=[0.99999], methods=["r"], ancillary={"edges": []}))
        .isel(theta=0)
        .squeeze()
    )
    assert cube.coverage == 1 and cube.coverage_se > 0
    assert (cube.coverage_lower.item(), cube.coverage_upper.item()) == pytest.approx(
        stats.binomtest(12, 12).proportion_ci(method="wilson")
    )


def test_cubes_open_in_plain_xarray_without_a_warning(run):
    run(small_study(grid={"theta": {"start": 0, "stop": 1, "num": 11}, "n": 50, "sigma2": [1, 2]}), "out")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        cubes = [xr.open_zarr(f"out/{name}.zarr").load() for name in ("summary", "replications")]
    for cube in cubes:
        assert cube.attrs["covercube_format"] == 3 and all(
            array.attrs["long_name"] for array in cube.variables.values()
        )
        assert cube.sel(theta=0.3, sigma2=2, ci_method="r").theta == 0.3
    assert cubes[0].coverage.dims == ("theta", "n", "sigma2", "a", "ci_method", "level")
    assert cubes[0].a.values.tolist() == [-0.75, -0.25, 0.25, 0.75]
    assert cubes[1].status.attrs["flag_meanings"] == "ok fallback boundary failed"


@given(
    st.lists(st.one_of(st.floats(0, 1, width=32), st.sampled_from([0, 0.5, 1])), min_size=1, max_size=300),
    st.sampled_from([1, 5]),
    st.sampled_from([3, 40, 1000]),
)
def test_streamed_order_statistics_are_exact_with_ties_and_in_any_number_of_parts(values, parts, budget):
    values, scale = np.array(values, np.float32), buckets.probabilities(7)
    groups, histogram = np.zeros(len(values), np.uint16), np.zeros((1, scale.size), np.int64)
    buckets.count(scale, groups, values, histogram)
    distance, quantiles = (
        order_statistics.UniformDistance(scale, histogram, pool_size=1),
        order_statistics.Quantiles(scale, histogram, np.array([0.25, 0.5])),
    )
    chunks = [[(groups[rows], values[rows])] for rows in np.array_split(np.arange(len(values)), parts)]
    with mock.patch.multiple(exact_quantiles, BUDGET=budget, _MOST_BYTES_IN_MEMORY=budget):
        exact_quantiles.make_exact(lambda function: map(function, chunks), [(distance, tuple), (quantiles, tuple)])
    assert distance.value[0] == pytest.approx(stats.kstest(values.astype(float), "uniform").statistic, abs=1e-12)
    np.testing.assert_allclose(quantiles.value[0], np.quantile(values.astype(float), [0.25, 0.5]), atol=1e-12)


@pytest.mark.parametrize("n", [1, 2, 12, 140, 141, 3000, 5001, 100_000])
def test_ks_tail_matches_scipy(n):
    distances = np.minimum(np.array([0.3, 0.6, 0.9, 1.36, 1.6, 2.5]) / np.sqrt(n), 0.99)
    np.testing.assert_allclose(ks_tail(distances, np.full(6, n)), stats.kstwo.sf(distances, n), rtol=2e-4)


def test_cell_that_workers_share_has_the_summary_of_one_worker(run, monkeypatch):
    study = small_study(grid={"theta": 1, "n": 50}, replications=70_000, methods=["wald", "pstarstar"])
    alone = run(study, "alone")
    parts = []
    read = cells.TaskContext.read
    monkeypatch.setattr(cell_summaries, "PARTITION_SIZE", 32768)
    monkeypatch.setattr(exact_quantiles, "BUDGET", 500)
    monkeypatch.setattr(summarise, "summarise_cells", None)
    monkeypatch.setattr(cells.TaskContext, "read", lambda *arguments: parts.append(arguments[2]) or read(*arguments))
    monkeypatch.setattr(FanOut, "workers", 3)
    xr.testing.assert_equal(run(study, "shared"), alone)
    assert sorted(parts) == [0, 0, 1, 1, 2, 2]
    p_values = replications("shared").p_value.sel(ci_method="pstarstar").values.ravel().astype(float)
    assert alone.marginal_ks.sel(ci_method="pstarstar").item() == pytest.approx(stats.kstest(p_values, "uniform")[0])


def interval_unless_far(sample):
    return None if sample.estimate > 1 else cc.Answer(estimate=sample.estimate, standard_error=0.3)


@pytest.mark.parametrize(
    "changes",
    [{"methods": ["wald", "pstarstar"], "null": 0.5}, {"methods": ["r", interval_unless_far], "levels": [0.9]}],
    ids=["densities", "limits"],
)
def test_cells_that_are_summarised_together_have_the_bits_of_each_alone(changes, run, monkeypatch):
    study = small_study(grid={"theta": [0, 0.5, 1, 9], "n": [50, 70]}, replications=45, **changes)
    monkeypatch.setattr(summarise, "_BATCHES_PER_WORKER", 1)
    monkeypatch.setattr(cell_summaries, "_most_together", lambda context: 5)
    together = run(study, "together")
    monkeypatch.setattr(cell_summaries, "_most_together", lambda context: 1)
    xr.testing.assert_equal(together, run(study, "alone"))
