"""Small dense linear algebra for kernels, which cannot allocate."""

import math

from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper, inlined, summing


@helper
def dot(left: Array, right: Array) -> float:
    total = 0.0
    for index in range(len(left)):
        total += left[index] * right[index]
    return total


@helper
def copy(source: Array, target: Array) -> None:
    for index in range(len(source)):
        target[index] = source[index]


@helper
def eliminate(matrix: Array, free: Array, row: int, factor: Array) -> float:
    """Fill one row of the LDL' factor of matrix[free, free], and return its pivot."""
    pivot = matrix[free[row], free[row]]
    for column in range(row):
        entry = matrix[free[row], free[column]]
        for inner in range(column):
            entry -= factor[row, inner] * factor[column, inner] * factor[inner, inner]
        factor[row, column] = entry / factor[column, column]
        pivot -= factor[row, column] * entry
    return pivot


@helper
def factorise(matrix: Array, free: Array, factor: Array) -> bool:
    """LDL' of matrix[free, free], with D on the diagonal. False unless it is positive definite."""
    for row in range(len(free)):
        factor[row, row] = eliminate(matrix, free, row, factor)
        if not 1e-14 * matrix[free[row], free[row]] < factor[row, row] < math.inf:
            return False
    return True


@helper
def solve(factor: Array, free: Array, right: Array, out: Array) -> float:
    """Solve matrix[free, free] out = right[free] from the factor, and return right'out."""
    size = len(free)
    product = 0.0
    for row in range(size):
        value = right[free[row]]
        for column in range(row):
            value -= factor[row, column] * out[column]
        out[row] = value
    for row in range(size - 1, -1, -1):
        value = out[row] / factor[row, row]
        product += value * out[row]
        for column in range(row + 1, size):
            value -= factor[column, row] * out[column]
        out[row] = value
    return product


@helper
def log_determinant(matrix: Array) -> tuple[float, float]:
    """The determinant's sign and the log of its size, by elimination with row pivoting, which overwrites the matrix."""
    size = len(matrix)
    sign = 1.0
    log_size = 0.0
    for step in range(size):
        best = step
        for row in range(step + 1, size):
            if abs(matrix[row, step]) > abs(matrix[best, step]):
                best = row
        if best != step:
            sign = -sign
            for column in range(step, size):
                matrix[step, column], matrix[best, column] = matrix[best, column], matrix[step, column]
        if matrix[step, step] == 0.0:
            return 0.0, -math.inf
        sign *= math.copysign(1.0, matrix[step, step])
        log_size += math.log(abs(matrix[step, step]))
        for row in range(step + 1, size):
            ratio = matrix[row, step] / matrix[step, step]
            for column in range(step + 1, size):
                matrix[row, column] -= ratio * matrix[step, column]
    return sign, log_size


@helper
def hold(matrix: Array, held: Array) -> None:
    """Cut the held parameters' ties to the others, so that the inverse is that of the others' block."""
    for a in range(len(held)):
        if held[a]:
            for b in range(len(held)):
                matrix[a, b] = matrix[b, a] = 0.0
            matrix[a, a] = 1.0


@helper
def log_factored_determinant(matrix: Array, free: Array, factor: Array) -> float:
    """log det matrix[free, free]; NaN unless it is positive definite."""
    if not factorise(matrix, free, factor):
        return math.nan
    total = 0.0
    for index in range(len(free)):
        total += math.log(factor[index, index])
    return total


@summing
def quick_dot(left: Array, right: Array) -> float:
    total = 0.0
    for index in range(len(left)):
        total += left[index] * right[index]
    return total


@summing
def weighted_dot(weights: Array, left: Array, right: Array) -> float:
    total = 0.0
    for index in range(len(left)):
        total += weights[index] * left[index] * right[index]
    return total


@inlined
def fill(target: Array, value: float) -> None:
    for index in range(len(target)):
        target[index] = value
