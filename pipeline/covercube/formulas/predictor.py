"""Read a linear predictor in R's notation (Wilkinson and Rogers 1973), such as "a + b*c + log(x) - 1"."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

from covercube.errors import InputError
from covercube.formulas.parsing import Formula
from covercube.formulas.syntax import LABEL, MAX_NESTING
from covercube.formulas.terms import with_codes

MAX_LENGTH = 20_000
MAX_TERMS = 2_000
_TOKEN = re.compile(rf"`[^`]+`|{LABEL}|[^\W\d][\w.]*|[0-9.]+|\*\*|%in%|\S")
_FORCING = ("C", "factor", "as.factor")
# Brackets that hold one of these hold a comparison, and no terms.
_COMPARING = ("<", ">", "=", "!")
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
        return self.formula.name == self.label


# The variables that are multiplied. The intercept has none.
Term = tuple[Variable, ...]
INTERCEPT: Term = ()


@dataclass(frozen=True)
class Predictor:
    """The terms are in R's order: the intercept, then main effects, then interactions by their degree."""

    terms: tuple[Term, ...]
    offsets: tuple[Formula, ...] = ()
    # The variables as they first appear in the text, where that order is known.
    order: tuple[Variable, ...] = ()

    @classmethod
    def parse(cls, text: str) -> "Predictor":
        if len(text) > MAX_LENGTH:
            raise InputError(f"the predictor has {len(text):,} characters. Shorten it to {MAX_LENGTH:,}.")
        reader = _Reader(unicodedata.normalize("NFC", text))
        terms = reader.sum()
        reader.expect("")
        intercept = [INTERCEPT] if reader.has_intercept else []
        return replace(cls.of([*intercept, *terms], list(reader.offsets.values())), order=tuple(reader.variables))

    @classmethod
    def of(cls, terms: Sequence[Term], offsets: Sequence[Formula] = ()) -> "Predictor":
        return cls(tuple(sorted(_distinct(terms), key=len)), tuple(offsets))

    def with_codes(self, labels: Mapping[str, Sequence[str]]) -> "Predictor":
        """With each label in a comparison as the number that stands for it."""
        coded = {one: replace(one, formula=with_codes(one.formula, labels)) for one in self.variables}
        terms = tuple(tuple(coded[variable] for variable in term) for term in self.terms)
        return replace(self, terms=terms, offsets=tuple(with_codes(offset, labels) for offset in self.offsets))

    @property
    def formulas(self) -> list[Formula]:
        return [*(variable.formula for variable in self.variables), *self.offsets]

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


def _joined(terms: Sequence[Term]) -> Term:
    return tuple(dict.fromkeys(variable for term in terms for variable in term))


def arguments_of(text: str, function: str) -> list[str] | None:
    """The arguments, if the text is one call of this function."""
    reader = _Reader(text)
    if not (reader.take(function) and reader.word == "("):
        return None
    tokens = reader.bracketed()
    if reader.word:
        return None
    marks = [tokens[0], *(token for token in _outermost(tokens) if token.group() == ","), tokens[-1]]
    return [text[before.end() : after.start()].strip() for before, after in pairwise(marks)]


def _outermost(tokens: Sequence[re.Match[str]]) -> Iterator[re.Match[str]]:
    """Of the tokens from a bracket to its partner, those that stand in no further brackets."""
    depth = 0
    for token in tokens[1:-1]:
        depth += {"(": 1, ")": -1}.get(token.group(), 0)
        if not depth:
            yield token


