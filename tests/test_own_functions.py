"""A user's own methods, simulators and ancillaries."""

import importlib
import json
import math
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import covercube as cc
from support import replications, small_study, snapshot


def own_wald(sample):
    return 2 * stats.norm.sf(abs(sample.estimate - sample.value) / sample.standard_error)


def limits(sample):
    reach = stats.norm.ppf(0.5 + sample.level / 2) * sample.standard_error
    return sample.estimate - reach, sample.estimate + reach


@cc.vectorised
def many_limits(sample):
    return limits(sample)


def test_own_methods_get_what_built_in_ones_get(run):
    cube = run(small_study(methods=["wald", own_wald, limits, many_limits], sets=True, null=0.5, replications=120))
    names = ["coverage", "lower_miss", "upper_miss", "median_length", "power", "marginal_coverage"]
    for name in ("own_wald", "limits", "many_limits"):
        xr.testing.assert_allclose(
            cube[names].sel(ci_method=name, drop=True),
            cube[names].sel(ci_method="wald", drop=True),
            atol=1e-5,
        )
    np.testing.assert_allclose(cube.ks.sel(ci_method="own_wald"), cube.ks.sel(ci_method="wald"), atol=1e-6)
    assert cube.marginal_ks.sel(ci_method="limits").isnull().all() and "limits gives limits but no p-value" in cc.show(
        cube
    )


def fragile(sample):
    if (draw := sample.rng.random()) < 0.01:
        raise ValueError(f"unlucky {draw}")
    if draw > 0.99:
        warnings.warn("close call", stacklevel=1)
    return draw


def silent(sample):
    return None


def test_errors_and_warnings_are_counted_and_can_be_replayed(run):
    study = small_study(methods=[fragile, silent], replications=3000, grid={"theta": 0, "n": 50})
    cube, p_values = (
        run(study, "out").squeeze(["theta", "n"]),
        replications("out").p_value.sel(ci_method="fragile").values.ravel(),
    )
    own, notes = (
        cube.sel(ci_method="fragile"),
        {note["kind"]: note for note in json.loads(cube.attrs["notes"])},
    )
    assert 10 < own.error_count == np.isnan(p_values).sum() == notes["error"]["count"] and own.warning_count == np.sum(
        p_values > 0.99
    )
    assert (
        own.marginal_failure_rate == own.error_count / 3000
        and notes["error"]["replication"] == np.isnan(p_values).argmax()
    )
    assert (
        cc.replay("out", {}, notes["error"]["replication"], study=study).methods["fragile"]["error"]
        == notes["error"]["message"]
    )
    never = cube.sel(ci_method="silent")
    assert never.coverage.isnull().all() and (never.answered_count == 0).all() and never.marginal_failure_rate == 1
    assert "unlucky" in cc.show(cube) and "silent never answered" in cc.show(cube)


def test_random_numbers_of_a_method_do_not_depend_on_the_blocks(run):
    run(small_study(methods=[fragile], replications=111), "grown")
    run(small_study(methods=["r", fragile], replications=500), "grown")
    run(small_study(methods=[fragile], replications=500), "fresh")
    xr.testing.assert_equal(replications("grown").sel(ci_method=["fragile"]), replications("fresh"))


def test_changed_code_is_named_and_only_that_method_recomputed(run, file_for_each_cell):
    Path("study.toml").write_text(small_study().to_toml().replace('"wald"', '"mine.py:own"'))
    source = "def helper():\n    return {}\n\ndef own(sample):\n    return helper() + 0 * sample.value\n"
    Path("mine.py").write_text(source.format(0.5))
    run("study.toml", "out")
    before = snapshot("out")
    Path("mine.py").write_text("# Only a comment is new.\n" + source.format(0.5))
    run("study.toml", "out")
    Path("mine.py").write_text(source.format(0.02))
    with pytest.raises(cc.InputError, match="--recompute own"):
        run("study.toml", "out")
    assert snapshot("out") == before
    written = Path("out/replications.zarr/p_value/c.0.0.1.0").stat().st_mtime_ns
    assert run("study.toml", "out", recompute=["own"]).marginal_coverage.sel(
        ci_method="own", theta=0, n=50
    ).values.tolist() == [0, 0, 1]
    assert Path("out/replications.zarr/p_value/c.0.0.1.0").stat().st_mtime_ns == written


def test_study_does_not_need_the_function_of_an_earlier_one(run):
    first, second = (
        cc.Study(model="parabola", grid={"theta": 0, "n": 50}, methods=[method], replications=count)
        for method, count in ((own_wald, 20), (many_limits, 40))
    )
    run(first, "shared")
    with pytest.raises(cc.InputError, match=r'needs "own_wald".*another folder'):
        run(second, "shared")
    assert [run(study).ci_method.values.tolist() for study in (first, second)] == [["own_wald"], ["many_limits"]]


