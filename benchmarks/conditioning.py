"""The cost of conditioning exactly, of sets, and of binning a study again."""

import tempfile
from collections.abc import Iterator

import numpy as np
from measuring import Row, command, in_process, parabola_study

import covercube as cc


@np.errstate(all="ignore")
def _like_over_free(model: str, theta: float, n: int, replications: int) -> float:
    """For the worst of three data sets that the model itself gives."""
    free = cc.Study(model=model, grid={"theta": theta, "n": n}, replications=replications)
    data = free._spec.design((0, 0)).simulate(range(3)).data(slice(None))
    likes = [{name: column[row] for name, column in data.items()} for row in range(3)]
    costs = [
        in_process(cc.Study(model=model, grid={"theta": theta}, ancillary={"like": like}, replications=replications))
        for like in likes
    ]
    return max(costs) / in_process(free)


def conditioning() -> Iterator[Row]:
    free = in_process(parabola_study(10**6))
    given = [in_process(parabola_study(10**6, ancillary={"given": a})) for a in (-4, -0.5, 0, 3)]
    yield "cost under `given` over the unconditional, worst of four a", max(given) / free, "≤ 2"
    yield "the same under `like`: `twisted_cubic`", _like_over_free("twisted_cubic", 0.3, 10, 500_000), "≤ 3"
    yield "the same under `like`: `student_regression`", _like_over_free("student_regression", 0, 5, 50_000), "≤ 3"
    four = cc.Study(model="four_rates", grid={"theta": 0.5, "n": 3}, methods=["pstarstar"], replications=10_000)
    yield "p** among four statistics, µs", in_process(four), "≤ 100"
    exact = cc.Study.load("student_slope").replace(methods=["exact"], replications=500)
    yield "`exact` in `student_slope`, without `like`, ms", in_process(exact) / 1000, ""
    sets = parabola_study(2048, sets=True, theta=1)
    yield "sets of five methods at three levels, θ = 1, ms", in_process(sets) / 1000, "≤ 0.2"
    with tempfile.TemporaryDirectory() as folder:
        run = command("run", "student_slope", "--replications", 10**7, "--out", folder)
        again = command("recondition", folder, "--by", "abs(estimate)")
    share = again.cpu_seconds / run.cpu_seconds
    yield "`student_slope`, 10 million: CPU time of `recondition` by the estimate over the run's", share, "≤ 0.1"
