"""The same commands under this source and under the last release, in turn. Each figure is a ratio of CPU times."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from measuring import LAST_RELEASE, ROOT, Row, command, released

import covercube as cc

EXAMPLES = ROOT / "docs" / "examples"
# For each study, enough replications of its first cell that starting takes less than half the time.
STUDIES = {
    "student_slope": 1_500_000,
    "ar1": 100_000,
    "logistic_normal": 500_000,
    "mackinnon_white": 1_500_000,
    "logistic_regression": 400_000,
    "censored_weibull": 500_000,
    "behrens_fisher": 150_000,
    "parabola": 5_000_000,
}
CALCIUM = (EXAMPLES / "calcium.toml", EXAMPLES / "calcium.csv")
NODAL = (
    "spread ~ aged + stage + grade + xray + acid",
    EXAMPLES / "nodal.csv",
    "--law",
    "binomial",
    "--interest",
    "acid",
)
_TARGET = "≤ 1.1"


def _first_cell(name: str, replications: int, path: Path) -> Path:
    study = cc.Study.load(name)
    first = {axis: values[0] for axis, values in study._spec.grid.items() if axis != "scenario"}
    path.write_text(study.replace(replications=replications, **first).to_toml(), "utf-8")
    return path


def release() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder, released(LAST_RELEASE) as old:
        new = {"COVERCUBE_CACHE": f"{folder}/cache"}

        def ratio(*arguments: object, tries: int, writes: bool = False) -> float:
            """Take each side's fastest try. The first try of a command also compiles."""
            seconds: list[list[float]] = [[], []]
            for _ in range(tries):
                for spent, environment in zip(seconds, (new, old), strict=True):
                    out = ["--out", tempfile.mkdtemp(dir=folder)] if writes else []
                    spent.append(command(*arguments, *out, **environment).cpu_seconds)
            return min(seconds[0]) / min(seconds[1])

        for title, arguments in (("calcium", CALCIUM), ("a logistic regression", NODAL)):
            yield f"`infer` on {title}, compiling", ratio("infer", *arguments, tries=1), _TARGET
            yield "again", ratio("infer", *arguments, tries=3), _TARGET
        for name, replications in STUDIES.items():
            path = _first_cell(name, replications, Path(folder, "study.toml"))
            for environment in (new, old):
                command("check", path, **environment)
            yield f"`run {name}`, {replications:,}", ratio("run", path, tries=2, writes=True), _TARGET
