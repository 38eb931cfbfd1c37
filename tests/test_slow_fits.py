"""A task is some seconds of work, though that be one replication, and no result depends on how the work is cut."""

import signal
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tomli_w

import covercube as cc
from covercube.api.running import run_on
from covercube.execution import block_task
from covercube.execution.blocks import BlockQueue, block_seconds, deadline_seconds
from covercube.execution.clusters import NoCluster
from covercube.results.cells import TaskContext
from covercube.results.layouts import layout_for
from covercube.results.ledger import Work
from covercube.results.stored import StoredStudy
from covercube.simulation import block, pilot
from covercube.simulation.results import BlockResults
from services import family, is_gone
from support import COVERCUBE, assert_same_results, covercube, design_of, done_so_far, small_study, wait_until

CLOCK = SimpleNamespace(now=0.0)


def spend(seconds):
    """A study has its own copy of a function's globals, so the clock is looked up in its module."""
    sys.modules["test_slow_fits"].CLOCK.now += seconds


@pytest.fixture
def clock(monkeypatch):
    """Time passes only when a function here says so."""
    fake = SimpleNamespace(monotonic=lambda: CLOCK.now, perf_counter=lambda: CLOCK.now)
    for module in (
        "execution.block_task",
        "execution.estimate",
        "simulation.block",
        "simulation.pilot",
        "plugins.randomness",
    ):
        monkeypatch.setattr(f"covercube.{module}.time", fake)
    CLOCK.now = 0.0
    return CLOCK


def simulate(rng, theta, n, simulating=0):
    spend(simulating)
    return rng.normal(theta, 1, n)


def fit(sample):
    spend(sample.settings["fitting"])
    return sample.data.mean() - sample.level, sample.data.mean() + sample.level


@cc.vectorised
def heavy(sample):
    spend(1)
    return np.full(len(sample.data), 0.5)


def spread(sample):
    return sample.data.std()


def timed_study(methods=(fit,), replications=1000, ancillary=None, **grid):
    keys = {"ancillary": ancillary or {"edges": []}, "levels": [0.95], "replications": replications}
    return cc.Study(model=simulate, methods=list(methods), grid={"theta": 0, "n": 4, "fitting": 0} | grid, **keys)


def run_on_paper(study, workers):
    """Hand the study's blocks to workers that each have a clock. Return the seconds of each block, and of the run."""
    spec = study._spec.loaded()
    context = TaskContext(StoredStudy("out", spec, layout_for(spec)))
    queue = BlockQueue([Work(cell, 0, spec.replications, ("", *spec.methods)) for cell in spec.indices()], spec)
    now, running, lengths = 0.0, [], []
    while queue.left or running:
        while len(running) < workers and (works := queue.take(workers, block_seconds(workers))):
            report = block_task.run_block(context, works, deadline_seconds(block_seconds(workers)))
            running.append((now + report.timing.seconds, report))
            lengths.append(report.timing.seconds)
        now, report = running.pop(min(range(len(running)), key=lambda place: running[place][0]))
        queue.adapt(report.timing, report.left)
    return lengths, now


@pytest.mark.parametrize("slow", ["fitting", "simulating"])
@pytest.mark.parametrize("workers", [2, 100])
def test_fits_of_a_second_keep_every_worker_busy(slow, workers, clock):
    lengths, seconds = run_on_paper(timed_study(replications=400, **{slow: 1}), workers)
    assert lengths[0] == 1 and max(lengths) <= 4 and sum(lengths) == 400 and seconds <= 400 / workers + 2


def test_cell_that_is_far_slower_than_the_one_before_is_shared_too(clock):
    lengths, seconds = run_on_paper(timed_study(replications=200, fitting=[0.001, 5]), 10)
    assert max(lengths) <= 10 and seconds < 1.2 * 200 * 5 / 10


def test_vectorised_method_is_not_run_again_for_each_sample_of_a_plain_one(clock):
    lengths, _ = run_on_paper(timed_study([fit, heavy], replications=1024, fitting=0.01), 2)
    assert sum(lengths) < 1024 * 0.01 + 2 * 4


