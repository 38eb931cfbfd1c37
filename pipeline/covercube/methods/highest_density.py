"""Accept θ if the estimate lies in the highest-density region of its law given the ancillary and θ.

The three methods differ only in that law (van Garderen and Sowell 2016, section 6).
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

    def density_tail(self, density: str) -> Array:
        """The mass of the values that are no likelier than the estimate; NaN where there is no law."""


def _method(name: str, summary: str, preference: int = 0) -> Method:
    def answer(test: DensityTest) -> Evidence:
        p_value = test.density_tail(name)
        status = test.status
        if (undefined := np.isnan(p_value)).any():
            p_value[undefined] = chi_tail(1)(test.root[undefined])
            status = with_fallback(status, undefined)
        return Evidence.of(p_value, test.offset, status)

    return Method(name, summary, name, answer, preference=preference)


PSTAR = _method("pstar", "highest-density region of the p* formula (also p*)")
PSTARSTAR = _method("pstarstar", "the same for p**, which drops impossible estimates (also p**)")
EXACT = _method("exact", "the same for the exact conditional density", preference=4)
