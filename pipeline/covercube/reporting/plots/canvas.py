"""What all figures share: panels, one style for each method, legends, and rendering to a file."""

import io
import math
import textwrap
import warnings
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from covercube.aggregation.applicability import USUAL_LEVEL
from covercube.errors import InputError
from covercube.methods.titles import title_of
from covercube.reporting import cubes
from covercube.reporting.cubes import Cube
from covercube.reporting.files import write_file
from covercube.reporting.formats import one_line
from covercube.reporting.plots.fonts import add_fonts, drawable
from covercube.reporting.remarks import percent

MOST_PANELS = 12
GREY = "#777777"
# Okabe and Ito's colours, and some of Tol's. Dashes and markers keep the methods apart in grey.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
BLACK = "#000000"
_INDIGO = "#332288"
_OLIVE = "#999933"
_WINE = "#882255"
_TEAL = "#44AA99"
_BROWN = "#661100"
_DOTS = (0, (1, 1.2))
_DASHES = (0, (4, 1.5))
_MIXED = (0, (5, 1.5, 1, 1.5))
_LONG = (0, (8, 2))
_STYLES: dict[str, tuple[str, Any, str]] = {
    "wald": (RED, _DASHES, "s"),
    "wald_expected": (ORANGE, _DOTS, "D"),
    "wald_tsls": (ORANGE, _DOTS, "x"),
    "score": (_INDIGO, _DASHES, "d"),
    "r": (GREEN, _MIXED, "^"),
    "lugannani_rice": (PURPLE, _DOTS, "v"),
    "barndorff_nielsen": (BLUE, _LONG, "o"),
    "pstar": (SKY, _DASHES, "<"),
    "pstarstar": (BLACK, "-", ">"),
    "exact": (_OLIVE, "-", "P"),
    "bootstrap": (_WINE, "-", "X"),
    "t": (BLACK, "-", "P"),
    "hc0": (GREY, _DOTS, "x"),
    "hc1": (ORANGE, _DASHES, "D"),
    "hc2": (_OLIVE, _MIXED, "<"),
    "hc3": (SKY, "-", ">"),
    "cr1": (_TEAL, _DOTS, "p"),
    "cr3": (_BROWN, _LONG, "h"),
    "bell_mccaffrey": (_INDIGO, "-", "d"),
    "jackknife": (_TEAL, _LONG, "v"),
    "wild_bootstrap": (_WINE, _MIXED, "*"),
    "wald_robust": (_BROWN, _DASHES, "x"),
    "anderson_rubin_robust": (GREY, _MIXED, "d"),
    "kleibergen_robust": (_TEAL, _DASHES, "p"),
    "clr_robust": (_INDIGO, "-", "*"),
    "anderson_rubin": (BLACK, "-", "D"),
    "kleibergen": (SKY, "-", "<"),
    "kleibergen_bound": (_INDIGO, _DOTS, ">"),
    "clr": (_WINE, _MIXED, "P"),
    "likelihood_ratio_f": (_OLIVE, _DASHES, "X"),
    "liml": (BLUE, "-", "o"),
    "overidentification": (_INDIGO, "-", "p"),
    "overidentification_lr": (GREY, _LONG, "h"),
}
_OWN_COLOURS = (_INDIGO, _TEAL, "#AA4499", _BROWN, "#117733")
_OWN_MARKERS = "*dhpoXsv"
_DETACHED: ContextVar[bool] = ContextVar("detached", default=False)


def literal(text: str, width: int = 200) -> str:
    """Text that matplotlib will not read as mathematics."""
    return textwrap.fill(drawable(one_line(text)[:300]), width).replace("$", r"\$")


def label(method: str) -> str:
    return literal(title_of(method), 40)


def labels_with_failures(cube: Cube) -> list[str]:
    """Coverage is among the answered samples, so a method that sometimes has no answer must not pass unmarked."""
    rates = cube[f"{cubes.overall_prefix(cube)}failure_rate"]
    most = rates.max([axis for axis in rates.dims if axis != "ci_method"]).values
    traits = cubes.traits(cube)
    labels = []
    for name, rate in zip(cubes.methods_of(cube), most, strict=True):
        remarks = [f"no answer in up to {percent(rate)}"] * bool(rate > 0)
        if name in traits and traits[name].has_fixed_level and USUAL_LEVEL not in cube.level:
            remarks = ["not for this level"]
        labels.append(label(name) + "".join(f" ({remark})" for remark in remarks))
    return labels


def style(method: str, among: Sequence[str], marked: bool = True) -> dict[str, Any]:
    """A user's own methods are told apart by their order."""
    if method in _STYLES:
        colour, dashes, marker = _STYLES[method]
    else:
        place = [name for name in among if name not in _STYLES].index(method)
        colour = _OWN_COLOURS[place % 5]
        dashes = ("-", _DASHES, _MIXED)[place % 3]
        marker = _OWN_MARKERS[place % 8]
    return {
        "color": colour,
        "linestyle": dashes,
        "linewidth": 1.3,
        "marker": marker if marked else None,
        "markersize": 3.5,
        "label": label(method),
    }