@pytest.mark.parametrize("methods", [[heavy], [fit, heavy]], ids=["vectorised", "mixed"])
@pytest.mark.parametrize("simulating", [0.02, 1])
def test_slow_simulator_draws_a_vectorised_functions_group_about_once(methods, simulating, clock):
    lengths, _ = run_on_paper(timed_study(methods, replications=2048, simulating=simulating), 1)
    group = 256 * simulating + 1
    assert sum(lengths) <= 1.01 * 9 * group and max(lengths) <= 1.01 * group


def counted_p_value(sample):
    spend(1)
    return float(np.exp(-abs(sample.estimate - sample.value)))


def test_sets_of_a_plain_method_are_sought_only_for_the_wanted_samples_of_a_group(clock):
    def calls(*methods):
        study = small_study(methods=[counted_p_value, *methods], sets=True)
        clock.now = 0
        block.compute(study._spec.loaded(), design_of(study), range(3, 5), ["counted_p_value"])
        return clock.now

    assert calls(heavy) == calls()


def test_segment_is_drawn_once_for_all_its_steps():
    design = design_of(small_study())
    expected = design.simulate(range(40)).estimate
    draws, draw = [], design.draw
    design = design_of(small_study())
    design.draw = lambda generator, count: draws.append(count) or draw(generator, count)
    assert [design.simulate(range(row, row + 1)).estimate[0] for row in range(40)] == expected.tolist()
    assert draws == [design.segment]


def test_block_size_is_honoured_for_a_users_method(monkeypatch):
    sizes, run_block = [], block_task.run_block

    def spy(context, works, seconds):
        sizes.append(sum(work.stop - work.start for work in works))
        return run_block(context, works, seconds)

    monkeypatch.setattr("covercube.execution.computing.run_block", spy)
    run_on(NoCluster(), timed_study(replications=35), "out", block_size=10)
    assert sizes == [10, 10, 10, 5]


def test_slow_simulator_is_tried_only_a_few_times_before_the_run(clock, capsys):
    study = timed_study(simulating=1, theta=range(40), ancillary={"name": "none"})
    pilot.run_pilot(spec := study._spec.loaded())
    assert pilot.with_default_edges(spec).edges == [] and clock.now <= 5
    spec = timed_study(simulating=1, ancillary={"name": spread})._spec.loaded()
    assert len(pilot.with_default_edges(spec).edges) > 5 and clock.now <= 20
    assert "only about 12 trial samples" in capsys.readouterr().err


def test_check_times_each_function(clock):
    estimate = cc.check(timed_study([fit, heavy], simulating=0.01, fitting=2), time=True)
    assert estimate.function_seconds == pytest.approx({"simulate": 0.01, "fit": 2, "heavy": 1 / 256})
    assert estimate.cpu_seconds == pytest.approx(1000 * (2.01 + 1 / 256)) and "fit       2 s a replication" in str(
        estimate
    )


def test_check_runs_a_file_only_when_asked_to_time_it(command):
    Path("mine.py").write_text("import time\nopen('ran', 'w')\ndef own(sample):\n    time.sleep(0.2)\n    return 0.5\n")
    arguments = ("check", "parabola", "--set", "methods=mine.py:own", "--set", "theta=0", "--set", "n=50")
    assert "add --time" in command(*arguments)[1] and not Path("ran").exists()
    printed = command(*arguments, "--time")[1]
    assert "hours of CPU" in printed and "ms a replication" in printed and "--time" not in printed


def sometimes_reversed(sample):
    level = -1 if sample.rng.random() < 0.3 else 1
    return cc.Answer(limits=[(-level, level)])


def test_limits_that_are_reversed_in_a_first_step_of_one_are_only_a_failure(run):
    cube = run(timed_study([sometimes_reversed], replications=20, theta=range(12)), "out")
    assert cube.error_count.sum() == pytest.approx(0.3 * 240, abs=4 * (240 * 0.21) ** 0.5)


