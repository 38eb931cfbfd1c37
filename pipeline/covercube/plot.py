"""Figures, on matplotlib. Each function draws into `ax` if given one, and returns the figure.

`results` is a results folder or a summary cube. Keywords such as theta=0 or n=[50, 200] choose cells; each
cell that is left gets a panel.
"""

from covercube.reporting.plots.curves import coverage, power, rejection_rate, tail_errors
from covercube.reporting.plots.diagnostics import ancillary, coverage_length, heat_map, p_values
from covercube.reporting.plots.observed import p_value_function
from covercube.reporting.plots.overview import lollipop, nested_loop
from covercube.reporting.plots.samples import belt, densities, sample_space, zip_plot

__all__ = [
    "ancillary", "belt", "coverage", "coverage_length", "densities", "heat_map", "lollipop", "nested_loop",
    "p_value_function", "p_values", "power", "rejection_rate", "sample_space", "tail_errors", "zip_plot",
]  # fmt: skip
