"""The right side of a formula, expanded to a list of terms as R expands it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain

from jmh_polars.errors import FormulaError
from jmh_polars.formula.functions import BASES, MAX_COLUMNS
from jmh_polars.formula.habits import BY_STRATUM, OTHER_GROUPS
from jmh_polars.formula.syntax import Variable, is_call, parse_name, parse_variable
from jmh_polars.formula.tokens import Tokens

Term = tuple[Variable, ...]  # a product of distinct variables
_TermSet = dict[frozenset[Variable], Term]  # in which a:b and b:a are one

_MAX_STEPS = 20 * MAX_COLUMNS  # bounds the work on terms that are made only to cancel or repeat
_NOT_OFFERED = {
    "^": "A power needs I(), as in I(age^2). For interactions write a*b.",
    "**": "A power needs I(), as in I(age**2). For interactions write a*b.",
    "/": "A ratio needs I(), as in I(age / 10). For nesting write a + a:b.",
    "%in%": "A test of membership needs I(), as in I(stage %in% c(3, 4)). For nesting write a + a:b.",
    "||": "Random effects always have an unstructured covariance. Write one bar.",
    "|": "Random effects go in brackets, as a term of their own: ... + (1 | id).",
}


@dataclass(frozen=True)
class Terms:
    """What one design is made of: main effects first, then interactions of two, and so on."""

    intercept: bool
    terms: tuple[Term, ...]

    @property
    def variables(self) -> tuple[Variable, ...]:
        return tuple(dict.fromkeys(variable for term in self.terms for variable in term))


NO_TERMS, INTERCEPT = Terms(False, ()), Terms(True, ())


@dataclass(frozen=True)
class Formula:
    """One submodel's right side."""

    text: str  # the whole formula
    fixed: Terms
    random: Terms  # NO_TERMS without ( | )
    group: str | None  # the column after the bar
    strata: tuple[Variable, ...]
    site: str | None = None  # the column after the bar of a random intercept that is not the subjects'

    def of_subjects(self, id: str) -> "Formula":
        """With its groups told apart, once it is known which column identifies subjects."""
        if self.group is None and self.site == id:
            raise Tokens(self.text, "hazard").error(
                "The hazard has no random effects of its own for subjects. It gets them through association=.",
                self.text.rfind("(", 0, self.text.rfind("|")),
            )
        if self.group in (None, id):
            return self
        if self.random != INTERCEPT or self.site not in (None, id):
            raise FormulaError(f"Only the subjects, {id!r}, may have these effects of {self.group!r}. {OTHER_GROUPS}")
        return replace(self, random=INTERCEPT if self.site else NO_TERMS, group=self.site, site=self.group)


def parse_right_side(tokens: Tokens) -> Formula:
    """Everything from after the tilde to the end."""
    parser = _Parser(tokens)
    fixed = parser.terms(outermost=True)
    if tokens.peek().kind != "end":
        raise parser.unexpected("'+' or the end of the formula")
    return Formula(tokens.text, fixed, parser.random, parser.group, tuple(dict.fromkeys(parser.strata)), parser.site)


def _crossed(left: list[Term], right: list[Term]) -> Iterator[Term]:
    """Lazily, so that too many are refused before they are made."""
    return (tuple(dict.fromkeys(a + b)) for a in left for b in right)