def tidy(ax: Any) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=8)
    ax.locator_params(axis="x", nbins=6)
    ax.set_axisbelow(True)


def _columns_for(panels: int) -> int:
    if panels <= 3:
        return panels
    if panels == 4:
        return 2
    return 3 if panels <= 9 else 4


class Panels:
    """A grid of axes with shared labels and one legend, or the user's own single axes."""

    def __init__(
        self, titles: Sequence[str], ax: Any, columns: int = 0, share: Any = True, height: float = 2.9
    ) -> None:
        self.own = ax is not None
        if self.own:
            if not isinstance(ax, Axes):
                raise InputError(f"ax must be one matplotlib Axes, not {ax!r:.40}.")
            if len(titles) > 1:
                raise InputError(
                    f"this needs {len(titles)} panels, and ax is one. Choose a cell, as with theta=0, n=50, "
                    "or leave out ax."
                )
            self.figure: Any = ax.get_figure(root=True)
            self.axes: list[Any] = [ax]
            self.columns = 1
        else:
            self.columns = columns or _columns_for(len(titles))
            rows = math.ceil(len(titles) / self.columns)
            size = (max(3.5 * self.columns, 6.4), height * rows + (1.5 if len(titles) == 1 else 0.9))
            if _DETACHED.get():
                self.figure = Figure(size, layout="constrained")
            else:
                from matplotlib import pyplot

                self.figure = pyplot.figure(figsize=size, layout="constrained")
            grid = self.figure.subplots(rows, self.columns, squeeze=False, sharey=share).ravel()
            self.axes = list(grid[: len(titles)])
            for spare in grid[len(titles) :]:
                spare.remove()
        for one, title in zip(self.axes, titles, strict=True):
            tidy(one)
            one.set_title(literal(title, 46), fontsize=9.5)

    def finish(self, x: str, y: str, title: str = "", handles: Sequence[Any] = ()) -> Figure:
        for place, ax in enumerate(self.axes):
            if place >= len(self.axes) - self.columns:
                ax.set_xlabel(literal(x, 50), fontsize=9)
            if place % self.columns == 0:
                ax.set_ylabel(literal(y, 40), fontsize=9)
        options = {
            "handles": handles,
            "labels": [one.get_label() for one in handles],
            "fontsize": 8.5,
            "frameon": False,
            "handlelength": 3,
        }
        if handles and self.own:
            self.axes[0].legend(**options)
        elif handles:
            most = int(self.figure.get_figwidth() / (0.9 + 0.07 * max(len(one.get_label()) for one in handles)))
            self.figure.legend(
                loc="outside lower center",
                ncols=math.ceil(len(handles) / math.ceil(len(handles) / max(most, 1))),
                **options,
            )
        if title and not self.own:
            self.figure.suptitle(
                "\n".join(literal(line, int(11 * self.figure.get_figwidth())) for line in title.split("\n")),
                fontsize=11,
            )
        add_fonts(self.figure)
        return self.figure


def method_handles(methods: Sequence[str], among: Sequence[str], marked: bool = True) -> list[Any]:
    return [Line2D([], [], **style(name, among, marked)) for name in methods]


def facets(cube: Cube, axes: Sequence[str], most: int = MOST_PANELS) -> tuple[list[dict[str, Any]], int, str]:
    """The cells to draw, how many columns suit them, and the figure's title. A large grid is thinned evenly."""
    counts = {axis: cube.sizes[axis] for axis in axes}
    total = math.prod(counts.values())
    while math.prod(counts.values()) > most:
        counts[max(counts, key=lambda axis: counts[axis])] -= 1
    thinned = cube[list(axes)].isel(
        {axis: np.linspace(0, cube.sizes[axis] - 1, count).round().astype(int) for axis, count in counts.items()}
    )
    # The first axis that varies runs along the rows of panels.
    order = sorted(axes, key=lambda axis: axis == next((one for one in axes if counts[one] > 1), None))
    cells = [{axis: cell[axis] for axis in axes} for cell in cubes.cells(thinned, order)]
    across = counts[order[-1]] if order else 1
    note = f"\n{len(cells)} of {total:,} cells are shown" if len(cells) < total else ""
    return (
        cells,
        across if 1 < across <= 4 and across < len(cells) else 0,
        title_of_figure(cube) + note,
    )


def title_of_figure(cube: Cube) -> str:
    return "\n".join(one_line(text) for text in (cube.attrs["title"], cube.attrs.get("out_of_date")) if text)


def render(draw: Callable[[], Figure], kind: str = "png", dpi: int = 150) -> bytes:
    """Draw without pyplot, so that no window opens and no state is left behind."""
    token = _DETACHED.set(True)
    out = io.BytesIO()
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="constrained_layout not applied")
            draw().savefig(out, format=kind, dpi=dpi)
    finally:
        _DETACHED.reset(token)
    return out.getvalue()


def save(draw: Callable[[], Figure], file: str) -> None:
    if (kind := Path(file).suffix.lower()[1:]) not in ("png", "pdf", "svg"):
        raise InputError(f"{file}: a figure's name must end in .png, .pdf or .svg.")
    write_file(Path(file), render(draw, kind))
