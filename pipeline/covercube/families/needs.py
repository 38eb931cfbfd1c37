"""What a study or an analysis may ask of a family: a method's capability, a feature of the study, or an ancillary."""

from enum import Enum, auto
from typing import NamedTuple

from covercube.methods.base import Capability


class Feature(Enum):
    # Confidence sets, beside p-values.
    SETS = auto()
    # Samples that are drawn given one value of the ancillary; and given the whole ancillary of real data.
    GIVEN = auto()
    LIKE = auto()


class Ancillary(NamedTuple):
    """A built-in ancillary."""

    name: str


Need = Capability | Feature | Ancillary
