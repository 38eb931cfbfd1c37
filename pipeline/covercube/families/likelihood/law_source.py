"""Write the source of a law's functions, which take the predictors from the buffer and return a sum over the rows."""

from collections.abc import Mapping, Sequence

import sympy

from covercube.distributions.responses import Predictors, ResponseLaw
from covercube.families.likelihood.workspace import (
    EVENT_ROW,
    FITTED_ROWS,
    MATRIX_ROWS,
    PREDICTOR_ROWS,
    PREDICTORS,
    RESPONSE_ROW,
    VECTOR_ROWS,
)
from covercube.formulas import tails
from covercube.formulas.printing import HEADER, Source, cell_of, slot
from covercube.formulas.symbolic import Expression, plus, sharing_exponentials

OVER_SPAN = "for i in range(int(constants[0]), int(constants[1])):"
_T = slot("t")
_AT = Predictors(*map(slot, Predictors._fields))
_FITTED = Predictors(*(slot(f"fitted_{name}") for name in Predictors._fields))
# Each row's results: an entry of the buffer, or "total" for what is summed.
Results = Mapping[str, Expression]


def _function(name: str, observed: Results, censored: Results | None = None) -> str:
    """Write a loop that gives these results for each row, with other formulas for a censored one.

    What depends on the spread and the extra predictor alone is computed again only where they change.
    """
    branches = [
        {target: sharing_exponentials(sympy.sympify(value)) for target, value in results.items()}
        for results in (observed, censored)
        if results is not None
    ]
    calls = {call for results in branches for value in results.values() for call in value.atoms(sympy.Function)}
    steady = sorted((call for call in calls if call.free_symbols <= {_AT.log_spread, _AT.extra}), key=str)
    kept = {call: slot(f"kept{index}") for index, call in enumerate(steady)}
    source = Source(name, "total")
    source.assign(dict.fromkeys(["total", *map(str, kept.values())], 0))
    source.line("last_log_spread = last_extra = math.nan")
    source.open(OVER_SPAN)
    inputs = {_T: RESPONSE_ROW} | {one: PREDICTOR_ROWS + k for k, one in enumerate(_AT)}
    inputs |= {one: FITTED_ROWS + k for k, one in enumerate(_FITTED)}
    source.assign({symbol.name: cell_of("rows", row) for symbol, row in inputs.items()})
    if kept:
        source.open("if log_spread != last_log_spread or extra != last_extra:")
        source.assign({"last_log_spread": _AT.log_spread, "last_extra": _AT.extra})
        source.assign({symbol.name: call for call, symbol in kept.items()})
        source.close()
    headers = ["if True:"] if censored is None else [f"if {cell_of('rows', EVENT_ROW)}:", "else:"]
    for header, results in zip(headers, branches, strict=True):
        source.open(header)
        values = {target: value.xreplace(kept) for target, value in results.items()}
        source.assign(values | {"total": plus(slot("total"), values.get("total", 0))})
        source.close()
    return str(source)


class _Law:
    """Writes the functions of one law. `free` lists the predictors that depend on parameters."""

    def __init__(self, law: ResponseLaw, free: Sequence[int], is_censored: bool) -> None:
        self.law = law
        self.free = free
        self.is_censored = is_censored
        terms = sympy.Add.make_args(law.log_density(_T, _AT))
        self.kernel = sympy.Add(*(term for term in terms if term.has(*(_AT[k] for k in free))))
        self.constant = sympy.Add(*terms) - self.kernel

    def _vector(self, values: Mapping[int, Expression]) -> dict[str, Expression]:
        return {cell_of("out", VECTOR_ROWS + k).name: values[k] for k in self.free}

    def _matrix(self, values: Mapping[tuple[int, int], Expression]) -> dict[str, Expression]:
        return {cell_of("out", MATRIX_ROWS + PREDICTORS * k + m).name: value for (k, m), value in values.items()}

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        return [(k, m) for k in self.free for m in self.free]

    def density(self) -> str:
        """Write the function for l without its constant, with each row's score and observed information."""

        def results(loglik: Expression) -> Results:
            scores = {k: loglik.diff(_AT[k]) for k in self.free}
            information = {(k, m): -scores[min(k, m)].diff(_AT[max(k, m)]) for k, m in self._pairs}
            return {"total": loglik} | self._vector(scores) | self._matrix(information)

        censored = results(self.law.log_survival(_T, _AT)) if self.is_censored else None
        return _function("density", results(self.kernel), censored)

    def expected(self) -> str:
        """Write the function for each row's expected information. A censored sample has none."""
        if self.is_censored:
            return _function("expected", {})
        coordinates, matrix = self.law.information(_AT)
        jacobian = sympy.Matrix(coordinates).jacobian(list(_AT))
        information = jacobian.T * sympy.Matrix(matrix) * jacobian
        return _function("expected", self._matrix({pair: information[pair] for pair in self._pairs}))

    def canonical(self) -> str:
        """Write the function for each row's term of φ, and its derivatives.

        That is the law's `canonical`. Under censoring it is l times the score at θ̂ (Severini 1999).
        """

        def results(terms: Sequence[Expression]) -> Results:
            slopes = {(k, m): sympy.diff(terms[k], _AT[m]) for k, m in self._pairs}
            return self._vector({k: terms[k] for k in self.free}) | self._matrix(slopes)

        def empirical(loglik: Expression) -> Results:
            fitted = loglik.xreplace(dict(zip(_AT, _FITTED, strict=True)))
            return results([loglik * fitted.diff(one) if k in self.free else 0 for k, one in enumerate(_FITTED)])

        if self.is_censored:
            return _function("canonical", empirical(self.kernel), empirical(self.law.log_survival(_T, _AT)))
        return _function("canonical", results(self.law.canonical(_T, _AT, _FITTED)))

    def totals(self) -> str:
        """Write the functions for the saturated model's l and for l's constant. A censored row has 0 for both."""
        censored: Results | None = {} if self.is_censored else None
        saturated = self.law.saturated(_T, _AT) - self.constant
        saturated_source = _function("saturated", {"total": saturated}, censored)
        constant_source = _function("constant", {"total": self.constant}, censored)
        return saturated_source + constant_source


def write_law(law: ResponseLaw, free: Sequence[int], is_censored: bool) -> str:
    functions = _Law(law, free, is_censored)
    header = HEADER + tails.HEADER
    return header + functions.density() + functions.expected() + functions.canonical() + functions.totals()