def uniform(rng, theta, n, width):
    return rng.uniform(theta - width / 2, theta + width / 2, n)


def spread(sample):
    return np.ptp(sample.data)


def midrange(sample):
    centre, reach = (sample.data.min() + sample.data.max()) / 2, (1 - np.sqrt(1 - sample.level)) / 2
    return centre - reach, centre + reach


def test_own_simulator_and_ancillary_give_welchs_conditional_coverage(run):
    """Given the range of two uniform draws, the midrange is uniform on a stretch of length 1 - range."""
    ancillary = {"name": spread, "edges": [0.1, np.sqrt(0.05)]}
    study = cc.Study(
        model=uniform,
        methods=[midrange],
        ancillary=ancillary,
        grid={"theta": 3, "n": 2},
        settings={"width": 1},
        levels=[0.95],
        replications=20_000,
    )
    cube = run(study).squeeze()
    assert cube.coverage[2] == 1
    assert cube.coverage[0] == pytest.approx((1 - np.sqrt(0.05)) * 0.2 / 0.19, abs=4 * cube.coverage_se[0].item())
    assert cube.marginal_coverage == pytest.approx(0.95, abs=4 * cube.marginal_coverage_se.item())


def test_simulator_that_raises_stops_the_run_before_any_folder(run, tmp_path):
    study = cc.Study(
        model=uniform, methods=[midrange], grid={"theta": 3, "n": 2}, settings={"width": -1}, replications=9
    )
    with pytest.raises(cc.InputError, match="simulate raised ValueError"):
        run(study)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_new_level_needs_no_recomputation_of_a_p_value(run, capsys):
    first = small_study(methods=[own_wald, limits], replications=40, null=0.5)
    run(first, "grown")
    for changes in ({"levels": [0.8]}, {"replications": 70}):
        run(first.replace(**changes), "grown")
    assert "Recomputing limits, since" in capsys.readouterr().err and cc.verify("grown") == []
    fresh = run(first.replace(levels=[0.8, 0.9, 0.95, 0.99], replications=70), "fresh")
    xr.testing.assert_equal(cc.open("grown"), fresh)


def normal_mean(rng, theta, n):
    return rng.normal(theta, n**-0.5)


def itself(sample):
    return sample.data


def z_test(sample):
    return math.erfc(abs(sample.data - sample.value) * (sample.n / 2) ** 0.5)


def test_p_value_on_an_own_simulator_has_tails_and_sets_only_with_an_estimate(run, capsys):
    keys = {"methods": [z_test], "grid": {"theta": 0, "n": 4}, "levels": [0.9], "replications": 200, "sets": True}
    bare = run(cc.Study(model=normal_mean, settings={"typo": 1}, **keys))
    assert bare.marginal_lower_miss.isnull().all() and "no [model] estimate" in cc.show(bare)
    assert 'does not take "typo"' in capsys.readouterr().err
    full = run(cc.Study(model={"family": "custom", "simulate": normal_mean, "estimate": itself}, **keys)).squeeze()
    assert full.marginal_median_length.item() == pytest.approx(stats.norm.ppf(0.95), rel=1e-6)
    assert (full.marginal_lower_miss + full.marginal_upper_miss + full.marginal_coverage).item() == pytest.approx(1)


def too_large(sample):
    return np.where(sample.data > 1, 1 + 1e-12, 0.5)


def reversed_limits(sample):
    return sample.data - 1, sample.data + np.where(sample.data > 1, -2, 1)


def raises(sample):
    if np.any(sample.data > 1):
        raise ValueError("too far out")
    return 0.5 + 0 * sample.data


def warns(sample):
    return 0.5 + 0 * np.sqrt(1 - sample.data)


@pytest.mark.parametrize("plain", [too_large, reversed_limits, raises, warns])
def test_trouble_in_a_vectorised_method_falls_on_the_samples_that_it_does_in_a_plain_one(plain, run):
    @cc.vectorised
    def together(sample):
        return plain(sample)

    keys = {"grid": {"theta": 0, "n": 4}, "levels": [0.95], "replications": 600}
    cube = run(cc.Study(model=normal_mean, methods=[plain, together], **keys)).squeeze()
    names = ["marginal_coverage", "marginal_failure_rate", "error_count", "warning_count"]
    xr.testing.assert_equal(*(cube[names].isel(ci_method=place, drop=True) for place in (0, 1)))
    first, second = ({**note, "function": ""} for note in json.loads(cube.attrs["notes"]))
    assert first == second and first["count"] == pytest.approx(600 * stats.norm.sf(2), abs=15)


@cc.vectorised
def dtype_test(sample):
    return np.full(len(sample.data), 0.5 if sample.data.dtype == float else 0.0)


