"""Fitted samples of the likelihood family: the profile fitter's, with this family's ancillaries."""

import numpy as np

from covercube.families.likelihood.objective import LikelihoodObjective
from covercube.families.likelihood.workspace import EVENT_ROW
from covercube.families.profile.searched import SearchedSamples
from covercube.fitting.status import Status
from covercube.numerics.arrays import Array

# The information ratio keeps so many digits. That hides the error of the search, where the informations are equal.
_RATIO_DIGITS = 8


class LikelihoodSamples(SearchedSamples):
    def chosen_ancillary(self) -> Array:
        return self.ancillary_named(self.design.options.ancillary)

    def ancillary_named(self, name: str) -> Array:
        """Compute "events", "deviance" or "information_ratio"."""
        if name == "events":
            return np.asarray(self.batch.data[:, EVENT_ROW].sum(axis=1))
        if name == "deviance":
            objective = self.fitter.objective
            assert isinstance(objective, LikelihoodObjective)
            saturated, _ = objective.totals(self.batch, self.maxima.parameters)
            return np.where(self.status == Status.FAILED, np.nan, 2 * (saturated - self.maxima.loglik))
        observed, expected = self.errors
        return np.asarray(np.round((expected / observed) ** 2, _RATIO_DIGITS))
