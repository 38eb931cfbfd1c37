"""Folders that the first release wrote open whole, and extend with the same draws."""

import shutil
import sys
import tomllib
from pathlib import Path

import pytest
import xarray as xr

import covercube as cc
import stored_functions
from support import ROOT, replications

STORED = ROOT / "tests" / "format_1"
FOLDERS = ["replications", "summary", *sorted(path.stem for path in STORED.glob("*.zip"))]
QUICK = {
    "summary",
    "regression-normal",
    "regression-logistic",
    "regression-gumbel",
    "iv",
    "curved-given",
    "own-simulator",
}
MARKED = [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in FOLDERS]


def unpack(name, folder):
    if (STORED / name).is_dir():
        shutil.copytree(STORED / name, folder)
    else:
        shutil.unpack_archive(STORED / f"{name}.zip", folder)


def with_functions(entry):
    """The tables of a study, with each stored function in place of its name."""
    if isinstance(entry, dict):
        return {key: with_functions(value) for key, value in entry.items()}
    if isinstance(entry, list):
        return [with_functions(value) for value in entry]
    if isinstance(entry, str) and entry.startswith("python:"):
        return getattr(stored_functions, entry.removeprefix("python:"))
    return entry


def assert_same_to_rounding(first, second):
    xr.testing.assert_allclose(first, second, rtol=2e-5, atol=2e-6)


@pytest.mark.parametrize("name", MARKED)
def test_folder_opens_whole(name):
    unpack(name, "old")
    written = xr.open_zarr("old/summary.zarr").load()
    assert cc.verify("old") == [] and cc.status("old").complete
    for variable in written.variables.values():
        variable.attrs["axes_in_full"] = variable.attrs.pop("dimensions")
    xr.testing.assert_identical(cc.open("old"), written)
    for table in ("coverage", "bins", "methods", "estimates"):
        assert cc.show("old", table=table).startswith("A folder of format 1")


@pytest.mark.parametrize("name", MARKED)
def test_folder_extends_to_the_arrays_of_a_fresh_run(name, run, computed):
    if name.startswith("own") and sys.version_info[:2] != (3, 11):
        pytest.skip("a function's fingerprint is of its bytecode, and so of one version of Python")
    unpack(name, "old")
    tables = with_functions(tomllib.loads(Path("old/study.toml").read_text()))
    stored = tables["replications"]
    larger = cc.Study(**tables | {"replications": stored + 20})
    extended = run(larger, "old")
    assert {rows for _, rows, _ in computed} == {range(stored, stored + 20)}
    # Format 1 did not store a method's own standard error.
    unstored = ["method_model_se", "method_model_se_se"]
    assert_same_to_rounding(extended.drop_vars(unstored), run(larger, "fresh").drop_vars(unstored))
    if tables["keep"] == "replications":
        # A method that format 1 began goes on without the variables of format 2.
        old = replications("old")
        fresh = replications("fresh")
        assert set(fresh.data_vars) - set(old.data_vars) <= {
            "lower",
            "upper",
            "method_estimate",
            "method_standard_error",
        }
        assert_same_to_rounding(old, fresh[list(old.data_vars)])


def test_folder_takes_a_labelled_answer_and_a_target(run, computed):
    def z_test(sample):
        return cc.Answer(sample.estimate, sample.standard_error)

    unpack("regression-normal", "old")
    tables = tomllib.loads(Path("old/study.toml").read_text())
    methods = {name: name for name in tables["methods"]} | {"z": z_test}
    stored = tables["replications"]
    study = cc.Study(
        **tables | {"methods": methods, "replications": {"coverage_se": 1e-4, "min": stored, "max": 2 * stored}}
    )
    cube = run(study, "old")
    assert {names for _, rows, names in computed if rows.start == 0} == {("z",)}
    assert cc.verify("old") == [] and (cube.replication_count == 2 * stored).all()
    assert_same_to_rounding(cube, run(study, "fresh"))
    assert cube.method_bias.sel(ci_method="z").values == pytest.approx(cube.bias.values)
