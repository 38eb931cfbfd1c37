"""The waits that a user meets first, each beside the release that wrote format 1."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import ROOT, Row, command, released

RELEASE = "6a0edbbba17598d64d005c630102739071b51680"
EXAMPLES = ROOT / "docs" / "examples"


def _calcium_like(rows: int, path: Path) -> Path:
    generator = np.random.default_rng(0)
    time = generator.uniform(0.45, 15, rows)
    uptake = 4.3 * (1 - np.exp(-0.2 * time)) + 0.31 * (1 + time) ** 0.27 * generator.standard_normal(rows)
    pd.DataFrame({"time": time, "cal": uptake}).to_csv(path, index=False)
    return path


def waiting() -> Iterator[Row]:
    model = EXAMPLES / "calcium.toml"
    data = EXAMPLES / "calcium.csv"
    with tempfile.TemporaryDirectory() as folder, released(RELEASE) as release:

        def beside(name: str, target: str, cache: str, *arguments: object, writes: bool = False) -> Iterator[Row]:
            """A cache is empty when its name first comes up."""
            for title, bound, environment in ((f"{name}, s", target, {}), ("the release, s", "", release)):
                out = ["--out", tempfile.mkdtemp(dir=folder)] if writes else []
                own_cache = {"COVERCUBE_CACHE": f"{folder}/{cache}-{'release' if environment else 'now'}"}
                yield title, command(*arguments, *out, **environment | own_cache).seconds, bound

        yield from beside("`infer` on calcium, empty cache", "≤ 8", "infer", "infer", model, data)
        yield from beside("again", "≤ 3", "infer", "infer", model, data)
        thousand = _calcium_like(1000, Path(folder, "thousand.csv"))
        yield from beside("on 1,000 rows", "≤ 3", "infer", "infer", model, thousand)
        many = _calcium_like(10_000, Path(folder, "many.csv"))
        yield "on 10,000 rows, s", command("infer", model, many, COVERCUBE_CACHE=f"{folder}/infer-now").seconds, "≤ 10"
        logistic = ("spread ~ aged + stage + grade + xray + acid", EXAMPLES / "nodal.csv", "--law", "binomial")
        usage = command("infer", *logistic, "--interest", "acid", COVERCUBE_CACHE=f"{folder}/logistic")
        yield "`infer` on a logistic regression, empty cache, s", usage.seconds, "≤ 8"
        yield from beside("the README's study, empty cache", "≤ 12", "run", "run", "parabola", writes=True)
        yield from beside("again", "≤ 4", "run", "run", "parabola", writes=True)
        yield from beside("`audit` on calcium, empty cache", "≤ 25", "audit", "audit", model, data, writes=True)
        yield from beside("again", "≤ 10", "audit", "audit", model, data, writes=True)
    yield "`--help`, s", command("--help").seconds, "≤ 0.3"
