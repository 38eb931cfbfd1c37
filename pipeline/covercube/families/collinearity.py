"""Name the columns that are linear combinations of others, as far as their stored digits can tell."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from covercube.errors import InputError, listing
from covercube.numerics.arrays import EPSILON, Array, Arrays

# What rounding can leave of an exact combination is taken this many times over.
_SAFETY = 4.0
# Text may hold as few as 11 digits of a computed column, so this share of its spread counts as nothing.
_NEGLIGIBLE_SPREAD = 1e-10
# The information, scaled to a unit diagonal, is singular if its smallest eigenvalue is below this.
_SINGULAR = 1e-13
# A parameter takes part in a direction of length 1 if its entry is above this.
_LEAST_PART = 1e-4


def dependence(columns: Arrays, rounding: Mapping[str, float], intercept: bool) -> str:
    """Describe the first column that adds nothing to the intercept and those before it, or return "".

    `rounding` is the relative error with which each column was stored.
    """
    if not columns:
        return ""
    names = [f'"{name}"' for name in columns]
    matrix = np.column_stack(list(columns.values()))
    errors = np.array([storage_error(column, rounding[name]) for name, column in columns.items()])
    if intercept:
        names = ["the intercept", *names]
        matrix = np.column_stack([np.ones(len(matrix)), matrix])
        errors = np.append(EPSILON, errors)
    for index, parts in combinations(matrix, errors):
        others = [names[part] for part in parts]
        if np.ptp(matrix[:, index]) == 0:
            alike = f", and so collinear with {listing(others)}" if others and not intercept else ""
            return f"the column {names[index]} is constant{alike}"
        digits = int(-np.log10(errors[: index + 1].max()))
        stored = f", to the {digits} digits with which they are stored" if digits < 10 else ""
        return f"the column {names[index]} is collinear with {listing(others)}{stored}"
    return ""


def combinations(matrix: Array, errors: Array) -> Iterator[tuple[int, list[int]]]:
    """Yield each column that adds nothing to those before it, with the columns of which it is a combination.

    `errors` has the relative error with which each column was stored.
    """
    unit = unit_columns(matrix)
    triangle = np.asarray(np.linalg.qr(unit, mode="r"))
    kept: list[int] = []
    for index in range(unit.shape[1]):
        place = len(kept)
        remainder = abs(triangle[place, place]) if place < len(triangle) else 0.0
        weights = np.linalg.solve(triangle[:place, :place], triangle[:place, place])
        noise = _SAFETY * (errors[index] + np.abs(weights) @ errors[kept])
        # The factorisation's own error grows with the number of rows.
        noise += EPSILON * np.sqrt(len(unit)) * (1 + np.abs(weights).sum())
        if errors[index] > EPSILON:
            noise = max(noise, _NEGLIGIBLE_SPREAD * np.linalg.norm(unit[:, index] - unit[:, index].mean()))
        if remainder > noise:
            kept.append(index)
        else:
            yield index, [part for part, weight in zip(kept, weights, strict=True) if abs(weight) > 10 * noise]
            triangle = np.asarray(np.linalg.qr(np.delete(triangle, place, axis=1), mode="r"))


def unidentified(information: Array, names: Sequence[str]) -> list[str]:
    """List the parameters that take part in a direction without information, if there is such a direction."""
    scale = np.where(information.diagonal() > 0, np.sqrt(information.diagonal()), 1)
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    if values[0] > _SINGULAR:
        return []
    return [name for name, weight in zip(names, vectors[:, 0], strict=True) if abs(weight) > _LEAST_PART]


def not_identified(names: Sequence[str], when: str, cause: str = "") -> InputError:
    subject = f"the parameter {names[0]} is" if len(names) == 1 else f"the parameters {listing(names)} are"
    among = f"Among the covariates, {cause}. " if cause else ""
    return InputError(
        f"{subject} not identified {when}: other values give the same distribution, to double precision. "
        f"{among}Remove a term or a parameter, "
        "or change the design. If a covariate lies far from 0, as a year does, centre it."
    )


def collinear_terms(clause: str, when: str, place: str) -> InputError:
    return InputError(
        f"the parameters are not identified {when}: in {place}, {clause}. Remove a term, or change the "
        "design. If a covariate lies far from 0, as a year does, centre it before taking its powers."
    )


def unit_columns(matrix: Array) -> Array:
    """Scale each column to length 1, whatever its magnitude. A column of zeros stays so."""
    largest = np.abs(matrix).max(axis=0)
    scaled = matrix / np.where(largest > 0, largest, 1)
    return np.asarray(scaled / np.where(largest > 0, np.linalg.norm(scaled, axis=0), 1))


def storage_error(column: Array, rounding: float) -> float:
    """Return a stored column's relative error. Whole numbers that fit in the type, such as years, are exact."""
    is_exact = (column == np.round(column)).all() and np.abs(column).max() * rounding < 1
    return EPSILON if is_exact else rounding
