"""A regression at one cell, fitted by the search."""

from covercube.families.regression.fitter import RegressionFitter
from covercube.families.regression.samples import RegressionSamples
from covercube.methods.ties import tied_estimates
from covercube.numerics.arrays import Arrays


class RegressionDesign(RegressionFitter):
    def doubts(self) -> list[str]:
        samples = self.simulate(range(1), "pilot")
        doubts = samples.doubts()
        # With one start the mean is linear, and no terms can change places.
        if len(self.full_plan.search.candidates) > 1 and tied_estimates(samples):
            doubts.append(
                f"Two values of {self.interest} fit a sample equally well, so the estimate is either at random. "
                "Give the parameters a [model] domain that holds only one."
            )
        return doubts

    def fit(self, drawn: Arrays, replications: range) -> RegressionSamples:
        return RegressionSamples(self, drawn, replications, self.cell.theta)
