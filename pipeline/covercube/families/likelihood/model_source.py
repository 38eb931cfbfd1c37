"""Write the source of a part's predictors with their derivatives in its variables, and of a formula for ψ."""

from collections.abc import Collection, Mapping, Sequence

import sympy

from covercube.families.likelihood.law_source import OVER_SPAN
from covercube.families.likelihood.structure import FORM, KNOWN, PARAMETER, Part, number_of
from covercube.families.likelihood.workspace import (
    CORNER_WIDTH,
    COVARIATE_ROWS,
    LOCATION,
    LOG_SPREAD,
    PREDICTOR_ROWS,
    VECTOR_ROWS,
)
from covercube.formulas.parsing import Formula
from covercube.formulas.printing import HEADER, Source, cell_of, slot
from covercube.formulas.symbolic import Expression, expression


def write_part(part: Part, first_form_row: int, positives: Collection[str]) -> str:
    """`positives` are the variables that cannot be negative. The module also lists, by the variables' places:

    SLOPES, a (predictor, variable, row) for each first derivative that `predict` writes;
    BENDS, a (variable, variable, row) for each Σ score × second derivative that `curvature` writes;
    LINEAR, the variables, or the logs of positive ones, in which all predictors are jointly linear;
    UNEVEN, those that give each row a spread of its own, and leave its location alone.
    """
    places = {
        PARAMETER: lambda number: slot(f"point[{number}]"),
        FORM: lambda number: cell_of("rows", first_form_row + number),
        KNOWN: lambda number: cell_of("rows", COVARIATE_ROWS + number),
    }
    names = [*part.variables, *(f"{KNOWN}{number}" for number in range(len(part.knowns)))]
    symbols = {name: slot(f"v{place}") for place, name in enumerate(names)}
    inputs = {symbols[name].name: places[name.rstrip("0123456789")](number_of(name)) for name in names}
    steady = {symbols[name].name for name in names if name.startswith(PARAMETER)}
    variables = [symbols[name] for name in part.variables]
    knowns = [symbols[name] for name in names if name.startswith(KNOWN)]
    width = slot(f"constants[{CORNER_WIDTH}]")
    arguments = [expression(formula, symbols, variables, knowns, width) for formula in part.arguments]
    positive_symbols = frozenset(symbols[name] for name in positives)
    predictors = [sympy.sympify(one) for one in part.process.law.predictors(positive_symbols, *arguments)]

    slopes = {(k, v): one.diff(variable) for k, one in enumerate(predictors) for v, variable in enumerate(variables)}
    slopes = {key: slope for key, slope in slopes.items() if slope != 0}
    bends = {
        (v, w): sum(
            cell_of("rows", VECTOR_ROWS + k) * slope.diff(variables[w]) for (k, u), slope in slopes.items() if u == v
        )
        for v in range(len(variables))
        for w in range(v + 1)
    }
    bends = {key: bend for key, bend in bends.items() if bend != 0}
    slope_rows = {key: first_form_row + len(part.forms) + place for place, key in enumerate(slopes)}
    bend_rows = {key: first_form_row + len(part.forms) + len(slopes) + place for place, key in enumerate(bends)}

    def function(name: str, rows: Mapping[int, Expression]) -> str:
        source = Source(name)
        source.assign({symbol: place for symbol, place in inputs.items() if symbol in steady})
        source.open(OVER_SPAN)
        source.assign({symbol: place for symbol, place in inputs.items() if symbol not in steady})
        source.assign({cell_of("out", row).name: value for row, value in rows.items()})
        source.line("pass")
        return str(source)

    predicted = dict(enumerate(predictors, PREDICTOR_ROWS)) | {slope_rows[key]: slopes[key] for key in slopes}
    uneven = [
        v
        for (k, v), slope in slopes.items()
        if k == LOG_SPREAD
        and (LOCATION, v) not in slopes
        and (slope.has(*knowns) or part.variables[v].startswith(FORM))
    ]
    lists = {
        "SLOPES": [(*key, row) for key, row in slope_rows.items()],
        "BENDS": [(*key, row) for key, row in bend_rows.items()],
        "LINEAR": _linear(slopes, variables, positive_symbols),
        "UNEVEN": uneven,
    }
    constants = "".join(f"\n{name} = {values}" for name, values in lists.items())
    curvature = function("curvature", {bend_rows[key]: bends[key] for key in bends})
    return f"{HEADER}{constants}\n{function('predict', predicted)}{curvature}"


def _linear(
    slopes: Mapping[tuple[int, int], Expression], variables: Sequence[Expression], positives: Collection[Expression]
) -> list[int]:
    linear: list[int] = []
    chosen_slopes: list[Expression] = []
    for v, variable in enumerate(variables):
        own = [slope for (_, u), slope in slopes.items() if u == v]
        if variable in positives:
            own = [sympy.expand_mul(slope * variable) for slope in own]
        tied = [variable, *(variables[u] for u in linear)]
        if not any(slope.has(*tied) for slope in own) and not any(slope.has(variable) for slope in chosen_slopes):
            linear.append(v)
            chosen_slopes += own
    return linear


def write_interest(formula: Formula, parameters: Sequence[str], constants: Sequence[str]) -> str:
    """`interest` returns ψ. It writes its gradient to `rows`, and its second derivatives to `out`."""
    involved = {place: slot(f"point[{place}]") for place, name in enumerate(parameters) if name in formula.names}
    symbols = {parameters[place]: symbol for place, symbol in involved.items()}
    symbols |= {name: slot(f"constants[{place}]") for place, name in enumerate(constants)}
    value = expression(formula, symbols, involved.values())
    slopes = {a: value.diff(symbol) for a, symbol in involved.items()}
    bends = {f"out[{a * len(parameters) + b}]": slopes[a].diff(involved[b]) for a in involved for b in involved}
    source = Source("interest", "value")
    source.assign({"value": value} | {f"rows[{a}]": slope for a, slope in slopes.items()} | bends)
    return f"{HEADER}{source}"
