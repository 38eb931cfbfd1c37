"""Read a linear predictor in R's notation (Wilkinson and Rogers 1973), such as "a + b*c + log(x) - 1"."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field

from covercube.errors import InputError
from covercube.formulas.parsing import MAX_NESTING, Formula

MAX_LENGTH = 20_000
MAX_TERMS = 2_000
_TOKEN = re.compile(r"`[^`]+`|[^\W\d][\w.]*|[0-9.]+|\*\*|\S")
_FORCING = ("C", "factor", "as.factor")
_ADVICE = {
    "|": "Random effects are not supported. For a fixed effect, add C(column)",
    ".": "List the columns by name",
    "~": "Write only what stands to the right of it",
    "−": 'Type it as "-"',
}
# For R's functions that there are not.
_INSTEAD = {
    "poly": "Write the powers, as in x + I(x^2)",
    "relevel": "The first level is the base, so rename it to sort first, or pass a pandas Categorical",
    "scale": "Write the arithmetic, as in I((x - 50) / 10)",
}


@dataclass(frozen=True)
class Variable:
    """A column, or a formula in columns. `label` is its part of a coefficient's name."""

    label: str
    formula: Formula = field(compare=False)
    # Whether C() makes it a category even if it holds numbers.
    is_forced: bool = False

    @classmethod
    def column(cls, name: str, is_forced: bool = False) -> "Variable":
        return cls(name, Formula.symbol(name), is_forced)

    @property
    def is_column(self) -> bool:
        """Only a bare column can be a category."""
        return self.formula.name == self.label


# The variables that are multiplied. The intercept has none.
Term = tuple[Variable, ...]
INTERCEPT: Term = ()


@dataclass(frozen=True)
class Predictor:
    """The terms are in R's order: the intercept, then main effects, then interactions by their degree."""

    terms: tuple[Term, ...]
    offsets: tuple[Formula, ...] = ()

    @classmethod
    def parse(cls, text: str) -> "Predictor":
        if len(text) > MAX_LENGTH:
            raise InputError(f"the predictor has {len(text):,} characters. Shorten it to {MAX_LENGTH:,}.")
        reader = _Reader(unicodedata.normalize("NFC", text))
        terms = reader.sum([INTERCEPT])
        reader.expect("")
        return cls.of(terms, reader.offsets)

    @classmethod
    def of(cls, terms: Sequence[Term], offsets: Sequence[Formula] = ()) -> "Predictor":
        return cls(tuple(sorted(_distinct(terms), key=len)), tuple(offsets))

    @property
    def variables(self) -> list[Variable]:
        return list(dict.fromkeys(variable for term in self.terms for variable in term))


def _distinct(terms: Sequence[Term]) -> list[Term]:
    """a:b and b:a are one term."""
    first: dict[frozenset[Variable], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return list(first.values())


def _interactions(left: Sequence[Term], right: Sequence[Term]) -> list[Term]:
    if len(left) * len(right) > MAX_TERMS * 10 or len(left) + len(right) > MAX_TERMS:
        raise InputError(f"the predictor has more than {MAX_TERMS:,} terms. Use fewer interactions.")
    return _distinct([tuple(dict.fromkeys(first + second)) for first in left for second in right])


class _Reader:
    """Each method reads one level of the grammar. From the loosest to the tightest they are + -, * /, : and ^."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = list(_TOKEN.finditer(text))
        self.place = 0
        self.depth = 0
        self.offsets: list[Formula] = []

    @property
    def word(self) -> str:
        return self.tokens[self.place].group() if self.place < len(self.tokens) else ""

    def take(self, *words: str) -> bool:
        if self.word not in words:
            return False
        self.place += 1
        return True

    def expect(self, word: str) -> None:
        if not self.take(word):
            raise self.confusion()

    def confusion(self) -> InputError:
        where = f'"{self.word}"' if self.word else "its end"
        advice = _ADVICE.get(
            self.word, "Join terms with +, put arithmetic inside I(...), and put a name that has spaces in `backticks`"
        )
        return InputError(f'cannot read the predictor "{self.text.strip()[:80]}" at {where}. {advice}.')

    def sum(self, terms: list[Term]) -> list[Term]:
        is_removed = self.take("-")
        while True:
            if self.take("0"):
                is_removed = not is_removed
                named = [INTERCEPT]
            else:
                offsets = len(self.offsets)
                named = self.product()
                if is_removed and len(self.offsets) > offsets:
                    raise InputError("an offset cannot be removed. Put the minus sign inside it.")
            removed = set(map(frozenset, named))
            terms = [term for term in terms if frozenset(term) not in removed] if is_removed else terms + named
            is_removed = self.word == "-"
            if not self.take("+", "-"):
                return _distinct(terms)

    def product(self) -> list[Term]:
        terms = self.interaction()
        while True:
            if self.take("*"):
                others = self.factors(self.interaction())
                terms = _distinct([*terms, *others, *_interactions(self.factors(terms), others)])
            elif self.take("/"):
                outer = tuple(dict.fromkeys(variable for term in self.factors(terms) for variable in term))
                terms = [*terms, *_interactions([outer], self.factors(self.interaction()))]
            else:
                return terms

    def interaction(self) -> list[Term]:
        terms = self.power()
        while self.take(":"):
            terms = _interactions(self.factors(terms), self.factors(self.power()))
        return terms

    def power(self) -> list[Term]:
        terms = base = self.atom()
        if self.take("^", "**"):
            if len(base) < 2 or not self.word.isdecimal():
                raise InputError("in a predictor, ^ crosses the terms of a sum. For a power, write I(x^2).")
            for _ in range(min(int(self.word[:9]), len(base)) - 1):
                terms = _interactions(terms, base)
            self.place += 1
        return terms

    @staticmethod
    def factors(terms: list[Term]) -> list[Term]:
        if not terms or INTERCEPT in terms:
            raise InputError("an offset or a number cannot be part of an interaction. Put arithmetic inside I(...).")
        return terms

    def atom(self) -> list[Term]:
        if self.take("1"):
            return [INTERCEPT]
        if self.take("("):
            self.depth += 1
            if self.depth > MAX_NESTING:
                raise InputError(f"the predictor nests brackets more than {MAX_NESTING} deep. Simplify it.")
            terms = self.sum([])
            self.expect(")")
            self.depth -= 1
            return terms
        name = self.word
        if not re.fullmatch(r"`.+`|[^\W\d].*", name, re.DOTALL):
            raise self.confusion()
        self.place += 1
        if self.word == "(":
            return self.call(name)
        return [(Variable.column(name.strip("`")),)]

    def call(self, function: str) -> list[Term]:
        first = self.place
        depth = 0
        while depth or self.place == first:
            if not self.word:
                raise self.confusion()
            depth += {"(": 1, ")": -1}.get(self.word, 0)
            self.place += 1
        tokens = self.tokens[first : self.place]
        inside = self.text[tokens[0].end() : tokens[-1].start()]
        if function in _INSTEAD:
            raise InputError(f"there is no {function}(...). {_INSTEAD[function]}.")
        if function == "offset":
            self.offsets.append(Formula.parse(inside))
            return []
        if function in _FORCING:
            if len(tokens) != 3 or (name := Formula.parse(inside).name) is None:
                raise InputError(f"{function}(...) takes one column, and nothing else. Its first level is the base.")
            return [(Variable.column(name, is_forced=True),)]
        label = function + "".join(token.group().strip("`") for token in tokens)
        return [(Variable(label, Formula.parse(inside if function == "I" else f"{function}({inside})")),)]
