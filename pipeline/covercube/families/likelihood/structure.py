"""A sample's formulas, rewritten in a few variables however many coefficients they have."""

from collections.abc import Mapping
from dataclasses import dataclass

from covercube.errors import InputError
from covercube.families.basis import LinearTerms
from covercube.families.likelihood.sample_model import SampleModel
from covercube.formulas.parsing import HIDDEN, Formula
from covercube.formulas.ranges import ANYTHING, Range
from covercube.formulas.terms import replaced, split_linear, total

MAX_VARIABLES = 40
# A numbered name starts with its kind. Parameters and forms are the variables, in which the code is differentiated.
PARAMETER = f"{HIDDEN}parameter "
FORM = f"{HIDDEN}form "
KNOWN = f"{HIDDEN}known "


@dataclass(frozen=True)
class Part:
    """The law's arguments in numbered names: parameters, linear forms Σ β g, and parts without a parameter.

    A form is summed by the kernels, and a known part is a column that is computed once.
    """

    process: SampleModel
    arguments: tuple[Formula, ...]
    forms: tuple[LinearTerms, ...]
    knowns: tuple[Formula, ...]

    @classmethod
    def of(cls, process: SampleModel, domains: Mapping[str, Range]) -> "Part":
        places = {name: place for place, name in enumerate(domains)}
        unbounded = [name for name, domain in domains.items() if domain == ANYTHING]
        forms: dict[str, LinearTerms] = {}
        knowns: dict[str, Formula] = {}

        def rewritten(part: Formula) -> Formula | None:
            if not part.names:
                return part
            if not any(name in places for name in part.names):
                knowns.setdefault(part.key, part)
                return Formula.symbol(f"{KNOWN}{list(knowns).index(part.key)}")
            if part.name:
                return Formula.symbol(f"{PARAMETER}{places[part.name]}")
            linear, rest = split_linear(part, unbounded, places)
            coefficients = [name for name in linear.names if name in places]
            if len(coefficients) < 2:
                return None
            forms.setdefault(linear.key, LinearTerms(coefficients, linear, total([])))
            return total([Formula.symbol(f"{FORM}{list(forms).index(linear.key)}"), replaced(rest, rewritten)])

        arguments = tuple(replaced(formula, rewritten) for formula in process.arguments.values())
        part = cls(process, arguments, tuple(forms.values()), tuple(knowns.values()))
        if len(part.variables) > MAX_VARIABLES:
            raise InputError(
                f"{process.place} has more than {MAX_VARIABLES} parameters outside its linear predictors. Use fewer."
            )
        return part

    @property
    def variables(self) -> list[str]:
        names = (name for formula in self.arguments for name in formula.names)
        return [name for name in dict.fromkeys(names) if not name.startswith(KNOWN)]


def number_of(name: str) -> int:
    return int(name.rpartition(" ")[2])
