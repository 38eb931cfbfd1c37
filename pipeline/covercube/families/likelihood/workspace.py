"""How one sample of all the model's parts lies in the one buffer that generated functions read and write.

The buffer has a column for each observation, the parts side by side. Its first rows are the same for all models.
Then come the covariates' rows, the forms' values, and the derivatives that the model's functions write.
"""

from typing import NamedTuple

import numpy as np

from covercube.numerics.arrays import Array
from covercube.numerics.records import record

# The predictors of `distributions.responses`.
PREDICTORS = 3
LOCATION, LOG_SPREAD, EXTRA = range(PREDICTORS)
# The data: t, whether it is observed, and the law's crude estimate of the location.
DATA_ROWS = 3
RESPONSE_ROW, EVENT_ROW, CRUDE_ROW = range(DATA_ROWS)
ONES_ROW = DATA_ROWS
PREDICTOR_ROWS = ONES_ROW + 1
FITTED_ROWS = PREDICTOR_ROWS + PREDICTORS
# A law's function writes a vector and a matrix in the predictors, such as the score and the information.
VECTOR_ROWS = FITTED_ROWS + PREDICTORS
MATRIX_ROWS = VECTOR_ROWS + PREDICTORS
COVARIATE_ROWS = MATRIX_ROWS + PREDICTORS**2

# A part's columns, its terms, the addresses of its functions, and the facts about its law that the search uses.
PART = np.dtype(
    [
        *((name, np.int64) for name in ("start", "stop", "first_term", "last_term")),
        *((name, np.int64) for name in ("predict", "curvature", "density", "expected", "canonical", "saturated")),
        *((name, np.int64) for name in ("is_discrete", "has_free_spread", "has_heavy_tails")),
    ]
)
# One coefficient of a linear form: row `form` gains the parameter times row `column`.
ENTRY = np.dtype([(name, np.int64) for name in ("start", "stop", "form", "parameter", "column")])
# ∂predictor/∂parameter has the term: row `slope`, which is in a variable, times row `column`.
TERM = np.dtype([(name, np.int64) for name in ("predictor", "parameter", "slope", "column")])
# The information in two parameters loses the sum of: row `bend` times their two columns.
BEND = np.dtype([(name, np.int64) for name in ("start", "stop", "bend", "first", "second", "left", "right")])


@record
class Likelihood(NamedTuple):
    """A compiled model at one cell, and its current sample."""

    parts: Array
    entries: Array
    terms: Array
    bends: Array
    # For each part, as generated functions take them: its first column, its end, and the width of rounded corners.
    spans: Array
    rows: Array
    # Views of `rows`.
    predictors: Array
    vector: Array
    matrix: Array
    # Each term's value, in the row of its place within its part.
    slopes: Array


# The place of that width in a row of `spans`.
CORNER_WIDTH = 2


@record
class Batch(NamedTuple):
    """By sample, row and observation. One sample's covariates may serve all."""

    data: Array
    covariates: Array
