"""Accept θ if the estimate lies in the highest-density region of its law given the ancillary and θ.

The three methods differ only in that law (van Garderen and Sowell 2016, section 6). In a linear regression `exact` has
equal tails instead, as Fisher's (1934) interval does.
"""

from typing import Protocol

import numpy as np

from covercube.methods.base import Evidence, Method, with_fallback
from covercube.numerics.arrays import Array
from covercube.numerics.tails import chi_tail


class DensityTest(Protocol):
    offset: Array
    root: Array
    status: Array

    def conditional_p_value(self, density: str) -> Array:
        """NaN where there is no law."""


def _method(name: str, summary: str, preference: int = 0) -> Method:
    def answer(test: DensityTest) -> Evidence:
        p_value = test.conditional_p_value(name)
        status = test.status
        if (undefined := np.isnan(p_value)).any():
            p_value[undefined] = chi_tail(1)(test.root[undefined])
            status = with_fallback(status, undefined)
        return Evidence.of(p_value, test.offset, status)

    return Method(name, summary, name, answer, falls_back=True, integrates=True, preference=preference)


PSTAR = _method("pstar", "highest-density region of the p* formula (also p*)")
PSTARSTAR = _method("pstarstar", "the same for p**, which drops impossible estimates (also p**)")
EXACT = _method(
    "exact", "from the exact law given the ancillary, in curved families and linear regression", preference=4
)