class _Parser:
    def __init__(self, tokens: Tokens) -> None:
        self.tokens = tokens
        self.random = NO_TERMS
        self.group: str | None = None
        self.site: str | None = None
        self.strata: list[Variable] = []
        self.steps = 0

    def terms(self, outermost: bool) -> Terms:
        """A sum that may add or remove the intercept; the outermost may also hold random effects and strata."""
        tokens = self.tokens
        intercept = True
        found: _TermSet = {}
        sign: str | None = tokens.accept("+", "-") or "+"
        while sign:
            if tokens.peek().text in ("0", "1"):
                intercept = (tokens.advance().text == "1") == (sign == "+")
            elif outermost and sign == "+" and self.at_random_effects():
                self.random_effects()
            elif outermost and sign == "+" and tokens.role == "hazard" and tokens.at_call("strata"):
                self.stratify()
            else:
                self.update(found, sign, self.product())
            sign = tokens.accept("+", "-")
        return Terms(intercept, tuple(sorted(found.values(), key=len)))

    def at_random_effects(self) -> bool:
        """Whether the next token opens brackets with a bar directly inside."""
        depth = ahead = 0
        while (token := self.tokens.peek(ahead)).kind != "end":
            depth += (token.text == "(") - (token.text == ")")
            if depth < 1 or (depth == 1 and token.text in ("|", "||")):
                return depth == 1
            ahead += 1
        return False

    def random_effects(self) -> None:
        tokens, start = self.tokens, self.tokens.peek().start
        tokens.expect("(")
        random = self.terms(outermost=False)
        if not tokens.accept("|"):
            raise self.unexpected("'|'")
        group = parse_name(tokens)
        if tokens.peek().text in ("/", ":", "+", "*"):
            raise tokens.error(f"The bar takes one column. {OTHER_GROUPS}")
        if group in (self.group, self.site):
            raise tokens.error("A formula takes one group for each column. Join them, as in (1 + time | id).", start)
        if not tokens.accept(")"):
            raise tokens.unexpected("')' after the one column that identifies subjects")
        if random == NO_TERMS:
            raise tokens.error("These brackets hold no random effect. Leave them out.", start)
        if self.group is None and tokens.role != "hazard":
            self.random, self.group = random, group
        elif self.site is None and random == INTERCEPT:
            self.site = group
        elif self.site is None and self.random == INTERCEPT:
            self.random, self.group, self.site = random, group, self.group
        else:
            raise tokens.error(f"A site has a random intercept alone. {OTHER_GROUPS}", start)

    def stratify(self) -> None:
        tokens = self.tokens
        tokens.advance()
        while tokens.accept("(", ","):
            start = tokens.peek().start
            self.strata.append(parse_variable(tokens))
            if is_call(self.strata[-1], *BASES):
                raise tokens.error("A stratum is a label, not a spline or a polynomial.", start)
            if tokens.peek().text != ",":
                break
        tokens.expect(")")
        if tokens.peek().text in ("*", ":"):
            other = tokens.peek(1).text if tokens.peek(1).kind == "name" and tokens.peek(2).text != "(" else "x"
            raise tokens.error(BY_STRATUM.format(x=other, stratum=self.strata[-1].label))

    def product(self) -> list[Term]:
        terms = self.interaction()
        while self.tokens.accept("*"):
            other = self.interaction()
            terms = list(self.update({}, "+", chain(terms, other, _crossed(terms, other))).values())
        return terms

    def interaction(self) -> list[Term]:
        terms = self.atom()
        while self.tokens.accept(":"):
            terms = list(self.update({}, "+", _crossed(terms, self.atom())).values())
        return terms

    def atom(self) -> list[Term]:
        tokens = self.tokens
        if tokens.peek().kind == "number":
            raise tokens.error("A number cannot be a term, but for 0 and 1 in the outer sum. Arithmetic goes in I().")
        if tokens.peek().kind == "text":
            raise tokens.error("A column's name is quoted with `back quotes`.")
        if tokens.role == "hazard" and tokens.at_call("strata") and tokens.peek(-1).text in ("*", ":"):
            other = tokens.peek(-2).text if tokens.peek(-2).kind in ("name", "quoted") else "x"
            stratum = tokens.peek(2).text if tokens.peek(3).text == ")" else "site"
            raise tokens.error(BY_STRATUM.format(x=other, stratum=stratum))
        if not tokens.accept("("):
            return [(parse_variable(tokens),)]
        found = self.update({}, "+", self.product())
        while sign := tokens.accept("+", "-"):
            self.update(found, sign, self.product())
        if not tokens.accept(")"):
            raise self.unexpected("')'")
        return list(found.values())

    def update(self, found: _TermSet, sign: str, terms: Iterable[Term]) -> _TermSet:
        """Add the terms to `found`, or remove them."""
        for term in terms:
            if sign == "+":
                found.setdefault(frozenset(term), term)
            else:
                found.pop(frozenset(term), None)
            self.steps += 1
            if len(found) > MAX_COLUMNS or self.steps > _MAX_STEPS:
                raise self.tokens.error(
                    f"This expands past the limit of {MAX_COLUMNS} columns. Use fewer interactions."
                )
        return found

    def unexpected(self, wanted: str) -> FormulaError:
        advice = _NOT_OFFERED.get(self.tokens.peek().text)
        return self.tokens.error(advice) if advice else self.tokens.unexpected(wanted)
