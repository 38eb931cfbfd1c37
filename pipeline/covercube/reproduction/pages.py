"""Writes a page for each paper, with every printed number beside ours and a computed verdict."""

import os
import tomllib
from collections import Counter
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

from covercube.errors import InputError, suggest
from covercube.execution.cluster_choice import choose_cluster
from covercube.reporting.files import write_file
from covercube.reporting.page import embedded, fill
from covercube.reporting.plots.canvas import render
from covercube.reproduction.runner import PaperRunner, Rebuilt
from covercube.reproduction.verdicts import AGREES, DIFFERS, STANDARD_ERRORS, UNCHECKED, verdict
from covercube.results.stored import environment
from covercube.study.catalogue import shipped

# Each name is a module here and a file of printed numbers. A paper also answers to any part of its full name.
PAPERS = {
    "sowell2016": "vangarderensowell2016 vangarderen2016",
    "ariza2010": "arizavangarderen2010",
    "nguimkeu2023": "nguimkeu2023",
    "kleibergen2000": "kleibergen2000",
}


def printed_numbers(paper: str) -> dict[str, Any]:
    """Load the paper's list of tables and figures, with the numbers that it prints."""
    return tomllib.loads(shipped("papers", f"{paper}.toml").read_text("utf-8"))


def compare(item: Mapping[str, Any], ours: Rebuilt) -> dict[str, Any]:
    """Compare one table or figure of the paper with ours, number by number, and give a verdict on the whole."""
    rows = [
        (
            label,
            text,
            str(ours.numbers.get(label, "-")),
            verdict(text, ours.numbers.get(label), item.get("tolerance", 0.0)),
        )
        for label, text in item.get("printed", {}).items()
    ]
    counts = Counter(row[-1] for row in rows)
    notes = [item.get("reason", "The cause is not known.")] if DIFFERS in counts else []
    if UNCHECKED in counts or not rows:
        notes.append(
            item.get(
                "unchecked",
                "More replications are needed to tell." if rows else "The paper prints no number for it.",
            )
        )
    overall = next((one for one in (DIFFERS, AGREES) if one in counts), UNCHECKED)
    return {
        "name": item["name"],
        "shows": item["shows"],
        "rows": rows,
        "counts": counts,
        "verdict": overall,
        "notes": notes,
    }


def write_page(paper: Mapping[str, Any], rebuilt: Mapping[str, Rebuilt]) -> str:
    """Return the HTML of a paper's page."""
    items = []
    for item in paper["items"]:
        ours = rebuilt.get(item["name"], Rebuilt())
        items.append(compare(item, ours) | {"figure": embedded(render(ours.draw, dpi=110)) if ours.draw else ""})
    return fill(
        "paper.html",
        title=paper["citation"],
        items=items,
        totals=sum((item["counts"] for item in items), Counter()),
        standard_errors=STANDARD_ERRORS,
        versions=environment(),
    )


def _paper(name: str) -> str:
    """Return the one paper whose name contains these letters and digits."""
    letters = "".join(filter(str.isalnum, name.lower()))
    if len(found := [paper for paper, names in PAPERS.items() if letters in f"{paper} {names}"]) != 1:
        raise InputError(f'"{name}" does not name one of the papers. {suggest(name, PAPERS)}')
    return found[0]


def reproduce(
    paper: str | None = None,
    out: str | os.PathLike[str] = "reproduction",
    *,
    quick: bool = False,
    **where: Any,
) -> list[Path]:
    """Run a paper's studies, or all four papers', and write OUT/PAPER/index.html. Returns the pages' paths.

    `quick` takes a tenth of the regressions' replications. `where` chooses a cluster, as for `run`.
    """
    if "://" in os.fspath(out):
        raise InputError(f"{out}: the pages need a local folder.")
    pages = []
    with choose_cluster(**where) as cluster:
        for name in PAPERS if paper is None else [_paper(paper)]:
            runner = PaperRunner(Path(out, name), quick, cluster)
            rebuilt = import_module(f"covercube.reproduction.{name}").rebuild(runner)
            pages.append(runner.folder / "index.html")
            write_file(pages[-1], write_page(printed_numbers(name), rebuilt))
    return pages
