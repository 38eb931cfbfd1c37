"""Defines what a user's method returns when one fit gives an estimate, a p-value and limits."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, slots=True)
class Answer:
    """Holds any of an estimate, its standard error and degrees of freedom, the p-value of `sample.value`, and limits.

    `limits` has a pair (lower, upper) for each of `sample.levels`. Without them, an estimate and a standard error
    give the limits at every level and the p-value, by Student's t with `df` and otherwise by the normal law. An
    estimate alone is an estimator, and has no coverage. From a vectorised method each part has an array.
    """

    estimate: Any = None
    standard_error: Any = None
    df: Any = None
    p_value: Any = None
    limits: Any = None
