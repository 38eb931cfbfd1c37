"""Studies of other shapes than a few large cells: slow fits, many cells, a user's methods, and very little work."""

import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
from measuring import LAST_RELEASE, Row, command, parabola_study, released

import covercube as cc

FUNCTIONS = """
import os, time
import covercube as cc

def simulate(rng, theta, n):
    return rng.normal(theta, 1, n)

def quick(sample, weight=1):
    return cc.Answer(estimate=sample.data.mean(), standard_error=weight * sample.data.std() / len(sample.data) ** 0.5)

def slow(sample):
    began = time.process_time()
    while time.process_time() < began + 1:
        pass
    with open(os.environ["CALL_LOG"], "a") as log:
        log.write(".")
    return quick(sample)
"""
_CUSTOM = 'model = { family = "custom", simulate = "mine.py:simulate" }\n'
SLOW_FITS = _CUSTOM + 'replications = 120\nmethods = ["mine.py:slow"]\ngrid = { theta = 0, n = 20 }'
OWN_METHODS = (
    _CUSTOM
    + f"replications = 2000\ngrid = {{ theta = {list(range(20))}, n = {list(range(10, 20))} }}\n"
    + 'methods = { "M({weight})" = { function = "mine.py:quick", weight = [0.8, 0.9, 1, 1.1, 1.2] } }'
)


def write_study(folder: str, text: str) -> Path:
    Path(folder, "mine.py").write_text(FUNCTIONS)
    Path(folder, "study.toml").write_text(text, "utf-8")
    return Path(folder, "study.toml")


def many_cells(side: int, methods: list[str]) -> cc.Study:
    sizes = np.linspace(50, 545, side).round().astype(int).tolist()
    return parabola_study(100, methods=methods, theta={"start": 0, "stop": 2, "num": side}, n=sizes)


def _files(folder: str) -> list[Path]:
    return [path for path in Path(folder).rglob("*") if path.is_file()]


def slow_fits() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        study = write_study(folder, SLOW_FITS)
        log = Path(folder, "calls")
        one, two = (
            command("run", study, "--out", f"{folder}/{count}", "--workers", count, CALL_LOG=str(log))
            for count in (1, 2)
        )
        yield "120 fits of 1 s: two workers over one, in speed", one.seconds / two.seconds, "≥ 1.8"
        log.unlink()
        words = ["env", f"CALL_LOG={log}", sys.executable, "-m", "covercube", "run", str(study), "--out", f"{folder}/k"]
        began = time.perf_counter()
        with subprocess.Popen([*words, "--workers", "2", "--quiet"]) as process:
            while not _done(f"{folder}/k"):
                time.sleep(0.1)
            yield "s from the start until the first is stored", time.perf_counter() - began, "≤ 10"
            time.sleep(20.5)
            process.send_signal(signal.SIGKILL)
        lost = len(log.read_text()) - _done(f"{folder}/k")
        yield "finished fits that a kill loses, for each worker", lost / 2, "≤ 30"


def _done(folder: str) -> int:
    with suppress(cc.InputError):
        return cc.status(folder).done
    return 0


def cells() -> Iterator[Row]:
    plain = ["wald", "r"]
    with tempfile.TemporaryDirectory() as folder, released(LAST_RELEASE) as release:

        def milliseconds(side: int, methods: list[str], out: str, **environment: str) -> float:
            """The first run, of four cells, compiles."""
            for count, name in ((2, f"{out}-trial"), (side, out)):
                study = write_study(folder, many_cells(count, methods).to_toml())
                usage = command("run", study, "--out", f"{folder}/{name}", **environment)
            return 1000 * usage.cpu_seconds / side**2

        yield "10,000 cells of 100, Wald and r: CPU ms per cell", milliseconds(100, plain, "now"), "≤ 3"
        yield "files", len(_files(f"{folder}/now")), "≤ 2000"
        yield "the release: CPU ms per cell", milliseconds(100, plain, "release", **release), ""
        yield "2,500 of those cells with p**: CPU ms per cell", milliseconds(50, [*plain, "pstarstar"], "more"), "≤ 30"
        usage = command("run", write_study(folder, OWN_METHODS), "--out", f"{folder}/own")
        yield "200 cells of 2,000, five methods of the user's: files", len(_files(f"{folder}/own")), "≤ 300"
        yield "MB", sum(path.stat().st_size for path in _files(f"{folder}/own")) / 1e6, ""
        yield "s", usage.seconds, ""


def small() -> Iterator[Row]:
    """Each figure is the fastest of four tries, which alternate with the release's. The first also compiles."""
    with tempfile.TemporaryDirectory() as folder, released(LAST_RELEASE) as release:

        def seconds(*arguments: object) -> list[float]:
            tries = [
                [
                    command("run", *arguments, "--out", tempfile.mkdtemp(dir=folder), **one).seconds
                    for one in ({}, release)
                ]
                for _ in range(4)
            ]
            return [min(one) for one in zip(*tries, strict=True)]

        now, before = seconds("parabola", "--replications", 2000)
        yield "`run parabola --replications 2000`, s", now, ""
        yield "times faster than the release", before / now, "≥ 2"
        now, before = seconds("parabola")
        yield "`run parabola`, s", now, "≤ 4"
        yield "times faster than the release", before / now, ""
        now, before = seconds("mackinnon_white", "--replications", 2000)
        yield "`run mackinnon_white --replications 2000`, s", now, ""
        yield "times faster than the release", before / now, ""
