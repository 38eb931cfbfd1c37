"""A study's result in plain words: which methods hold their level, which fail, and where."""

from dataclasses import dataclass

import numpy as np

from covercube.aggregation.measures import TOLERATED, falls_short
from covercube.reporting import cubes
from covercube.reporting.cubes import Cube
from covercube.reporting.formats import with_error

HOLDS, ON_AVERAGE, FAILS, UNKNOWN = "holds", "holds only on average", "fails", "cannot be judged"
# Where the Monte Carlo error is over this share of 1 - level, a failure could go unseen.
_TOO_NOISY = 0.25


@dataclass(frozen=True)
class Finding:
    method: str
    verdict: str
    text: str


def findings(cube: Cube, level: float) -> list[Finding]:
    names = [name for name in cube.data_vars if name.endswith(("coverage", "coverage_se", "answered_count", "_rate"))]
    at_level = cube[names].sel(level=level)
    return [
        _judge(cube, at_level.isel(ci_method=place), name, level) for place, name in enumerate(cubes.methods_of(cube))
    ]


def _lowest(cube: Cube, own: Cube, prefix: str, level: float) -> tuple[bool, str]:
    """Whether the method falls short anywhere, and its lowest coverage with the place."""
    usable = own[f"{prefix}coverage"].where(
        own[f"{prefix}answered_count"] >= (1 if prefix else cubes.well_filled(cube))
    )
    if usable.isnull().all():
        return False, ""
    short = falls_short(usable, own[f"{prefix}answered_count"], level, int(usable.count()))
    spot = own.isel((usable.where(short) if short.any() else usable).fillna(2).argmin(list(usable.dims)))
    cell = {axis: spot[axis].item() for axis in cubes.cell_axes(cube)}
    place = cubes.describe_cell(cube, cell) + (
        "" if prefix else f", given {cubes.describe_bin(float(spot.a_lower), float(spot.a_upper))}"
    )
    return (
        bool(short.any()),
        f"{with_error(100 * float(spot[f'{prefix}coverage']), 100 * float(spot[f'{prefix}coverage_se']))}% at {place}",
    )


def _judge(cube: Cube, own: Cube, name: str, level: float) -> Finding:
    binned, prefix = cubes.is_binned(cube), "marginal_" * cubes.is_binned(cube)
    if not (most := int(own[f"{prefix}answered_count"].max())):
        return Finding(name, UNKNOWN, "It never gave an answer.")
    overall_short, overall = _lowest(cube, own, "marginal_", level) if binned else (False, "")
    given_short, given = _lowest(cube, own, "", level) if cube.sizes["a"] > 1 or not binned else (False, "")
    sentences = [f"Its lowest coverage over all samples is {overall}."] * bool(overall)
    sentences += [f"Its lowest conditional coverage is {given}."] * bool(given)
    if (highest := float(own[f"{prefix}coverage"].max())) > 1 - (1 - level) / 2 and most * (1 - level) > 50:
        sentences.append(f"It is conservative in places, covering up to {100 * highest:.1f}%.")
    for rate, words in (("failure_rate", "gives no answer"), ("fallback_rate", "falls back on r")):
        if (share := float(own[prefix + rate].max())) > 0:
            sentences.append(f"It {words} in up to {100 * share:.2g}% of a cell's samples.".replace("1e+02", "100"))
    verdict = FAILS if overall_short or (given_short and not binned) else ON_AVERAGE if given_short else HOLDS
    if verdict == HOLDS and np.sqrt(level / (1 - level) / most) > _TOO_NOISY:
        verdict, sentences = UNKNOWN, [*sentences, "There are too few replications to tell."]
    return Finding(name, verdict, " ".join(sentences))


def _and(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def headline(found: list[Finding], level: float) -> list[str]:
    percent = f"{100 * level:g}%"
    phrases = {
        HOLDS: ("holds", "hold", f"the {percent} level throughout this study"),
        ON_AVERAGE: (
            "covers",
            "cover",
            f"{percent} on average, but too little for some values of the ancillary",
        ),
        FAILS: ("falls", "fall", f"short of {percent}"),
        UNKNOWN: ("cannot", "cannot", "be judged"),
    }
    groups = {verdict: [one.method for one in found if one.verdict == verdict] for verdict in phrases}
    sentences = [
        f"{_and(names)} {phrases[verdict][len(names) > 1]} {phrases[verdict][2]}."
        for verdict, names in groups.items()
        if names
    ]
    return [f"No method holds the {percent} level throughout this study."] * (
        not groups[HOLDS] and not groups[UNKNOWN]
    ) + sentences


def criterion(cube: Cube, level: float) -> str:
    return (
        f"A method falls short where it covers less than {100 * (1 - TOLERATED * (1 - level)):.4g}%, "
        "by more than Monte Carlo "
        "error explains given the number of comparisons. "
        f"Bins with fewer than {cubes.well_filled(cube):,} answers are not judged."
    )
