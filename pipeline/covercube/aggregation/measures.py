"""Rates and moments with their Monte Carlo errors (Morris, White and Crowther 2019, table 6)."""

import numpy as np

from covercube.numerics.arrays import Array, Arrays

_Z = 1.959963984540054
# A variance below this share of the squared mean is rounding error, as that of a constant is.
_ROUNDING = 1e-14


def proportion(hits: Array, total: Array) -> tuple[Array, Array]:
    """The share and its standard error. At 0% and 100% that is Wilson's half-width, not 0."""
    share = hits / total
    return share, np.where(
        (hits == 0) | (hits == total), 0.5 / (total + 1) + 0 * share, np.sqrt(share * (1 - share) / total)
    )


def wilson(hits: Array, total: Array) -> tuple[Array, Array]:
    middle = (hits + _Z**2 / 2) / (total + _Z**2)
    half = _Z * np.sqrt(hits * (total - hits) / total + _Z**2 / 4) / (total + _Z**2)
    return np.where(hits == 0, 0 * half, middle - half), np.where(hits == total, 1 + 0 * half, middle + half)


def performance(count: Array, sums: Array, quantiles: Array) -> Arrays:
    """From the sums of the first four powers of the errors, and five quantiles of them."""
    first, second, _, fourth = np.moveaxis(sums, -1, 0) / count
    deviation = np.sqrt(np.maximum(second - first**2, 0) * count / (count - 1))
    lower, below, median, above, upper = np.moveaxis(quantiles, -1, 0)
    return {
        "finite_count": count,
        "bias": first,
        "bias_se": deviation / np.sqrt(count),
        "median_bias": median,
        # The quantiles at 1/2 ± 1/√n lie two standard errors of the median to each side of it.
        "median_bias_se": (above - below) / 4,
        "empirical_se": deviation,
        "empirical_se_se": _deviation_error(count, sums, deviation),
        "rmse": np.sqrt(second),
        "rmse_se": np.sqrt(np.maximum(fourth - second**2, 0) / (count - 1) / second) / 2,
        "estimate_iqr": upper - lower,
    }


def _deviation_error(count: Array, sums: Array, deviation: Array) -> Array:
    """By the delta method and the fourth central moment. The usual formula assumes normal estimates."""
    first, second, third, fourth = np.moveaxis(sums, -1, 0) / count
    variance = np.maximum(second - first**2, 0)
    central = fourth - 4 * first * third + 6 * first**2 * second - 3 * first**4
    return np.where(deviation == 0, 0, np.sqrt(np.maximum(central - variance**2, 0) / count) / (2 * deviation))


def paired_difference(pairs: Array) -> Arrays:
    """pairs[..., method, other, level] is how often only `method` covered; the last slot, how often both answered."""
    wins, total = pairs[..., :-1], pairs[..., -1:]
    losses = np.swapaxes(wins, -2, -3)
    difference = (wins - losses) / total
    error = np.sqrt(((wins + losses) / total - difference**2) / total)
    return {"coverage_difference": difference, "coverage_difference_se": error}


def mean_with_error(count: Array, total: Array, squares: Array) -> tuple[Array, Array]:
    """The mean of some values and its standard error, from their sum and the sum of their squares."""
    mean = total / count
    variance = squares / count - mean**2
    return mean, np.sqrt(np.where(variance < _ROUNDING * mean**2, 0, variance) / (count - 1))


def method_performance(errors: Array, variances: Array, infinite: Array) -> Arrays:
    """Along the last axis, `errors` has a count and Σ e to Σ e⁴, and `variances` a count, Σ se² and Σ se⁴.

    `infinite` counts the standard errors that are, and so are not in those sums.
    """
    count, first, second, _, fourth = np.moveaxis(errors, -1, 0)
    bias, bias_error = mean_with_error(count, first, second)
    deviation = bias_error * np.sqrt(count)
    squared, squared_error = mean_with_error(count, second, fourth)
    variance, variance_error = mean_with_error(*np.moveaxis(variances, -1, 0))
    return {
        "method_finite_count": np.nan_to_num(count).astype(int),
        "method_bias": bias,
        "method_bias_se": bias_error,
        "method_empirical_se": deviation,
        "method_empirical_se_se": _deviation_error(count, errors[..., 1:], deviation),
        "method_model_se": np.where(infinite > 0, np.inf, np.sqrt(variance)),
        "method_model_se_se": np.where(infinite > 0, np.nan, variance_error / (2 * np.sqrt(variance))),
        "method_rmse": np.sqrt(squared),
        "method_rmse_se": squared_error / (2 * np.sqrt(squared)),
    }
