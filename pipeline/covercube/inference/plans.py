"""A study that is being put together from its keys."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from covercube.study.catalogue import Document
from covercube.study.resolve import resolve
from covercube.study.spec import Spec
from covercube.study.study import Study


@dataclass(frozen=True)
class StudyPlan:
    """The keys of a study file. An audit looks at what they resolve to, changes them, and at last runs them."""

    keys: Mapping[str, Any]

    @cached_property
    def spec(self) -> Spec:
        """What the keys resolve to. Raises InputError if they make no study."""
        return resolve(Document(self.keys))

    @cached_property
    def study(self) -> Study:
        return Study(**self.keys)

    def changed(self, **keys: Any) -> "StudyPlan":
        """Return a plan in which these top-level keys are replaced."""
        return StudyPlan({**self.keys, **keys})
