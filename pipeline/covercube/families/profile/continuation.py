"""Follow the profile likelihood of one data set from each value of the interest to the next.

A search at one value alone may stall, or stop at a lower mode. The likelihood then seems to drop, and the set of r
gets a hole or an early end. An ascent from the neighbouring value's maximum does not lose its way so easily.
"""

from collections.abc import Callable

import numpy as np

from covercube.fitting.maxima import Maxima
from covercube.fitting.status import Status
from covercube.numerics.arrays import Array

# A further ascent replaces a maximum only if it is higher by more than the search's own error.
_HIGHER = 1e-7
# A maximum this far below the full one is not followed, since r is beyond 7 there.
_HOPELESS = 25.0


def keep_higher(found: Maxima, places: Array, again: Maxima) -> None:
    """Put each maximum of `again` in its place in `found` if it is higher, or as high where `found` has failed."""
    margin = np.where(found.status[places] == Status.FAILED, -_HIGHER, _HIGHER)
    is_better = (again.status != Status.FAILED) & (again.loglik > found.loglik[places] + margin)
    found.put(places[is_better], again.take(is_better))


class ProfilePath:
    """The constrained maxima that are known so far. `ascend` ascends from each start with the interest at its value."""

    def __init__(self, estimate: float, full: Maxima, ascend: Callable[[Array, Array], Maxima]) -> None:
        self._ascend = ascend
        self._lowest = float(full.loglik[0]) - _HOPELESS
        # The parameters and the log likelihood, by the value of the interest.
        self._known = {estimate: (full.parameters[0].copy(), float(full.loglik[0]))}

    def improve(self, values: Array, found: Maxima) -> None:
        """Ascend again at each of these values: from the nearest maximum below it, and then from the nearest above."""
        for direction in (1, -1):
            for place in np.argsort(direction * values).tolist():
                value = float(values[place])
                behind = [known for known in self._known if direction * (value - known) > 0]
                if behind:
                    start, loglik = self._known[max(behind) if direction > 0 else min(behind)]
                    if loglik > self._lowest:
                        keep_higher(found, np.array([place]), self._ascend(values[[place]], start[None].copy()))
                if found.status[place] != Status.FAILED and np.isfinite(found.loglik[place]):
                    self._known[value] = (found.parameters[place].copy(), float(found.loglik[place]))