class _Reader:
    """Each method reads one level of the grammar. From the loosest to the tightest: + -, * /, %in%, :, a sign, ^.

    As in R, 0 and 1 are no terms. Wherever they stand, they decide on the intercept, and the last one counts.
    """

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = list(_TOKEN.finditer(text))
        self.place = 0
        self.depth = 0
        self.has_intercept = True
        # Whether what is being read stands behind an odd number of minus signs.
        self.is_removing = False
        self.offsets: dict[str, Formula] = {}
        self.variables: dict[Variable, None] = {}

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

    def sum(self) -> list[Term]:
        terms = self.product()
        while True:
            if self.take("+"):
                terms = _distinct(terms + self.product())
            elif self.take("-"):
                removed = set(map(frozenset, self.removed(self.product)))
                terms = [term for term in terms if frozenset(term) not in removed]
            else:
                return terms

    def removed(self, read: Callable[[], list[Term]]) -> list[Term]:
        self.is_removing = not self.is_removing
        terms = read()
        self.is_removing = not self.is_removing
        return terms

    def product(self) -> list[Term]:
        terms = self.nesting()
        while True:
            if self.take("*"):
                others = self.factors(self.nesting())
                terms = _distinct([*terms, *others, *_interactions(self.factors(terms), others)])
            elif self.take("/"):
                inner = _interactions([_joined(self.factors(terms))], self.factors(self.nesting()))
                terms = _distinct([*terms, *inner])
            else:
                return terms

    def nesting(self) -> list[Term]:
        terms = self.interaction()
        while self.take("%in%"):
            terms = _interactions(self.factors(terms), [_joined(self.factors(self.interaction()))])
        return terms

    def interaction(self) -> list[Term]:
        terms = self.signed()
        while self.take(":"):
            terms = _interactions(self.factors(terms), self.factors(self.signed()))
        return terms

    def signed(self) -> list[Term]:
        """A minus sign with nothing before it has nothing to remove from, but for the intercept."""
        if self.take("-"):
            self.removed(self.power)
            return []
        self.take("+")
        return self.power()

    def power(self) -> list[Term]:
        terms = base = self.atom()
        if self.take("^", "**"):
            if len(base) < 2 or not self.word.isdecimal() or not int(self.word[:9]):
                raise InputError("in a predictor, ^ crosses the terms of a sum. For a power, write I(x^2).")
            for _ in range(min(int(self.word[:9]), len(base)) - 1):
                terms = _interactions(base, terms)
            self.place += 1
        return terms

    @staticmethod
    def factors(terms: list[Term]) -> list[Term]:
        if not terms:
            raise InputError(
                "an offset, a number or a removed term cannot be part of an interaction. Put arithmetic inside I(...)."
            )
        return terms

    def atom(self) -> list[Term]:
        if (word := self.word) in ("0", "1"):
            self.place += 1
            self.has_intercept = (word == "1") != self.is_removing
            return []
        if word == "(":
            return self.group()
        if not re.fullmatch(r"`.+`|[^\W\d].*", word, re.DOTALL):
            raise self.confusion()
        self.place += 1
        return self.call(word) if self.word == "(" else self.term_of(Variable.column(word.strip("`")))

    def term_of(self, variable: Variable) -> list[Term]:
        self.variables[variable] = None
        return [(variable,)]

    def group(self) -> list[Term]:
        start = self.place
        is_comparison = any(token.group() in _COMPARING for token in _outermost(self.bracketed()))
        self.place = start
        if is_comparison:
            return self.call("I")
        self.place += 1
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise InputError(f"the predictor nests brackets more than {MAX_NESTING} deep. Simplify it.")
        terms = self.sum()
        self.expect(")")
        self.depth -= 1
        return terms

    def bracketed(self) -> list[re.Match[str]]:
        """Take the tokens from this bracket to its partner."""
        first = self.place
        depth = 0
        while depth or self.place == first:
            if not self.word:
                raise self.confusion()
            depth += {"(": 1, ")": -1}.get(self.word, 0)
            self.place += 1
        return self.tokens[first : self.place]

    def call(self, function: str) -> list[Term]:
        tokens = self.bracketed()
        inside = self.text[tokens[0].end() : tokens[-1].start()]
        if function in _INSTEAD:
            raise InputError(f"there is no {function}(...). {_INSTEAD[function]}.")
        if function == "offset":
            if self.is_removing:
                raise InputError("an offset cannot be removed. Put the minus sign inside it.")
            offset = Formula.parse(inside, with_labels=True)
            self.offsets[offset.key] = offset
            return []
        label = function + "".join(token.group().strip("`") for token in tokens)
        if function not in _FORCING:
            formula = Formula.parse(inside if function == "I" else f"{function}({inside})", with_labels=True)
            return self.term_of(Variable(label, formula))
        is_one_argument = all(token.group() != "," for token in _outermost(tokens))
        if is_one_argument and (formula := Formula.parse(inside, with_labels=True)).name:
            return self.term_of(Variable.column(formula.name, is_forced=True))
        if is_one_argument and formula.is_comparison:
            return self.term_of(Variable(label, formula))
        raise InputError(f"{function}(...) takes one column, and nothing else. Its first level is the base.")
