"""Whatever a user's function depends on, a change to it stops the run before stored results are used again."""

import importlib
import pickle
import random
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import covercube as cc
import stored_functions
from covercube.execution import block_task
from stored_folders import stored_tables, unpack
from support import ROOT, replications, small_study, snapshot

HEAD = "import os, random\nimport numpy as np\nfrom scipy import stats\nimport covercube as cc\n"
PLAIN = "def simulate(rng, theta, n):\n    return rng.normal(theta, 1, n)\n"
Z = """
def z(sample):
    reach = stats.norm.ppf((1 + sample.level) / 2) / len(sample.data) ** 0.5
    return sample.data.mean() - reach, sample.data.mean() + reach
"""
# Each gives NUMBER as `number()`, by a way that no reading of the code can follow.
HIDDEN = {
    "frozen": "LAW = stats.multivariate_normal([NUMBER, 0])\ndef number():\n    return LAW.mean[0]\n",
    "file": "def number():\n    with open('number.txt') as file:\n        return float(file.read())\n",
    "environment": "def number():\n    return float(os.environ['OWN_SCALE'])\n",
    "kde": "K = stats.gaussian_kde([0, 1, 2 * NUMBER])\ndef number():\n    return K(0.5)[0]\n",
}


@pytest.fixture
def write(monkeypatch):
    def write(source, number=1, **keys):
        Path("mine.py").write_text((HEAD + source).replace("NUMBER", str(number)))
        Path("number.txt").write_text(str(number))
        monkeypatch.setenv("OWN_SCALE", str(number))
        defaults = {
            "model": {"family": "custom", "simulate": "mine.py:simulate"}, "methods": ["mine.py:z"],
            "grid": {"theta": 0, "n": 5}, "levels": [0.95], "replications": 100,
        }  # fmt: skip
        return cc.Study(**defaults | keys)

    return write


def only_first(cases):
    return [
        pytest.param(one, id=name, marks=[pytest.mark.slow] * bool(place)) for place, (name, one) in enumerate(cases)
    ]


@pytest.mark.parametrize("keep", ["replications", "summary"])
@pytest.mark.parametrize("hidden", only_first(HIDDEN.items()))
def test_changed_simulator_is_refused_and_nothing_is_mixed(hidden, keep, write, run):
    source = hidden + "def simulate(rng, theta, n):\n    return rng.normal(theta, number(), n)\n" + Z
    run(write(source, keep=keep), "out")
    before = snapshot("out")
    run(write(source, keep=keep), "out")
    for count in (100, 200):
        with pytest.raises(cc.InputError, match=r"simulate has changed.*other samples"):
            run(write(source, 1.01, keep=keep, replications=count), "out")
    with pytest.raises(cc.InputError, match="simulate has changed"):
        run(write(source, 1.01, keep=keep), "out", recompute=["z"])
    assert snapshot("out") == before


@pytest.mark.parametrize("hidden", only_first(list(HIDDEN.items())[1:]))
def test_changed_method_is_named_and_alone_recomputed(hidden, write, run, computed):
    source = hidden + PLAIN + Z + "def shifted(sample):\n    return z(sample)[0], z(sample)[1] + number()\n"
    keys = {"methods": ["mine.py:z", "mine.py:shifted"]}
    run(write(source, **keys), "out")
    with pytest.raises(cc.InputError, match=r"method shifted has changed.*add --recompute shifted \("):
        run(write(source, 1.001, **keys), "out")
    computed.clear()
    run(write(source, 1.001, **keys), "out", recompute=["shifted"])
    assert {methods for _, _, methods in computed} == {("shifted",)}
    run(write(source, 1.001, **keys), "fresh")
    xr.testing.assert_equal(replications("out"), replications("fresh"))


def test_change_in_one_cell_of_many_is_found(write, run):
    source = (
        HIDDEN["file"] + "def simulate(rng, theta, n):\n    return rng.normal(0, number() if theta == 17 else 1, n)\n"
    )
    keys = {"grid": {"theta": list(range(25)), "n": 5}, "replications": 5}
    run(write(source + Z, **keys), "out")
    with pytest.raises(cc.InputError, match="theta = 17"):
        run(write(source + Z, 2, **keys), "out")


@pytest.mark.slow
def test_changed_ancillary_and_statistic_are_noticed(write, run, client, capsys):
    source = HIDDEN["file"] + PLAIN + Z + "def spread(sample):\n    return number() * np.std(sample['x'])\n"
    write(source)
    study = small_study(ancillary={"name": "mine.py:spread"}, replications=60)
    run(study, "out")
    run(small_study(replications=60), "plain")
    first = cc.recondition("plain", "mine.py:spread", edges=[3], client=client)
    write(source, 100)
    with pytest.raises(cc.InputError, match=r"\[ancillary\] name has changed"):
        run(study, "out")
    second = cc.recondition("plain", "mine.py:spread", edges=[3], client=client)
    assert first.bin_count.isel(a=0).sum() > 0 == second.bin_count.isel(a=0).sum()