def as_table(sample):
    return {"theta": sample.data}


def test_simulated_numbers_stack_as_floats_and_a_wrong_estimate_is_named(run):
    model = {"family": "custom", "simulate": normal_mean, "estimate": as_table}
    cube = run(cc.Study(model=model, methods=[dtype_test], grid={"theta": 0, "n": 4}, replications=1000))
    (note,) = json.loads(cube.attrs["notes"])
    assert (cube.marginal_coverage == 1).all()
    assert note["count"] == 1000 and "[model] estimate: TypeError: it must return one number" in note["message"]


def wald(sample):
    return z_test(sample)


def test_built_in_names_are_free_in_an_own_model_only(run):
    cube = run(cc.Study(model=normal_mean, methods=[wald, z_test], grid={"theta": 0, "n": 4}, replications=50))
    xr.testing.assert_equal(*(cube.coverage.sel(ci_method=name, drop=True) for name in ("wald", "z_test")))
    with pytest.raises(cc.InputError, match="Rename your function"):
        small_study(methods=[wald])


@pytest.mark.slow
@pytest.mark.parametrize("statement", ["import own_tools.inner as inner", "from own_tools import inner"])
def test_module_that_a_method_imports_is_part_of_its_code(statement, run, monkeypatch):
    monkeypatch.setattr("sys.path", [*sys.path])
    Path("own_tools").mkdir()
    Path("own_tools/__init__.py").touch()
    Path("own_tools/inner.py").write_text("from .deeper import P\n")
    Path("own_tools/deeper.py").write_text("P = 0.5\n")
    Path("mine.py").write_text(f"def own(sample):\n    {statement}\n    return inner.P + 0 * sample.value\n")
    Path("study.toml").write_text(small_study(levels=[0.95]).to_toml().replace('"wald"', '"mine.py:own"'))
    assert (run("study.toml", "out").marginal_coverage.sel(ci_method="own") == 1).all()
    Path("own_tools/deeper.py").write_text("P = 0.5  # Only a comment is new.\n")
    run("study.toml", "out")
    Path("own_tools/deeper.py").write_text("P = 0.001\n")
    with pytest.raises(cc.InputError, match="--recompute own"):
        run("study.toml", "out")
    assert (run("study.toml", "out", recompute=["own"]).marginal_coverage.sel(ci_method="own") == 0).all()


def test_run_fails_when_no_method_ever_answers(command, client):
    Path("mine.py").write_text("def own(sample):\n    raise KeyError('z')\n")
    Path("study.toml").write_text(small_study(methods=["wald"]).to_toml().replace('"wald"', '"mine.py:own"'))
    code, out, error = command("run", "study.toml", "--scheduler", client.scheduler.address)
    assert code == 1 and "KeyError" in out and "no method answered" in error


def test_simulator_may_reuse_its_array_but_not_seed_numpy(run):
    buffer = np.zeros(1)

    def refills(rng, theta, n):
        buffer[0] = rng.normal(theta, n**-0.5)
        return buffer

    def seeds_half(rng, theta, n):
        np.random.seed(1)
        return np.array([rng.normal(), np.random.normal()])

    def first_is_inside(sample):
        return sample.data[0] - sample.level, sample.data[0] + sample.level

    keys = {"methods": [first_is_inside], "grid": {"theta": 0, "n": 1}, "levels": [0.5], "replications": 256}
    coverage = run(cc.Study(model=refills, **keys)).marginal_coverage.item()
    assert coverage == pytest.approx(2 * stats.norm.cdf(0.5) - 1, abs=4 * 0.031)
    assert "seeds NumPy's global generator" in " ".join(cc.show(run(cc.Study(model=seeds_half, **keys))).split())


@pytest.mark.parametrize(
    "source",
    [
        "import numpy\n@numpy.vectorize\ndef p(x):\n    return {}\ndef own(sample):\n    return p(1)\n",
        "class Settings:\n    _P = {}\ndef own(sample):\n    return Settings._P\n",
        "import own_config\ndef own(sample):\n    return getattr(own_config, 'P')\n",
        "def own(sample):\n    import own_deeper\n    return own_deeper.P\n",
    ],
    ids=["vectorize", "private", "getattr", "subfolder"],
)
def test_fingerprint_sees_values_that_are_reached_indirectly(source):
    fingerprints = set()
    Path("lib").mkdir()
    for value in (0.5, 0.001):
        sys.modules.pop("own_config", None)
        Path("mine.py").write_text(source.format(value))
        for helper in ("own_config.py", "lib/own_deeper.py"):
            Path(helper).write_text(f"P = {value}\n")
        importlib.invalidate_caches()
        fingerprints.add(small_study(methods=["mine.py:own"])._spec.loaded().functions["own"].fingerprint)
    assert len(fingerprints) == 2
