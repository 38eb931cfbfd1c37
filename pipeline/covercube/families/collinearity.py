"""Name the columns that are linear combinations of others."""

import numpy as np

from covercube.errors import listing
from covercube.numerics.arrays import Array, Arrays


def dependence(columns: Arrays, constant: Array) -> str:
    """A clause on the first column that adds nothing to `constant` and those before it; else "".

    `constant` is a column of ones, or has no columns.
    """
    names = ["the intercept"] * constant.shape[1] + [f'"{name}"' for name in columns]
    matrix = np.column_stack([constant, *columns.values()])
    lengths = np.linalg.norm(matrix, axis=0)
    triangle = np.asarray(np.linalg.qr(matrix / np.where(lengths > 0, lengths, 1), mode="r"))
    for index, pivot in enumerate(np.abs(triangle.diagonal())):
        if pivot < 1e-10:
            if np.ptp(matrix[:, index]) == 0:
                return f"the column {names[index]} is constant"
            weights = np.linalg.solve(triangle[:index, :index], triangle[:index, index])
            others = [name for name, weight in zip(names, weights, strict=False) if abs(weight) > 1e-7]
            return f"the column {names[index]} is collinear with {listing(others)}"
    return ""