BUILT_IN = {
    "curved": ("parabola", {"sets": True}),
    "robust": ("mackinnon_white", {"methods": ["hc3", "bell_mccaffrey", "wild_bootstrap"], "sets": True}),
    "clusters": ("cameron_gelbach_miller", {}),
    "iv": ("iv", {"sets": True}),
    "iv with clusters": ("iv_clustered", {"sets": True}),
    "student": ("student_slope", {"methods": ["r", "barndorff_nielsen", "bootstrap"]}),
    "nonlinear": ("logistic_normal", {"sets": True}),
    "correlated": ("ar1", {"sets": True}),
    "likelihood": ("censored_weibull", {"methods": ["wald", "barndorff_nielsen", "bootstrap"], "sets": True}),
}


@pytest.mark.parametrize(
    "name", [name if name in ("curved", "robust") else pytest.param(name, marks=pytest.mark.slow) for name in BUILT_IN]
)
def test_one_replication_at_a_time_gives_the_bits_of_a_batch(name):
    source, changes = BUILT_IN[name]
    study = cc.Study.load(source).replace(bootstrap_size=39, **changes)
    spec, design = study._spec, design_of(study)
    whole = block.compute(spec, design, range(24), spec.methods)
    ranges = [*(range(start, start + 1) for start in range(8)), range(8, 11), range(11, 24)]
    cut = BlockResults.joined([block.compute(spec, design, rows, spec.methods) for rows in ranges])
    np.testing.assert_equal(cut.columns, whole.columns)


SLOW_FILE = """
import os, time
def simulate(rng, theta, n):
    return rng.normal(theta, 1, n)
def fit(sample):
    time.sleep(float(os.environ.get("FIT_SECONDS", 0)))
    return cc.Answer(estimate=sample.data.mean(), standard_error=sample.data.std() / 2)
import covercube as cc
"""
CUSTOM = {"model": {"family": "custom", "simulate": "mine.py:simulate"}}
SHAPES = {
    "slow fits": {**CUSTOM, "replications": 60, "methods": ["mine.py:fit"], "grid": {"theta": 0, "n": 4}},
    "own methods": {
        **CUSTOM,
        "replications": 30,
        "methods": {"A": "mine.py:fit", "B": "mine.py:fit"},
        "grid": {"theta": [0, 1, 2, 3], "n": [4, 5, 6]},
    },
    "many cells": {
        "model": "parabola",
        "replications": 50,
        "methods": ["wald", "r"],
        "ancillary": {"edges": [0]},
        "grid": {"theta": list(range(150)), "n": list(range(50, 90))},
    },
}


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "seconds"), [("slow fits", 0.5), ("own methods", 0.03), ("many cells", 0)])
def test_each_shape_survives_a_stop_and_a_kill(shape, seconds, processes):
    Path("mine.py").write_text(SLOW_FILE)
    Path("study.toml").write_text(tomli_w.dumps(SHAPES[shape]))
    for number in (signal.SIGTERM, signal.SIGKILL):
        before = done_so_far("out")
        command = [*COVERCUBE, "run", "study.toml", "--out", "out"]
        client = processes.start("client", command, cwd=".", FIT_SECONDS=str(seconds))
        wait_until(lambda before=before, client=client: done_so_far("out") > before or client.poll() is not None)
        time.sleep(0.2)
        members = family(client)
        client.send_signal(number)
        assert client.wait(15) == (-9 if number == signal.SIGKILL else 1), processes.log("client")
        wait_until(lambda members=members: all(map(is_gone, members)), 15)
        progress = cc.status("out")
        assert before < progress.done < progress.total and cc.verify("out") == []
        assert cc.open("out", partial=True).replication_count.sum() == progress.done
    resumed = covercube("run", "study.toml", "--out", "out")
    assert f"Computing {progress.total - progress.done:,} of" in resumed.stderr and resumed.returncode == 0
    assert covercube("run", "study.toml", "--out", "whole").returncode == 0
    assert_same_results("out", "whole")
