"""The linear normal model's speed and memory, and the audit of the audit."""

import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from measuring import Row, command, end_to_end, microseconds, require_agreement

import covercube as cc

KINDS = ("hc0", "hc1", "hc2", "hc3")
DATA_SETS = 200
MODEL = "y ~ x + z"


def _covariates(n: int) -> tuple[np.ndarray, np.ndarray]:
    generator = np.random.default_rng(1)
    return generator.lognormal(size=n), generator.normal(size=n)


def statsmodels_sandwiches(count: int) -> dict[str, float]:
    """One fit for each sample, and its five standard errors."""
    from scipy import stats
    from statsmodels.api import OLS

    design = np.column_stack([np.ones(50), *_covariates(50)])
    generator = np.random.default_rng(2)
    ratios = np.empty((count, 5))
    for row in range(count):
        fit = OLS(design.sum(axis=1) + generator.normal(size=50), design).fit()
        errors = [fit.bse[1], fit.HC0_se[1], fit.HC1_se[1], fit.HC2_se[1], fit.HC3_se[1]]
        ratios[row] = [2 * stats.t.sf(abs(fit.params[1] - 1) / error, fit.df_resid) for error in errors]
    return dict(zip(("t", *KINDS), (ratios > 0.05).mean(axis=0), strict=True))


def linear() -> Iterator[Row]:
    x, z = _covariates(50)
    study = cc.Study(
        model={"family": "regression", "mean": "a + b*x + c*z", "scale": "s", "parameters": [*"abcs"], "interest": "b"},
        methods=["t", *KINDS],
        grid={"theta": 1},
        settings={"a": 1, "c": 1, "s": 1},
        covariates={"x": x, "z": z},
        replications=10**7,
    )
    loop, theirs = microseconds(statsmodels_sandwiches, 10_000)
    usage, cube = end_to_end(study)
    require_agreement(cube, theirs, 10_000)
    cost = 1e6 * usage.cpu_seconds / study.replications
    yield "t and HC0 to HC3, n = 50: statsmodels loop, µs", loop, ""
    yield "the same in covercube, µs", cost, ""
    yield "times faster than the loop", loop / cost, "≥ 100"

    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(draw("unequal variances", 0)).to_csv(data := Path(folder, "small.csv"), index=False)
        question = (MODEL, data, "--interest", "x")
        yield "infer, n = 50, first use, s", command("infer", *question, COVERCUBE_CACHE=f"{folder}/one").seconds, "≤ 2"
        usage = command("audit", *question, "--out", f"{folder}/audit", COVERCUBE_CACHE=f"{folder}/two")
        yield "audit, n = 50, first use, s", usage.seconds, "≤ 10"

        generator = np.random.default_rng(0)
        columns = {name: generator.normal(size=10**6) for name in "xyz"} | {"g": np.arange(10**6) % 1000}
        pd.DataFrame(columns).to_csv(data, index=False)
        usage = command("infer", *question, "--cluster", "g")
        yield "infer on a CSV of a million rows in 1,000 clusters, MB", usage.largest, "≤ 2000"
        yield "the same, s", usage.seconds, ""


def draw(design: str, seed: int) -> dict[str, np.ndarray]:
    """The coefficient of x is 1."""
    generator = np.random.default_rng([seed, len(design)])
    n = 80 if design == "few clusters" else 50
    x, z, errors = generator.normal(size=(3, n))
    if design == "unequal variances":
        errors *= np.sqrt(0.2 + x**2)
    if design != "few clusters":
        return {"y": 1 + x + z + errors, "x": x, "z": z}
    groups = np.arange(n) // 10
    x += generator.normal(size=8)[groups]
    errors += generator.normal(size=8)[groups]
    return {"y": 1 + x + z + errors, "x": x, "z": z, "g": groups}


def _follow(design: str, seed: int) -> tuple[bool, bool, bool, float]:
    """Whether the advice covers, t covers, and t is the advice; and the advice's length over t's."""
    data = draw(design, seed)
    with tempfile.TemporaryDirectory() as folder, mock.patch("covercube.api.running.coverage_figure", lambda cube: b""):
        audit = cc.audit(MODEL, data, interest="x", cluster="g" if "g" in data else None, out=folder, quiet=True)
    usual = audit.inference.methods["t"].set
    if audit.recommended is None:
        return False, 1 in usual, False, np.inf
    advised = audit.inference.methods[audit.recommended].set
    return 1 in advised, 1 in usual, audit.recommended == "t", advised.length / usual.length


def advice() -> Iterator[Row]:
    with (
        mock.patch.dict("os.environ", OPENBLAS_NUM_THREADS="1"),
        ProcessPoolExecutor(mp_context=get_context("spawn")) as pool,
    ):
        for design in ("normal", "unequal variances", "few clusters"):
            covers, t_covers, is_t, lengths = np.transpose(
                list(pool.map(_follow, [design] * DATA_SETS, range(DATA_SETS)))
            )
            yield f"{design}: the advice covers, %", 100 * covers.mean(), "≥ 93"
            yield f"{design}: t covers, %", 100 * t_covers.mean(), ""
            yield f"{design}: t is the advice, %", 100 * is_t.mean(), ""
            yield f"{design}: there is no advice, %", 100 * np.isinf(lengths).mean(), ""
            yield f"{design}: median length over t's", float(np.median(lengths)), "≤ 1.1" if design == "normal" else ""
