"""Compares a number that a paper prints with ours."""

import math
from dataclasses import dataclass
from decimal import Decimal

from covercube.reporting.formats import with_error

AGREES = "agrees"
DIFFERS = "differs"
UNCHECKED = "cannot be checked"
# Two numbers agree if they differ by at most this many standard errors of their difference.
STANDARD_ERRORS = 4


@dataclass(frozen=True)
class Value:
    """Holds our number, its Monte Carlo error, and the error that the paper's own simulation would have."""

    value: float
    error: float = 0.0
    their_error: float = 0.0

    def __str__(self) -> str:
        return with_error(self.value, self.error) if self.error else f"{self.value:.5g}"


def verdict(printed: str, ours: Value | None, tolerance: float = 0.0) -> str:
    """Say whether our number agrees with the printed one, differs from it, or cannot be checked.

    `printed` is a number, which may be off by one in its last digit, or a claim "= x" or "> x".
    """
    if ours is None or math.isnan(ours.value):
        return UNCHECKED
    relation, _, digits = printed.rpartition(" ")
    number = Decimal(digits)
    noise = STANDARD_ERRORS * math.hypot(ours.error, ours.their_error)
    excess = ours.value - float(number)
    if relation == ">":
        if excess > noise:
            return AGREES
        return DIFFERS if excess <= -noise else UNCHECKED
    last_digit = 0.0 if relation == "=" else 10.0 ** int(number.as_tuple().exponent)
    return AGREES if abs(excess) <= noise + max(last_digit, tolerance) + 1e-12 else DIFFERS
