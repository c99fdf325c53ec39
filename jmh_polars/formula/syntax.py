"""The tree of one variable, such as `age`, `log(bili)` or `I((age - 60) / 10)`, and its parser."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from jmh_polars.formula.functions import BASES, ELEMENTWISE, FUNCTIONS, Option, checked_options
from jmh_polars.formula.habits import BY_STRATUM, OTHER_WAYS
from jmh_polars.formula.tokens import Tokens

MAX_OPERATIONS = 50
_MAX_NODES = 10 * MAX_OPERATIONS
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
LOGICAL = (*COMPARISONS, "&", "|", "!")
TRUTHS = {"True": True, "TRUE": True, "true": True, "False": False, "FALSE": False, "false": False}


@dataclass(frozen=True)
class Name:
    label: str  # the column's name, without back quotes


@dataclass(frozen=True)
class Constant:
    value: float | str


@dataclass(frozen=True)
class Operation:
    symbol: str
    operands: tuple["Node", ...]  # one or two


@dataclass(frozen=True)
class Call:
    function: str
    argument: "Node"
    options: tuple[tuple[str, Option], ...]
    label: str = field(compare=False)  # as the user wrote it


Node = Name | Constant | Operation | Call
Variable = Name | Call  # what a term multiplies


def walk(node: Node) -> Iterator[Node]:
    """Every node of a tree, each after those inside it."""
    if isinstance(node, Call):
        yield from walk(node.argument)
    elif isinstance(node, Operation):
        for operand in node.operands:
            yield from walk(operand)
    yield node


def columns_of(*nodes: Node) -> tuple[str, ...]:
    """The table columns that the nodes read, in order of first use."""
    return tuple(dict.fromkeys(part.label for node in nodes for part in walk(node) if isinstance(part, Name)))


def canonical(node: Node) -> str:
    """One text for all spellings of a node. Saved fits hold it, so it must not change."""
    if isinstance(node, Name):
        return "`" + node.label.replace("`", "``") + "`"
    if isinstance(node, Constant):
        return repr(node.value)
    if isinstance(node, Operation):
        return f"{node.symbol}({', '.join(map(canonical, node.operands))})"
    return f"{node.function}({canonical(node.argument)}{''.join(f', {k}={v!r}' for k, v in node.options)})"


def is_call(node: Node, *functions: str) -> bool:
    return isinstance(node, Call) and node.function in functions


def parse_name(tokens: Tokens) -> str:
    if tokens.peek().kind not in ("name", "quoted"):
        raise tokens.unexpected("a column's name")
    token = tokens.advance()
    return token.text[1:-1].replace("``", "`") if token.kind == "quoted" else token.text


def parse_variable(tokens: Tokens) -> Variable:
    """A column or a call of an allowed function."""
    start = tokens.peek().start
    variable = _Parser(tokens).variable()
    if not columns_of(variable):
        raise tokens.error("This term uses no column. An odd name goes in `back quotes`.", start)
    return variable


def parse_expression(tokens: Tokens) -> Node:
    """What may stand inside I()."""
    return _Parser(tokens).either()


class _Parser:
    """Recursive descent with R's precedence, from `|` (loosest) to `^` (tightest)."""

    def __init__(self, tokens: Tokens) -> None:
        self.tokens = tokens
        self.operations = 0

    def variable(self) -> Variable:
        tokens = self.tokens
        if tokens.peek().kind != "name" or tokens.peek(1).text != "(":
            return Name(parse_name(tokens))
        name = tokens.advance()
        if name.text == "strata" and tokens.role == "hazard":
            raise tokens.error(BY_STRATUM.format(x="x", stratum="site"), name.start)
        if name.text not in FUNCTIONS:
            raise tokens.error(_unknown_function(name.text), name.start)
        tokens.expect("(")
        argument = self.either()
        given = []
        while tokens.accept(","):
            given.append(self.option())
        tokens.expect(")")
        try:
            options = checked_options(name.text, given)
        except ValueError as problem:
            raise tokens.error(str(problem), name.start) from None
        if name.text not in ELEMENTWISE and not columns_of(argument):
            raise tokens.error(f"{name.text}() needs a column. An odd name goes in `back quotes`.", name.start)
        return Call(name.text, argument, options, tokens.since(name.start))

    def option(self) -> tuple[str | None, Option]:
        tokens, keyword = self.tokens, None
        if tokens.peek().kind == "name" and tokens.peek(1).text == "=":
            keyword = tokens.advance().text
            tokens.advance()
        if tokens.accept("["):
            return keyword, self.numbers("]")
        if tokens.at_call("c"):
            tokens.advance()
            tokens.advance()
            return keyword, self.numbers(")")
        if tokens.peek().kind == "text":
            return keyword, tokens.advance().text[1:-1]
        if truth := tokens.accept(*TRUTHS):
            return keyword, TRUTHS[truth]
        return keyword, self.signed_number()

    def numbers(self, closing: str) -> tuple[float, ...]:
        values: list[float] = []
        while not self.tokens.accept(closing):
            if values and not self.tokens.accept(","):
                raise self.tokens.unexpected(f"',' or {closing!r}")
            values.append(self.signed_number())
        return tuple(values)

    def signed_number(self) -> float:
        sign = -1 if self.tokens.accept("-", "+") == "-" else 1
        if self.tokens.peek().kind != "number":
            raise self.tokens.unexpected("a number")
        if not math.isfinite(float(self.tokens.peek().text)):
            raise self.tokens.error("This number is too large.")
        return sign * float(self.tokens.advance().text)

    def operator(self, *symbols: str) -> str | None:
        """Accept an operator. Counting them bounds the tree's height, and so every recursion over it."""
        symbol = self.tokens.accept(*symbols)
        self.operations += symbol is not None
        if self.operations > MAX_OPERATIONS:
            raise self.tokens.error(f"A term may hold {MAX_OPERATIONS} operations. Compute this one as a column first.")
        return symbol

    def chain(self, operand: Callable[[], Node], *symbols: str) -> Node:
        node = operand()
        while symbol := self.operator(*symbols):
            node = Operation(symbol, (node, operand()))
        return node

    def either(self) -> Node:
        return self.chain(self.both, "|")

    def both(self) -> Node:
        return self.chain(self.negation, "&")

    def negation(self) -> Node:
        return Operation("!", (self.negation(),)) if self.operator("!") else self.comparison()

    def comparison(self) -> Node:
        node = self.sum()
        if symbol := self.operator(*COMPARISONS):
            node = Operation(symbol, (node, self.sum()))
            if self.tokens.peek().text in COMPARISONS:
                raise self.tokens.error("Comparisons do not chain. Write (a < x) & (x < b).")
        return node

    def sum(self) -> Node:
        return self.chain(self.product, "+", "-")

    def product(self) -> Node:
        return self.chain(self.membership, "*", "/")

    def membership(self) -> Node:
        """x %in% c(1, 2) is (x == 1) | (x == 2)."""
        tokens, node = self.tokens, self.signed()
        if not self.operator("%in%"):
            return node
        if not (tokens.at_call("c") or tokens.peek().text == "["):
            raise tokens.unexpected("a list such as c(1, 2)")
        tokens.accept("c")
        closing = ")" if tokens.advance().text == "(" else "]"
        found = Operation("==", (node, self.constant()))
        while self.operator(","):
            found = Operation("|", (found, Operation("==", (node, self.constant()))))
        tokens.expect(closing)
        if sum(1 for _ in walk(found)) > _MAX_NODES:  # each test repeats x, so nested lists would multiply
            raise tokens.error("This term is too long. Compute it as a column first.")
        return found

    def constant(self) -> Constant:
        is_text = self.tokens.peek().kind == "text"
        return Constant(self.tokens.advance().text[1:-1] if is_text else self.signed_number())

    def signed(self) -> Node:
        if symbol := self.operator("-", "+"):
            return Operation("-", (self.signed(),)) if symbol == "-" else self.signed()
        node = self.atom()
        return Operation("^", (node, self.signed())) if self.operator("^", "**") else node

    def atom(self) -> Node:
        tokens = self.tokens
        token = tokens.peek()
        if tokens.accept("("):
            node = self.either()
            tokens.expect(")")
            return node
        if token.kind == "number":
            return Constant(self.signed_number())
        if token.kind == "text":
            return Constant(tokens.advance().text[1:-1])
        if truth := tokens.accept(*TRUTHS):
            return Constant(float(TRUTHS[truth]))
        node = self.variable()
        if is_call(node, "factor", *BASES):
            raise tokens.error(
                f"{token.text}() gives several columns, so it cannot stand inside a function.", token.start
            )
        return node


def _unknown_function(name: str) -> str:
    offered = f"Formulas offer {', '.join(FUNCTIONS)}. Compute anything else as a column first."
    return f"{name}() is not allowed here. {OTHER_WAYS.get(name, offered)}"
