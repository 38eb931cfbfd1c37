"""Write the source of a formula for ψ, with its two derivatives."""

from collections.abc import Sequence

from covercube.formulas.parsing import Formula
from covercube.formulas.printing import HEADER, Source, slot
from covercube.formulas.symbolic import expression


def write_interest(formula: Formula, parameters: Sequence[str], constants: Sequence[str]) -> str:
    """Write a function `interest` that returns ψ, with its gradient in `rows` and its second derivatives in `out`."""
    involved = {place: slot(f"point[{place}]") for place, name in enumerate(parameters) if name in formula.names}
    symbols = {parameters[place]: symbol for place, symbol in involved.items()}
    symbols |= {name: slot(f"constants[{place}]") for place, name in enumerate(constants)}
    value = expression(formula, symbols, involved.values())
    slopes = {a: value.diff(symbol) for a, symbol in involved.items()}
    bends = {f"out[{a * len(parameters) + b}]": slopes[a].diff(involved[b]) for a in involved for b in involved}
    source = Source("interest", "value")
    source.assign({"value": value} | {f"rows[{a}]": slope for a, slope in slopes.items()} | bends)
    return f"{HEADER}{source}"
