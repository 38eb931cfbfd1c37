"""What counts as the same replications, when they are computed again."""

import numpy as np
import pytest

from covercube.results.comparison import differing_rows


@pytest.mark.parametrize("is_same_environment", [True, False])
def test_side_is_compared_only_where_there_is_evidence(is_same_environment):
    p_value = np.array([1, 1 - 6e-8, 0.9, 0.01, np.nan], np.float32)
    stored = {"p_value": p_value, "side": np.ones(5, np.int8)}
    fresh = {"p_value": p_value, "side": -np.ones(5, np.int8)}
    assert list(differing_rows(fresh, stored, is_same_environment)) == [2, 3, 4]
