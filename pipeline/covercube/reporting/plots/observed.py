"""The p-value function of a data set."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from covercube.errors import InputError
from covercube.methods.registry import canonical, resamples
from covercube.reporting.plots.canvas import GREY, Panels, method_handles, style


def p_value_function(
    inference: Any,
    *,
    methods: Sequence[str] | None = None,
    limits: tuple[float, float] | None = None,
    ax: Any = None,
) -> Figure:
    """Each method's p-value against the tested value, for a result of `infer`. A set is where it is above the line."""
    parts = list(inference.values()) if isinstance(inference, dict) else [getattr(inference, "inference", inference)]
    if not hasattr(parts[0], "p_value"):
        raise InputError("give the result of infer or audit.")
    among = list(parts[0].methods)
    panels = Panels([part.interest if len(parts) > 1 else "" for part in parts], ax)
    names = [one if one in among else canonical(one) for one in methods or among]
    for panel, part in zip(panels.axes, parts, strict=True):
        panel.axhline(1 - part.level, color=GREY, linewidth=0.8)
        for name in names:
            values = np.linspace(*(limits or _limits(part)), 60 if resamples(name) else 500)
            panel.plot(values, part.p_value(name, values), **style(name, among, marked=False))
        panel.set_ylim(0, 1.02)
    return panels.finish(
        parts[0].interest if len(parts) == 1 else "value",
        "two-sided p-value",
        "",
        method_handles(names, among, False),
    )


def _limits(inference: Any) -> tuple[float, float]:
    """Around every end of a set that is not absurdly far from the estimate."""
    estimate = inference.estimates[inference.interest]
    error = inference.standard_error
    ends = np.array([end for result in inference.methods.values() for piece in result.set or () for end in piece])
    ends = ends[np.isfinite(ends) & ~(np.abs(ends - estimate) > 25 * error)]
    points = np.concatenate([ends, estimate + error * np.array([-2, 2]), [estimate]])
    points = points[np.isfinite(points)] if np.isfinite(points).any() else np.zeros(1)
    margin = 0.2 * np.ptp(points) or max(abs(points[0]), 1)
    return float(points.min() - margin), float(points.max() + margin)