def test_stopped_run_is_checked_though_its_work_is_staged(write, run, monkeypatch):
    source = HIDDEN["file"] + "def simulate(rng, theta, n):\n    return rng.normal(theta, number(), n)\n" + Z
    compute = block_task.compute
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(
            block_task,
            "compute",
            lambda spec, at, rows, names: compute(spec, at, rows, names) if rows.start < 64 else 1 / 0,
        )
        run(write(source), "out", block_size=16)
    with pytest.raises(cc.InputError, match="simulate has changed"):
        run(write(source, 2), "out")


def test_p_value_is_checked_by_its_record_after_a_new_level(write, run, client):
    source = PLAIN + "def z(sample):\n    return 2 * stats.norm.sf(abs(sample.data[0] - sample.value))\n"
    run(write(source, levels=[0.9, 0.95]), "out")
    cube = run(study := write(source, levels=[0.8]), "out")
    Path("out/replications.zarr/p_value/c.0.0.0.0").unlink()
    assert cc.verify("out", repair=True, study=study, client=client) == []
    xr.testing.assert_equal(cc.open("out"), cube)


LAWS = """
def simulate(rng, theta, n, law):
    if law == "normal":
        return theta + rng.normal(size=n)
"""


@pytest.mark.parametrize("keep", ["replications", "summary"])
def test_simulator_may_gain_a_law_but_not_alter_one_stored_sample(keep, write, run, computed):
    def study(source, laws):
        return write(source + Z, grid={"theta": 0, "n": 5, "law": laws}, replications=1500, keep=keep)

    run(study(LAWS, ["normal"]), "out")
    # That is the largest of the 7,500 draws, or nearly, and none of the first is so large.
    clipped = LAWS.replace("rng.normal(size=n)", "rng.normal(size=n).clip(None, 3.4)")
    with pytest.raises(cc.InputError, match="simulate has changed"):
        run(study(clipped, ["normal"]), "out")
    computed.clear()
    larger = study(LAWS + "    return theta + rng.laplace(size=n)\n", ["normal", "laplace"])
    grown = run(larger, "out")
    assert sum(len(rows) for _, rows, _ in computed) == 1500
    xr.testing.assert_equal(grown, run(larger, "fresh"))


def test_edit_of_a_method_that_touches_only_rare_samples_is_refused(write, run):
    source = PLAIN + Z + "def guarded(sample):\n    return None if sample.data.max() > NUMBER else z(sample)\n"
    run(write(source, 9, methods=["mine.py:guarded"]), "out")
    with pytest.raises(cc.InputError, match="--recompute guarded"):
        run(write(source, 8, methods=["mine.py:guarded"]), "out")


def test_times_and_caches_are_no_change(write, run):
    source = f"import functools, time\nBEGAN = time.time_ns()\nSEEN = {{os.getpid(): time.time_ns()}}\n{PLAIN}"
    source += "@functools.cache\ndef reach(level):\n    return stats.norm.ppf((1 + level) / 2)\n"
    source += "def z(sample):\n    SEEN[0] = BEGAN\n    return cc.Answer(sample.data[0], reach(0.68))\n"
    run(write(source), "out")
    loaded = write(source)._spec.loaded().functions["z"]
    assert run(write(source, replications=120), "out").marginal_answered_count == 120
    # A worker has no module of that name.
    del sys.modules[loaded._unpickled.__module__]
    assert pickle.loads(loaded.pickled).__globals__["reach"].cache_info().currsize == 0


DRAWS = {
    "frozen": ("LAW = stats.t(9)\n", "LAW.rvs(n)"),
    "np.random": ("", "np.random.normal(size=n)"),
    "rvs": ("", "stats.t.rvs(9, size=n)"),
    "imported": ("from numpy.random import normal\nfrom random import gauss\n", "normal(size=n) + gauss(0, 1)"),
    "random": ("", "np.array([random.gauss(0, 1) for _ in range(n)])"),
    "unseeded": ("", "np.random.default_rng().normal(size=n)"),
    "held": ("RNG = np.random.default_rng()\nOLD = np.random.RandomState(1)\n", "RNG.normal(size=n) + OLD.rand()"),
    "drawn at import": ("X = np.random.normal(size=5)\n", "X + rng.normal(size=n)"),
}


@pytest.mark.parametrize("case", only_first(DRAWS.items()))
def test_global_generators_give_the_same_draws_in_any_blocks(case, write, run, capsys):
    head, draw = case
    source = f"{head}def simulate(rng, theta, n):\n    return {draw}\n"
    source += f"def z(sample):\n    rng, n = sample.rng, 5\n    return cc.Answer(sample.data[0] + ({draw})[0], 2)\n"
    run(write(source, replications=37), "grown")
    # Dask must not draw from them either.
    states = np.random.get_state()[1].copy(), random.getstate()
    run(write(source), "grown")
    run(write(source), "fresh")
    xr.testing.assert_equal(replications("grown"), replications("fresh"))
    assert len(np.unique(replications("fresh").method_estimate)) == 100
    assert "repeated" not in capsys.readouterr().err
    assert np.array_equal(np.random.get_state()[1], states[0]) and random.getstate() == states[1]


