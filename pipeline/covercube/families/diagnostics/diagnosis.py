"""What the checks of a fit have found."""

from collections.abc import Sequence
from dataclasses import dataclass

from covercube.families.diagnostics.worlds import World
from covercube.methods.base import Robustness


@dataclass(frozen=True)
class Diagnosis:
    """What the residuals say against a model, and the worlds that they leave open beside it."""

    warnings: Sequence[str] = ()
    worlds: Sequence[World] = ()
    # The kind of method to prefer, since the model does not stand.
    calls_for: Robustness = Robustness.NONE
    # A sentence on what was checked.
    scope: str = "The model's fit was not checked."
    # A dependence between rows that was found, but that no world has. No method can then be shown to hold.
    untried: str = ""
