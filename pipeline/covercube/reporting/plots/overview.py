"""Plots any measure over all the cells of a study: the nested-loop plot and the lollipop plot."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from covercube.errors import InputError, shown, suggest
from covercube.numerics.arrays import Array
from covercube.reporting import cubes
from covercube.reporting.cubes import Cube
from covercube.reporting.measures import is_about_coverage
from covercube.reporting.measures import measure as find_measure
from covercube.reporting.plots.canvas import (
    GREY,
    Z_95,
    Panels,
    facets,
    labels_with_failures,
    literal,
    method_handles,
    style,
    title_of_figure,
)

# The nested-loop plot shows at most this many cells, and lists at most this many values of an axis.
_MAX_STEPS = 2000
_MAX_LISTED = 8
_MAX_LOLLIPOP_PANELS = 24
# Each axis has this share of the nested-loop plot's data height for its steps.
_STRIP = 0.2


class _MeasureByCell:
    """Holds one measure at one level, for the methods that have it. A rate is in per cent."""

    def __init__(self, results: Any, name: str, level: float | None, methods: Any, where: dict[str, Any]) -> None:
        full_cube = cubes.as_cube(results)
        self.all_methods = cubes.methods_of(full_cube)
        cube = cubes.subset(full_cube, where, methods)
        cube = cubes.with_coverage(cube) if is_about_coverage(str(name)) else cube
        level = cubes.choose_level(cube, level)
        self.cube: Cube = cube.sel(level=[level])
        found = find_measure(self.cube, name)
        self.axes = cubes.case_axes(cube)
        if set(found.values.dims) - {*self.axes, "ci_method", "level"}:
            raise InputError(f'"{name}" has more than one number for a method in a cell, so it cannot be drawn here.')
        scale = 100 if found.is_rate else 1
        sizes = {axis: self.cube.sizes[axis] for axis in ("ci_method", *self.axes, "level")}
        errors = np.nan * found.values if found.errors is None else found.errors
        values, errors = (scale * part.variable.set_dims(sizes).values[..., 0] for part in (found.values, errors))
        has_measure = ~np.isnan(values).reshape(len(values), -1).all(axis=1)
        if not has_measure.any():
            raise InputError(f'none of these methods has a value of "{name}".')
        self.methods = [method for method, has in zip(cubes.methods_of(cube), has_measure, strict=True) if has]
        self.labels = labels_with_failures(self.cube.sel(ci_method=self.methods))
        # By method, and then along `axes`.
        self.values: Array = values[has_measure]
        self.errors: Array = errors[has_measure]
        self.ideal = None if found.ideal is None else scale * float(found.ideal.item())
        at_level = f" of {100 * level:g}% sets" if "level" in found.values.dims else ""
        self.heading = f"{found.heading}{at_level}{', %' if found.is_rate else ''}"


def nested_loop(
    results: Any,
    measure: str = "coverage",
    *,
    order: Sequence[str] | None = None,
    level: float | None = None,
    methods: Sequence[str] | None = None,
    ax: Any = None,
    **where: Any,
) -> Figure:
    """Plot a measure in every cell, as a line of steps for each method (Rücker and Schwarzer 2014).

    The grey steps below say which cell each is. `order` lists axes from the slowest to change.
    """
    chosen = _MeasureByCell(results, measure, level, methods, where)
    cube = chosen.cube
    first = [cubes.axis_key(cube, name) for name in order or ()]
    if unknown := [name for name in first if name not in chosen.axes]:
        raise InputError(f'"{unknown[0]}" is not an axis of these results. {suggest(unknown[0], chosen.axes)}')
    axes = list(dict.fromkeys([*first, *sorted(chosen.axes, key=lambda axis: axis != "scenario")]))
    shape = [cube.sizes[axis] for axis in axes]
    if (count := math.prod(shape)) > _MAX_STEPS:
        raise InputError(f"there are {count:,} cells, and at most {_MAX_STEPS:,} can be told apart. Choose some.")
    permutation = [0, *(1 + chosen.axes.index(axis) for axis in axes)]
    values, errors = (part.transpose(permutation).reshape(-1, count) for part in (chosen.values, chosen.errors))
    values = np.where(np.isfinite(values), values, np.nan)
    varying = [axis for axis in axes if cube.sizes[axis] > 1]
    fixed = {axis: cube[axis].item() for axis in axes if axis not in varying}
    panels = Panels([cubes.describe_cell(cube, fixed)], ax, height=2.8 + 0.45 * len(varying))
    (panel,) = panels.axes
    edges = np.arange(count + 1)
    for name, middle, error in zip(chosen.methods, values, errors, strict=True):
        line_style = style(name, chosen.all_methods, marked=False)
        steps = np.repeat(middle, 2)
        half_width = Z_95 * np.repeat(error, 2)
        across = np.repeat(edges, 2)[1:-1]
        panel.fill_between(
            across, steps - half_width, steps + half_width, color=line_style["color"], alpha=0.14, linewidth=0
        )
        panel.plot(across, steps, **line_style)
    if chosen.ideal is not None:
        panel.axhline(chosen.ideal, color=GREY, linewidth=0.8, zorder=1)
    bottom, top = panel.get_ylim()
    ticks = [tick for tick in panel.get_yticks() if bottom <= tick <= top]
    strip = _STRIP * (top - bottom)
    places = dict(zip(axes, np.indices(shape).reshape(len(axes), count), strict=True))
    for row, axis in enumerate(varying, 1):
        floor = bottom - row * strip
        panel.stairs(floor + 0.45 * strip * places[axis] / (cube.sizes[axis] - 1), edges, baseline=None, color=GREY)
        texts = list(map(shown, cube[axis].values.tolist()))
        levels = "; ".join(texts if len(texts) <= _MAX_LISTED else [*texts[:2], "…", texts[-1]])
        panel.text(
            0.005 * count,
            floor + 0.55 * strip,
            literal(f"{cubes.axis_name(cube, axis)}: {levels}", 400),
            size=7.5,
            clip_on=True,
        )
    panel.set(xlim=(0, count), xticks=[], yticks=ticks, ylim=(bottom - (len(varying) + 0.15) * strip, top))
    handles = method_handles(chosen.methods, chosen.all_methods, marked=False)
    for handle, text in zip(handles, chosen.labels, strict=True):
        handle.set_label(text)
    return panels.finish(f"the {count:,} cells", chosen.heading, title_of_figure(cube), handles)


def lollipop(
    results: Any,
    measure: str = "coverage",
    *,
    level: float | None = None,
    methods: Sequence[str] | None = None,
    ax: Any = None,
    **where: Any,
) -> Figure:
    """Plot a measure for each method, on a stick from its ideal value, within its 95% Monte Carlo interval."""
    chosen = _MeasureByCell(results, measure, level, methods, where)
    cube = chosen.cube
    cells, columns, title = facets(cube, chosen.axes, _MAX_LOLLIPOP_PANELS)
    varying = [axis for axis in chosen.axes if cube.sizes[axis] > 1] or chosen.axes
    titles = [cubes.describe_cell(cube, {axis: cell[axis] for axis in varying}) for cell in cells]
    if fixed := {axis: cube[axis].item() for axis in chosen.axes if axis not in varying}:
        title += f"\n{cubes.describe_cell(cube, fixed)}"
    panels = Panels(titles, ax, columns, height=0.75 + 0.24 * len(chosen.methods))
    baseline = chosen.ideal or 0.0
    for panel, cell in zip(panels.axes, cells, strict=True):
        place = tuple(cube[axis].values.tolist().index(cell[axis]) for axis in chosen.axes)
        panel.axvline(baseline, color=GREY, linewidth=0.8)
        for row, name in enumerate(chosen.methods):
            value = chosen.values[row][place]
            line_style = style(name, chosen.all_methods) | {"markersize": 5.5, "linestyle": "none"}
            if np.isinf(value):
                panel.text(0.99, row, "∞", transform=panel.get_yaxis_transform(), ha="right", va="center")
            elif not np.isnan(value):
                panel.hlines(row, baseline, value, line_style["color"], linewidth=1)
                panel.errorbar(value, row, xerr=Z_95 * chosen.errors[row][place], capsize=3.5, **line_style)
        panel.set_yticks(range(len(chosen.methods)), chosen.labels)
        panel.set_ylim(len(chosen.methods) - 0.4, -0.6)
    limits = np.array([panel.get_xlim() for panel in panels.axes])
    for panel in panels.axes:
        panel.set_xlim(limits.min(), limits.max())
    return panels.finish(chosen.heading, "method", title)