def test_global_draws_are_independent_between_replications_and_from_the_methods(run):
    def simulate(rng, theta, n):
        return np.array([np.random.normal(), random.gauss(0, 1)])

    def product(sample):
        return cc.Answer(estimate=sample.data.prod(), standard_error=abs(sample.data[0] - np.random.normal()))

    run(cc.Study(model=simulate, methods=[product], grid={"theta": 0, "n": 1}, replications=4000), "out")
    stored = replications("out").squeeze()
    values = stored.method_estimate.values
    assert abs(values.mean()) < 4 / 4000**0.5 and abs(np.corrcoef(values[1:], values[:-1])[0, 1]) < 4 / 4000**0.5
    assert stats.kstest(stored.method_standard_error, stats.halfnorm(scale=2**0.5).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    "body",
    [
        "return np.random.default_rng(1).normal(theta, 1, n)",
        "np.random.seed(0)\n    return stats.norm.rvs(size=n)",
        "return (np.random.default_rng(1) if theta else rng).normal(size=n)",
        "return np.random.default_rng(1).poisson(3, n)",
        "rng.random()\n    return np.ones(n)",
    ],
)
def test_simulator_that_gives_one_sample_stops_the_run_before_any_folder(body, write, run, monkeypatch):
    monkeypatch.setattr("covercube.plugins.randomness._DRAWS_FOR_RARE_EVENT", 300)
    with pytest.raises(cc.InputError, match="identical samples over and over"):
        run(write(f"def simulate(rng, theta, n):\n    {body}\n{Z}", grid={"theta": [0, 1], "n": 5}), "out")
    assert not Path("out").exists()


@pytest.mark.parametrize("thetas", [[0, 0.5], [0.0005]], ids=["certain", "rare"])
def test_count_that_seldom_or_never_varies_in_a_cell_is_no_fault(thetas, write, run):
    source = "def simulate(rng, theta, n):\n    return np.append(rng.binomial(1, theta, n), 0.5)\n" + Z
    assert run(write(source, grid={"theta": thetas, "n": 2})).marginal_answered_count.min() == 100


def test_function_that_cannot_repeat_itself_is_compared_by_its_law(write, run, capsys):
    source = HIDDEN["file"] + "def simulate(rng, theta, n):\n    own = np.random.default_rng(list(os.urandom(8)))\n"
    source += (
        "    return own.normal(theta, number(), n)\ndef z(sample):\n    return cc.Answer(sample.data.mean(), 0.45)\n"
    )
    run(write(source, replications=500), "out")
    assert run(write(source, replications=600), "out").attrs["replications"] == 600
    assert "cannot be repeated" in capsys.readouterr().err
    with pytest.raises(cc.InputError, match="has changed"):
        run(write(source, 3, replications=700), "out")


def test_check_of_a_slow_method_takes_few_of_its_calls(write, run, monkeypatch):
    source = PLAIN + Z + "def slow(sample):\n    open('calls', 'a').write('.')\n    return z(sample)\n"
    study = write(source, methods=["mine.py:slow"], grid={"theta": [0, 1, 2], "n": 5})
    run(study, "out")
    Path("calls").write_text("")
    # By this clock, each call takes a second.
    clock = type("Clock", (), {"monotonic": staticmethod(lambda: time.monotonic() + Path("calls").stat().st_size)})
    monkeypatch.setattr("covercube.results.recheck.time", clock)
    run(study, "out")
    assert 1 <= Path("calls").stat().st_size <= 4


def test_replay_and_repair_do_not_pass_new_numbers_for_stored_ones(write, run, client):
    source = HIDDEN["file"] + "def simulate(rng, theta, n):\n    return rng.normal(theta, number(), n)\n" + Z
    run(write(source), "out")
    study = write(source, 2)
    with pytest.raises(cc.InputError, match="does not give its stored sample"):
        cc.replay("out", {}, 3)
    Path("out/replications.zarr/covered/c.0.0.0.0.0").unlink()
    with pytest.raises(cc.InputError, match="simulate has changed"):
        cc.verify("out", repair=True, study=study, client=client)


@pytest.mark.parametrize("folder", ["format_1/own-import", "format_2/scenarios"])
def test_stored_formats_are_judged_by_their_replications(folder, run, monkeypatch):
    unpack(ROOT / "tests" / folder, "old")
    study = cc.Study(**stored_tables("old"))
    run(study, "old")
    # No fingerprint sees into a library, or into a module that is changed in memory.
    helper = sys.modules.get("stored_helper") or importlib.import_module("stored_helper")
    monkeypatch.setattr(helper, "noise", lambda rng, n: rng.exponential(size=n) - 0.2)
    monkeypatch.setattr(stored_functions.math, "sqrt", lambda value: 1.01 * value**0.5)
    with pytest.raises(cc.InputError, match="has changed since"):
        run(study, "old")
