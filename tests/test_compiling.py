"""What the kernels assume of Numba, and the key under which their machine code is kept."""

import grimp
import numba
import numpy as np
import pytest
import sympy

from covercube.numerics.compiling import helper, kernel
from covercube.numerics.sources import reachable
from support import ROOT


def test_numba_still_lets_reference_counting_be_switched_off():
    """Without it, a function that allocates cannot be compiled."""

    def allocates():
        return np.zeros(3).sum()

    assert numba.njit(allocates)() == 0
    with pytest.raises(numba.TypingError):
        helper(allocates).compile(())
        pytest.fail("Numba ignores the private option _nrt. See numerics/compiling.py, and run the benchmarks.")


@kernel
def doubled(x):
    return 2 * x


def test_other_peoples_compilations_are_left_alone():
    x = sympy.Symbol("x")
    assert doubled(2.0) + 1 == numba.njit(sympy.lambdify(x, x**2 + 1, "math"))(2.0)


def test_cache_key_covers_every_module_that_the_import_graph_reaches():
    graph = grimp.build_graph("covercube", cache_dir=None)

    def file(module):
        return ROOT.joinpath("pipeline", *module.split(".")).with_suffix(".py")

    for module in graph.modules:
        if file(module).exists() and "@kernel" in file(module).read_text("utf-8"):
            upstream = {file(other) for other in graph.find_upstream_modules(module) if file(other).exists()}
            assert upstream <= reachable(file(module)), module
