"""What kind of method a user's function is. Only its calls can show that."""

from collections.abc import Iterable, Mapping
from enum import Flag, auto


class Traits(Flag):
    """Each is set by any one call, so the traits of a study are the union of those of its blocks."""

    NONE = 0
    GIVES_LIMITS = auto()
    GIVES_P_VALUE = auto()
    READS_VALUE = auto()
    # It gave limits for several levels.
    MET_LEVELS = auto()
    # It read sample.level, or its limits differed between levels.
    MINDS_LEVEL = auto()

    @property
    def is_test(self) -> bool:
        """Whether its p-value is of a hypothesis of its own, and so says nothing of the true value."""
        return Traits.GIVES_P_VALUE in self and Traits.READS_VALUE not in self

    @property
    def is_test_with_limits(self) -> bool:
        return self.is_test and Traits.GIVES_LIMITS in self

    @property
    def has_fixed_level(self) -> bool:
        return Traits.MET_LEVELS in self and Traits.MINDS_LEVEL not in self

    @property
    def ignores_its_one_level(self) -> bool:
        return Traits.GIVES_LIMITS in self and not self & (Traits.MET_LEVELS | Traits.MINDS_LEVEL)

    @property
    def names(self) -> list[str]:
        """As they are stored."""
        return [str(one.name).lower() for one in self]

    @classmethod
    def named(cls, names: Iterable[str]) -> "Traits":
        return cls(sum(cls[name.upper()].value for name in set(names)))


def add_traits(total: dict[str, Traits], more: Mapping[str, Traits]) -> None:
    """Both are by method."""
    for name, traits in more.items():
        total[name] = total.get(name, Traits.NONE) | traits
